"""The bins of the audio thread's gate, and the features by which it tells speakers apart."""

import numpy as np

from .binding import lib, pointer

BINS: int = lib.SS_ONSET_BINS
HERTZ = (np.arange(BINS) + 3.5) * 62.5


def hop(rate: int) -> int:
    return int(lib.ss_onset_hop(rate))


def features(spectra: np.ndarray, weights: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """(count, bins, channels²); see `ss_features`."""
    count, bins, channels = spectra.shape
    out = np.empty((count, bins, channels**2), np.float32)
    lib.ss_features(
        pointer(spectra, spectra.shape, np.complex64),
        pointer(weights, (count, bins)),
        pointer(whitening, (bins, channels, channels)),
        count,
        bins,
        channels,
        pointer(out, out.shape),
    )
    return out
