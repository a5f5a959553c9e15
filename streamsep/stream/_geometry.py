"""Reads and checks the microphones' places."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
from .._errors import FileError, InputError

Geometry = tuple[tuple[float, ...], ...]  # x, y and z of each microphone, in metres
MOST_METRES = 20
MOST_BYTES = 1 << 16  # of a file, which is room for many comments
FORMS = "ring:RADIUS or line:SPACING in metres, or a file with a microphone's x, y and z a line"


def checked_geometry(given: Any, microphones: int, close: bool) -> Geometry | None:
    """From an array, a shape such as "ring:0.04", or a file."""
    if given is None:
        return None
    if close or microphones < 2:
        raise InputError("directions need an array of two or more microphones; leave geometry out")
    if isinstance(given, str) and (shape := re.fullmatch(r"(?i)\s*(ring|line)\s*:(.*)", given)):
        given = _of_shape(shape[1].lower(), shape[2], microphones)
    elif isinstance(given, str | os.PathLike):
        given = _of_file(Path(given))
    try:
        places = np.array(given, float)
    except (TypeError, ValueError, OverflowError):
        places = np.empty(0)
    if places.ndim != 2 or places.shape[1] not in (2, 3) or not np.isfinite(places).all():
        raise InputError(
            "the geometry is not a table of numbers; give each microphone's x, y and z"
        )
    if len(places) != microphones:
        raise InputError(
            f"the geometry has {len(places)} places for {microphones} microphones; give one for"
            " each that is in use, in their order, and none for playback"
        )
    if np.ptp(places, axis=0).max() > MOST_METRES:
        raise InputError(f"the geometry is over {MOST_METRES} m wide; give it in metres")
    return tuple(map(tuple, np.pad(places, ((0, 0), (0, 3 - places.shape[1]))).tolist()))


def _of_shape(shape: str, size: str, microphones: int) -> np.ndarray:
    """A ring starts on +x and runs counterclockwise. A line runs along +x."""
    try:
        metres = float(size)
    except ValueError:
        raise InputError(f"the geometry's size is {size!r}; give {FORMS}") from None
    metres, steps = (
        check.number("the geometry's size", metres, 1e-3, 2, " m"),
        np.arange(microphones),
    )
    points = np.exp(2j * np.pi * steps / microphones) if shape == "ring" else steps + 0j
    return metres * np.column_stack([points.real, points.imag])


def _of_file(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise FileError(
            f"cannot read the geometry {path} ({error.strerror}); give {FORMS}"
        ) from error
    if len(content) > MOST_BYTES:
        raise InputError(
            f"{path} is over {MOST_BYTES >> 10} kB, so it is no geometry; give {FORMS}"
        )
    text = content.decode(json.detect_encoding(content), "replace")
    if not text.lstrip().startswith("["):
        return _rows(path, text)
    try:
        return json.loads(text, parse_int=float)
    except json.JSONDecodeError as error:
        raise _bad_line(path, error.lineno, "is not JSON") from None
    except RecursionError:
        raise _bad_line(path, 1, "opens too many lists") from None


def _bad_line(path: Path, number: int, fault: str) -> InputError:
    return InputError(
        f"{path} is not a geometry: line {number} {fault}; give a microphone's x, y and z a line"
    )


def _rows(path: Path, text: str) -> list[list[float]]:
    rows: list[list[float]] = []
    for number, line in enumerate(text.splitlines(), 1):
        line = line.partition("#")[0].replace("−", "-").strip().strip(",;")
        cells = re.split(r"\s*[;\t]\s*" if ";" in line else r"\s*,\s*|\s+", line)
        cells = [cell.strip('"').replace(",", ".") for cell in cells if line]
        if not cells or (not rows and "".join(cells).lower() in ("xy", "xyz")):
            continue
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            raise _bad_line(path, number, "holds what is no number") from None
        if not np.isfinite(row).all():
            raise _bad_line(path, number, "holds a number that is out of range")
        if len(row) not in ([len(rows[0])] if rows else [2, 3]):
            raise _bad_line(path, number, f"has {len(row)} numbers")
        rows.append(row)
    return rows
