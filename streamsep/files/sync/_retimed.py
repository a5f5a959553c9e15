"""Reads a file on another's clock, and at another rate."""

import numpy as np
import soxr

from ...stream._history import sanitized
from ..read._reader import Reader
from ._matching import Clock


class Retimed:
    """A reader at `rate` that undoes its file's `clock`."""

    def __init__(self, reader: Reader, clock: Clock, rate: int) -> None:
        self.name, self.rate, self.channels = reader.name, rate, reader.channels
        self.lossy = reader.lossy
        self._reader, self._late, self._ended = reader, round(clock.start * rate), False
        self.frames = reader.frames and max(0, reader.frames * rate // reader.rate + self._late)
        self._resampler = soxr.ResampleStream(reader.rate * (1 + clock.drift), rate, self.channels)
        self._held = np.zeros((0, self.channels), np.float32)
        self._jumps = [(round(at * rate), round(lost * rate)) for at, lost in clock.jumps[::-1]]
        self._position = 0

    def read(self, most: int) -> np.ndarray:
        while self._jumps and self._jumps[-1][0] <= self._position:
            self._late += self._jumps.pop()[1]
        block = self._next(min(most, self._jumps[-1][0] - self._position) if self._jumps else most)
        self._position += len(block)
        return block

    def _next(self, most: int) -> np.ndarray:
        """`_late` frames of silence come first. If it is negative, so many are skipped."""
        if self._late > 0:
            count = min(most, self._late)
            self._late -= count
            return np.zeros((count, self.channels), np.float32)
        while len(self._held) <= -self._late and not self._ended:
            block = np.ascontiguousarray(sanitized(self._reader.read(1 << 12)))
            self._ended, self._late = not len(block), self._late + len(self._held)
            self._held = self._resampler.resample_chunk(block, last=self._ended)
        self._held, self._late = self._held[-self._late :], 0
        block, self._held = self._held[:most], self._held[most:]
        return block

    def close(self) -> None:
        self._reader.close()
