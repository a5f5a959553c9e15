"""Turns a FastMNMF model into the covariances that the source bank holds."""

import numpy as np

from ..._core.kernels import ALIGN
from ..._core.scene import mean_diagonal, packed
from ...bss._model import Model
from .._sizes import Sizes
from ..model._covariance import Proposals, SpatialCovariance, loaded, with_bins
from ..model._spatial_model import smoothed_spectrum


def proposals_of(
    model: Model,
    free: np.ndarray | None,
    sizes: Sizes,
    frames: float,
    trust: float = 1,
    earlier: Proposals | None = None,
) -> Proposals:
    """`model.v` has one column: each basis's mean activation over so many `frames`. `free` are the
    cACGMM's covariances of the lowest bins. The `earlier` proposals keep a share."""
    config, channels, count = sizes.config.blind, model.q.shape[1], sizes.sources
    parts = packed(model.covariances())
    if free is not None:
        # The two err at different points. With too few rows for the sources, FastMNMF is vague.
        share = 1 if model.sources > channels else config.free_share
        low = parts[..., : free.shape[3]]
        low += share * (np.einsum("nmmi->ni", low)[:, None, None] / channels * free - low)
    powers = (model.t * model.v).reshape(model.sources, -1, len(model.q)).sum(axis=1)
    parts *= (powers + config.spread_share * smoothed_spectrum(powers, sizes))[:, None, None]
    bins = max(sizes.bank_bins, min(len(model.q), sizes.bins // ALIGN * ALIGN))
    parts = np.stack([with_bins(part, bins) for part in parts])
    floor = 1e-9 * mean_diagonal(parts.sum(axis=0)).mean()  # for the bins above all the energy
    parts += floor * np.eye(channels, dtype=np.float32)[:, :, None]
    matrices = loaded(parts[:count], sizes.config.bank.loading)
    if earlier and len(earlier.covariances[0].spectrum) == bins:
        matrices += config.inertia * ([each.matrix for each in earlier.covariances] - matrices)
    covariances = tuple(
        SpatialCovariance(matrix, mean_diagonal(part), frames, 0, frames, True, trust)
        for matrix, part in zip(matrices, parts, strict=False)
    )
    return Proposals(covariances, with_bins(parts[count:].sum(axis=0), sizes.bank_bins))
