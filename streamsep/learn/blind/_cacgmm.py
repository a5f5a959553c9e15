"""Frees the sources' covariances from FastMNMF's joint diagonalization.

One Q can cancel only as many sources as it has rows. Here each point of the window is given to
one source, whose covariance in each bin is free, and neighbouring bins say who is likely.
"""

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core import envelopes, kernels
from ..._core.scene import packed, unpacked
from ...bss._align import FAR_SHARE, NEAR_BANDS, Cues
from ...bss._model import Model
from ..model._wiener import loaded
from ._blind_model import BlindModel
from ._window import Window

# Each round aligns the bins, with or without a search, and then takes some steps.
SEARCHES, STEPS = (True, False), 2
PLAIN = (False,)
FAR_WEIGHT, LEAST_PRIOR = 0.3, 1e-3
ACTIVITY_WEIGHT = 2
NEW_START_MARGIN = 0.05  # in merit, so that chance does not trade one solution for another


class _Fit(NamedTuple):
    merit: float  # of the bins' order
    free: np.ndarray  # packed (sources, channels, channels, bins)
    priors: np.ndarray


def _priors(shares: np.ndarray, order: np.ndarray, window: Window) -> np.ndarray:
    """(bands, frames, sources): the likelihoods in near bins and in a wide band, put in order."""
    sources = np.arange(len(order), dtype=np.int32)
    bands = envelopes.centroids(shares, order[:, None] == sources[:, None]).swapaxes(1, 2)
    reaches = NEAR_BANDS, FAR_SHARE * window.core_bins / kernels.ALIGN
    ones = np.full((len(bands), 1, 1), kernels.ALIGN, np.float32)
    near, far = (envelopes.smoothed(bands, r) / envelopes.smoothed(ones, r) for r in reaches)
    return (1 - FAR_WEIGHT) * near + FAR_WEIGHT * far + LEAST_PRIOR


def _cues(covariances: np.ndarray, shares: np.ndarray, window: Window) -> Cues:
    shares = shares.copy()
    envelopes.standardize(shares, np.sqrt(window.loudness)[: shares.shape[1]])
    mixing = np.ascontiguousarray(unpacked(covariances)[:, :, 0])
    alike = np.ones(mixing.shape[::2], np.float32)
    return Cues(window, mixing, shares, alike, len(mixing), ACTIVITY_WEIGHT)


def _order_like(known: np.ndarray, others: np.ndarray, window: Window) -> np.ndarray:
    """For each of the known covariances, the other one that is of the same source."""
    parts = (each - each.mean(axis=0) for each in (known, others))
    known, others = (part / np.sqrt((part**2).sum(axis=(0, 1, 2)) + 1e-9) for part in parts)
    likeness = np.einsum("nabi,sabi->ns", known * window.bin_weight[: known.shape[3]], others)
    return kernels.assign(likeness)


class Cacgmm:
    """Carries the covariances from one of the chain's models to the next."""

    def __init__(self, window: Window, bins: int, thorough: bool) -> None:
        self._window, self._bins = window, bins
        self._first_searches = SEARCHES * (2 if thorough else 1)
        self._free: np.ndarray | None = None
        self._stale = True

    def doubt(self) -> None:
        """The chain has searched for a better order, so the next fit starts from its model."""
        self._stale = True

    def added_to(self, learned: BlindModel, model: Model) -> BlindModel:
        """`model` is the chain's own, of which `learned` is the copy."""
        window, free, bins = self._window, self._free, min(self._bins, len(model.q))
        modelled = loaded(packed(model.covariances(bins)))
        free = free if free is not None and free.shape == modelled.shape else None
        if free is not None and not self._stale:
            fit = self._refined(model, free, (False,))
        else:
            # With a row for each source, the chain's own search has put the bins in order.
            fit = self._refined(
                model, modelled, self._first_searches if learned.outnumbered else PLAIN
            )
            # With too few rows the model is vague: a new start may be worse, or in another order.
            if free is not None and learned.outnumbered:
                order = _order_like(free, fit.free, window)
                fit = _Fit(fit.merit - NEW_START_MARGIN, fit.free[order], fit.priors[:, :, order])
                fit = max(self._refined(model, free, SEARCHES), fit, key=lambda f: f.merit)
        self._free, self._stale = fit.free, False
        if learned.outnumbered:
            learned = learned.reordered(_order_like(fit.free, modelled, window))
        # The frames are stored at unit level, but the loud ones must come out right.
        heard = copy.copy(window)
        heard.frame_weight = window.loudness
        free = loaded(kernels.cluster(heard, model, fit.free, fit.priors, loud=True))
        return replace(learned, free=free)

    def _refined(self, model: Model, free: np.ndarray, searches: tuple[bool, ...]) -> _Fit:
        window = self._window
        for search in searches:
            shares = kernels.likelihoods(window, model, free)
            cues = _cues(free, shares, window)
            merit, order = cues.rated_order(search)
            # On the whole, the sources stay where they were.
            order = order[:, kernels.assign(cues.chosen(order, cues.weight).sum(axis=2).T)]
            priors = _priors(shares, order.T, window)
            free = np.ascontiguousarray(np.take_along_axis(free, order.T[:, None, None], axis=0))
            for _ in range(STEPS):
                free = loaded(kernels.cluster(window, model, free, priors, loud=False))
        return _Fit(merit, free, priors)
