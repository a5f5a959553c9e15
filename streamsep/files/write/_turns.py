"""Writes who spoke when, in the format that the file's ending names."""

import json
from collections.abc import Sequence
from pathlib import Path

from ..._atomic import write_atomically
from ..._errors import InputError
from ..._names import as_word

NamedTurn = tuple[float, float, str]


def _rttm(turns: Sequence[NamedTurn], recording: str) -> str:
    return "".join(
        f"SPEAKER {as_word(recording)} 1 {start:.3f} {end - start:.3f}"
        f" <NA> <NA> {as_word(name)} <NA> <NA>\n"
        for start, end, name in turns
    )


def _audacity(turns: Sequence[NamedTurn], recording: str) -> str:
    return "".join(
        f"{start:.3f}\t{end:.3f}\t{' '.join(name.split())}\n" for start, end, name in turns
    )


def _json(turns: Sequence[NamedTurn], recording: str) -> str:
    rows = [{"start": start, "end": end, "talker": name} for start, end, name in turns]
    return json.dumps(rows, indent=1) + "\n"


FORMATS = {".rttm": _rttm, ".txt": _audacity, ".json": _json}


def check_turns_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(
            f"the format of {path} is unknown; end it with .rttm, .txt (Audacity labels) or .json"
        )


def named_turns(
    turns: Sequence[tuple[float, float, int]], names: Sequence[str], seconds: float
) -> list[NamedTurn]:
    """Cut to the recording's length."""
    last = int(seconds * 1000) / 1000
    return [(start, min(end, last), names[talker]) for start, end, talker in turns if start < last]


def write_turns(path: Path, turns: Sequence[NamedTurn], recording: str) -> None:
    text = FORMATS[path.suffix.lower()](turns, recording)
    write_atomically(path, text.encode(errors="replace"))
