"""Tells music from speech: a quarter of a second later, only the partials of speech have moved."""

import numpy as np
from scipy import ndimage

from ._sizes import Sizes

LAG_SECONDS, SPAN_SECONDS = 0.25, 2.5
PARTIAL_HZ, HIGHEST_HZ = 60, 3000
MUSIC = 0.31  # speech stays under 0.28, and an ensemble above 0.35


class Sustain:
    """`held` says whether the last seconds were held notes."""

    def __init__(self, sizes: Sizes) -> None:
        frames, bins = sizes.rate / sizes.hop, sizes.size / sizes.rate
        self._lag, self._span = round(LAG_SECONDS * frames), round(SPAN_SECONDS * frames)
        self._width = max(3, round(PARTIAL_HZ * bins))
        self._band = slice(2 * sizes.lowest_bin, round(HIGHEST_HZ * bins))
        self._partials: np.ndarray = np.zeros((0, self._band.stop - self._band.start))
        self.held = False

    def hear(self, spectra: np.ndarray) -> None:
        levels = np.abs(spectra[:, 0, self._band]) ** 0.5
        partials = levels - ndimage.uniform_filter1d(levels, self._width, axis=1)
        self._partials = np.concatenate([self._partials, partials])[-self._span :]
        early, late = self._partials[: -self._lag], self._partials[self._lag :]
        self.held = bool((early * late).sum() > MUSIC * np.sqrt((early**2).sum() * (late**2).sum()))
