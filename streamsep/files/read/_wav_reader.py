"""Reads WAV, RF64, W64 and raw PCM front to back, so that pipes and wrong lengths do no harm."""

import io
import struct
from collections.abc import Callable

import numpy as np

from ..._errors import InputError
from .._pcm import SAMPLE_BYTES, decode
from ._pieces import means_unknown
from ._reader import Coding, truncation

PCM, FLOAT, EXTENSIBLE = 1, 3, 0xFFFE
SAMPLE_TYPES = {
    (FLOAT if name.startswith("float") else PCM, width): name
    for name, width in SAMPLE_BYTES.items()
}
TRAILERS = (b"LIST", b"id3 ", b"ID3", b"TAG", b"cue ", b"bext", b"iXML", b"JUNK", b"APET")

W64_START = b"riff" + bytes.fromhex("2e91cf11a5d628db04c10000")
# What follows the name in a W64 chunk's GUID.
W64_MARKS = (b"\xf3\xac\xd3\x11", b"\x2f\x91\xcf\x11")


class UnusualEncoding(InputError):
    """A WAV file that is compressed, which libsndfile may still read."""


def is_wav(start: bytes) -> bool:
    return start[:4] in (b"RIFF", b"RF64", b"BW64") and start[8:12] == b"WAVE"


def is_w64(start: bytes) -> bool:
    return start[:12] == W64_START[:12]


class PcmReader:
    """Interleaved samples from `stream`. `promised` is their size in bytes, if a header gave it."""

    def __init__(
        self,
        stream: io.BufferedIOBase,
        name: str,
        rate: int,
        channels: int,
        sample_type: str,
        warn: Callable[[str], None],
        promised: int | None = None,
    ) -> None:
        self._stream, self._warn, self._sample_type = stream, warn, sample_type
        self.name, self.rate, self.channels = name, rate, channels
        self._frame_bytes = channels * SAMPLE_BYTES[sample_type]
        self._promised, self._left, self._pending, self._ended = promised, promised, b"", False
        self.low_24_bits: bool | None = False  # None until a sample has told
        self.lossy: Coding | None = None
        self.padding = 2  # chunks start at multiples of it
        size = self._bytes_to_end()
        if promised and not means_unknown(promised):
            size = min(promised, size or promised)
        self.frames: int | None = None if size is None else size // self._frame_bytes

    def _bytes_to_end(self) -> int | None:
        if not self._stream.seekable():
            return None
        here = self._stream.tell()
        size = self._stream.seek(0, io.SEEK_END) - here
        self._stream.seek(here)
        return size

    def read(self, most: int) -> np.ndarray:
        """Whatever has arrived, up to `most` frames. Empty only at the end."""
        while len(self._pending) < self._frame_bytes and not self._ended:
            self._fetch(most * self._frame_bytes - len(self._pending))
        size = min(most, len(self._pending) // self._frame_bytes) * self._frame_bytes
        data, self._pending = self._pending[:size], self._pending[size:]
        if self.low_24_bits is not False:
            data = self._left_justified(data)
        return decode(data, self._sample_type, self.channels)

    def _left_justified(self, data: bytes) -> bytes:
        """A plain header does not say which end of four bytes holds 24 bits. arecord uses the low
        one, and others the high one, which leaves the lowest byte empty."""
        words = np.frombuffer(data, "<u4")
        if self.low_24_bits is None and words.any():
            # Quiet samples could be either, and a loud one shows that they are not low.
            self.low_24_bits = True if (words & 255).any() else None
            if not np.isin(words >> 24, (0, 255)).all() and not self.low_24_bits:
                self.low_24_bits = False
        return data if self.low_24_bits is False else (words << 8).tobytes()

    def _fetch(self, size: int) -> None:
        if self._left == 0:
            self._pass_promised_end()
            return
        data = self._stream.read1(min(size, self._left or size))
        self._pending += data
        if self._left:
            self._left -= len(data)
        if not data:
            self._ended = True
            short = self._left and self._promised and not means_unknown(self._promised)
            # One byte may be the padding of an odd chunk, and W64 counts its own in the size.
            if short or (len(self._pending) >= self.padding or any(self._pending)):
                self._warn(truncation(self.name))

    def _pass_promised_end(self) -> None:
        """What follows is either another chunk or audio that the header does not know of."""
        assert self._promised is not None
        following, room = self._stream.read(7 + self.padding), self._bytes_to_end()
        if self.padding == 8:
            self._ended = following[-self._promised % 8 :][4:8] in W64_MARKS
        for chunk in (following, following[-self._promised % self.padding :]):
            named = len(chunk) >= 8 and all(32 <= letter < 127 for letter in chunk[:4])
            fits = room is not None and int.from_bytes(chunk[4:8], "little") <= room + 1
            self._ended |= len(chunk) < 8 or chunk.startswith(TRAILERS) or (named and fits)
        if self._ended:
            return
        if not means_unknown(self._promised):
            self._warn(f"{self.name} is longer than its header says; it was read to its end")
        self._pending, self._left = self._pending + following, None

    def close(self) -> None:
        self._stream.close()


def open_wav(
    stream: io.BufferedIOBase, name: str, warn: Callable[[str], None], w64: bool = False
) -> PcmReader:
    """`stream` stands after the twelve bytes that `is_wav` or `is_w64` has seen."""

    def damaged(reason: str) -> InputError:
        return InputError(f"{name} has a damaged WAV header ({reason}); export it again")

    chunks: dict[bytes, bytes] = {}
    header_format, padding = ("<4s12xQ", 8) if w64 else ("<4sI", 2)
    length = struct.calcsize(header_format)
    stream.read(28 * w64)
    while len(header := stream.read(length)) == length:
        tag, size = struct.unpack(header_format, header)
        size = max(0, size - length * w64)
        if tag == b"data":
            break
        if not all(32 <= letter < 127 for letter in tag):
            raise damaged("a chunk has no name")
        chunks[tag if tag in (b"fmt ", b"ds64") else b""] = stream.read(min(size, 64))
        rest = size + -size % padding - min(size, 64)
        while rest and (skipped := len(stream.read(min(rest, 1 << 16)))):
            rest -= skipped
    else:
        raise damaged("it ends before the audio")
    layout = chunks.get(b"fmt ", b"")
    if len(layout) < 16:
        raise damaged("no format is given")
    encoding, channels, rate, _, frame_bytes, bits = struct.unpack_from("<HHIIHH", layout)
    plain = encoding == PCM
    if encoding == EXTENSIBLE and len(layout) >= 26:
        encoding = int.from_bytes(layout[24:26], "little")
    if not channels or not rate:
        raise damaged("it gives no channels or no rate")
    # The frame's size tells 24 bits in three bytes from 24 bits in four.
    width = max(-(-bits // 8), 0 if frame_bytes % channels else frame_bytes // channels)
    if (encoding, width) not in SAMPLE_TYPES:
        raise UnusualEncoding(f"{name} is not plain PCM or float WAV; convert it, e.g. with sox")
    if size == 0xFFFFFFFF and len(chunks.get(b"ds64", b"")) >= 16:
        size = int.from_bytes(chunks[b"ds64"][8:16], "little")
    reader = PcmReader(stream, name, rate, channels, SAMPLE_TYPES[encoding, width], warn, size)
    reader.low_24_bits = None if plain and (bits, width) == (24, 4) else False
    reader.padding = padding
    return reader
