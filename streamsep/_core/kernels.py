"""The learner's kernels. Each call releases the GIL."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .._errors import InputError
from .binding import check, ffi, lib, pointer, rows_of

ALIGN: int = lib.SS_ALIGN
UPDATES = {name: getattr(lib, f"SS_UPDATE_{name.upper()}") for name in "qgtvz"}
LEVELS = ("baseline", "avx2", "avx512")[: lib.ss_best_level() + 1]


@cache
def chosen_level() -> int:
    name = os.environ.get("STREAMSEP_SIMD") or LEVELS[-1]
    if name not in LEVELS:
        raise InputError(
            f"STREAMSEP_SIMD is {name!r}; unset it, or choose from this processor's"
            f" {', '.join(LEVELS)}"
        )
    return LEVELS.index(name)


def lanes(level: int) -> int:
    return int(lib.ss_lanes(level))


def padded(count: int) -> int:
    return -(-count // ALIGN) * ALIGN


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """float32 that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)


@dataclass
class Data:
    """The observed half of `ss_model`; streamsep.h gives the layouts."""

    simd: int
    threads: int
    frames: int
    x: np.ndarray
    frame_weight: np.ndarray
    bin_weight: np.ndarray
    noise_floor: np.ndarray
    faint_bins: int = 0  # the highest, which join in only for the last third of the iterations


@dataclass
class Parameters:
    """The learned half of `ss_model`. No z: each source owns its bases. No g: rank one."""

    sources: int
    q: np.ndarray
    t: np.ndarray
    v: np.ndarray
    z: np.ndarray | None
    g: np.ndarray | None


