"""An output file that loses no error. libsndfile hides the cause of some, and drops others."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path

FLAC_SYNC = b"\xff\xf8"


class CheckedFile:
    """Unbuffered. A write is whole or undone, so that the file stays playable.

    libsndfile calls these methods from C, where they must not raise, so the first `error` is kept
    for `checked`. After it, the file grows no more, but its header can still be put right.
    """

    def __init__(self, path: Path) -> None:
        self._file, self._size = io.FileIO(path, "w+"), 0
        self.error: OSError | None = None
        self.flac_frames = 0  # libFLAC hands over each of its frames in one write

    @contextlib.contextmanager
    def checked(self) -> Iterator[None]:
        """Raises the system's own error, in place of whatever a library made of it."""
        try:
            yield
        except Exception:
            if not self.error:
                raise
        if self.error:
            raise self.error

    def write(self, data: bytes) -> int:
        start, left = self.tell(), memoryview(data)
        if self.error and start + len(data) > self._size:
            return 0
        try:
            while left:
                left = left[self._file.write(left) :]
        except OSError as error:
            self.error = self.error or error
            with contextlib.suppress(OSError):
                self._file.truncate(self._size)
            self.seek(start)
            return 0
        self.flac_frames += start == self._size and data[:2] == FLAC_SYNC
        self._size = max(self._size, start + len(data))
        return len(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        try:
            return self._file.seek(offset, whence)
        except OSError as error:
            self.error = self.error or error
            return -1

    def tell(self) -> int:
        """A named pipe has no position, and takes raw PCM."""
        return self.seek(0, os.SEEK_CUR) if self._file.seekable() else self._size

    def read(self, count: int) -> bytes:
        return self._file.read(count)

    def truncate(self, size: int) -> None:
        self._size = self._file.truncate(size)

    def close(self) -> None:
        self._file.close()
