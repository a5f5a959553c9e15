"""The onset detector that the audio thread's gate also runs, and the features of its points."""

import numpy as np

from .binding import lib, owned, pointer

BINS: int = lib.SS_ONSET_BINS
MAX_PLACES: int = lib.SS_MAX_PLACES
HERTZ = (np.arange(BINS) + 3.5) * 62.5


def hop(rate: int) -> int:
    return int(lib.ss_onset_hop(rate))


class Onsets:
    def __init__(self, rate: int, channels: int) -> None:
        self._handle = owned(lib.ss_onsets_create(rate, channels), lib.ss_onsets_destroy)
        self.hop, self._channels = hop(rate), channels

    def gather(
        self, audio: np.ndarray, group: int, room: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Spectra, weights and the share of sound; see `ss_onsets_gather`."""
        count, channels = len(audio) // (group * self.hop), self._channels
        audio = np.ascontiguousarray(audio)
        spectra = np.empty((count, BINS, channels), np.complex64)
        weights, sounding = np.empty((count, BINS), np.float32), np.empty(count, np.float32)
        lib.ss_onsets_gather(
            self._handle,
            pointer(audio, (count * group * self.hop, channels)),
            count,
            group,
            pointer(spectra, spectra.shape, np.complex64),
            pointer(weights, weights.shape),
            pointer(sounding, sounding.shape),
            pointer(room, (BINS, channels, channels)),
        )
        return spectra, weights, sounding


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
