"""Finds a chunk of metadata in a WAV, RF64 or W64 file."""

import os
import struct

from ._wav_reader import is_w64, is_wav

MAX_CHUNKS, MAX_BYTES = 1000, 1 << 20


def read_chunk(path: str, wanted: bytes) -> bytes | None:
    """It may come before the audio or after it."""
    if path == "-" or not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        w64 = is_w64(start := file.read(12))
        header, padding = struct.Struct("<4s12xQ" if w64 else "<4sI"), 8 if w64 else 2
        position, end = 40 if w64 else 12, file.seek(0, os.SEEK_END)
        audio_size = 0
        for _ in range(MAX_CHUNKS * (w64 or is_wav(start))):
            if position + header.size > end:
                break
            file.seek(position)
            tag, size = header.unpack(file.read(header.size))
            size = max(0, size - header.size * w64)
            if tag == b"ds64":
                audio_size = int.from_bytes(file.read(16)[8:], "little")
            elif tag == b"data" and size == 0xFFFFFFFF and audio_size:
                size = audio_size
            elif tag == wanted:
                return file.read(min(size, MAX_BYTES))
            position += header.size + size + -size % padding
    return None
