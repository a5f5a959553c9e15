"""Says of each glimpse where its new sound came from, and what that sounded like."""

from dataclasses import dataclass

import numpy as np

from ...bss._model import power
from ._bearings import HERTZ, PEAKS, SPACING_HZ, Compass, strongest_delays
from ._clock import GLIMPSE, Floor, Reader, Transform, moment_length
from ._patterns import Patterns
from ._timbre import CEPSTRA, VOICE_SIZE, Cepstra, Harmonics

FRAMES = 2 * GLIMPSE  # short ones, which overlap by half
ALL_HERTZ = np.arange(3, 226) * SPACING_HZ
# An onset, which is mostly direct sound, exceeds these multiples of the last frames and the floor.
OVER_RECENT, OVER_FLOOR = 2, 5
LATER = 3  # frames. By then a click has gone, and a vowel has not.
LASTING = 0.15, 0.3  # the share of an onset's power that is still there
SPEECH_OVER_FLOOR = 15


@dataclass
class Sightings:
    """A row a glimpse."""

    first: int
    bearings: np.ndarray  # with their `ranks`; see `Compass.readings`
    ranks: np.ndarray
    strengths: np.ndarray  # the onsets, in points, that agree on the bearing
    vocal: np.ndarray  # how surely those are of a voice, from 0 to 1
    voices: np.ndarray  # see VOICE_SIZE
    echoes: np.ndarray
    patterns: np.ndarray  # see `Patterns.features`, with their `weights`
    weights: np.ndarray


class Lookout:
    """`count` glimpses have been heard, of `length` samples each."""

    def __init__(self, rate: int, channels: int) -> None:
        step = moment_length(rate)
        self.length, self.count, self._hop = GLIMPSE * step, 0, step // 2
        self._transform, self._floor = Transform(rate, step, ALL_HERTZ), Floor()
        hertz = self._transform.hertz
        self._band = slice(*np.searchsorted(hertz, (HERTZ[0] - 1, HERTZ[-1] + 1)))
        self._hertz = hertz[self._band]
        self.compass = Compass(channels, self._hertz)
        self.patterns = Patterns(rate, step, channels, hertz)
        self._harmonics, self._cepstra = Harmonics(rate, step), Cepstra(hertz)
        self._recent = np.zeros((2, len(hertz)), np.float32)

    def ready(self, end: int) -> int:
        """How many more glimpses the input up to `end` allows."""
        return end // self.length - 1 - self.count

    def hear(self, read: Reader, count: int) -> Sightings:
        first, length, hop, frames = self.count, self.length, self._hop, FRAMES * count
        self.count += count
        rows = np.ascontiguousarray(read((first - 1) * length, (self.count + 1) * length).T)
        spectra = self._transform(rows, length - hop // 2, hop, frames + LATER)
        powers = power(spectra) + np.float32(1e-30)
        means = powers.mean(axis=1)
        spectra, powers, levels = spectra[:frames], powers[:frames], means[:frames]
        floors = self._floor.follow(_by_glimpse(levels).mean(axis=1)).repeat(FRAMES, axis=0)
        recent = self._recent_levels(levels)
        onsets = np.maximum(1 - (OVER_RECENT * recent + OVER_FLOOR * floors) / levels, 0)
        sounding = levels > OVER_FLOOR * floors
        self.patterns.survey(spectra, sounding)

        band, (one, other) = self._band, self.compass.pairs
        units = spectra[:, :, band] / np.sqrt(powers[:, :, band])
        cross, say = units[:, one] * units[:, other].conj(), onsets[:, band]
        self.compass.hear(cross, (sounding & (2 * levels < recent))[:, band].astype(np.float32))
        delays, heights = strongest_delays(
            _by_glimpse(cross * say[:, None]).sum(axis=1), self._hertz, self.compass.far
        )
        mass = _by_glimpse(say.sum(axis=1)).sum(axis=1) + 1e-9
        decibels = 10 * np.einsum("tmf,tf->tm", np.log10(powers[:, :, band]), say)
        decibels = _by_glimpse(decibels).sum(axis=1) / mass[:, None]
        decibels = (decibels - decibels.mean(axis=1, keepdims=True))[:, :, None].repeat(PEAKS, 2)
        bearings = np.concatenate([delays, decibels], axis=1)
        ranks = np.concatenate(
            [heights / (heights[:, :, :1] + 1e-9), np.ones_like(decibels)], axis=1
        )

        left = (say * np.minimum(means[LATER:, band], levels[:, band]) / levels[:, band]).sum(
            axis=1
        )
        lasting = np.interp(_by_glimpse(left).sum(axis=1) / mass, LASTING, (0, 1))
        voiced, pitches = self._harmonics.hear(rows, length, count)
        loud = (levels[:, :100] / floors[:, :100]).mean(axis=1) > SPEECH_OVER_FLOOR
        voices = np.zeros((count, VOICE_SIZE))
        voices[:, :CEPSTRA] = _by_glimpse(self._cepstra(levels + 2 * floors) * loud[:, None]).mean(
            axis=1
        )
        voices[:, CEPSTRA:] = np.column_stack(
            [_by_glimpse(loud).mean(axis=1), voiced * pitches, voiced]
        )

        points, weights = self.patterns.points(
            rows, length, _by_glimpse(spectra), _by_glimpse(onsets)
        )
        patterns, echoes = self.patterns.features(points, weights)
        strengths = heights[:, :, 0].mean(axis=1)
        return Sightings(
            first, bearings, ranks, strengths, voiced * lasting, voices, echoes, patterns, weights
        )

    def _recent_levels(self, levels: np.ndarray) -> np.ndarray:
        """A fading mean of the frames that do not overlap each one."""
        recent = np.concatenate([self._recent, levels / 2])
        for j in range(2, len(recent)):
            recent[j] += recent[j - 1] / 2
        self._recent = recent[-2:]
        return recent[:-2]


def _by_glimpse(frames: np.ndarray) -> np.ndarray:
    return frames.reshape(-1, FRAMES, *frames.shape[1:])
