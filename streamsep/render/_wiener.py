"""A model's multichannel Wiener filter, on frames that it has not seen."""

import numpy as np
from scipy import fft, ndimage

from .._core import scene
from .._core.kernels import ALIGN, padded
from ..bss._model import power
from ..bss._stft import OVERLAP, analyze, synthesize
from ..learn._sizes import Sizes
from ..learn.people._talkers import Talkers
from ..learn.sources._snapshot import Snapshot, fit_activations
from ..learn.sources._window import frame_levels
from ._outputs import locate

FIT_ITERATIONS, UNMIX_ITERATIONS, DENSE_ITERATIONS = 10, 3, 5
BRIEF_SECONDS = 0.16


def wiener_filter(
    learned: Snapshot, audio: np.ndarray, channels: list[int], sizes: Sizes, out: np.ndarray
) -> None:
    """Fills `out`, (frames, sources, images, bins), with the sources as `channels` hear them."""
    spectra = analyze(audio, sizes.size)
    levels = frame_levels(spectra, sizes)[:, None, None] + 1e-20
    frames, model = fit_activations(
        learned.model, learned.bin_power, spectra / levels, sizes, FIT_ITERATIONS
    )
    images, rows = locate(learned.microphones, channels)
    separated = model.images(frames, rows)[..., : out.shape[3]] * levels[:, None]
    if (free := learned.free) is not None:
        low = separated[..., : free.shape[3]]
        if learned.outnumbered:
            low[:] = _unmix_briefly(free, audio, rows, sizes)[..., : free.shape[3]]
        else:
            # The two err at different points, so their mean beats both. Where they disagree on
            # whose a sound is, it is shared as in the mixture.
            low[:] = (low + _unmix_all(free, spectra, rows, sizes)) / 2
    out[:, : model.sources, images, : separated.shape[3]] = learned.trust * separated


def _unmix_all(free: np.ndarray, spectra: np.ndarray, rows: list[int], sizes: Sizes) -> np.ndarray:
    known = np.concatenate([free, np.zeros_like(free[:1])])  # any noise is one of the sources
    everybody, at = np.ones((len(spectra), len(free))), np.tile(rows, (len(free), 1))
    known, low = np.ascontiguousarray(known), spectra[:, :, : free.shape[3]]
    return scene.unmix(low, known, everybody, DENSE_ITERATIONS, at, sizes.threads)


def for_frames_of(size: int, covariances: np.ndarray, sizes: Sizes, shift: float = 0) -> np.ndarray:
    """The covariances in the bins of another length of frame, which lie `shift` bins up."""
    ratio, known = sizes.size / size, covariances.shape[3]
    bins = min(padded(int(known / ratio) + 1), size // 2 // ALIGN * ALIGN)
    nearest = np.minimum(np.rint((np.arange(bins) + shift) * ratio).astype(int), known - 1)
    return np.asarray(ndimage.gaussian_filter1d(covariances, ratio / 3)[..., nearest])


def _unmix_briefly(
    free: np.ndarray, audio: np.ndarray, rows: list[int], sizes: Sizes
) -> np.ndarray:
    """As `_unmix_all`, but by way of short frames, in which fewer sources share a point."""
    hop = fft.next_fast_len(min(sizes.hop, round(BRIEF_SECONDS * sizes.rate / OVERLAP)), True)
    size, lead = OVERLAP * hop, (OVERLAP - 1) * hop
    free = for_frames_of(size, free, sizes)
    spectra = analyze(np.pad(audio, ((lead, size), (0, 0))), size)
    images = _unmix_all(free, spectra, rows, sizes)
    sources = synthesize(images.reshape(len(images), -1, free.shape[3]), size)[: len(audio)]
    frames = analyze(sources, sizes.size)
    return frames.reshape(len(frames), *images.shape[1:3], -1)


def unmix_talkers(
    talkers: Talkers,
    spectra: np.ndarray,
    audible: np.ndarray,
    channels: list[int],
    sizes: Sizes,
    out: np.ndarray,
) -> None:
    """As `wiener_filter`, among the places that are `audible` in each frame. The noise is last."""
    images, rows = locate(talkers.microphones, channels)
    at_images = slice(None) if len(images) == len(channels) else images
    rest, bins = spectra[:, rows], sizes.voice_bins
    places = np.flatnonzero(audible.any(axis=0))
    owners = [talkers.owners[place] for place in places]
    if owners:
        known = np.stack([*(talkers.voices[place].covariance for place in places), talkers.noise])
        at = np.tile(rows, (len(places), 1))
        low = scene.unmix(
            spectra[:, :, :bins], known, audible[:, places], UNMIX_ITERATIONS, at, sizes.threads
        )
        # Little speech lies higher up. It goes to whoever has the band below.
        edge = slice(bins * 3 // 4, bins)
        levels = power(low[..., edge]).sum(axis=(2, 3))
        total = np.maximum(levels.sum(axis=1), power(rest[..., edge]).sum(axis=(1, 2))) + 1e-30
        high = (levels / total[:, None])[:, :, None, None] * rest[:, None, :, bins:]
        separated = np.concatenate([low, high], axis=3)
        rest -= separated.sum(axis=1)
        if not sizes.keeps_noise:
            shares = audible[:, places] / np.maximum(audible.sum(axis=1, keepdims=True), 1)
            separated += shares.astype(np.float32)[:, :, None, None] * rest[:, None]
        for column, owner in enumerate(owners):
            out[:, owner, at_images] += separated[:, column]
    if sizes.keeps_noise:
        out[:, -1, at_images] = rest
