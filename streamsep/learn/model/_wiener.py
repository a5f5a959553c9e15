"""The Wiener filter of sources whose covariances are free, and who all sound."""

import numpy as np
from scipy import fft, ndimage

from ..._core import scene
from ..._core.kernels import ALIGN, padded
from ...bss._stft import OVERLAP, analyze, synthesize
from .._sizes import Sizes

ITERATIONS, BRIEF_SECONDS, LOADING = 5, 0.16, 1e-3


def loaded(covariances: np.ndarray) -> np.ndarray:
    """With a mean of one on the diagonal, and a little more, so that they can be inverted."""
    channels = covariances.shape[1]
    level = np.einsum("nmmi->ni", covariances)[:, None, None] / channels + 1e-30
    return covariances / level + LOADING * np.eye(channels, dtype=np.float32)[:, :, None]


def unmix_all(free: np.ndarray, spectra: np.ndarray, rows: list[int], sizes: Sizes) -> np.ndarray:
    known = np.concatenate([free, np.zeros_like(free[:1])])  # any noise is one of the sources
    everybody, at = np.ones((len(spectra), len(free))), np.tile(rows, (len(free), 1))
    known, low = np.ascontiguousarray(known), spectra[:, :, : free.shape[3]]
    return scene.unmix(low, known, everybody, ITERATIONS, at, sizes.threads)


def for_frames_of(size: int, covariances: np.ndarray, sizes: Sizes, shift: float = 0) -> np.ndarray:
    """The covariances in the bins of another length of frame, which lie `shift` bins up."""
    ratio, known = sizes.size / size, covariances.shape[3]
    bins = min(padded(int(known / ratio) + 1), size // 2 // ALIGN * ALIGN)
    nearest = np.minimum(np.rint((np.arange(bins) + shift) * ratio).astype(int), known - 1)
    return np.asarray(ndimage.gaussian_filter1d(covariances, ratio / 3)[..., nearest])


def unmix_briefly(free: np.ndarray, audio: np.ndarray, rows: list[int], sizes: Sizes) -> np.ndarray:
    """As `unmix_all`, but by way of short frames, in which fewer sources share a point."""
    hop = fft.next_fast_len(min(sizes.hop, round(BRIEF_SECONDS * sizes.rate / OVERLAP)), True)
    size, lead = OVERLAP * hop, (OVERLAP - 1) * hop
    free = for_frames_of(size, free, sizes)
    spectra = analyze(np.pad(audio, ((lead, size), (0, 0))), size)
    images = unmix_all(free, spectra, rows, sizes)
    sources = synthesize(images.reshape(len(images), -1, free.shape[3]), size)[: len(audio)]
    frames = analyze(sources, sizes.size)
    return frames.reshape(len(frames), *images.shape[1:3], -1)
