"""Sums along the rows of small arrays, each in one call."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .binding import lib, pointer, rows_of
from .kernels import LEVELS, chosen_level

_TABLES = [lib.ss_routines_for(level) for level in range(len(LEVELS))]


def routines() -> Any:
    return _TABLES[chosen_level()]


def floats(values: ArrayLike) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32)


def mean_power(spectra: np.ndarray) -> np.ndarray:
    """Complex (count, rows, bins) to (count, bins)."""
    given, width, spectra = rows_of(spectra)
    out = np.empty(spectra.shape[::2], np.float32)
    routines().mean_power(given, *spectra.shape, width, pointer(out, out.shape))
    return out


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix product in each bin, with the bins on the last axis."""
    real, (a, b, bins), c = left.dtype.kind != "c", left.shape, right.shape[1]
    left = np.ascontiguousarray(left, np.float32 if real else np.complex64)
    right, out = np.ascontiguousarray(right, np.complex64), np.empty((a, c, bins), np.complex64)
    given = pointer(left, left.shape, left.dtype), real, pointer(right, (b, c, bins), np.complex64)
    routines().product(*given, a, b, c, bins, pointer(out, out.shape, np.complex64))
    return out


def box(values: np.ndarray, width: int) -> np.ndarray:
    """The mean of so many neighbours along the last axis, which is mirrored at its ends."""
    values, out, length = floats(values), np.empty(values.shape, np.float32), values.shape[-1]
    given = pointer(values, out.shape), out.size // max(1, length), length, width
    routines().box(*given, pointer(out, out.shape))
    return out


def summed(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """Over the rows from `before` earlier to `after` later."""
    values, out = floats(values), np.empty(values.shape, np.float32)
    lib.ss_summed(pointer(values, out.shape), *out.shape, before, after, pointer(out, out.shape))
    return out


def distances(points: np.ndarray, shares: np.ndarray, most: float) -> np.ndarray:
    """Of each two points (count, size): their squared differences, up to `most`, under `shares`."""
    (count, size), columns = points.shape, floats(points.T)
    out, given = np.empty((count, count), np.float32), pointer(columns, (size, count))
    routines().distances(
        given, pointer(shares, (size,)), size, count, most, pointer(out, out.shape)
    )
    return out
