"""Says of each glimpse where its new sound came from, and what that sounded like."""

from dataclasses import dataclass

import numpy as np

from ..._core.diarize import CEPSTRA, EMBEDDING_SIZE, LATER_FRAMES, STEP_FRAMES, OnsetDetector
from ..frontend._framing import STEP, BandStft, Reader, short_frame_length
from ._signature import SignatureExtractor
from ._tdoa import HERTZ, PEAKS, SPACING_HZ, TdoaEstimator
from ._voicing import MelCepstrum, VoicingDetector

ALL_HERTZ = np.arange(3, 226) * SPACING_HZ
# The share of an onset's power that is still there LATER frames on. A click has gone by then.
LASTING = 0.15, 0.3
SPEECH_OVER_FLOOR = 15


@dataclass
class Observations:
    """A row a glimpse."""

    first: int
    tdoas: np.ndarray  # with their `ranks`; see `TdoaEstimator.readings`
    ranks: np.ndarray
    strengths: np.ndarray  # the onsets, in points, that agree on the bearing
    vocal: np.ndarray  # how surely those are of a voice, from 0 to 1
    voices: np.ndarray  # see VOICE_SIZE
    reverbs: np.ndarray
    patterns: np.ndarray  # see `SignatureExtractor.features`, with their `weights`
    weights: np.ndarray


class FeatureExtractor:
    """`count` glimpses have been heard, of `length` samples each."""

    def __init__(self, rate: int, channels: int) -> None:
        step = short_frame_length(rate)
        self.length, self.count, self._hop = STEP * step, 0, step // 2
        self._transform = BandStft(rate, step, ALL_HERTZ)
        hertz = self._transform.hertz
        band = slice(*np.searchsorted(hertz, (HERTZ[0] - 1, HERTZ[-1] + 1)))
        self.tdoa_estimator = TdoaEstimator(channels, hertz[band])
        self.patterns = SignatureExtractor(rate, step, channels, hertz)
        self._finder = OnsetDetector(channels, len(hertz), band, self.tdoa_estimator.pairs)
        self._harmonics, self._cepstra = VoicingDetector(rate, step), MelCepstrum(hertz)

    def ready(self, end: int) -> int:
        """How many more glimpses the input up to `end` allows."""
        return end // self.length - 1 - self.count

    def update(self, read: Reader, count: int) -> Observations:
        first, length, hop, frames = self.count, self.length, self._hop, STEP_FRAMES * count
        self.count += count
        rows = np.ascontiguousarray(read((first - 1) * length, (self.count + 1) * length).T)
        spectra = self._transform(rows, length - hop // 2, hop, frames + LATER_FRAMES)
        found, spectra = self._finder.update(spectra), spectra[:frames]
        self.patterns.survey(spectra, found.levels, found.floors)
        self.tdoa_estimator.update(self._finder.coherence, self._finder.tails)

        delays, heights = self.tdoa_estimator.strongest_delays(found.cross)
        pairs = self.tdoa_estimator.count
        tdoas, ranks = np.ones((2, count, pairs + len(rows), PEAKS))
        tdoas[:, :pairs], tdoas[:, pairs:] = delays, found.decibels[:, :, None]
        ranks[:, :pairs] = heights / (heights[:, :, :1] + 1e-9)

        voiced, pitches = self._harmonics.update(rows, length, count)
        levels, floors = _by_obs_step(found.levels), found.floors[:, None]
        loud = (levels[..., :100] / floors[..., :100]).sum(axis=2) > 100 * SPEECH_OVER_FLOOR
        say, voices = loud[:, None] / STEP_FRAMES, np.empty((count, EMBEDDING_SIZE))
        voices[:, :CEPSTRA] = (say @ self._cepstra(levels + 2 * floors))[:, 0]
        voices[:, CEPSTRA:].T[:] = say.sum(axis=(1, 2)), voiced * pitches, voiced

        points, weights = self.patterns.points(
            rows, length, _by_obs_step(spectra), _by_obs_step(found.onsets)
        )
        patterns, reverbs = self.patterns.features(points, weights)
        strengths = heights[:, :, 0].sum(axis=1) / pairs
        vocal = voiced * np.interp(found.lasting, LASTING, (0, 1))
        return Observations(
            first, tdoas, ranks, strengths, vocal, voices, reverbs, patterns, weights
        )


def _by_obs_step(frames: np.ndarray) -> np.ndarray:
    return frames.reshape(-1, STEP_FRAMES, *frames.shape[1:])
