"""Tells music from speech: a quarter of a second later, only the partials of speech have moved."""

import numpy as np

from ..._core.rows import box, mean_power
from .._sizes import Sizes

LAG_SECONDS, SPAN_SECONDS = 0.25, (2.5, 8)
PARTIAL_HZ, HIGHEST_HZ = 60, 3000
MUSIC = 0.31  # speech stays under 0.28, and an ensemble above 0.35


class MusicDetector:
    """`held` says whether the last seconds were held notes, and `music` the same of more.

    A pause with a humming fan passes for the first, but speech around it outweighs that.
    """

    def __init__(self, sizes: Sizes) -> None:
        frames, bins = sizes.rate / sizes.hop, sizes.size / sizes.rate
        self._lag = round(LAG_SECONDS * frames)
        self._spans = [round(seconds * frames) - self._lag for seconds in SPAN_SECONDS]
        self._width = max(3, round(PARTIAL_HZ * bins))
        self._band = slice(2 * sizes.lowest_bin, round(HIGHEST_HZ * bins))
        self._partials: np.ndarray = np.zeros((0, self._band.stop - self._band.start))
        self._sums: np.ndarray = np.zeros((0, 3))
        self.held = self.music = False

    def update(self, spectra: np.ndarray) -> None:
        levels = np.sqrt(np.sqrt(mean_power(spectra[:, :1, self._band])))
        partials = levels - box(levels, self._width)
        partials = np.concatenate([self._partials, partials])
        early, late, self._partials = (
            partials[: -self._lag],
            partials[self._lag :],
            partials[-self._lag :],
        )
        sums = [
            np.einsum("ti,ti->t", *pair) for pair in ((early, late), (early, early), (late, late))
        ]
        self._sums = np.concatenate([self._sums, np.transpose(sums)])[-self._spans[1] :]
        self.held, self.music = (_held(*self._sums[-span:].sum(axis=0)) for span in self._spans)


def _held(both: float, early: float, late: float) -> bool:
    return bool(both > MUSIC * np.sqrt(early * late))
