"""Tells music from speech: a quarter of a second later, only the partials of speech have moved."""

from typing import NamedTuple

import numpy as np

from ..._core.rows import box, mean_power
from .._sizes import Sizes


class Tonality(NamedTuple):
    held_notes: bool = False  # in the last few seconds; a pause with a humming fan passes too
    music: bool = False  # the same over a longer time, in which speech outweighs such a pause


def partials_of(powers: np.ndarray, width: int) -> np.ndarray:
    """(frames, bins): how far each bin stands out from so many around it."""
    levels = np.sqrt(np.sqrt(powers))
    return np.asarray(levels - box(levels, width))


class MusicDetector:
    def __init__(self, sizes: Sizes) -> None:
        config = sizes.config.music
        frames, bins = sizes.rate / sizes.hop, sizes.size / sizes.rate
        self._lag, self._threshold = round(config.lag_seconds * frames), config.correlation
        self._spans = [round(seconds * frames) - self._lag for seconds in config.span_seconds]
        self._width = max(3, round(config.partial_hz * bins))
        self._band = slice(2 * sizes.lowest_bin, round(config.highest_hz * bins))
        self._partials: np.ndarray = np.zeros((0, self._band.stop - self._band.start))
        self._products: np.ndarray = np.zeros((0, 3))

    def update(self, spectra: np.ndarray) -> Tonality:
        """Takes the next (frames, channels, bins), of which it uses the first channel."""
        powers, lag = mean_power(spectra[:, :1, self._band]), self._lag
        partials = np.concatenate([self._partials, partials_of(powers, self._width)])
        early, late, self._partials = partials[:-lag], partials[lag:], partials[-lag:]
        pairs = (early, late), (early, early), (late, late)
        products = np.transpose([np.einsum("ti,ti->t", *pair) for pair in pairs])
        self._products = np.concatenate([self._products, products])[-self._spans[1] :]
        sums = (self._products[-span:].sum(axis=0) for span in self._spans)
        return Tonality(*(bool(both > self._threshold * np.sqrt(a * b)) for both, a, b in sums))
