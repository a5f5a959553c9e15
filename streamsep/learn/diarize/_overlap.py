"""Hears known people under one another, by unmixing the low band among all of them.

A sighting names one person at a time, and only at onsets. Long frames resolve the partials of two
voices, so there each one wins some points.
"""

from collections.abc import Sequence

import numpy as np

from ..._core import scene
from ..._core.kernels import ALIGN
from ..._core.rows import box, mean_power
from .._sizes import Sizes
from ..frontend._framing import PER_SECOND
from ..model._bank import trace, unit

HIGHEST_HZ, SPACING_HZ = 2000, 8
# One more source, from all sides, takes the reverberation, the noises and strangers.
DIFFUSE_HZ, DIFFUSE_FRAMES = 250, 1000
OWN_DIFFUSE = 0.01  # added to each person, whose head will have moved
OVER_LAST, OVER_NOISE = 0.7, 4  # what of a point is stale
WINNING = 0.4  # the share from which a point begins to count
ITERATIONS = 3


class OverlapDetector:
    def __init__(self, sizes: Sizes, channels: int) -> None:
        spacing = sizes.rate / sizes.size
        stride = max(1, round(SPACING_HZ / spacing))
        count = min(max(ALIGN, int(HIGHEST_HZ / spacing) // stride), sizes.bank_bins // stride)
        count -= count % ALIGN
        self._band, self._spacing = slice(0, count * stride, stride), spacing * stride
        self._sums = np.zeros((channels, channels, count), np.float32)
        self._last = np.zeros((1, count), np.float32)
        self._eye = np.eye(channels, dtype=np.float32)[:, :, None]
        self._real = np.tri(channels, dtype=np.float32)[:, :, None]

    def prepare(self, spectra: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The band of the next frames, and the share of each point that is new sound."""
        low = np.ascontiguousarray(spectra[:, :, self._band])
        levels = mean_power(low) + np.float32(1e-30)
        floor = OVER_NOISE * trace(noise[:, :, self._band])
        before, self._last = np.concatenate([self._last, levels[:-1]]), levels[-1:]
        self._sums *= DIFFUSE_FRAMES / (DIFFUSE_FRAMES + len(low))
        scene.add_covariances(low, (1 - floor / np.maximum(levels, floor)) / levels, self._sums)
        stale = OVER_LAST * before + floor
        return low, 1 - stale / np.maximum(levels, stale)

    def weigh(
        self, low: np.ndarray, fresh: np.ndarray, speakers: Sequence[np.ndarray], noise: np.ndarray
    ) -> np.ndarray:
        """(frames, people): the new sound that each has won, in points of a moment's spectrum."""
        width = round(DIFFUSE_HZ / self._spacing) | 1
        diffuse = unit(box(self._sums, width) * self._real + 1e-4 * self._eye)
        diffuse += 1e-3 * self._eye
        known = [covariance[:, :, self._band] + OWN_DIFFUSE * diffuse for covariance in speakers]
        scenery = np.stack([*known, diffuse, noise[:, :, self._band]])
        variances = scene.unmix(low, scenery, np.ones((len(low), len(known) + 1)), ITERATIONS)
        shares = variances[:, :-1] / (variances.sum(axis=1, keepdims=True) + 1e-30)
        won = np.maximum(shares - WINNING, 0) / (1 - WINNING)
        return np.asarray(np.einsum("tnf,tf->tn", won, fresh) * (self._spacing / PER_SECOND))
