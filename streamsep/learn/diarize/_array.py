"""Diarization for a microphone array: features, speaker clustering, and overlap detection."""

import bisect
from collections import deque
from collections.abc import Sequence, Set
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core import onsets
from ..._core.rows import summed
from ..._core.scene import normalized, packed
from .._config import ActivityConfig
from .._sizes import Sizes
from ..features._extractor import FeatureExtractor
from ..features._signature import covariances_of
from ..frontend._framing import STEP, Batch, Reader
from ..model._array_model import ArrayModel
from ..model._covariance import Proposals, Sources, SpatialCovariance
from ..model._roster import Roster
from ._activity import ActivityBuffer
from ._clustering import SpeakerClustering
from ._diarization import Diarization
from ._diarizer import Diarizer
from ._directions import Directions
from ._loudspeaker import LoudspeakerTracker
from ._overlap import LowBand, OverlapDetector
from ._saved_speakers import SavedSpeakers
from ._speakers import Speakers


class FirstPassResult(NamedTuple):
    diarization: Diarization
    # The end of each piece that it read, and the directions of the seconds before.
    directions: Sequence[tuple[int, Directions]]
    # (steps, close microphones): where what a track holds is of somebody who has none.
    unmiked: np.ndarray = np.zeros((0, 0), bool)


def _belief(config: ActivityConfig, observed: np.ndarray, wins: np.ndarray) -> np.ndarray:
    """(steps, outputs). Somebody who wins points and is not observed is the quieter voice, or
    wins clearly in a direction that both share. Otherwise they only fit somebody who has moved."""
    near = config.voiced_reach_steps
    seen, own = summed(observed, *config.observed_steps) > 0, summed(wins, near, near)
    over_seen = own / ((own * seen).sum(axis=1, keepdims=True) + 1e-9)
    clear = np.interp(own, config.clear_wins_ramp, (0, 1)) * (over_seen < config.most_over_observed)
    belief = np.maximum(1 - over_seen, clear)
    return np.where(~seen & summed(observed, near, near).any(axis=1, keepdims=True), belief, 1)


