"""A model's multichannel Wiener filter, on frames that it has not seen."""

import numpy as np

from ..learn._sizes import Sizes
from ..learn._snapshot import Snapshot, fit_activations
from ..learn._window import frame_levels

FIT_ITERATIONS = 10


def wiener_filter(
    learned: Snapshot, spectra: np.ndarray, channels: list[int], sizes: Sizes, out: np.ndarray
) -> None:
    """Fills `out`, (frames, sources, images, bins), with the sources as `channels` hear them."""
    levels = frame_levels(spectra, sizes)[:, None, None] + 1e-20
    frames, model = fit_activations(
        learned.model, learned.bin_power, spectra / levels, sizes, FIT_ITERATIONS
    )
    images, rows = learned.locate(channels)
    separated = model.images(frames, rows)[..., : out.shape[3]] * levels[:, None]
    out[:, : model.sources, images, : separated.shape[3]] = separated
