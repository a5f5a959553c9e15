"""Time, as everything about people counts it: in moments of 32 ms, and glimpses of two moments."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from ..._core import onsets
from ..._core.fourier import Fourier
from ...bss._stft import hann

Reader = Callable[[int, int], np.ndarray]  # the samples from one position to another

PER_SECOND = 31.25  # moments
STEP = 2  # moments
OBS_STEP_SECONDS = STEP / PER_SECOND
RECENT = 80  # moments that stay open to review


def short_frame_length(rate: int) -> int:
    return 4 * onsets.hop(rate)


class BandStft:
    """Spectra at nearly the given evenly spaced frequencies, and of one scale, at any rate."""

    def __init__(self, rate: int, size: int, hertz: np.ndarray) -> None:
        padded = fft.next_fast_len(size, True)
        first = round(hertz[0] * padded / rate)
        end = first + int((hertz < 0.47 * rate).sum())
        self._fourier = Fourier(padded, hann(size) / size, slice(first, end))
        self.hertz = np.arange(first, end) * rate / padded

    def __call__(self, rows: np.ndarray, start: int, hop: int, count: int) -> np.ndarray:
        """(channels, samples) to (count, channels, bins), for frames from `start` on."""
        return self._fourier.analyze(rows[:, start:].T, hop, count)
