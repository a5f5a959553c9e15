"""Hears whether each track's own talker speaks, by the points at which it is more than bleed."""

import numpy as np
from scipy import ndimage

from ...bss._model import power
from ..features._voicing import HARMONIC_HERTZ, VOICED, VoicingDetector
from ..frontend._framing import BandStft, Reader, short_frame_length
from ..model._gains import GainTracker

HERTZ = np.arange(4, 240) * 15.625
FLOOR_SHORT_FRAMES, FLOOR_SPANS = 24, 5  # the noise is the quietest that the last spans had
OVER_FLOOR, TEACHING_OVER_FLOOR = 8, 12  # a point's power, and a moment's dB
ECHO_KEPT = 0.6  # of a point's power, a moment later
OVER_BLEED, LEAST_LEAD = 12, -6  # dB: bleed scatters widely from point to point
CHANCE = 0.12  # the share of a track's sound that is its own by chance
UNVOICED = 0.08  # what a breath or a rustle counts: enough to be kept, but not for a turn
VOICE_KEPT = 0.8  # of the certainty that there is a voice, a moment later


class CloseMicVad:
    def __init__(self, rate: int, tracks: int, shared: bool) -> None:
        """Unless they are `shared`, the tracks hear nothing of one another."""
        self._step, self._shared = short_frame_length(rate), shared
        self._transform = BandStft(rate, 2 * self._step, HERTZ)
        hertz = self._transform.hertz
        self._harmonics = VoicingDetector(rate, self._step)
        self.gain_tracker = GainTracker(tracks, hertz[1] - hertz[0])
        self._lows = np.full((FLOOR_SPANS, tracks, len(hertz)), np.inf, np.float32)
        self._smooth, self._held = np.zeros((2, tracks, len(hertz)), np.float32)
        self._voiced, self._heard = np.zeros(tracks), 0

    def update(self, read: Reader, first: int, end: int, teaching: bool) -> np.ndarray:
        """(moments, tracks) from 0 to 1. It reads half a moment beyond the `end`."""
        step = self._step
        rows = np.ascontiguousarray(read(first * step - step // 2, (end + 1) * step - step // 2).T)
        spectra = self._transform(rows, 0, step, end - first)
        powers = power(spectra) + np.float32(1e-30)
        broad = ndimage.uniform_filter1d(powers, 3).clip(1e-30)
        floors = np.array([self._floor(short_frame) for short_frame in broad])
        levels = 20 * np.log10(np.sqrt(powers).sum(axis=2))
        above = levels - 20 * np.log10(np.sqrt(floors).sum(axis=2))
        foreign = OVER_FLOOR * floors
        for j in range(len(powers) * self._shared):
            if teaching and above[j].max() > TEACHING_OVER_FLOOR:
                self.gain_tracker.update(spectra[j] / np.sqrt(powers[j]), levels[j], above[j])
            foreign[j] += self._bleed(broad[j])
        amplitudes = np.sqrt(broad)
        own = (amplitudes * (broad > foreign)).sum(axis=2) / amplitudes.sum(axis=2)
        low = slice(len(HARMONIC_HERTZ))
        combs = self._harmonics.match(powers[:, :, low], floors[:, :, low]).max(axis=2)
        voiced = np.interp(combs, VOICED, (0, 1))
        for row in voiced:
            self._voiced = row[:] = np.maximum(row, VOICE_KEPT * self._voiced)
        return np.asarray(np.maximum(own - CHANCE, 0) / (1 - CHANCE) * np.maximum(voiced, UNVOICED))

    def _floor(self, powers: np.ndarray) -> np.ndarray:
        span, place = divmod(self._heard, FLOOR_SHORT_FRAMES)
        self._heard += 1
        self._smooth += (powers - self._smooth) / min(self._heard, 3)
        low = self._lows[span % FLOOR_SPANS]
        low[:] = np.minimum(low, self._smooth) if place else self._smooth
        return np.asarray(self._lows.min(axis=0)) + np.float32(1e-30)

    def _bleed(self, powers: np.ndarray) -> np.ndarray:
        gains = self.gain_tracker.gains
        self._held = np.maximum(powers, ECHO_KEPT * self._held)
        decibels = (
            np.maximum(self.gain_tracker.bleed + OVER_BLEED, LEAST_LEAD) + gains - gains[:, None]
        )
        np.fill_diagonal(decibels, -np.inf)
        return np.asarray((10 ** (decibels[:, :, None] / 10) * self._held[:, None]).max(axis=0))
