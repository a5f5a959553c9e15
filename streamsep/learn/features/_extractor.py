"""Says of each glimpse where its new sound came from, and what that sounded like."""

from dataclasses import dataclass

import numpy as np

from ..._core.diarize import CEPSTRA, FRAMES, LATER, VOICE_SIZE, OnsetFinder
from ..frontend._framing import GLIMPSE, Reader, Transform, moment_length
from ._signature import Patterns
from ._tdoa import HERTZ, PEAKS, SPACING_HZ, Compass
from ._voicing import Cepstra, Harmonics

ALL_HERTZ = np.arange(3, 226) * SPACING_HZ
# The share of an onset's power that is still there LATER frames on. A click has gone by then.
LASTING = 0.15, 0.3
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
        self._transform = Transform(rate, step, ALL_HERTZ)
        hertz = self._transform.hertz
        band = slice(*np.searchsorted(hertz, (HERTZ[0] - 1, HERTZ[-1] + 1)))
        self.compass = Compass(channels, hertz[band])
        self.patterns = Patterns(rate, step, channels, hertz)
        self._finder = OnsetFinder(channels, len(hertz), band, self.compass.pairs)
        self._harmonics, self._cepstra = Harmonics(rate, step), Cepstra(hertz)

    def ready(self, end: int) -> int:
        """How many more glimpses the input up to `end` allows."""
        return end // self.length - 1 - self.count

    def hear(self, read: Reader, count: int) -> Sightings:
        first, length, hop, frames = self.count, self.length, self._hop, FRAMES * count
        self.count += count
        rows = np.ascontiguousarray(read((first - 1) * length, (self.count + 1) * length).T)
        spectra = self._transform(rows, length - hop // 2, hop, frames + LATER)
        found, spectra = self._finder.hear(spectra), spectra[:frames]
        self.patterns.survey(spectra, found.levels, found.floors)
        self.compass.hear(self._finder.coherence, self._finder.tails)

        delays, heights = self.compass.strongest_delays(found.cross)
        pairs = self.compass.count
        bearings, ranks = np.ones((2, count, pairs + len(rows), PEAKS))
        bearings[:, :pairs], bearings[:, pairs:] = delays, found.decibels[:, :, None]
        ranks[:, :pairs] = heights / (heights[:, :, :1] + 1e-9)

        voiced, pitches = self._harmonics.hear(rows, length, count)
        levels, floors = _by_glimpse(found.levels), found.floors[:, None]
        loud = (levels[..., :100] / floors[..., :100]).sum(axis=2) > 100 * SPEECH_OVER_FLOOR
        say, voices = loud[:, None] / FRAMES, np.empty((count, VOICE_SIZE))
        voices[:, :CEPSTRA] = (say @ self._cepstra(levels + 2 * floors))[:, 0]
        voices[:, CEPSTRA:].T[:] = say.sum(axis=(1, 2)), voiced * pitches, voiced

        points, weights = self.patterns.points(
            rows, length, _by_glimpse(spectra), _by_glimpse(found.onsets)
        )
        patterns, echoes = self.patterns.features(points, weights)
        strengths = heights[:, :, 0].sum(axis=1) / pairs
        vocal = voiced * np.interp(found.lasting, LASTING, (0, 1))
        return Sightings(
            first, bearings, ranks, strengths, vocal, voices, echoes, patterns, weights
        )


def _by_glimpse(frames: np.ndarray) -> np.ndarray:
    return frames.reshape(-1, FRAMES, *frames.shape[1:])
