"""The confidence in a blind model. Outputs whose envelopes are correlated hold the same sound."""

import numpy as np

from ...bss._model import Model, power
from .._sizes import Sizes
from ._window import Window


def confidence(window: Window, model: Model, sizes: Sizes) -> float:
    """From 0, at which the outputs are better left as even shares of the mixture, to 1."""
    if sizes.sources < 2:
        return 1
    config, top = sizes.config.confidence, sizes.config.stream.speech_hz * sizes.size // sizes.rate
    band = slice(sizes.lowest_bin, top, config.stride_bins)
    slots = np.flatnonzero(window.frame_weight)
    images = model.lowest_images(window, band.stop)[slots, : sizes.sources, band]
    powers = power(images) * window.loudness[slots, None, None] ** 2
    envelopes = powers**sizes.config.window.loudness_exponent
    envelopes -= envelopes.mean(axis=0)
    # Against the mean of their variances, so that a lone talker's faint leakage counts for little.
    excess = (envelopes.sum(axis=1) ** 2).sum() / ((envelopes**2).sum() + 1e-30) - 1
    return float(np.interp(excess / (sizes.sources - 1), config.correlation_ramp, (1, 0)))