def _describe(data: Data, model: Parameters, prior: np.ndarray | None = None) -> Any:
    bins, channels, _ = model.q.shape
    bases, capacity = model.v.shape
    width = lanes(data.simd)
    fields = {
        "level": data.simd,
        "threads": data.threads,
        "bins": bins,
        "frames": padded(data.frames),
        "capacity": capacity,
        "channels": channels,
        "sources": model.sources,
        "bases": bases,
        "shared_bases": model.z is not None,
        "rank_one": model.g is None,
        "x": pointer(data.x, (bins // width, capacity, channels, 2, width)),
        "frame_weight": pointer(data.frame_weight, (capacity,)),
        "bin_weight": pointer(data.bin_weight, (bins,)),
        "noise_floor": pointer(data.noise_floor, (bins,)),
        "q": pointer(model.q, (bins, channels, channels), np.complex64),
        "prior": pointer(prior, model.q.shape, np.complex64),
        "t": pointer(model.t, (bases, bins)),
        "v": pointer(model.v, (bases, capacity)),
        "z": pointer(model.z, (model.sources, bases)),
        "g": pointer(model.g, (model.sources, channels, bins)),
    }
    return ffi.new("ss_model *", fields)


def store(data: Data, slots: np.ndarray, spectra: np.ndarray) -> None:
    """Spectra (frames, channels, bins) into `x`, cut or padded to its bins."""
    (tiles, capacity, channels, _, width), count = data.x.shape, len(slots)
    (given, row, spectra), slots = rows_of(spectra), np.arange(capacity, dtype=np.int64)[slots]
    assert spectra.shape[:2] == (count, channels) and width == lanes(data.simd)
    sizes = {"bins": tiles * width, "capacity": capacity, "channels": channels}
    model = ffi.new("ss_model *", sizes | {"x": pointer(data.x, data.x.shape)})
    where = pointer(slots, (count,), np.int64)
    lib.ss_routines_for(data.simd).store(model, given, count, spectra.shape[2], row, where)


def iterate(
    data: Data, model: Parameters, updates: str, weights: Sequence[float], prior: np.ndarray | None
) -> None:
    """One iteration for each prior weight, of the parameters whose letters are in `updates`."""
    mask = sum(UPDATES[name] for name in set(updates))
    described = _describe(data, model, prior)
    early = len(weights) * 2 // 3 if data.faint_bins else 0
    for resting, some in ((data.faint_bins, weights[:early]), (0, weights[early:])):
        described.resting = resting
        if len(some):
            check(lib.ss_iterate(described, mask, list(some), len(some)))


def _wiener(data: Data, model: Parameters, mixing: np.ndarray, images: Any, energy: Any) -> None:
    mixing = np.ascontiguousarray(mixing)
    row = pointer(mixing, model.q.shape[:2], np.complex64)
    check(lib.ss_wiener(_describe(data, model), row, images, energy))


def images(data: Data, model: Parameters, mixing: np.ndarray) -> np.ndarray:
    """(frames, sources, bins), at the microphone whose row of Q^-1 is `mixing`."""
    out = np.empty((padded(data.frames), model.sources, len(model.q)), np.complex64)
    _wiener(data, model, mixing, pointer(out, out.shape, np.complex64), ffi.NULL)
    return out[: data.frames]


def energies(data: Data, model: Parameters, mixing: np.ndarray) -> np.ndarray:
    """(sources, frames): the power of `images`, summed under the bin weights."""
    out = np.empty((model.sources, padded(data.frames)), np.float32)
    _wiener(data, model, mixing, ffi.NULL, pointer(out, out.shape))
    return out[:, : data.frames]


def shares(data: Data, model: Parameters, gain: np.ndarray) -> np.ndarray:
    """(bands, frames, channels, ALIGN bins of a band); see `ss_shares`."""
    bins, channels, _ = model.q.shape
    out = np.empty((bins // ALIGN, padded(data.frames), channels, ALIGN), np.float32)
    check(
        lib.ss_shares(
            _describe(data, model), pointer(gain, (bins, channels)), pointer(out, out.shape)
        )
    )
    return out


def _cluster(data: Data, model: Parameters, covariances: np.ndarray, *more: Any) -> None:
    """In the lowest bins, as many as the covariances have."""
    described, channels = _describe(data, model), model.q.shape[1]
    described.bins = min(described.bins, covariances.shape[3])
    known = pointer(covariances, (model.sources, channels, channels, described.bins))
    check(lib.ss_cluster(described, known, *more))


def likelihoods(data: Data, model: Parameters, covariances: np.ndarray) -> np.ndarray:
    """(bands, frames, sources, ALIGN bins of a band); see `ss_cluster`."""
    shape = (covariances.shape[3] // ALIGN, padded(data.frames), model.sources, ALIGN)
    out = np.empty(shape, np.float32)
    _cluster(data, model, covariances, pointer(out, shape), ffi.NULL, False, ffi.NULL)
    return out


def cluster(
    data: Data, model: Parameters, covariances: np.ndarray, priors: np.ndarray, loud: bool
) -> np.ndarray:
    """The next covariances, for priors (bands, frames, sources); see `ss_cluster`."""
    priors, out = np.ascontiguousarray(priors, np.float32), np.empty_like(covariances)
    given = pointer(priors, (covariances.shape[3] // ALIGN, padded(data.frames), model.sources))
    _cluster(data, model, covariances, ffi.NULL, given, loud, pointer(out, out.shape))
    return out


def invert(matrices: np.ndarray) -> np.ndarray:
    """Inverts (count, size, size). A singular matrix gives the identity, never an error."""
    matrices = np.ascontiguousarray(matrices, np.complex64)
    count, size, _ = matrices.shape
    inverses = np.empty_like(matrices)
    layout = (count, size, size), np.complex64
    check(lib.ss_invert(pointer(matrices, *layout), pointer(inverses, *layout), count, size))
    return inverses


def assign(scores: np.ndarray) -> np.ndarray:
    """For scores (slots, items, ...): orders (..., items), each slot's best item first."""
    scores, (slots, items, *rest) = np.ascontiguousarray(scores, np.float32), scores.shape
    orders = np.empty((*rest, items), np.int32)
    given, out = pointer(scores, scores.shape), pointer(orders, orders.shape, np.int32)
    check(lib.ss_assign(given, out, math.prod(rest), slots, items))
    return orders
