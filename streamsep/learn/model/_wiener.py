"""The multichannel Wiener filter for sources that are all active, as blind separation gives them.

Covariances here are packed (sources, channels, channels, bins).
"""

import numpy as np
from scipy import fft, ndimage

from ..._core import scene
from ..._core.kernels import ALIGN, padded
from ...bss._stft import OVERLAP, analyze, synthesize
from .._sizes import Sizes


def loaded(covariances: np.ndarray, sizes: Sizes) -> np.ndarray:
    """With a mean of one on the diagonal, and diagonal loading, so that they can be inverted."""
    channels, loading = covariances.shape[1], sizes.config.wiener.blind_loading
    level = np.einsum("nmmi->ni", covariances)[:, None, None] / channels + 1e-30
    return covariances / level + loading * np.eye(channels, dtype=np.float32)[:, :, None]


def unmix_all(
    covariances: np.ndarray, spectra: np.ndarray, rows: list[int], sizes: Sizes
) -> np.ndarray:
    """(frames, channels, bins) to the images (frames, sources, rows, the covariances' bins)."""
    # Any noise is one of the sources, so its own covariance is zero.
    known = np.ascontiguousarray(np.concatenate([covariances, np.zeros_like(covariances[:1])]))
    active, at = np.ones((len(spectra), len(covariances))), np.tile(rows, (len(covariances), 1))
    low, iterations = spectra[:, :, : known.shape[3]], sizes.config.wiener.blind_iterations
    return scene.unmix(low, known, active, iterations, at, sizes.threads)


def for_frames_of(size: int, covariances: np.ndarray, sizes: Sizes, shift: float = 0) -> np.ndarray:
    """The covariances in the bins of frames of another `size`, which lie `shift` bins up."""
    ratio, known = sizes.size / size, covariances.shape[3]
    bins = min(padded(int(known / ratio) + 1), size // 2 // ALIGN * ALIGN)
    nearest = np.minimum(np.rint((np.arange(bins) + shift) * ratio).astype(int), known - 1)
    width = ratio / sizes.config.wiener.resampling_ratio
    return np.asarray(ndimage.gaussian_filter1d(covariances, width)[..., nearest])


def unmix_briefly(
    covariances: np.ndarray, audio: np.ndarray, rows: list[int], sizes: Sizes
) -> np.ndarray:
    """As `unmix_all`, but by way of shorter frames, in which fewer sources share a point."""
    seconds = sizes.config.wiener.short_window_seconds
    hop = fft.next_fast_len(min(sizes.hop, round(seconds * sizes.rate / OVERLAP)), True)
    size, lead = OVERLAP * hop, (OVERLAP - 1) * hop
    covariances = for_frames_of(size, covariances, sizes)
    spectra = analyze(np.pad(audio, ((lead, size), (0, 0))), size)
    images = unmix_all(covariances, spectra, rows, sizes)
    sources = synthesize(images.reshape(len(images), -1, covariances.shape[3]), size)[: len(audio)]
    frames = analyze(sources, sizes.size)
    return frames.reshape(len(frames), *images.shape[1:3], -1)
