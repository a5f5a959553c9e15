"""Online speaker clustering: finds the speakers among the tracklets.

The recent tracklets are clustered one by one. Older ones are summed into one summary a speaker, so
the cost does not grow with the stream.
"""

from collections import deque
from collections.abc import Sequence, Set
from dataclasses import replace

import numpy as np

from ..._core.scene import unpacked
from ..._core.speakers import EMBEDDING_SIZE
from .._sizes import Sizes
from ..features._extractor import Observations
from ..features._signature import DIRECT, covariances_of, reverb_of
from ..features._tdoa import TdoaMetric
from ..frontend._framing import STEP, STEPS_A_SECOND, short_frame_length
from ..model._array_model import ArrayModel
from ._diarization import Diarization, Merger, SpeakerProfile, StepLabels
from ._directions import Directions, directions_of
from ._labels import NOBODY, LabelAssigner, Labels, Member
from ._scoring import SpeakerScorer
from ._tracklets import Tracklet, TrackletBuilder, summarized

SPARE_STEPS = 200  # of labels that a stream keeps, beyond what may still be rendered


class StoredClustering:
    """Keeps a `Diarization`, such as a first pass's. Only blind separation can add to it."""

    def __init__(self, whitening: np.ndarray, known: Diarization | None = None) -> None:
        self._whitening, self._labels = whitening, StepLabels(known)
        self._profiles = dict(known.profiles) if known else {}
        self._mergers: list[Merger] = []
        self._outnumbered = bool(known and known.outnumbered)

    def diarization(self) -> Diarization:
        speakers = self._whitening, dict(self._profiles), tuple(self._mergers)
        return Diarization(*speakers, *self._labels.snapshot(), self._outnumbered)

    def established(self, position: int) -> set[int]:
        """The outputs of those who had spoken alone for a while by that position."""
        return {output for output, profile in self._profiles.items() if profile.established}

    def enrol(
        self, output: int, profile: SpeakerProfile, covariance: np.ndarray, seconds: float
    ) -> None:
        """Takes a source, and its complex `covariance`, from so many seconds of dense sound."""
        self._profiles[output] = profile

    def merge(self, output: int, into: int) -> None:
        self._record_merger(output, into)

    def _record_merger(self, output: int, into: int) -> None:
        self._mergers.append(Merger(output, into, self._labels.steps))
        self._labels.merge(output, into)
        del self._profiles[output]


