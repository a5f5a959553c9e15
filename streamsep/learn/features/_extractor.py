"""Makes an observation of each step: where its new sound came from, and what it sounded like.

It works on onset frames of 32 ms, four to a step. Onsets are mostly direct sound, and two speakers
seldom share one.
"""

from dataclasses import dataclass

import numpy as np

from ..._core.observations import LATER_FRAMES, STEP_FRAMES, OnsetDetector, by_step
from .._sizes import Sizes
from ..frontend._framing import STEP, BandStft, Batch, Reader, short_frame_length
from ._embedding import Embedder
from ._signature import SignatureExtractor, SignatureFeatures
from ._tdoa import HERTZ, SPACING_HZ, TdoaEstimator, TdoaMetric
from ._voicing import VoicingDetector

ALL_HERTZ = np.arange(3, 226) * SPACING_HZ
SPEECH_BINS = 100  # the lowest of those, up to 3.2 kHz
STEPS_AT_ONCE = 32  # bounds the memory


@dataclass(frozen=True)
class Observations:
    """Of consecutive steps, from the `first` on. Each array has a row a step."""

    first: int
    healthy: np.ndarray  # free of faults
    tdoas: np.ndarray  # (entries, peaks): the candidates for each entry of a TDOA vector
    heights: np.ndarray  # of those peaks, as shares of the highest
    strengths: np.ndarray  # the onset points that agree on the highest peaks
    voicing: np.ndarray  # how surely the onset is of a voice, from 0 to 1
    decibels: np.ndarray  # the level of the speech band
    embeddings: np.ndarray
    moments: np.ndarray  # of the embeddings' cepstra
    spatial: SignatureFeatures
    metric: TdoaMetric  # as it stood after these steps
    whitening: np.ndarray  # that the spatial features were made with


class FeatureExtractor:
    def __init__(
        self, sizes: Sizes, channels: int, read: Reader, whitening: np.ndarray | None = None
    ) -> None:
        """A saved `whitening` keeps new signatures comparable with saved ones."""
        config, short_frame = sizes.config, short_frame_length(sizes.rate)
        self._config, self._read, self._steps = config.onsets, read, 0
        self._step_length, self._hop = STEP * short_frame, short_frame // 2
        self._stft = BandStft(sizes.rate, short_frame, ALL_HERTZ)
        hertz = self._stft.hertz
        band = slice(*np.searchsorted(hertz, (HERTZ[0] - 1, HERTZ[-1] + 1)))
        self._tdoa = TdoaEstimator(config.tdoa, channels, hertz[band])
        self._signature = SignatureExtractor(sizes, channels, hertz, whitening)
        levels = config.onsets.over_recent, config.onsets.over_floor, config.noise.floor_rise
        self._onsets = OnsetDetector(channels, len(hertz), band, self.metric.pairs, *levels)
        self._voicing, self._embed = VoicingDetector(sizes), Embedder(hertz)

    @property
    def metric(self) -> TdoaMetric:
        return self._tdoa.metric

    @property
    def whitening(self) -> np.ndarray:
        return self._signature.whitening

    def update(self, batch: Batch) -> list[Observations]:
        """Observes all the steps that the batch completes, but none that lie well before it."""
        length, found = self._step_length, []
        self._steps = max(self._steps, batch.start // length - 2)
        while (count := min(STEPS_AT_ONCE, batch.end // length - 1 - self._steps)) > 0:
            ends = (self._steps + 2 + np.arange(count)) * length
            found.append(self._observe(batch.healthy[np.searchsorted(batch.positions, ends)]))
        return found

    def _observe(self, healthy: np.ndarray) -> Observations:
        first, count, length, hop = self._steps, len(healthy), self._step_length, self._hop
        self._steps += count
        rows = np.ascontiguousarray(self._read((first - 1) * length, (self._steps + 1) * length).T)
        spectra = self._stft(rows, length - hop // 2, hop, STEP_FRAMES * count + LATER_FRAMES)
        onsets = self._onsets.update(spectra)
        metric = self._tdoa.update(onsets.coherence, onsets.tails)
        voicing, log_pitches = self._voicing.update(rows, length, count)
        levels, floors = by_step(onsets.levels), onsets.floors[:, None]
        over_floor = (levels[..., :SPEECH_BINS] / floors[..., :SPEECH_BINS]).sum(axis=2)
        loud = over_floor > SPEECH_BINS * self._config.embedding_over_floor
        return Observations(
            first,
            healthy,
            *self._tdoa.candidates(onsets.cross, onsets.decibels),
            voicing * np.interp(onsets.lasting, self._config.lasting_share_ramp, (0, 1)),
            10 * np.log10(levels[..., :SPEECH_BINS].sum(axis=(1, 2))),
            *self._embed(levels + 2 * floors, loud, voicing, log_pitches),
            self._signature.update(rows, length, spectra[: STEP_FRAMES * count], onsets),
            metric,
            self.whitening,
        )
