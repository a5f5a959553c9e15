"""Sources of known covariance. streamsep.h, at `ss_scene`, says how matrices are packed."""

from typing import Any

import numpy as np

from .binding import check, ffi, lib, pointer, rows_of
from .kernels import chosen_level


def _describe(spectra: np.ndarray, threads: int, **more: Any) -> tuple[Any, np.ndarray]:
    """Also returns the array that must outlive the call."""
    (frames, channels, bins), (x, width, spectra) = spectra.shape, rows_of(spectra)
    fields = {"level": chosen_level(), "threads": threads, "frames": frames, "bins": bins}
    fields |= {"channels": channels, "width": width, "x": x}
    return ffi.new("ss_scene *", fields | more), spectra


def unmix(
    spectra: np.ndarray,
    covariances: np.ndarray,
    activity: np.ndarray,
    iterations: int,
    microphones: np.ndarray | None = None,
    threads: int = 1,
) -> np.ndarray:
    """The images (frames, sources, count, bins) at `microphones`, (sources, count).

    Without those, the variances (frames, sources, bins).
    """
    activity = np.ascontiguousarray(activity, np.float32)
    (frames, channels, bins), sources = spectra.shape, activity.shape[1]
    scene, spectra = _describe(
        spectra,
        threads,
        sources=sources,
        covariances=pointer(covariances, (sources + 1, channels, channels, bins)),
        activity=pointer(activity, (frames, sources)),
    )
    variances = np.empty((frames, sources, bins), np.float32)
    fitted = pointer(variances, variances.shape)
    if microphones is None:
        check(lib.ss_unmix(scene, iterations, fitted, ffi.NULL, 0, ffi.NULL))
        return variances
    microphones, count = np.ascontiguousarray(microphones, np.int32), microphones.shape[1]
    images = np.empty((frames, sources, count, bins), np.complex64)
    rows = pointer(microphones, (sources, count), np.int32)
    out = pointer(images, images.shape, np.complex64)
    check(lib.ss_unmix(scene, iterations, fitted, rows, count, out))
    return images


def add_covariances(spectra: np.ndarray, weights: np.ndarray, sums: np.ndarray) -> None:
    """Adds the frames (frames, channels, bins), under weights (frames, bins), to packed `sums`."""
    (scene, spectra), weights = _describe(spectra, 1), np.ascontiguousarray(weights, np.float32)
    frames, channels, bins = spectra.shape
    check(
        lib.ss_add_covariances(
            scene,
            pointer(weights, (frames, bins)),
            pointer(sums, (channels, channels, bins)),
        )
    )


def unpacked(packed: np.ndarray) -> np.ndarray:
    """Complex Hermitian matrices, from (..., channels, channels, bins) of the same shape."""
    below = np.tri(packed.shape[-2], dtype=bool)[:, :, None]
    turned = packed.swapaxes(-2, -3)
    matrices = np.where(below, packed, turned).astype(np.complex64)
    matrices.imag = np.where(below, turned, -packed) * (below != below.swapaxes(0, 1))
    return matrices


def packed(matrices: np.ndarray) -> np.ndarray:
    below = np.tri(matrices.shape[-2], dtype=bool)[:, :, None]
    return np.ascontiguousarray(np.where(below, matrices.real, -matrices.imag), np.float32)


def mean_diagonal(matrix: np.ndarray) -> np.ndarray:
    """Of a (channels, channels, bins), packed or complex: the mean power of the channels."""
    return matrix.trace() / len(matrix)


def normalized(matrix: np.ndarray) -> np.ndarray:
    """With a mean of one on the diagonal of each bin."""
    return matrix / (mean_diagonal(matrix) + 1e-30)
