"""Frees the sources' covariances from FastMNMF's joint diagonalization.

One Q can cancel only as many sources as it has rows. Here each point of the window is given to
one source, whose covariance in each bin is free, and neighbouring bins say who is likely.
"""

import copy

import numpy as np

from .._core import kernels
from .._core.scene import packed, unpacked
from ..bss._align import FAR_SHARE, NEAR_BANDS, Cues, smoothed
from ..bss._model import Model
from ._window import Window

# Each round aligns the bins, with or without a search, and then takes some steps.
SEARCHES, STEPS = (True, False, True, False), 2
LOADING, FAR_WEIGHT, LEAST_PRIOR = 1e-3, 0.3, 1e-3
ACTIVITY_WEIGHT = 2


def _unit(covariances: np.ndarray) -> np.ndarray:
    channels = covariances.shape[1]
    level = np.einsum("nmmi->ni", covariances)[:, None, None] / channels + 1e-30
    return covariances / level + LOADING * np.eye(channels, dtype=np.float32)[:, :, None]


def _priors(shares: np.ndarray, order: np.ndarray, window: Window) -> np.ndarray:
    """(bands, frames, sources): the likelihoods in near bins and in a wide band, put in order."""
    sources = np.arange(len(order), dtype=np.int32)
    chosen = order.reshape(len(order), -1, 1, kernels.ALIGN).swapaxes(0, 1) == sources[:, None]
    bands = kernels.centroids(shares, chosen).swapaxes(1, 2)
    reaches = NEAR_BANDS, FAR_SHARE * window.core_bins / kernels.ALIGN
    ones = np.full((len(bands), 1, 1), kernels.ALIGN, np.float32)
    near, far = (smoothed(bands, reach) / smoothed(ones, reach) for reach in reaches)
    return (1 - FAR_WEIGHT) * near + FAR_WEIGHT * far + LEAST_PRIOR


def _order(covariances: np.ndarray, shares: np.ndarray, window: Window, search: bool) -> np.ndarray:
    """(sources, bins). On the whole, the sources stay where the model has them."""
    weight = (window.frame_weight * np.sqrt(window.level))[: shares.shape[1]]
    rows = shares.reshape(*shares.shape[:2], -1)
    rows = (rows - np.einsum("btk,t->bk", rows, weight / weight.sum())[:, None]) * np.sqrt(weight)[
        :, None
    ]
    rows /= np.sqrt(np.einsum("btk,btk->bk", rows, rows) + 1e-30)[:, None]
    mixing = np.ascontiguousarray(unpacked(covariances)[:, :, 0])
    alike = np.ones(mixing.shape[::2], np.float32)
    cues = Cues(window, mixing, rows.reshape(shares.shape), alike, len(mixing), ACTIVITY_WEIGHT)
    order = cues.best_order(search)
    return order[:, kernels.assign(cues.chosen(order, cues.weight).sum(axis=2).T[None])[0]].T


class Clusters:
    """Carries the covariances from one of the chain's models to the next."""

    def __init__(self, window: Window, bins: int) -> None:
        self._window, self._bins = window, bins
        self._covariances: np.ndarray | None = None

    def forget(self) -> None:
        """The chain's order may have changed, so the next fit starts from its model."""
        self._covariances = None

    def fit(self, model: Model) -> np.ndarray:
        """Packed (sources, channels, channels, bins), with a mean of one on the diagonal."""
        window, free, bins = self._window, self._covariances, min(self._bins, len(model.q))
        searches: tuple[bool, ...] = (False,)
        if free is None or free.shape[3] != bins:
            free, searches = _unit(packed(model.covariances(bins))), SEARCHES
        for search in searches:
            shares = kernels.likelihoods(window, model, free)
            order = _order(free, shares, window, search)
            priors = _priors(shares, order, window)
            free = np.ascontiguousarray(np.take_along_axis(free, order[:, None, None], axis=0))
            for _ in range(STEPS):
                free = _unit(kernels.cluster(window, model, free, priors, loud=False))
        self._covariances = free
        # The frames are stored at unit level, but the loud ones must come out right.
        heard = copy.copy(window)
        heard.frame_weight = window.frame_weight * window.level / window.level.max()
        return _unit(kernels.cluster(heard, model, free, priors, loud=True))
