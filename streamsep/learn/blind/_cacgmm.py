"""A complex angular central Gaussian mixture model (cACGMM), which refines blind covariances.

FastMNMF's one Q can cancel only as many sources as it has rows. Here each point of the window is
given to one source, whose covariance in each bin is unconstrained. The priors come from
neighbouring bins.
"""

import numpy as np

from ..._core import envelopes, kernels
from ..._core.scene import packed, unpacked
from ...bss._align import FAR_SHARE, NEAR_BANDS, Cues
from ...bss._model import Model
from .._config import CacgmmConfig
from .._sizes import Sizes
from ..model._covariance import loaded
from ._window import Window

# Each round aligns the bins, with or without a search for swapped bands, and then takes EM steps.
SEARCHING, PLAIN = (True, False), (False,)


def _priors(
    config: CacgmmConfig, shares: np.ndarray, order: np.ndarray, window: Window
) -> np.ndarray:
    """(bands, frames, sources): the likelihoods in near bins and in a wide band, put in order."""
    sources = np.arange(len(order), dtype=np.int32)
    bands = envelopes.centroids(shares, order[:, None] == sources[:, None]).swapaxes(1, 2)
    reaches = NEAR_BANDS, FAR_SHARE * window.core_bins / kernels.ALIGN
    ones = np.full((len(bands), 1, 1), kernels.ALIGN, np.float32)
    near, far = (envelopes.smoothed(bands, r) / envelopes.smoothed(ones, r) for r in reaches)
    return (1 - config.wide_band_share) * near + config.wide_band_share * far + config.least_prior


def _order_like(known: np.ndarray, others: np.ndarray, window: Window) -> np.ndarray:
    """For each of the known covariances, the other one that is of the same source."""
    parts = (each - each.mean(axis=0) for each in (known, others))
    known, others = (part / np.sqrt((part**2).sum(axis=(0, 1, 2)) + 1e-9) for part in parts)
    likeness = np.einsum("nabi,sabi->ns", known * window.bin_weight[: known.shape[3]], others)
    return kernels.assign(likeness)


class Cacgmm:
    """Carries the covariances from one FastMNMF model to the next."""

    def __init__(self, window: Window, sizes: Sizes) -> None:
        self._window, self._sizes, self._config = window, sizes, sizes.config.cacgmm
        self._free: np.ndarray | None = None
        self._stale = True

    def restart(self) -> None:
        """FastMNMF's bins may have a new order, so the next fit starts from its covariances."""
        self._stale = True

    def refined(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The free covariances, and for each the number of its source in the model."""
        underdetermined = model.sources > self._window.channels
        window, last, sizes, config = self._window, self._free, self._sizes, self._config
        modelled = packed(model.covariances(min(sizes.bank_bins, len(model.q))))
        modelled = loaded(modelled, config.loading)
        last = last if last is not None and last.shape == modelled.shape else None
        if last is not None and not self._stale:
            free, priors = self._refined(model, last, PLAIN)
        elif not underdetermined:  # ILRMA's own alignment has put the bins in order
            free, priors = self._refined(model, modelled, PLAIN)
        else:
            free, priors = self._refined(model, modelled, SEARCHING * config.rounds)
            if last is not None:  # with too few rows, a new start may be in another order
                order = _order_like(last, free, window)
                free, priors = free[order], priors[:, :, order]
        self._free, self._stale = free, False
        sources = np.arange(model.sources)
        order = _order_like(free, modelled, window) if underdetermined else sources
        # The frames are stored at unit level, but the loud ones must come out right.
        free = kernels.cluster(window.by_loudness(), model, free, priors, loud=True)
        return loaded(free, config.loading), order

    def _refined(
        self, model: Model, free: np.ndarray, searches: tuple[bool, ...]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The packed covariances (sources, channels, channels, bins), and their priors."""
        window, config, weights = self._window, self._config, np.sqrt(self._window.loudness)
        for search in searches:
            shares = kernels.likelihoods(window, model, free)
            envelopes.standardize(standard := shares.copy(), weights[: shares.shape[1]])
            mixing = np.ascontiguousarray(unpacked(free)[:, :, 0])
            alike = np.ones(mixing.shape[::2], np.float32)
            cues = Cues(window, mixing, standard, alike, len(mixing), config.activity_weight)
            order = cues.best_order(search)
            # On the whole, the sources stay where they were.
            order = order[:, kernels.assign(cues.chosen(order, cues.weight).sum(axis=2).T)]
            priors = _priors(config, shares, order.T, window)
            free = np.ascontiguousarray(np.take_along_axis(free, order.T[:, None, None], axis=0))
            for _ in range(config.em_steps):
                free = kernels.cluster(window, model, free, priors, loud=False)
                free = loaded(free, config.loading)
        return free, priors
