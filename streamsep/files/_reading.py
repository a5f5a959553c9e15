"""Opens a recording: one file, one file a microphone, or a pipe."""

import contextlib
import io
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import soundfile as sf

from .._checks import MAX_CHANNELS
from .._errors import FileError, InputError
from ._options import RawFormat
from ._wav_reader import PcmReader, UnusualEncoding, is_wav, open_wav

CHUNK_FRAMES = 4096
Warn = Callable[[str], None]


class _ForwardFile(sf.SoundFile):
    """soundfile seeks after every read, which glitches MP3 and fails where no length is known."""

    def seekable(self) -> bool:
        return False


class _MendedCaf(io.FileIO):
    """libsndfile refuses a CAF file that is shorter than it claims, so it is shown the truth."""

    def __init__(self, path: str) -> None:
        super().__init__(path)
        self._place, self._size = 0, b""
        position, end = 8, os.fstat(self.fileno()).st_size
        is_caf = os.pread(self.fileno(), 4, 0) == b"caff"
        while is_caf and position + 12 <= end:
            header = os.pread(self.fileno(), 12, position)
            if header[:4] == b"data":
                self._place, self._size = position + 4, (end - position - 12).to_bytes(8, "big")
            position += 12 + int.from_bytes(header[4:], "big")

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        for offset, byte in enumerate(self._size, self._place - start):
            if 0 <= offset < count:
                buffer[offset : offset + 1] = bytes([byte])
        return count


class LibraryReader:
    """Any other format that libsndfile reads."""

    def __init__(self, path: str, warn: Warn) -> None:
        self.name, self._warn = path, warn
        self._mended: contextlib.ExitStack | None = None
        try:
            self._file = self._open(path)
        except (sf.LibsndfileError, TypeError) as error:
            raise InputError(
                f"{path} is damaged or in a format that libsndfile cannot read; try:"
                f" ffmpeg -i {shlex.quote(path)} -f wav - | streamsep separate - -o DIR"
            ) from error
        self.rate, self.channels = self._file.samplerate, self._file.channels
        self.frames = self._file.frames if self._file.frames < 2**60 else None
        self._count, self._ended = 0, False

    def _open(self, path: str) -> _ForwardFile:
        try:
            return _ForwardFile(os.fsencode(path))
        except sf.LibsndfileError:
            with contextlib.ExitStack() as cleanup:
                file = _ForwardFile(cleanup.enter_context(_MendedCaf(path)))
                self._mended = cleanup.pop_all()
                return file

    def read(self, most: int) -> np.ndarray:
        block = np.zeros((0, self.channels), np.float32)
        if self._ended:
            return block
        try:
            block = self._file.read(most, "float32", always_2d=True)
            broken = not len(block) and self._falls_short()
        except sf.LibsndfileError:
            broken = True
        if broken:
            self._warn(f"{self.name} is truncated; it was separated as far as it goes")
        self._count, self._ended = self._count + len(block), not len(block)
        return block

    def _falls_short(self) -> bool:
        """libsndfile mends a short file's length as it opens it, and only its log tells."""
        log = self._file.extra_info
        sizes = re.findall(r"(?:SSND|data|riff|FORM) *: (\d+) \(should be (\d+)\)", log)
        if self._mended or any(int(claimed) > int(found) + 8 for claimed, found in sizes):
            return True
        if re.search(r"(?i)truncated|without an end-of-stream|lacks an end-of-stream", log):
            return True
        # An MP3 file's length may be an estimate.
        slack = self.rate // 2 if self._file.format == "MP3" else 0
        return self.frames is not None and self._count + slack < self.frames

    def close(self) -> None:
        self._file.close()
        if self._mended:
            self._mended.close()


def _open(path: str, raw: RawFormat | None, warn: Warn) -> PcmReader | LibraryReader:
    name = "standard input" if path == "-" else path
    with contextlib.ExitStack() as cleanup:
        try:
            source = sys.stdin.fileno() if path == "-" else path
            stream = cleanup.enter_context(open(source, "rb", closefd=path != "-"))
            if stream.isatty():
                raise InputError(f"{name} is a terminal; pipe audio in, or name a file")
            if raw:
                reader = PcmReader(stream, name, raw.rate, raw.channels, raw.sample_type, warn)
            elif is_wav(start := stream.read(12)):
                reader = open_wav(stream, name, warn)
            elif not start:
                raise InputError(f"{name} is empty; check the program that made it")
            elif path == "-" or not stream.seekable() or path.lower().endswith((".raw", ".pcm")):
                raise InputError(
                    f"{name} has no WAV header; send WAV, or describe raw PCM with"
                    " --raw TYPE:RATE:CHANNELS, e.g. --raw int16:16000:2"
                )
            else:
                return LibraryReader(path, warn)
        except UnusualEncoding:
            if path == "-" or not stream.seekable():
                raise
            return LibraryReader(path, warn)
        except OSError as error:
            raise FileError(f"cannot read {name}: {error.strerror}; check the path") from error
        cleanup.pop_all()
        return reader


class Recording:
    """The chosen channels (counted from 0) of some files, laid side by side."""

    def __init__(
        self,
        paths: Sequence[str],
        channels: Sequence[int] | None,
        raw: RawFormat | None,
        warn: Warn,
    ) -> None:
        if list(paths).count("-") > 1:
            raise InputError("standard input can be read only once; give - only once")
        self._warn = warn
        with contextlib.ExitStack() as cleanup:
            self._readers = [
                cleanup.enter_context(contextlib.closing(_open(path, raw, warn))) for path in paths
            ]
            first = self._readers[0]
            self.name, self.rate = first.name, first.rate
            for reader in self._readers:
                if reader.rate != self.rate:
                    raise InputError(
                        f"{reader.name} is at {reader.rate} Hz and {self.name} at {self.rate} Hz;"
                        " resample them to one rate"
                    )
            count = sum(reader.channels for reader in self._readers)
            self.channels = list(range(count) if channels is None else channels)
            if max(self.channels) >= count:
                raise InputError(
                    f"{self.name} has no channel {max(self.channels) + 1};"
                    f" choose --channels from 1 to {count}"
                )
            self.frames = max(reader.frames or 0 for reader in self._readers) or None
            self.close = cleanup.pop_all().close

    def check_microphones(self) -> None:
        if len(self.channels) == 1:
            raise InputError(
                f"{self.name} is mono; separation needs two or more microphones, in one file or"
                " one file each"
            )
        if len(self.channels) > MAX_CHANNELS:
            raise InputError(
                f"{self.name} has {len(self.channels)} channels; choose up to {MAX_CHANNELS} with"
                f" --channels, e.g. --channels 1-{MAX_CHANNELS}"
            )

    def blocks(self) -> Iterator[np.ndarray]:
        """float32 (frames, channels). A file that ends early is padded with silence."""
        held = [np.zeros((0, reader.channels), np.float32) for reader in self._readers]
        while True:
            try:
                held = [
                    block if len(block) else reader.read(CHUNK_FRAMES)
                    for block, reader in zip(held, self._readers, strict=True)
                ]
            except OSError as error:
                raise FileError(f"cannot read {self.name}: {error.strerror}") from error
            if not (count := min((len(block) for block in held if len(block)), default=0)):
                return
            for index, reader in enumerate(self._readers):
                if not len(held[index]):
                    self._warn(f"{reader.name} is shorter than the others; padded with silence")
                    held[index] = np.zeros((count, reader.channels), np.float32)
            yield np.hstack([block[:count] for block in held])[:, self.channels]
            held = [block[count:] for block in held]
