"""The time grids, and the frames that pass from stage to stage.

A position is a count of samples from the start of the stream. Besides the STFT, whose window is a
setting, there are two fixed grids: short frames of 32 ms, and observation steps of 64 ms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from ..._core import onsets
from ..._core.fourier import Fourier
from ...bss._stft import hann

Reader = Callable[[int, int], np.ndarray]  # (samples, channels), from one position to another

SHORT_FRAMES_A_SECOND = 31.25
STEP = 2  # short frames in an observation step
STEP_SECONDS, STEPS_A_SECOND = STEP / SHORT_FRAMES_A_SECOND, SHORT_FRAMES_A_SECOND / STEP


def short_frame_length(rate: int) -> int:
    return 4 * onsets.hop(rate)


class Batch(NamedTuple):
    """Consecutive STFT frames."""

    audio: np.ndarray  # (samples, channels) that they cover
    spectra: np.ndarray  # complex (frames, channels, bins)
    positions: np.ndarray  # (frames,): where each ends
    healthy: np.ndarray  # (frames,) of bool: free of faults, and so fit to learn from
    faults: np.ndarray  # the positions of those in which a fault first shows
    overloaded: np.ndarray | np.bool_ = np.False_  # (frames,): clipped, where that is not usual

    @property
    def start(self) -> int:
        return self.end - len(self.audio)

    @property
    def end(self) -> int:
        return int(self.positions[-1])


class BandStft:
    """An STFT of one band, at nearly the given evenly spaced `hertz` and one scale at any rate."""

    def __init__(self, rate: int, size: int, hertz: np.ndarray) -> None:
        padded = fft.next_fast_len(size, True)
        first = round(hertz[0] * padded / rate)
        end = first + int((hertz < 0.47 * rate).sum())
        self._fourier = Fourier(padded, hann(size) / size, slice(first, end))
        self.hertz = np.arange(first, end) * rate / padded

    def __call__(self, rows: np.ndarray, start: int, hop: int, count: int) -> np.ndarray:
        """(channels, samples) to (count, channels, bins), for frames from sample `start` on."""
        return self._fourier.analyze(rows[:, start:].T, hop, count)
