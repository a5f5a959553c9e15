"""Reads which tracks of an MP4 or QuickTime file are alternatives of one another."""

import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

MOST_BOXES = 10000


def _boxes(file: BinaryIO, start: int, end: int, name: bytes) -> Iterator[tuple[int, int]]:
    """Where the contents of those of that name start and end."""
    for _ in range(MOST_BOXES):
        file.seek(start)
        if start + 8 > end or len(header := file.read(16)) < 16:
            return
        size, kind, large = struct.unpack(">I4sQ", header)
        skip, size = (16, large) if size == 1 else (8, size or end - start)
        if size < skip:
            return
        if kind == name:
            yield start + skip, min(start + size, end)
        start = min(start + size, end)


def alternate_groups(path: str) -> list[tuple[int, bool]]:
    """For each track of any kind: its group, or 0 for none, and whether it is enabled."""
    with open(path, "rb") as file:
        found = []
        for movie in _boxes(file, 0, file.seek(0, os.SEEK_END), b"moov"):
            for track in _boxes(file, *movie, b"trak"):
                file.seek(next(_boxes(file, *track, b"tkhd"), track)[0])
                header = file.read(48).ljust(48, b"\0")
                # Version 1 has three fields of eight bytes in place of four.
                group = struct.unpack_from(">H", header, 46 if header[0] else 34)[0]
                found.append((group, bool(header[3] & 1)))
        return found
