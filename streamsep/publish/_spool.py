"""Keeps signals on disk, so that they can be read again with little memory."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._errors import cannot_write

SAMPLE_BYTES = 4


class Spool:
    """Its files lie beside the `target` that it serves. They have no name, so none is left behind.

    `sounding` holds the tracks that are not silent throughout.
    """

    def __init__(self, target: Path, tracks: int = 1) -> None:
        self._target, self.frames, self.sounding = target, 0, set[int]()
        folder = next(parent for parent in target.absolute().parents if parent.is_dir())
        with self._naming_failures(), contextlib.ExitStack() as cleanup:
            self._files = [
                cleanup.enter_context(tempfile.TemporaryFile(buffering=0, dir=folder))
                for _ in range(tracks)
            ]
            self.close = cleanup.pop_all().close

    @contextlib.contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise cannot_write(self._target, error.strerror) from error

    def append(self, block: np.ndarray) -> None:
        """(frames, tracks). Silence is skipped, and so takes no room on most file systems."""
        with self._naming_failures():
            for track in np.flatnonzero(block.any(axis=0)).tolist():
                self.sounding.add(track)
                file, data = self._files[track], block[:, track].astype(np.float32).tobytes()
                file.seek(SAMPLE_BYTES * self.frames)
                while data:
                    data = data[os.write(file.fileno(), data) :]
        self.frames += len(block)

    def read(self, start: int, end: int, track: int = 0) -> np.ndarray:
        """With silence before its start and after its end."""
        samples, file, first = np.zeros(end - start, np.float32), self._files[track], max(start, 0)
        file.seek(SAMPLE_BYTES * first)
        found = np.frombuffer(file.read(SAMPLE_BYTES * max(0, end - first)), np.float32)
        samples[first - start :][: len(found)] = found
        return samples

    def chunks(self, length: int) -> Iterator[tuple[int, int]]:
        """The starts and ends of stretches that cover it."""
        return ((at, min(at + length, self.frames)) for at in range(0, self.frames, length))
