"""Headers. In WAV and W64 their length does not depend on the size, so they can be kept current."""

import struct

from .._pcm import SAMPLE_BYTES
from ..read._wav_reader import FLOAT, PCM, W64_MARKS, W64_START
from ._checked_file import CheckedFile
from ._metadata import Metadata

UNKNOWN = 0xFFFFFFFF
W64_TAIL = W64_MARKS[0] + bytes.fromhex("8cd100c04f8edb8a")


def _chunks(
    rate: int, channels: int, sample_type: str, frames: bytes, metadata: Metadata | None
) -> dict[bytes, bytes]:
    width, is_float = SAMPLE_BYTES[sample_type], sample_type.startswith("float")
    frame, encoding = channels * width, FLOAT if is_float else PCM
    layout = struct.pack("<HHIIHH", encoding, channels, rate, rate * frame, frame, 8 * width)
    chunks = {b"fmt ": layout + bytes(2), b"fact": frames} if is_float else {b"fmt ": layout}
    return chunks | (metadata.chunks if metadata else {})


def wav_header(
    rate: int, channels: int, sample_type: str, size: int | None, metadata: Metadata | None = None
) -> bytes:
    """A JUNK chunk holds the place where RF64 puts its 64-bit sizes."""
    frames = UNKNOWN if size is None else size // (channels * SAMPLE_BYTES[sample_type])
    chunks = _chunks(rate, channels, sample_type, struct.pack("<I", min(frames, UNKNOWN)), metadata)
    layout = b"".join(tag + struct.pack("<I", len(body)) + body for tag, body in chunks.items())
    kind, spare, total = b"RIFF", b"JUNK" + struct.pack("<I28x", 28), UNKNOWN
    if size is not None:
        total = 4 + len(spare) + len(layout) + 8 + size + size % 2
    if size is not None and total >= UNKNOWN:
        kind, spare = b"RF64", b"ds64" + struct.pack("<IQQQI", 28, total, size, frames, 0)
    if size is None or total >= UNKNOWN:
        total = size = UNKNOWN
    start = kind + struct.pack("<I4s", total, b"WAVE")
    return start + spare + layout + struct.pack("<4sI", b"data", size)


def w64_header(
    rate: int, channels: int, sample_type: str, size: int, metadata: Metadata | None
) -> bytes:
    frames = struct.pack("<Q", size // (channels * SAMPLE_BYTES[sample_type]))
    layout = b"wave" + W64_TAIL
    for tag, body in _chunks(rate, channels, sample_type, frames, metadata).items():
        body += bytes(-len(body) % 8)
        layout += tag + W64_TAIL + struct.pack("<Q", 24 + len(body)) + body
    layout += b"data" + W64_TAIL + struct.pack("<Q", 24 + size)
    return W64_START + struct.pack("<Q", 24 + len(layout) + size) + layout


def mend_flac_length(file: CheckedFile, frames: int) -> None:
    """Enters the length of so many FLAC frames, which an encoder that has failed leaves unknown."""
    file.seek(8)
    if len(info := file.read(18)) == 18:
        # The block size comes first, and the length is the last 36 bits.
        length = frames * int.from_bytes(info[:2], "big")
        stated = int.from_bytes(info[13:], "big")
        if not 0 < stated % 2**36 <= length:
            file.seek(8 + 13)
            file.write((stated >> 36 << 36 | length).to_bytes(5, "big"))