class ArrayDiarizer(Diarizer):
    """`diarization` is the latest. It comes from the `online` clustering, or from a first pass."""

    def __init__(
        self,
        sizes: Sizes,
        channels: int,
        read: Reader,
        saved: ArrayModel | None = None,
        first_pass: FirstPassResult | None = None,
        revises: bool = False,
        roster: Roster = Roster(),  # noqa: B008
    ) -> None:
        """If it `revises`, it keeps each batch's low band until `revise` has used it."""
        rules = sizes.config.activity
        super().__init__(sizes, rules.array_audible, rules.array_speaking)
        self._proposing = ActivityBuffer(self._activity.length, 1)  # one wherever proposals stand
        self._channels, self._overlaps = channels, OverlapDetector(sizes, channels)
        self._loudspeaker = LoudspeakerTracker(sizes)
        self.online: SpeakerClustering | None = None
        self._saved: SavedSpeakers | None = None
        self._first_pass, self._end, self._step = first_pass, 0, STEP * self._short_frame
        if first_pass:
            stored = first_pass.diarization
            reserved = [n for n in roster.voices if n in sizes.unfed]
            self._clustering = Speakers(sizes, stored.metric, stored.whitening, stored, reserved)
        else:
            whitening = saved.whitening if saved else None
            self._features = FeatureExtractor(sizes, channels, read, whitening)
            start = self._features.metric, self._features.whitening
            if saved or roster.voices:
                self._saved = SavedSpeakers(sizes, self._features.metric, saved, roster)
            identifier = self._saved.identifier if self._saved else None
            self._clustering = self.online = SpeakerClustering(sizes, *start, identifier)
            if self._saved and saved:
                self._saved.settle(self.online, saved.placed)
        self._unrevised: deque[tuple[np.ndarray, LowBand]] = deque(maxlen=None if revises else 0)
        self.diarization = self._latest_diarization()

    def _latest_diarization(self) -> Diarization:
        found = self._clustering.diarization()
        if self._first_pass:
            return replace(found, unsure=self._first_pass.diarization.unsure)
        return self._saved.with_expected(found) if self._saved else found

    def directions(self, since: int) -> Directions:
        """Of the speech from that position on. A first pass has kept those of its own windows."""
        if self.online:
            return self.online.directions(since)
        assert self._first_pass
        kept = self._first_pass.directions
        return kept[bisect.bisect_left(kept, self._end, hi=len(kept) - 1, key=lambda k: k[0])][1]

    def first_guess(self, output: int) -> tuple[SpatialCovariance, bool]:
        """The direct sound's covariance, from the signature, and whether it is `established`."""
        sizes, profile = self._sizes, self.diarization.profiles[output]
        hertz = np.arange(sizes.bank_bins) * sizes.rate / sizes.size
        nearest = np.searchsorted(onsets.HERTZ[:-1] + 31.25, hertz)
        direct = covariances_of(profile.signature, self.diarization.whitening)[nearest]
        direct[hertz > onsets.HERTZ[-1] + 100] *= np.eye(self._channels)
        matrix = normalized(packed(direct.transpose(1, 2, 0)))
        return SpatialCovariance(matrix, np.zeros(sizes.bank_bins, np.float32)), profile.established

    def expects_newcomer(self, sources: Sources) -> bool:
        if not self.online or self.online.expects_newcomer:
            return bool(self.online)
        least = self._sizes.config.bank.young_frames
        young = [n for n, source in sources.covariances.items() if source.all_frames < least]
        latest = self._latest_evidence()[:, young]
        return bool((latest.mean(axis=0) > self._config.voiced_evidence).any())

    def update(self, batch: Batch, music: bool, frozen: bool) -> None:
        self._end = batch.end
        if not self.online:
            return
        if self._saved and frozen:
            self._saved.settle(self.online)
        self.online.update(self._features.update(batch), music, frozen)
        self._take_diarization()

    def identify(self) -> tuple[list[int] | None, set[int]]:
        """After `update`: the outputs' new numbers if they have changed, and the outputs whose
        saved covariance is of another place."""
        if not (self._saved and self.online):
            return None, set()
        numbers, misplaced = self._saved.update(self.online)
        if numbers:
            self._activity.renumber(numbers)
            self.diarization = self.diarization.with_outputs(dict(enumerate(numbers)))
        self._take_diarization()
        return numbers, misplaced

    def discard_since(self, position: int) -> None:
        if self.online:
            self.online.discard_since(position)
            self._take_diarization()

    def admit(self, proposals: Proposals, heard: Set[int], established: Set[int]) -> list[int]:
        """See `Speakers.admit`."""
        if self._saved and self.online:
            self._saved.settle(self.online)
        outputs = self._clustering.admit(proposals, self._end // self._step, heard, established)
        self._take_diarization()
        return outputs

    def withdraw(self) -> None:
        """Forgets all the speakers and their activity."""
        assert self.online
        self.online.withdraw()
        self._proposing.clear(0)
        self._take_diarization()

    def release(self, position: int) -> None:
        """The proposals end there."""
        self._clustering.release(position // self._step)
        self._take_diarization()

    def _take_diarization(self) -> None:
        """The evidence of an output that is gone follows its speaker, or is dropped."""
        before, self.diarization = self.diarization.profiles, self._latest_diarization()
        self.mergers, self._cached = self.diarization.mergers, None
        for output in sorted(before.keys() - self.diarization.profiles):
            for into in [m.into for m in self.mergers if m.output == output][-1:]:
                self._activity.merge(output, into)
            self._activity.clear(output)

    def detect(self, batch: Batch, sources: Sources, music: bool) -> None:
        low = self._overlaps.update(batch.spectra, sources.noise, music)
        self._detect_overlaps(batch.positions, low, sources)
        self._unrevised.append((batch.positions, low))
        self._loudspeaker.update(self.diarization, self._activity, music)

    def revise(self, end: int, sources: Sources) -> None:
        """Detects the overlaps up to that position again, with all that has been learned since."""
        reach = end + self._context * self._short_frame
        while self._unrevised and self._unrevised[0][0][0] < reach:
            self._detect_overlaps(*self._unrevised.popleft(), sources)

    def _detect_overlaps(self, positions: np.ndarray, low: LowBand, sources: Sources) -> None:
        sizes, evidence = self._sizes, self._overlaps.evidence(low, sources)
        # Each short frame takes the STFT frame whose middle is nearest.
        edges = np.append(positions[0] - sizes.hop, positions) - (sizes.size - sizes.hop) // 2
        edges = (edges + self._short_frame // 2) // self._short_frame
        evidence = evidence.repeat(np.diff(edges), axis=0)
        self._activity.write(int(edges[0]), evidence)
        self._proposing.write(int(edges[0]), np.full((len(evidence), 1), bool(sources.proposed)))
        self._cached = None

    def accounts_for(self, since: int) -> tuple[bool, bool]:
        """From that position on: whether a loudspeaker has been on, and whether somebody has spoken
        whom a first pass has heard alone for a while."""
        if not self._first_pass:
            return False, False
        found, steps = self._first_pass.diarization, (since // self._step, self._end // self._step)
        observed, sure, _ = found.read(*steps, self._sizes.sources)
        played = self._loudspeaker.playing(self.diarization, *steps).any()
        return bool(played), bool(observed[sure][:, found.established].any())

    def _evidence(self, first: int, end: int) -> np.ndarray:
        """Each speaker's observations, plus what they won in overlaps near voiced sound. Proposals
        may be of any sound, so where they stand, only the wins count."""
        config, start, stop = self._config, first // STEP, -(-end // STEP)
        observed, _, voicing = self.diarization.read(start, stop, self._sizes.sources)
        near, won = config.voiced_reach_steps, self._activity.read(STEP * start, STEP * stop)
        voiced = summed(voicing[:, None], near, near).clip(0, 1)
        wins = sum(won[offset::STEP] for offset in range(STEP)) * (voiced / STEP)
        evidence = wins * _belief(config, observed, wins) + observed
        if self._loudspeaker.confirmed:
            playing = self._loudspeaker.playing(self.diarization, start, stop)
            # The people all fit some of its sound, so beside it they must be observed.
            evidence *= ~playing.any(axis=1, keepdims=True) | (summed(observed, near, near) > 0)
            share = self._sizes.config.loudspeaker.evidence_share * evidence.sum(axis=1)
            evidence += playing * (config.voiced_evidence + share[:, None])
        nearby = summed(evidence, near, near)
        likeliest = np.arange(len(evidence)), nearby.argmax(axis=1)
        least = config.voiced_evidence * voicing * nearby.any(axis=1)
        evidence[likeliest] = np.maximum(evidence[likeliest], least)
        proposing = self._proposing.read(STEP * start, STEP * stop)
        evidence = np.where(proposing, won, evidence.repeat(STEP, axis=0))
        return evidence[first - STEP * start :][: end - first]

    def learnable(self, positions: np.ndarray) -> np.ndarray:
        middles = (positions - self._sizes.size // 2) // self._step
        reach = self._config.learning_reach_steps
        first, end = int(middles[0]) - reach, int(middles[-1]) + reach + 1
        observed, sure, _ = self.diarization.read(first, end, self._sizes.sources)
        return summed(observed * sure[:, None], reach, reach)[middles - first] > 0
