"""The sums behind alignment's cues. Shares are (bands, frames, rows, ALIGN bins of a band)."""

import math
from typing import Any

import numpy as np

from .binding import ffi, pointer
from .kernels import ALIGN, padded
from .rows import floats, routines


def _describe(shares: np.ndarray, sources: int) -> Any:
    bands, frames, rows, _ = shares.shape
    given = pointer(shares, (bands, padded(frames), rows, ALIGN))
    return ffi.new("ss_envelopes *", (given, bands, frames, rows, sources))


def centroids(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weights (sources, rows, bins) to sums of shares (bands, sources, frames)."""
    (bands, frames, rows, _), weights = shares.shape, floats(weights)
    out = np.empty((bands, len(weights), frames), np.float32)
    given = pointer(weights, (len(weights), rows, bands * ALIGN))
    routines().centroids(_describe(shares, len(weights)), given, pointer(out, out.shape))
    return out


def correlations(shares: np.ndarray, templates: np.ndarray) -> np.ndarray:
    """Templates (bands, sources, frames) to scores (sources, rows, bins)."""
    (bands, frames, rows, _), sources = shares.shape, templates.shape[1]
    templates, out = floats(templates), np.empty((sources, rows, bands * ALIGN), np.float32)
    given = pointer(templates, (bands, sources, frames))
    routines().correlations(_describe(shares, sources), given, pointer(out, out.shape))
    return out


def standardize(shares: np.ndarray, weights: np.ndarray) -> None:
    """Centres each bin over the frames, and gives it unit length under their weights."""
    weights = floats(weights)
    routines().standardize(_describe(shares, 0), pointer(weights, shares.shape[1:2]))


def smoothed(values: np.ndarray, reach: float) -> np.ndarray:
    """Each band, on the first axis, plus its neighbours, weighted by exp(-distance / reach)."""
    values, out = floats(values), np.empty(values.shape, np.float32)
    span = 1 << (math.ceil(4 * reach) - 1).bit_length()  # four reaches or more
    given = pointer(values, out.shape), len(out), out[0].size, span, math.exp(-1 / reach)
    routines().smooth(*given, pointer(out, out.shape))
    return out


def follow_slopes(phases: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """(sources, rows, bins), of phases (rows, pairs, bins) and slopes (sources, pairs)."""
    (rows, pairs, bins), slopes = phases.shape, floats(slopes)
    out = np.empty((len(slopes), rows, bins), np.float32)
    given = pointer(phases, (rows, pairs, padded(bins)), np.complex64)
    sizes = len(slopes), rows, pairs, bins
    routines().follow_slopes(
        given, pointer(slopes, (len(out), pairs)), *sizes, pointer(out, out.shape)
    )
    return out
