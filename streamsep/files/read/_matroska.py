"""Reads the stream in which ffmpeg hands over decoded audio: Matroska, with one track of floats.

A WAV pipe would be simpler, but it has no timestamps.
"""

import io
import struct
from collections.abc import Iterator

import numpy as np

from .._pcm import decode

# Element IDs. These hold other elements: segment, tracks, track, audio, cluster and block group.
PARENTS = {0x18538067, 0x1654AE6B, 0xAE, 0xE1, 0x1F43B675, 0xA0}
RATE, CHANNELS, CLUSTER_TIME, BLOCKS = 0xB5, 0x9F, 0xE7, (0xA3, 0xA1)


class PacketStream:
    """`rate` and `channels` are zero if the stream ends before its header does."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self._stream, self.rate, self.channels = stream, 0, 0
        self._elements = self._walk()
        for name, content in self._elements:
            if name == RATE:
                self.rate = round(struct.unpack(">d" if len(content) == 8 else ">f", content)[0])
            elif name == CHANNELS:
                self.channels = int.from_bytes(content, "big")
            if self.rate and self.channels:
                break

    def packets(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each one's timestamp, in the container's ticks, and its (frames, channels)."""
        cluster = 0
        for name, content in self._elements:
            if name == CLUSTER_TIME:
                cluster = int.from_bytes(content, "big")
            elif name in BLOCKS:
                # A byte for the track, two for the time within the cluster, and one for flags.
                stamp = cluster + int.from_bytes(content[1:3], "big", signed=True)
                yield stamp, decode(content[4:], "float32", self.channels)

    def _walk(self) -> Iterator[tuple[int, bytes]]:
        while (name := self._number()) and (coded := self._number()):
            if name not in PARENTS:
                size = coded - (1 << coded.bit_length() - 1)
                if len(content := self._stream.read(size)) < size:
                    return
                yield name, content

    def _number(self) -> int:
        """Its leading zeros count its further bytes. Zero stands for the end of the stream."""
        first = self._stream.read(1)
        further = 8 - first[0].bit_length() if first else 0
        return int.from_bytes(first + self._stream.read(further), "big")
