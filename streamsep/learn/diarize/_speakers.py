"""The speakers who are known, and the matching of blind separation's proposals to them."""

from collections.abc import Sequence, Set
from dataclasses import replace

import numpy as np

from ..._core import kernels
from ..._core.scene import unpacked
from .._sizes import Sizes
from ..features._signature import BINS, signatures_from
from ..features._tdoa import TdoaMetric
from ..model._covariance import Proposals, SpatialCovariance
from ..model._roster import NO_VOICE
from ._diarization import Diarization, Merger, SpeakerProfile, StepLabels
from ._profiles import with_tracklet
from ._scoring import SpeakerScorer
from ._tracklets import Tracklet

IMPOSSIBLE = -1e3  # in nats


class Speakers:
    """Keeps a `Diarization`, such as a first pass's. Only proposals can add to it."""

    def __init__(
        self,
        sizes: Sizes,
        metric: TdoaMetric,
        whitening: np.ndarray,
        known: Diarization | None = None,
        reserved: Sequence[int] = (),
    ) -> None:
        """A new speaker gets one of the `reserved` outputs only if no other is free."""
        self._reserved = list(reserved)
        self._sizes, self._config = sizes, sizes.config.clustering
        self._metric, self._whitening, self._labels = metric, whitening, StepLabels(known)
        self._profiles = dict(known.profiles) if known else {}
        # Music is not theirs, however like it their direction is.
        self._talkers = set(known.established if known else ())
        self._mergers: list[Merger] = []
        self._outnumbered = bool(known and known.outnumbered)
        self._doubted = frozenset[int]()
        self._order: list[int] = []  # the outputs of the last proposals
        self._proposed: list[int] = []  # the same while those stand
        self._unheard: set[int] = set()  # those of them that nothing else vouches for

    def diarization(self) -> Diarization:
        speakers = self._whitening, self._metric, dict(self._profiles), tuple(self._mergers)
        return Diarization(*speakers, *self._labels.snapshot(), self._outnumbered, self._doubted)

    def admit(
        self, proposals: Proposals, step: int, heard: Set[int], established: Set[int]
    ) -> list[int]:
        """The output of each proposal: a known speaker's, or else a new one.

        They are scored as tracklets at that step are. Those who were `heard` in the same sound must
        be among them. An `established` speaker keeps their profile, unless one was missing.
        """
        sizes, config, known = self._sizes, self._config, sorted(self._profiles)
        profiles = [self._profile_of(proposal, step) for proposal in proposals.covariances]
        scores = np.full((sizes.sources, sizes.sources), IMPOSSIBLE)
        rows = scores[: len(profiles)]
        rows[:, sizes.unfed] = -1e-2 * np.array(sizes.unfed)  # free outputs go from the lowest on
        rows[:, self._reserved] -= 1e-2 * sizes.sources
        if known:
            # A step later than the last proposals, or they would seem to sound at once with those.
            later = [replace(p.tracklets[0], start=step + 1, end=step + 1) for p in profiles]
            likeness = self._likeness(later)
            rows[:, known] = likeness
            rows[:, sorted({*heard, *self._proposed} & {*known})] += config.heard_nats
            if sizes.config.mode.offline:  # nothing has been played, so these can still give way
                rows[:, sorted(self._unheard)] -= config.heard_nats / 2
            if proposals.music and sizes.auto:
                rows[:, sorted(self._talkers & {*known})] = IMPOSSIBLE / 2
        if proposals.follow and len(self._order) == len(rows):
            rows[range(len(rows)), self._order] += config.kept_nats
        outputs = [int(n) for n in kernels.assign(scores)[: len(profiles)]]
        new = set(outputs) - set(known)
        for output, profile in zip(outputs, profiles, strict=True):
            if new or output not in established:
                self._enrol(output, profile, outputs, anew=bool(new))
        for output in sorted({*self._proposed} & {*known} - {*outputs} - {*established}):
            own = likeness[:, known.index(output)]
            if output in self._unheard or own.max() > 0:
                self._merge(output, outputs[int(own.argmax())])
        self._order = self._proposed = outputs
        self._unheard = (self._unheard | new) & set(outputs)
        return outputs

    def release(self, step: int) -> None:
        """The proposals end at that step."""
        self._proposed, self._unheard = [], set()

    def _likeness(self, tracklets: list[Tracklet]) -> np.ndarray:
        """(tracklets, speakers in the order of their outputs), in nats."""
        speakers = [self._profiles[n].tracklets for n in sorted(self._profiles)]
        return SpeakerScorer(self._config).likeness(tracklets, speakers, self._metric)

    def _profile_of(self, proposal: SpatialCovariance, step: int) -> SpeakerProfile:
        sizes, config, matrix = self._sizes, self._config, unpacked(proposal.matrix)
        signature = signatures_from(matrix, sizes.rate / sizes.size, self._whitening)
        weights = np.full(BINS, config.proposal_weight, np.float32)
        profile = SpeakerProfile(signature, weights, NO_VOICE)
        voiced = config.proposal_observations * proposal.frames * sizes.hop / sizes.rate
        given = profile, matrix, step, min(voiced, config.profile_observations)
        return with_tracklet(sizes, self._metric, self._whitening, *given)

    def _enrol(
        self, output: int, profile: SpeakerProfile, others: Sequence[int], anew: bool
    ) -> None:
        """The speaker is known by that profile from now on, and the `others` sound at the same
        time. If `anew`, what was known of the speaker may be a blend of those."""
        if not anew and (earlier := self._profiles.get(output)):
            profile = replace(profile, voice=earlier.voice)
        self._profiles[output] = profile

    def _merge(self, output: int, into: int) -> None:
        self._mergers.append(Merger(output, into, self._labels.steps))
        self._labels.merge(output, into)
        del self._profiles[output]
