"""A summary of a stream whose size does not grow with its length."""

import numpy as np

from ..bss._stft import hann
from ..stream._history import sanitized

MAX_COLUMNS = 1200
FRAME_SECONDS = 0.032
EXCERPT_SECONDS = 30


class Overview:
    """The start of some tracks, and spectrograms of the whole that get coarser as it grows."""

    def __init__(self, rate: int, tracks: int) -> None:
        self.rate, self.size = rate, int(FRAME_SECONDS * rate)
        self.frames = 0
        self._excerpt = np.zeros((EXCERPT_SECONDS * rate, tracks), np.float32)
        self._pending = np.zeros((0, tracks), np.float32)
        self._sums = np.zeros((MAX_COLUMNS, self.size // 2 + 1, tracks))
        self._spectra, self._per_column = 0, 1

    def add(self, block: np.ndarray) -> None:
        block = sanitized(block)
        room = self._excerpt[self.frames : self.frames + len(block)]
        room[:] = block[: len(room)]
        self.frames += len(block)
        self._pending = np.concatenate([self._pending, block])
        while len(self._pending) >= self.size:
            if self._spectra == MAX_COLUMNS * self._per_column:
                self._sums[: MAX_COLUMNS // 2] = self._sums[::2] + self._sums[1::2]
                self._sums[MAX_COLUMNS // 2 :] = 0
                self._per_column *= 2
            frame = self._pending[: self.size] * hann(self.size)[:, None]
            self._sums[self._spectra // self._per_column] += np.abs(np.fft.rfft(frame, axis=0)) ** 2
            self._spectra, self._pending = self._spectra + 1, self._pending[self.size // 2 :]

    @property
    def excerpt(self) -> np.ndarray:
        return self._excerpt[: self.frames]

    @property
    def power(self) -> np.ndarray:
        """(tracks, bins, columns)."""
        return self._sums[: max(1, -(-self._spectra // self._per_column))].T
