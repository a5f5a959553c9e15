"""Finds where the audio in a file really ends, whatever its headers say.

A file may be several joined end to end, or hold more or less than its header claims. Decoders
trust headers, so each piece is shown to them alone, with its lengths mended.
"""

import io
import os
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

from ..._errors import InputError

MOST_PIECES = 10000


@dataclass
class Piece:
    start: int
    end: int
    patches: dict[int, bytes] = field(default_factory=dict)  # by position in the file
    truncated: bool | None = None  # None if only the decoder can tell
    frames: int | None = None  # that a header promised, if the decoder is not shown them
    apparent_size: int | None = None
    tracks: int = 1


def means_unknown(size: int) -> bool:
    """What programs write that cannot seek back: zero, or about the most that fits."""
    return size == 0 or size >= 2**62 or any(-(2**25) < size - 2**n < 2**16 for n in (31, 32))


class PieceFile(io.RawIOBase):
    """A piece, as a file of its own."""

    def __init__(self, path: str, piece: Piece) -> None:
        self._file, self._piece, self._position = io.FileIO(path), piece, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        size = self._piece.apparent_size or self._piece.end - self._piece.start
        self._position = max(0, offset + (0, self._position, size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        piece = self._piece
        start = min(piece.start + self._position, piece.end)
        self._file.seek(start)
        data = bytearray(self._file.read(min(len(buffer), piece.end - start)))
        for place, patch in piece.patches.items():
            for offset, byte in enumerate(patch, place - start):
                if 0 <= offset < len(data):
                    data[offset] = byte
        if piece.apparent_size and self._position > piece.end - piece.start:
            data = bytearray(len(buffer))  # a decoder that looks for a tag at the end finds none
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def close(self) -> None:
        self._file.close()
        super().close()


class _Bytes:
    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, file.seek(0, os.SEEK_END)

    def at(self, position: int, count: int) -> bytes:
        self._file.seek(min(position, self.size))
        return self._file.read(count)

    def number(self, position: int, count: int) -> int:
        return int.from_bytes(self.at(position, count), "big")

    def find(self, needle: bytes, position: int) -> int:
        """The size, if it is not there."""
        step = 1 << 16
        for start in range(position, self.size, step):
            if (offset := self.at(start, step + len(needle)).find(needle)) >= 0:
                return start + offset
        return self.size

    def after_id3(self, position: int) -> int:
        if len(tag := self.at(position, 10)) < 10 or tag[:3] != b"ID3":
            return position
        return position + 10 + sum((byte & 127) << 7 * n for n, byte in enumerate(tag[:5:-1]))

    def is_chunk(self, position: int, width: int) -> bool:
        """Whether a big-endian chunk, or a tag, starts there and fits."""
        name = self.at(position, 4)
        named = len(name) == 4 and all(32 <= letter < 127 for letter in name)
        fits = position + 4 + width + self.number(position + 4, width) <= self.size + 1
        return (named and fits) or name[:3] in (b"ID3", b"TAG")


def _wav(data: _Bytes, start: int) -> Piece:
    """Its own reader does not trust the length of the audio."""
    end = start + 8 + int.from_bytes(data.at(start + 4, 4), "little")
    follows = [
        at for at in (end, end + 1) if data.at(at, 12)[:4] + data.at(at, 12)[8:] == b"RIFFWAVE"
    ]
    return Piece(start, follows[0] if follows else data.size)


def _w64(data: _Bytes, start: int) -> Piece:
    """Only libsndfile, which reads µ-law and the like, needs unknown sizes filled in."""
    sizes = {start + 16: data.size - start}
    if (chunk := data.at(start, 4096).find(b"data\xf3\xac\xd3\x11")) >= 0:
        sizes[start + chunk + 16] = data.size - start - chunk
    unknown = [at for at in sizes if int.from_bytes(data.at(at, 8), "little") >= 2**62]
    return Piece(start, data.size, {at: sizes[at].to_bytes(8, "little") for at in unknown})


def _mended(data: _Bytes, start: int, place: int, width: int, first: int, ends: bool) -> Piece:
    """For audio from `first` on, whose size is the big-endian number at `place`."""
    claimed, there = data.number(place, width), max(0, data.size - first)
    end, magic = first + claimed, data.at(start, 4)
    if claimed and claimed <= there:
        for after in (end, end + claimed % 2):
            if data.at(after, 4) == magic:
                return Piece(start, after, truncated=False)
            if after >= data.size or (not ends and data.is_chunk(after, width)):
                return Piece(start, data.size, truncated=False)
    patches = {place: min(there, 256**width - 1).to_bytes(width, "big")}
    return Piece(start, data.size, patches, claimed > there and not means_unknown(claimed))


def _chunked(data: _Bytes, start: int, header: int, width: int, name: bytes) -> Piece:
    position = start + header
    for _ in range(1000):
        if position + 4 + width > data.size:
            break
        if data.at(position, 4) == name:
            return _mended(data, start, position + 4, width, position + 4 + width, False)
        size = data.number(position + 4, width)
        position += 4 + width + size + size % 2 * (width == 4)
    return Piece(start, data.size)


def _aiff(data: _Bytes, start: int) -> Piece:
    piece = _chunked(data, start, 12, 4, b"SSND")
    if piece.patches:
        piece.patches[start + 4] = min(piece.end - start - 8, 2**32 - 1).to_bytes(4, "big")
    return piece


def _caf(data: _Bytes, start: int) -> Piece:
    return _chunked(data, start, 8, 8, b"data")


def _au(data: _Bytes, start: int) -> Piece:
    return _mended(data, start, start + 8, 4, start + data.number(start + 4, 4), True)


def _flac(data: _Bytes, start: int) -> Piece:
    """The count of frames is hidden from the decoder, which would stop there."""
    first, count = data.after_id3(start), data.number(data.after_id3(start) + 21, 5)
    end = data.find(b"fLaC", first + 4)
    while end < data.size and data.number(end + 4, 4) & 0x7FFFFFFF != 34:
        end = data.find(b"fLaC", end + 4)
    patches = {first + 21: (count >> 36 << 36).to_bytes(5, "big")}
    tagged = end == data.size and end > first + 128 and data.at(end - 128, 3) == b"TAG"
    return Piece(first, end - 128 * tagged, patches, frames=count % 2**36 or None)


def _ogg(data: _Bytes, start: int) -> Piece:
    position, tracks, past_start, ended = start, 0, False, False
    while position < data.size:
        page = data.at(position, 27 + 255)
        if page[:4] != b"OggS" or len(page) < 27:
            position = data.find(b"OggS", position + 1)
            continue
        begins = bool(page[5] & 2)
        if begins and past_start:
            break
        position += 27 + page[26] + sum(page[27 : 27 + page[26]])
        tracks, past_start = tracks + begins, not begins
        ended = bool(page[5] & 4) and position <= data.size
    return Piece(start, min(position, data.size), truncated=not ended, tracks=tracks)


MP3_KILOBITS = (
    (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
)


def _mp3_frame(header: bytes) -> int:
    """The length of the layer III frame that starts so, or zero."""
    (word,) = struct.unpack(">I", header[:4].ljust(4))
    version, speed, rate = word >> 19 & 3, word >> 12 & 15, word >> 10 & 3
    if word >> 21 != 0x7FF or word >> 17 & 3 != 1 or version == 1 or speed % 15 == 0 or rate == 3:
        return 0
    hertz = (44100, 48000, 32000)[rate] >> (2, 0, 1, 0)[version]
    bits = 1000 * MP3_KILOBITS[version == 3][speed - 1]
    return (144 if version == 3 else 72) * bits // hertz + (word >> 9 & 1)


def _mp3(data: _Bytes, start: int) -> Piece:
    """A piece ends where its first frame says that it does, or where another such frame comes."""
    position = first = data.after_id3(start)
    count, promised, cut = 0, 0, False
    while position < data.size:
        frame = data.at(position, 56)
        if not (size := _mp3_frame(frame)):
            position = max(data.after_id3(position), data.find(b"\xff", position + 1))
            while position < data.size and not _starts_mp3(data, position):
                position = data.find(b"\xff", position + 1)
            continue
        mark = max(frame.find(b"Xing", 13, 42), frame.find(b"Info", 13, 42))
        if count and (mark >= 0 or count - 1 == promised > 0):
            break
        if mark >= 0 and data.number(position + mark + 4, 4) & 1:
            promised = data.number(position + mark + 8, 4)
        position, count = position + size, count + 1
        cut = position > data.size
    end = min(position, data.size)
    # With no count, the decoder stops at a guess from the file's size and the first frame's.
    apparent = None if promised else (end - first) * 64 + 4096
    return Piece(first, end, truncated=cut or count < promised, apparent_size=apparent)


def _starts_mp3(data: _Bytes, position: int) -> bool:
    size = _mp3_frame(data.at(position, 4))
    return bool(size and _mp3_frame(data.at(position + size, 4)))


KINDS: dict[bytes, Callable[[_Bytes, int], Piece]] = {
    b"RIFF": _wav,
    b"riff": _w64,
    b"FORM": _aiff,
    b"caff": _caf,
    b".snd": _au,
    b"fLaC": _flac,
    b"OggS": _ogg,
}


def pieces_of(file: BinaryIO, name: str) -> list[Piece]:
    def walk() -> Iterator[Piece]:
        data, start = _Bytes(file), 0
        for _ in range(MOST_PIECES):
            first = data.after_id3(start)
            measure = KINDS.get(data.at(first, 4)) or (_mp3 if _starts_mp3(data, first) else None)
            if start and not measure and data.size - start <= 128:
                return
            piece = measure(data, first) if measure else Piece(start, data.size)
            yield piece
            if (start := piece.end) >= data.size:
                return
        raise InputError(f"{name} is more than {MOST_PIECES} files joined; convert it with ffmpeg")

    return list(walk())
