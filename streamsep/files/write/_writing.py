"""Writers that leave a playable file behind, however they end."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import soundfile as sf

from ..._errors import FileError, InputError, cannot_write
from ..._platform import binary, is_broken_pipe, uninterrupted
from .._pcm import encode
from ._checked_file import CheckedFile
from ._headers import mend_flac_length, w64_header, wav_header
from ._metadata import Metadata

if TYPE_CHECKING:
    from ...render._room_tone import Toner

SUBTYPES = {"int16": "PCM_16", "int24": "PCM_24", "int32": "PCM_32", "float32": "FLOAT"}


def check_targets(targets: Iterable[Path], inputs: Sequence[str], force: bool) -> None:
    """Refuses before any file is touched."""
    for target in targets:
        if not os.path.lexists(target):
            continue
        for source in inputs:
            with contextlib.suppress(OSError):
                if os.path.samestat(target.stat(), os.stat(0 if source == "-" else source)):
                    raise InputError(f"{target} is an input, and is never replaced; choose another")
        if not force:
            raise FileError(f"{target} exists; replace it with --force, or choose another folder")


class Writer:
    """Counts what clips, and names the file when the system refuses."""

    def __init__(self, name: str, sample_type: str, warn: Callable[[str], None]) -> None:
        self._name, self._sample_type, self._warn = name, sample_type, warn
        self._clipped = 0

    def _failure(self, error: Exception) -> FileError:
        reason = getattr(error, "strerror", None) or getattr(error, "error_string", error)
        return cannot_write(self._name, reason)

    def write(self, block: np.ndarray) -> None:
        if not self._sample_type.startswith("float"):
            self._clipped += int((np.abs(block) > 1).sum())
        try:
            self._write(block)
        except BrokenPipeError:
            raise
        except (OSError, sf.LibsndfileError) as error:
            raise self._failure(error) from error

    def close(self) -> None:
        try:
            self._close()
        except (OSError, sf.LibsndfileError) as error:
            raise self._failure(error) from error
        if self._clipped:
            self._warn(
                f"{self._clipped} samples clipped in {self._name}; write float32 WAV, which cannot"
                " clip"
            )

    def _write(self, block: np.ndarray) -> None:
        raise NotImplementedError

    def _close(self) -> None:
        pass


class PipeWriter(Writer):
    def __init__(
        self,
        rate: int,
        channels: int,
        format: str,
        sample_type: str,
        warn: Callable[[str], None],
        metadata: Metadata | None = None,
    ) -> None:
        super().__init__("standard output", sample_type, warn)
        if sys.stdout.isatty():
            raise InputError("standard output is a terminal; pipe it to a player, or use -o DIR")
        self._header = (
            wav_header(rate, channels, sample_type, None, metadata) if format == "wav" else b""
        )

    def _write(self, block: np.ndarray) -> None:
        data = self._header + encode(block, self._sample_type)
        try:
            while data:
                data = data[os.write(binary(sys.stdout.fileno()), data) :]
        except OSError as error:
            raise BrokenPipeError if is_broken_pipe(error) else error from None
        self._header = b""


class FileWriter(Writer):
    """WAV and W64 are written here, unbuffered and with a current header, to survive a kill.

    Messages name `path`, even if the audio goes to a `draft` of it.
    """

    def __init__(
        self,
        path: Path,
        rate: int,
        channels: int,
        format: str,
        sample_type: str,
        warn: Callable[[str], None],
        metadata: Metadata | None = None,
        draft: Path | None = None,
    ) -> None:
        super().__init__(str(path), sample_type, warn)
        self._rate, self._channels, self._format, self._size = rate, channels, format, 0
        self._library: sf.SoundFile | None = None
        self._metadata = metadata
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with contextlib.ExitStack() as cleanup:
                self._file = cleanup.enter_context(contextlib.closing(CheckedFile(draft or path)))
                cleanup.callback(self._close_library)
                with uninterrupted(), self._file.checked():
                    self._start()
                cleanup.pop_all()
        except (OSError, sf.LibsndfileError) as error:
            raise self._failure(error) from error

    def _start(self) -> None:
        if self._format in ("wav", "w64", "raw"):
            self._file.write(self._header())
            return
        layout = self._rate, self._channels, SUBTYPES[self._sample_type]
        self._library = sf.SoundFile(self._file, "w", *layout, None, self._format)
        if self._metadata and self._format == "flac":
            self._library.comment = self._metadata.flac_placeholder()

    def _header(self) -> bytes:
        if self._format == "raw":
            return b""
        header = w64_header if self._format == "w64" else wav_header
        return header(self._rate, self._channels, self._sample_type, self._size, self._metadata)

    def _write(self, block: np.ndarray) -> None:
        with uninterrupted(), self._file.checked():
            if self._library is not None:
                self._library.write(block)
                return
            self._size += self._file.write(encode(block, self._sample_type))
            if header := self._header():
                self._file.seek(0)
                self._file.write(header)
                self._file.seek(len(header) + self._size)

    def _close_library(self) -> None:
        if self._library is not None:
            self._library.close()

    def _close(self) -> None:
        with uninterrupted(), contextlib.closing(self._file), self._file.checked():
            self._close_library()
            if self._format == "flac" and self._file.error:
                mend_flac_length(self._file, self._file.flac_frames)
            if self._library is not None and self._metadata:
                self._metadata.add_to(self._file, self._format)
            elif self._format == "wav" and self._size % 2:
                self._file.write(b"\0")  # a chunk's length is even


class TonedWriter(Writer):
    """Adds room tone to what another writes."""

    def __init__(self, writer: Writer, toner: "Toner") -> None:
        self._writer, self._toner = writer, toner

    def write(self, block: np.ndarray) -> None:
        self._writer.write(self._toner.process(block))

    def close(self) -> None:
        with contextlib.closing(self._writer):
            self._writer.write(self._toner.flush())


class Tracks:
    """A file an output. Those that are `optional` are made only once there is sound for them, and
    the `unused` never."""

    def __init__(
        self,
        paths: Sequence[Path],
        optional: int,
        make: Callable[[Path], Writer],
        unused: Sequence[int] = (),
    ) -> None:
        self._paths, self._optional, self._make = paths, optional, make
        self._unused = unused
        self._writers: dict[int, Writer] = {}
        self._frames = self._width = 0
        self._files = contextlib.ExitStack()

    @property
    def made(self) -> list[int]:
        return sorted(self._writers)

    def write(self, block: np.ndarray) -> None:
        parts = np.split(block, len(self._paths), axis=1)
        self._width = parts[0].shape[1]
        # Talkers take the outputs in order, so none is made before the one in front of it.
        last = max((n for n in range(self._optional) if parts[n].any()), default=-1)
        self.require(last + 1)
        for number, writer in self._writers.items():
            writer.write(parts[number])
        self._frames += len(block)

    def require(self, talkers: int) -> None:
        for number in (*range(talkers), *range(self._optional, len(self._paths))):
            if number not in self._writers and number not in self._unused:
                writer = self._files.enter_context(
                    contextlib.closing(self._make(self._paths[number]))
                )
                self._writers[number] = writer
                for left in range(self._frames, 0, -(1 << 16)):
                    writer.write(np.zeros((min(left, 1 << 16), self._width), np.float32))

    def close(self) -> None:
        self._files.close()
