"""A model's multichannel Wiener filter, on frames that it has not seen."""

import numpy as np

from .._core import scene
from ..bss._model import power
from ..learn._sizes import Sizes
from ..learn._snapshot import Snapshot, fit_activations
from ..learn._talkers import Talkers
from ..learn._window import frame_levels
from ._outputs import locate

FIT_ITERATIONS, UNMIX_ITERATIONS = 10, 3


def wiener_filter(
    learned: Snapshot, spectra: np.ndarray, channels: list[int], sizes: Sizes, out: np.ndarray
) -> None:
    """Fills `out`, (frames, sources, images, bins), with the sources as `channels` hear them."""
    levels = frame_levels(spectra, sizes)[:, None, None] + 1e-20
    frames, model = fit_activations(
        learned.model, learned.bin_power, spectra / levels, sizes, FIT_ITERATIONS
    )
    images, rows = locate(learned.microphones, channels)
    separated = model.images(frames, rows)[..., : out.shape[3]] * levels[:, None]
    out[:, : model.sources, images, : separated.shape[3]] = separated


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
