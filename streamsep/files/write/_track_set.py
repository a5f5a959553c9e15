"""Knows the tracks that an earlier run made of a recording, whatever it named them."""

import contextlib
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

from ..._names import RESIDUAL

HEADER_BYTES = 1 << 13  # in which a mark lies: at a file's start, or at the end of a CAF file


class TrackSet:
    """Those in one folder and format. `earlier` are the ones that exist.

    A plain name, such as talk_source1.wav, speaks for itself. Any other track holds a mark: a
    digest of its own name and of the way from the folder to the inputs. So a copy that somebody
    has kept under another name is no track, and neither is one of another recording.
    """

    def __init__(self, folder: Path, prefix: str, format: str, inputs: Sequence[str]) -> None:
        """A plain name starts with the `prefix`."""
        self._plain = re.compile(rf"{re.escape(prefix)}(source[1-9][0-9]?|{RESIDUAL})\.{format}")
        self._ways = sorted(_way(folder, path) for path in inputs)
        found = sorted(folder.glob(f"*.{format}")) if folder.is_dir() else []
        self.earlier = [path for path in found if path.is_file() and self._is_track(path)]

    def mark(self, track: Path) -> str:
        """Several inputs may be given in another order, which changes the plain names too."""
        if len(self._ways) < 2 and self._plain.fullmatch(track.name):
            return ""
        text = os.fsencode("\0".join([track.name, *self._ways]))
        return f"streamsep-{hashlib.sha256(text).hexdigest()[:24]}"

    def _is_track(self, path: Path) -> bool:
        if self._plain.fullmatch(path.name):
            return True
        with contextlib.suppress(OSError), path.open("rb") as file:
            start = file.read(HEADER_BYTES)
            file.seek(max(0, file.seek(0, os.SEEK_END) - HEADER_BYTES))
            return self.mark(path).encode() in start + file.read()
        return False


def _way(folder: Path, path: str) -> str:
    """Relative, so that it survives a move of both. To another drive there is no such way."""
    if path == "-":
        return path
    with contextlib.suppress(ValueError):
        return os.path.relpath(os.path.realpath(path), os.path.realpath(folder))
    return os.path.realpath(path)
