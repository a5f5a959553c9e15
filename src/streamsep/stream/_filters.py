"""FIR filters that imitate a model's Wiener filter with only milliseconds of look-ahead."""

import io
import os

import numpy as np
from scipy import fft, ndimage
from scipy.io import wavfile

from .._atomic import write_atomically
from .._core import kernels
from ..bss._model import product
from ._learned import Learned, complete, heard_at
from ._settings import Settings

SPREAD, SPREAD_BINS = 0.15, 64


def _broadly(spectrum: np.ndarray) -> np.ndarray:
    return np.maximum(ndimage.uniform_filter1d(spectrum, SPREAD_BINS), 0)


def _normal_equations(
    learned: Learned, rows: list[int], bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mixture's covariance (channels, channels, bins), and its correlation with each
    source's image at the microphones `rows`: (sources, rows, channels, bins)."""
    model = learned.model
    assert model.g is not None
    channels, known = len(learned.microphones), min(bins, len(model.q))
    mixing = np.ascontiguousarray(model.mixing()[:known].transpose(1, 2, 0))
    adjoint = mixing.conj().transpose(1, 0, 2)
    sigma = (model.t * model.v).reshape(model.sources, -1, len(model.q)).sum(axis=1)
    # The next note or vowel may fall between the partials heard so far.
    sigma += SPREAD * _broadly(sigma)
    variance = (sigma[:, None] * model.g)[:, :, :known]
    covariance = product(mixing * variance.sum(axis=0), adjoint)
    cross = np.array([product(mixing[rows] * part, adjoint) for part in variance])

    level = np.einsum("mmi->i", covariance).real / channels + 1e-30
    # Loading pulls each source towards an even share where the mixture has little to say.
    loading = 1e-4 * level + 1e-3 * level.mean()
    eye = np.eye(channels, dtype=np.float32)[:, :, None]
    covariance += loading * eye
    cross += loading * eye[rows] / model.sources
    # Loud bands count for more, though not so much that quiet ones are sacrificed.
    weight = np.sqrt(_broadly(level + loading) / level.mean()) / (level + loading)
    above = ((0, 0), (0, 0), (0, bins - known))
    covariance = np.pad(covariance * weight, above)
    covariance[:, :, known:] = eye * (loading * weight).min()
    return covariance, np.pad(cross * weight, ((0, 0), *above))


def _least_squares(covariance: np.ndarray, cross: np.ndarray, settings: Settings) -> np.ndarray:
    """Filters (count, channels, taps) with the least output error among those of this length.

    Cutting the best filter of each bin to length is only the first guess. Conjugate gradients
    then move the error that the cut made to where the mixture is weak.
    """
    inverse = np.ascontiguousarray(kernels.invert(covariance.transpose(2, 0, 1)).transpose(1, 2, 0))

    def cut(spectra: np.ndarray) -> np.ndarray:
        return fft.irfft(spectra, settings.size)[:, :, : settings.taps]

    def through(filters: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return cut(product(fft.rfft(filters, settings.size), matrix))

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a * b).sum(axis=(1, 2), keepdims=True)

    filters = cut(product(cross, inverse))
    residual = cut(cross) - through(filters, covariance)
    direction, last = np.zeros_like(filters), np.ones((1, 1, 1), np.float32)
    for _ in range(settings.filter_steps):
        gradient = through(residual, inverse)
        size = dot(residual, gradient)
        direction = gradient + size / (last + 1e-30) * direction
        response = through(direction, covariance)
        step = size / (dot(direction, response) + 1e-30)
        filters, residual, last = filters + step * direction, residual - step * response, size
    return filters


def fit_filters(
    learned: Learned | None, settings: Settings, usable: tuple[int, ...] = ()
) -> np.ndarray:
    """(taps, outputs × images, channels), delaying by `settings.lookahead`.

    With no model they share out the mixture, as one of the `usable` channels hears it.
    """
    channels = heard_at(learned.microphones if learned else usable, settings)
    mixture = np.zeros((settings.taps, len(channels), settings.channels), np.float32)
    mixture[settings.lookahead, range(len(channels)), channels] = 1
    count = learned.model.sources if learned else settings.sources
    sources = np.zeros((settings.taps, count, *mixture.shape[1:]), np.float32)
    if learned:
        images, rows = learned.locate(channels)
        bins = settings.size // 2 + 1
        covariance, cross = _normal_equations(learned, rows, bins)
        cross *= np.exp(-2j * np.pi * settings.lookahead / settings.size * np.arange(bins))
        filters = _least_squares(covariance, cross.reshape(-1, *cross.shape[2:]), settings)
        filters = np.nan_to_num(filters.reshape(*cross.shape[:3], -1), posinf=0, neginf=0)
        place = np.ix_(range(count), images, learned.microphones)
        np.moveaxis(sources, 0, -1)[place] = learned.confidence * filters
    outputs = complete(sources, mixture, settings)
    return np.ascontiguousarray(outputs.reshape(settings.taps, -1, settings.channels))


def export_filters(path: str | os.PathLike[str], filters: np.ndarray, settings: Settings) -> None:
    """Zeros in front stand for the engine's buffering, so that the delay is that of live mode."""
    content = io.BytesIO()
    padded = np.pad(filters.reshape(settings.taps, -1), ((settings.block, 0), (0, 0)))
    wavfile.write(content, settings.rate, padded)
    write_atomically(path, content.getvalue())
