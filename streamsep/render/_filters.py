"""FIR filters that imitate a model's Wiener filter with only milliseconds of look-ahead."""

import io
import os

import numpy as np
from scipy import fft
from scipy.io import wavfile

from .._atomic import write_atomically
from .._checks import MAX_CHANNELS
from .._core import kernels
from .._core.fourier import Fourier
from .._core.rows import product
from ..learn._sizes import Sizes
from ..learn.model._spatial_model import SpatialModel, Statistics, smoothed_spectrum
from ._outputs import Routing, complete, complete_tracks


def _normal_equations(
    covariance: np.ndarray, cross: np.ndarray, rows: list[int], sizes: Sizes
) -> tuple[np.ndarray, np.ndarray]:
    (channels, known), bins = covariance.shape[1:], sizes.size // 2 + 1
    level = np.einsum("mmi->i", covariance).real / channels + 1e-30
    of_bin, of_mean = sizes.config.stream.filter_loading_shares
    loading = of_bin * level + of_mean * level.mean()
    eye = np.eye(channels, dtype=np.float32)[:, :, None]
    covariance += loading * eye
    if rows:
        cross += loading * eye[rows] / len(cross)
    # Loud bands count for more, though not so much that quiet ones are sacrificed.
    weight = np.sqrt(smoothed_spectrum(level + loading, sizes) / level.mean()) / (level + loading)
    above = ((0, 0), (0, 0), (0, bins - known))
    covariance = np.pad(covariance * weight, above)
    covariance[:, :, known:] = eye * (loading * weight).min()
    return covariance, np.pad(cross * weight, ((0, 0), *above))


def _least_squares(covariance: np.ndarray, cross: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Filters (count, channels, taps) with the least output error among those of this length.

    Cutting the best filter of each bin to length is only the first guess. Conjugate gradients
    then move the error that the cut made to where the mixture is weak.
    """
    invert = kernels.invert if len(covariance) <= MAX_CHANNELS else np.linalg.inv
    inverse = np.ascontiguousarray(invert(covariance.transpose(2, 0, 1)).transpose(1, 2, 0))

    fourier = Fourier(sizes.size, np.ones(sizes.taps))

    def cut(spectra: np.ndarray) -> np.ndarray:
        rows = fourier.synthesize(spectra.reshape(1, -1, fourier.width), 1)
        return rows.reshape(*spectra.shape[:2], -1)

    def through(filters: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        spectra = fourier.analyze(filters.reshape(-1, fourier.length).T, 1)
        return cut(product(spectra.reshape(*filters.shape[:2], -1), matrix))

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * b).sum(axis=(1, 2), keepdims=True)

    filters = cut(product(cross, inverse))
    residual = cut(cross) - through(filters, covariance)
    direction, last = np.zeros_like(filters), np.ones((1, 1, 1), np.float32)
    for _ in range(sizes.filter_steps):
        gradient = through(residual, inverse)
        size = dot(residual, gradient)
        direction = gradient + size / (last + 1e-30) * direction
        response = through(direction, covariance)
        step = size / (dot(direction, response) + 1e-30)
        filters, residual, last = filters + step * direction, residual - step * response, size
    return filters


def fit_filters(model: SpatialModel | None, sizes: Sizes, routing: Routing) -> np.ndarray:
    """(taps, outputs × images, channels), delaying by `sizes.lookahead`.

    With no model they share out the mixture.
    """
    if sizes.close:
        return _for_tracks(model, sizes)
    channels = routing.channels(sizes)
    mixture = np.zeros((sizes.taps, len(channels), sizes.channels), np.float32)
    mixture[sizes.lookahead, range(len(channels)), channels] = 1
    sources = np.zeros((sizes.taps, sizes.sources + 1, *mixture.shape[1:]), np.float32)
    images, rows = model.locate(channels) if model else ([], [])
    if model and (statistics := model.statistics(rows, sizes)):
        paths = np.ix_(statistics.outputs, images, model.microphones)
        np.moveaxis(sources, 0, -1)[paths] = _solved(statistics, rows, sizes)
    sharers = routing.sharers(model, sizes) or routing.sharers(None, sizes)
    outputs = complete(sources, mixture, sharers, sizes)
    outputs = routing.apply(outputs, _unfiltered(sizes), sizes)
    return np.ascontiguousarray(outputs.reshape(sizes.taps, -1, sizes.channels))


def _unfiltered(sizes: Sizes) -> np.ndarray:
    filters = np.zeros((sizes.taps, sizes.channels, sizes.channels), np.float32)
    filters[sizes.lookahead] = np.eye(sizes.channels)
    return filters


def _for_tracks(model: SpatialModel | None, sizes: Sizes) -> np.ndarray:
    """Each filter starts as its own track, and learns what to take away from that."""
    heard, kept = _unfiltered(sizes), _unfiltered(sizes)
    if model and (statistics := model.statistics([], sizes)):
        kept[:, statistics.outputs] -= np.moveaxis(_solved(statistics, [], sizes)[:, 0], 2, 0)
    return complete_tracks(kept, heard, sizes)


def _solved(statistics: Statistics, rows: list[int], sizes: Sizes) -> np.ndarray:
    """(sources, images, channels, taps)."""
    bins = sizes.size // 2 + 1
    covariance, cross = _normal_equations(statistics.covariance, statistics.cross, rows, sizes)
    cross *= np.exp(-2j * np.pi * sizes.lookahead / sizes.size * np.arange(bins))
    # A loaded state's matrices need not be positive definite, and the steps may then diverge.
    with np.errstate(over="ignore", invalid="ignore"):
        filters = _least_squares(covariance, cross.reshape(-1, *cross.shape[2:]), sizes)
    return statistics.scale * np.nan_to_num(
        filters.reshape(*cross.shape[:3], -1), posinf=0, neginf=0
    )


def block_dc(filters: np.ndarray, channels: np.ndarray) -> None:
    """In place, from the `channels` in that mask. The notch is as narrow as the length allows."""
    window = np.hanning(len(filters))[:, None, None]
    filters[:, :, channels] -= window / window.sum() * filters[:, :, channels].sum(axis=0)


def with_wpe(
    filters: np.ndarray, wpe: np.ndarray | None, microphones: tuple[int, ...], sizes: Sizes
) -> np.ndarray:
    """Lengthens the filters, so that they move the late reverberation to the residual first."""
    filters = np.pad(filters, ((0, sizes.all_taps - sizes.taps), (0, 0), (0, 0)))
    if wpe is None:
        return filters
    size, count = fft.next_fast_len(sizes.taps + wpe.shape[2], True), sizes.sources * sizes.images
    used, inputs = np.flatnonzero(filters[:, :count].any(axis=(0, 2))), list(microphones)
    paths = filters[: sizes.taps, used][:, :, inputs].transpose(1, 2, 0)
    late = fft.irfft(product(fft.rfft(paths, size), fft.rfft(wpe, size)), size)
    late = late.transpose(2, 0, 1)[: sizes.all_taps]
    for column, output in enumerate(used):
        filters[: len(late), output, inputs] -= late[:, column]
        if sizes.residual and (not sizes.close or output == sizes.reference):
            filters[: len(late), count + output % sizes.images, inputs] += late[:, column]
    return filters


def export_filters(
    path: str | os.PathLike[str], filters: np.ndarray, rate: int, delay: int
) -> None:
    """Zeros for the engine's own `delay` go in front, so that the whole is that of live mode."""
    content = io.BytesIO()
    padded = np.pad(filters.reshape(len(filters), -1), ((delay, 0), (0, 0)))
    wavfile.write(content, rate, padded)
    write_atomically(path, content.getvalue())
