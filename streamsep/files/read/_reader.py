"""What every reader offers, and one that plays several in a row."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._errors import InputError

Warn = Callable[[str], None]

# By ffmpeg's names, and then by libsndfile's.
LOSSY = {"aac": "AAC", "mp2": "MP2", "mp3": "MP3", "opus": "Opus", "vorbis": "Vorbis"}
LOSSY |= {"ac3": "AC-3", "eac3": "E-AC-3", "wmav2": "WMA", "dts": "DTS"}
LOSSY |= {"mpeg_layer_ii": "MP2", "mpeg_layer_iii": "MP3"}


class Coding(NamedTuple):
    codec: str
    kilobits: float  # a second


def lossy_coding(codec: str, kilobits: float | None) -> Coding | None:
    return Coding(LOSSY[codec.lower()], kilobits) if kilobits and codec.lower() in LOSSY else None


def truncation(name: str) -> str:
    return f"{name} is truncated; it was separated as far as it goes"


class Reader(Protocol):
    name: str
    rate: int
    channels: int
    frames: int | None  # a guess, for progress
    lossy: Coding | None

    def read(self, most: int) -> np.ndarray:
        """float32 (frames, channels), of up to `most` frames. Empty only at the end."""

    def close(self) -> None: ...


class Chain:
    """Only one part is open at a time. All are checked before any is read."""

    def __init__(self, parts: Sequence[Callable[[], Reader]]) -> None:
        self._waiting, self._part = list(parts[:0:-1]), parts[0]()
        first = self._part
        self.name, self.rate, self.channels = first.name, first.rate, first.channels
        self.frames, self.lossy = first.frames, first.lossy
        try:
            for part in (make() for make in parts[1:]):
                part.close()
                self.frames = self.frames and part.frames and self.frames + part.frames
                if (part.rate, part.channels) != (self.rate, self.channels):
                    raise InputError(
                        f"{self.name} starts with {self.channels} channels at {self.rate} Hz, and"
                        f" {part.name} goes on with {part.channels} at {part.rate} Hz; separate"
                        " the parts one by one"
                    )
        except BaseException:
            first.close()
            raise

    def read(self, most: int) -> np.ndarray:
        while not len(block := self._part.read(most)) and self._waiting:
            self._part.close()
            self._part = self._waiting.pop()()
        return block

    def close(self) -> None:
        self._part.close()