class SpeakerClustering(StoredClustering):
    """In a `first_pass` nobody waits for it, so it clusters seldom until `finish` is called."""

    def __init__(
        self,
        sizes: Sizes,
        metric: TdoaMetric,
        whitening: np.ndarray,
        saved: ArrayModel | None = None,
        first_pass: bool = False,
    ) -> None:
        """The `metric` and the `whitening` serve until the first observations bring theirs."""
        super().__init__(whitening)
        self._sizes, self._config, self._first_pass = sizes, sizes.config.clustering, first_pass
        self._metric, self._step_length = metric, STEP * short_frame_length(sizes.rate)
        waiting = 2 * (sizes.latency + sizes.backlog) // self._step_length
        self._kept_steps = None if first_pass else waiting + SPARE_STEPS
        self._pinned = set(saved.owners) if saved else set()
        self._builder = TrackletBuilder(sizes.config.tracklets)
        self._scorer = SpeakerScorer(self._config)
        self._assigner = LabelAssigner(sizes.config.labels, sizes.sources, self._pinned, first_pass)
        self._members: list[Member] = []
        self._summaries: list[Member] = []
        self._recent: deque[Member] = deque(maxlen=self._config.recent_tracklets)  # also if dense
        self._grown: set[Member] = set()  # since they were last clustered
        self._apart: set[tuple[int, int]] = set()  # outputs that are never merged
        self._distinct: set[tuple[int, int]] = set()  # those that the last scores would add
        self._restarted = 0  # the step at which all merges were last made anew
        self._due_members = float(self._config.first_tracklets)
        if saved:
            self._restore(saved)

    @property
    def expects_newcomer(self) -> bool:
        """Whether somebody speaks who is not yet known for sure."""
        return any(not m.sure and m.tracklet in self._builder.open for m in self._recent)

    def established(self, position: int) -> set[int]:
        voiced, last = np.zeros(self._sizes.sources), position // self._step_length
        earlier = [member for member in self._members if member.tracklet.end < last]
        for member in self._summaries + earlier:
            if member.sure and not member.overlapped:
                voiced[member.output] += member.tracklet.voiced
        return set(np.flatnonzero(voiced > self._config.established_observations).tolist())

    def directions(self, since: int) -> Directions:
        """Of the speech from that position on."""
        first = since // self._step_length
        tracklets = [member.tracklet for member in self._recent if member.tracklet.end >= first]
        return directions_of(self._sizes.config.directions, tracklets, self._metric)

    def update(self, observed: Sequence[Observations], dense: bool = False) -> None:
        """A stream finds no speakers in `dense` sound. A first pass keeps it, and decides later."""
        for seen in observed:
            self._metric, self._whitening = seen.metric, seen.whitening
            self._labels.extend(seen.first, seen.voicing, self._kept_steps)
            grown, known = self._builder.update(seen), {m.tracklet for m in self._recent}
            new = [Member(tracklet) for tracklet in grown if tracklet not in known]
            self._recent += new
            if self._first_pass or not dense:
                self._members += new
                self._grown.update(m for m in self._members if m.tracklet in grown)
        if self._is_due():
            self._cluster()
            self._summarize(len(self._members) - self._config.horizon_tracklets)
            self._due_members = self._config.tracklet_growth * len(self._members)
        elif not self._first_pass:
            for member in self._grown:
                self._labels.label(member.tracklet, member.output, member.sure)

    def _is_due(self) -> bool:
        if self._first_pass:
            return len(self._members) > self._due_members
        growth = self._config.rescore_growth
        return any(not m.sure or m.tracklet.weight > growth * m.scored_weight for m in self._grown)

    def finish(self, conversation: bool) -> Diarization:
        """Ends a first pass. In a `conversation`, no sound was dense after all."""
        for member in self._members if conversation else ():
            member.overlapped = False
        if self._members:
            self._cluster()
        return self.diarization().renumbered(self._pinned)

    def enrol(
        self, output: int, profile: SpeakerProfile, covariance: np.ndarray, seconds: float
    ) -> None:
        super().enrol(output, profile, covariance, seconds)
        self._forget(output)
        if seconds > self._config.distinct_seconds:
            self._apart |= {(min(output, n), max(output, n)) for n in self._profiles if n != output}
        voiced = min(seconds, self._config.established_observations)
        self._add_summary(output, profile, covariance, self._labels.steps, voiced)
        self._assigner.mark_used(output)

    def merge(self, output: int, into: int) -> None:
        self._forget(output)
        super().merge(output, into)

    def mark_overlapped(self, since: int) -> None:
        """From that position on, the sound has been dense."""
        for member in self._members:
            member.overlapped |= member.tracklet.end * self._step_length >= since
        known = self.established(since)
        self._profiles = {n: replace(p, established=n in known) for n, p in self._profiles.items()}

    def discard_since(self, position: int) -> None:
        """The sound from that position on came through a failing microphone."""
        first = position // self._step_length
        self._builder.close_all()
        self._members = [member for member in self._members if member.tracklet.start < first]
        self._grown &= set(self._members)
        self._drop_empty_profiles()

    def _restore(self, saved: ArrayModel) -> None:
        config = self._config
        for n, output in enumerate(saved.owners):
            embedding = (
                np.zeros(EMBEDDING_SIZE) if saved.embeddings is None else saved.embeddings[n]
            )
            profile = SpeakerProfile(
                saved.signatures[n], saved.signature_weights[n], embedding, True
            )
            # Each gets a step of its own, or they would seem to have spoken at once.
            step = -round(config.saved_age_seconds * STEPS_A_SECOND) - 2 * n
            covariance = unpacked(saved.covariances[n].matrix)
            self._add_summary(output, profile, covariance, step, config.profile_observations)
        self._apart = {(a, b) for a in self._pinned for b in self._pinned if a < b}
        self._update_profiles(self._pinned)

    def _add_summary(
        self, output: int, profile: SpeakerProfile, covariance: np.ndarray, step: int, voiced: float
    ) -> None:
        """For a speaker who is known by other means than tracklets."""
        sizes, config, whitening = self._sizes, self._sizes.config.signature, self._whitening
        signature, weights = profile.signature, profile.signature_weights
        direct = np.einsum("imm->im", covariances_of(signature[DIRECT], whitening[DIRECT])).real
        direct = direct[weights[DIRECT] >= np.median(weights[DIRECT])]
        tracklet = Tracklet(
            step,
            step,
            self._metric.of_covariance(covariance, sizes.rate / sizes.size, direct),
            profile.embedding.astype(float),
            reverb_of(config, signature, weights, whitening).astype(np.float32),
            signature * (weights + config.shrinkage)[:, None],
            weights,
            weight=self._config.profile_observations,
            voiced=voiced,
        )
        self._summaries.append(Member(tracklet, output, sure=True))

    def _forget(self, output: int) -> None:
        self._summaries = [summary for summary in self._summaries if summary.output != output]
        self._members = [member for member in self._members if member.output != output]
        self._apart = {pair for pair in self._apart if output not in pair}

    def _cluster(self) -> None:
        members = sorted(self._summaries + self._members, key=lambda m: m.tracklet.start)
        rows = {summary.output: members.index(summary) for summary in self._summaries}
        apart = [(rows[a], rows[b]) for a, b in self._apart if a in rows and b in rows]
        tracklets, start = [m.tracklet for m in members], self._starting_clusters(members, rows)
        clusters = self._scorer.cluster(tracklets, self._metric, start, apart)
        labels = self._assigner.assign(members, clusters, self._profiles.keys(), self._labels.steps)
        self._relabel(members, clusters.members.tolist(), labels)
        self._distinct = {
            (labels.outputs[a], labels.outputs[b])
            for a, b in np.argwhere(clusters.scores < self._config.distinct_nats).tolist()
            if labels.sure[a] and labels.sure[b] and labels.outputs[a] < labels.outputs[b]
        }

    def _starting_clusters(self, members: list[Member], rows: dict[int, int]) -> list[int]:
        """The last clusters, with each tracklet that has grown on its own. Now and then, all are.

        A new cluster gets a negative number. The summaries of one output, whose `rows` are given,
        always share one.
        """
        now = self._labels.steps
        early = self._restarted / self._config.restart_age_ratio
        wait = min(self._config.restart_seconds * STEPS_A_SECOND, early)
        if restart := self._first_pass or now - self._restarted > wait:
            self._restarted = now
        own = {summary: -1 - rows[summary.output] for summary in self._summaries}
        with_summary = {s.cluster: number for s, number in own.items() if s.cluster >= 0}
        clusters = []
        for row, member in enumerate(members):
            alone = restart or member in self._grown
            kept = with_summary.get(member.cluster, member.cluster)
            clusters.append(own.get(member, -1 - row if alone else kept))
        return clusters

    def _relabel(self, members: list[Member], clusters: list[int], labels: Labels) -> None:
        for output in labels.returned:
            if undone := [merger for merger in self._mergers if merger.output == output]:
                self._mergers.remove(undone[-1])
        for output, into in labels.merged:
            self._record_merger(output, into)
            self._apart = {pair for pair in self._apart if output not in pair}
        changed = set()
        for member, cluster in zip(members, clusters, strict=True):
            member.cluster, member.scored_weight = cluster, member.tracklet.weight
            label = labels.outputs[cluster], labels.sure[cluster]
            if member in self._grown or (member.output, member.sure) != label:
                changed |= {member.output, label[0]}
                member.output, member.sure = label
                self._labels.label(member.tracklet, *label)
            if member.sure and member.first_output == NOBODY and member not in self._grown:
                member.first_output = member.output
        self._grown, self._outnumbered = set(), labels.outnumbered
        self._update_profiles(changed & set(labels.outputs))

    def _update_profiles(self, outputs: Set[int]) -> None:
        """The signature is of the latest tracklets, and the embedding of all."""
        config, shrinkage = self._config, self._sizes.config.signature.shrinkage
        for output in outputs:
            own = [m for m in self._summaries + self._members if m.output == output and m.sure]
            tracklets, wanted = [m.tracklet for m in own], float(config.profile_observations)
            features, weights = 0 * tracklets[0].features, 0 * tracklets[0].feature_weights
            for tracklet in tracklets[::-1]:
                if wanted <= 0:
                    break
                share, wanted = min(1, wanted / tracklet.weight), wanted - tracklet.weight
                features += share * tracklet.features
                weights += share * tracklet.feature_weights
            alone = sum(m.tracklet.voiced for m in own if not m.overlapped)
            self._profiles[output] = SpeakerProfile(
                features / (weights + shrinkage)[:, None],
                weights,
                np.array([tracklet.embedding for tracklet in tracklets]).sum(axis=0),
                alone > config.established_observations,
            )

    def _summarize(self, count: int) -> None:
        """Of the oldest tracklets only their sums are kept, so that old places are forgotten."""
        if count <= 0:
            return
        self._apart |= self._distinct
        for member in (m for m in self._members[:count] if m.sure and not m.overlapped):
            if summary := next((s for s in self._summaries if s.output == member.output), None):
                config = self._sizes.config.tracklets
                summary.tracklet = summarized(config, summary.tracklet, member.tracklet)
            else:
                tracklet = replace(member.tracklet, observations=[])
                self._summaries.append(replace(member, tracklet=tracklet))
        del self._members[:count]
        self._drop_empty_profiles()

    def _drop_empty_profiles(self) -> None:
        left = {member.output for member in self._summaries + self._members if member.sure}
        self._profiles = {n: profile for n, profile in self._profiles.items() if n in left}
