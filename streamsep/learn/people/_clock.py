"""Time, as everything about people counts it: in moments of 32 ms, and glimpses of two moments."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..._core import onsets
from ...bss._stft import hann

Reader = Callable[[int, int], np.ndarray]  # the samples from one position to another

PER_SECOND = 31.25  # moments
GLIMPSE = 2  # moments
GLIMPSE_SECONDS = GLIMPSE / PER_SECOND
RECENT = 80  # moments that stay open to review


def moment_length(rate: int) -> int:
    return 4 * onsets.hop(rate)


class Transform:
    """Spectra at nearly the given evenly spaced frequencies, and of one scale, at any rate."""

    def __init__(self, rate: int, size: int, hertz: np.ndarray) -> None:
        self._window = hann(size) / np.float32(size)
        self._padded = fft.next_fast_len(size, True)
        first = round(hertz[0] * self._padded / rate)
        self._bins = slice(first, first + int((hertz < 0.47 * rate).sum()))
        self.hertz = np.arange(self._bins.start, self._bins.stop) * rate / self._padded

    def __call__(self, rows: np.ndarray, start: int, hop: int, count: int) -> np.ndarray:
        """(channels, samples) to (count, channels, bins), for frames from `start` on."""
        frames = sliding_window_view(rows[:, start:], len(self._window), axis=1)[:, ::hop][
            :, :count
        ]
        spectra = fft.rfft(frames.swapaxes(0, 1) * self._window, self._padded)
        return np.ascontiguousarray(spectra[:, :, self._bins])


class Floor:
    """The lowest level that each bin has lately had. It rises by 2 dB a second."""

    def __init__(self) -> None:
        self._smooth: np.ndarray | None = None
        self._floor = np.zeros(0, np.float32)

    def follow(self, levels: np.ndarray) -> np.ndarray:
        """A row a glimpse. Digital silence says nothing of the noise, and leaves it as it is."""
        floors, means = np.ones_like(levels), levels.mean(axis=1)
        for j in np.flatnonzero(means > 1e-24):
            if self._smooth is None:
                self._smooth = self._floor = levels[j] + means[j] / 10
            self._smooth = (self._smooth + levels[j]) / 2
            # Far below the loud bins lies only what the window leaks from them.
            self._floor = np.minimum(self._floor * 1.03, self._smooth) + 1e-7 * means[j]
            floors[j] = self._floor
        return floors
