"""Voice activity detection (VAD) for close microphones, which must not take crosstalk for speech.

A track's evidence is the share of its sound that exceeds both its noise and what the other tracks
would leak into it, times how surely that is voiced.
"""

import numpy as np
from scipy import ndimage

from ...bss._model import power
from .._sizes import Sizes
from ..features._voicing import HARMONIC_HERTZ, VoicingDetector
from ..frontend._framing import BandStft, Reader, short_frame_length
from ..frontend._noise import MinimumStatistics
from ..model._gains import GainTracker

HERTZ = np.arange(4, 240) * 15.625


class CloseMicVad:
    def __init__(self, sizes: Sizes, tracks: int, read: Reader, crosstalk: bool) -> None:
        """Without `crosstalk`, the tracks are known to hear nothing of one another."""
        config, self._hop = sizes.config, short_frame_length(sizes.rate)
        self._config, self._read, self._crosstalk = config.close_mic_vad, read, crosstalk
        self._stft = BandStft(sizes.rate, 2 * self._hop, HERTZ)
        hertz = self._stft.hertz
        self._voicing = VoicingDetector(sizes)
        self._noise = MinimumStatistics(config.noise, tracks, len(hertz))
        self.gains = GainTracker(config.gains, tracks, hertz[1] - hertz[0])
        self._reverberant = np.zeros((tracks, len(hertz)), np.float32)
        self._voiced = np.zeros(tracks)

    def update(self, first: int, end: int, learn_gains: bool) -> np.ndarray:
        """(short frames, tracks) from 0 to 1. It reads half a short frame beyond the `end`."""
        config, hop = self._config, self._hop
        audio = self._read(first * hop - hop // 2, (end + 1) * hop - hop // 2)
        spectra = self._stft(np.ascontiguousarray(audio.T), 0, hop, end - first)
        powers = power(spectra) + np.float32(1e-30)
        smoothed = ndimage.uniform_filter1d(powers, 3).clip(1e-30)
        floors = np.array([self._noise.update(frame) for frame in smoothed])
        levels = 20 * np.log10(np.sqrt(powers).sum(axis=2))
        over_noise = levels - 20 * np.log10(np.sqrt(floors).sum(axis=2))
        thresholds = config.over_floor * floors
        for j in range(len(powers) * self._crosstalk):
            if learn_gains and over_noise[j].max() > config.learning_over_floor_db:
                self.gains.update(spectra[j] / np.sqrt(powers[j]), levels[j], over_noise[j])
            thresholds[j] += self._expected_crosstalk(smoothed[j])
        amplitudes = np.sqrt(smoothed)
        own = (amplitudes * (smoothed > thresholds)).sum(axis=2) / amplitudes.sum(axis=2)
        own = np.maximum(own - config.chance_share, 0) / (1 - config.chance_share)
        return np.asarray(
            own * np.maximum(self._held_voicing(powers, floors), config.unvoiced_weight)
        )

    def _held_voicing(self, powers: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """(short frames, tracks) from 0 to 1, with a decay after each voiced frame."""
        low = slice(len(HARMONIC_HERTZ))
        matches = self._voicing.match(powers[:, :, low], floors[:, :, low])
        voiced = self._voicing.certainty(matches.max(axis=2))
        for row in voiced:
            self._voiced = row[:] = np.maximum(row, self._config.voicing_kept_share * self._voiced)
        return voiced

    def _expected_crosstalk(self, powers: np.ndarray) -> np.ndarray:
        """(tracks, bins): the most power that any other track would leak into each."""
        config, gains, crosstalk = self._config, self.gains.decibels, self.gains.crosstalk
        self._reverberant = np.maximum(powers, config.reverb_kept_share * self._reverberant)
        decibels = np.maximum(crosstalk + config.over_crosstalk_db, config.least_lead_db)
        decibels = decibels + gains - gains[:, None]
        np.fill_diagonal(decibels, -np.inf)
        leaked = 10 ** (decibels[:, :, None] / 10) * self._reverberant[:, None]
        return np.asarray(leaked.max(axis=0))
