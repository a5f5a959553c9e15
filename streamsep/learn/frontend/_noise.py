"""Estimates of steady noise. The features' own floor is `NoiseFloor`, in C."""

from collections import deque

import numpy as np

from ..._core import scene
from ..._core.rows import box
from ..._core.scene import mean_diagonal
from .._config import NoiseConfig


class MinimumStatistics:
    """The noise floor of each track and bin: the lowest smoothed power of the last few spans."""

    def __init__(self, config: NoiseConfig, tracks: int, bins: int) -> None:
        self._config, self._frames = config, 0
        self._minima = np.full((config.spans, tracks, bins), np.inf, np.float32)
        self._smoothed = np.zeros((tracks, bins), np.float32)

    def update(self, powers: np.ndarray) -> np.ndarray:
        """Takes the next short frame's (tracks, bins), and returns the floor in that shape."""
        config = self._config
        span, place = divmod(self._frames, config.span_short_frames)
        self._frames += 1
        self._smoothed += (powers - self._smoothed) / min(
            self._frames, config.smoothing_short_frames
        )
        minimum = self._minima[span % config.spans]
        minimum[:] = np.minimum(minimum, self._smoothed) if place else self._smoothed
        return np.asarray(self._minima.min(axis=0)) + np.float32(1e-30)


class NoiseCovariance:
    """The spatial covariance of the points that lie near the lowest level of the last seconds."""

    def __init__(self, config: NoiseConfig, known: np.ndarray) -> None:
        """`known` is a packed (channels, channels, bins) to start from, or zeros."""
        self._config, self._matrix = config, known
        start = np.float32(config.saved_frames)
        self._points = np.where(mean_diagonal(known) > 0, start, np.float32(0))
        self._minima: deque[np.ndarray] = deque(maxlen=config.minimum_updates)

    def update(self, spectra: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Takes (frames, channels, bins) and their mean powers, and returns the new covariance."""
        config = self._config
        smoothed = box(levels, config.smoothing_bins)
        self._minima.append(smoothed.min(axis=0))
        ceiling = config.over_minimum * np.min(self._minima, axis=0)
        quiet = smoothed < ceiling
        # An estimate that was made of speech, before the first pause, is outweighed at once.
        kept = np.minimum(1, ceiling / (mean_diagonal(self._matrix) + 1e-30).clip(ceiling))
        points = np.minimum(self._points, config.memory_frames) * kept**2
        sums = self._matrix * (points * kept)
        if len(sums) > 1:
            scene.add_covariances(spectra, quiet, sums)
        else:
            sums += (levels * quiet).sum(axis=0)
        self._points = points + quiet.sum(axis=0, dtype=np.float32)
        self._matrix = sums / (self._points + 1e-10)
        return self._matrix
