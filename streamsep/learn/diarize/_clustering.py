"""Online speaker clustering: finds the speakers among the tracklets.

The recent tracklets are clustered one by one. Older ones are summed into one summary a speaker, so
the cost does not grow with the stream.
"""

from collections import deque
from collections.abc import Iterable, Sequence, Set
from dataclasses import replace

import numpy as np

from .._sizes import Sizes
from ..features._extractor import Observations
from ..features._tdoa import TdoaMetric
from ..frontend._framing import STEP, STEPS_A_SECOND, short_frame_length
from ._diarization import Diarization, SpeakerProfile
from ._directions import Directions, directions_of
from ._identity import Identifier
from ._labels import NOBODY, LabelAssigner, Labels, Member
from ._loudspeaker import LoudspeakerFinder
from ._scoring import SpeakerScorer
from ._speakers import Speakers
from ._tracklets import Tracklet, TrackletBuilder, summarized, voice_of

SPARE_STEPS = 200  # of labels that a stream keeps, beyond what may still be rendered


class SpeakerClustering(Speakers):
    """In a `first_pass` nobody waits for it, so it clusters seldom until `finish` is called."""

    def __init__(
        self,
        sizes: Sizes,
        metric: TdoaMetric,
        whitening: np.ndarray,
        identifier: Identifier | None = None,
        first_pass: bool = False,
    ) -> None:
        """The `metric` and the `whitening` serve until the first observations bring theirs."""
        super().__init__(sizes, metric, whitening, None, identifier.members if identifier else ())
        self._first_pass, self._step_length = first_pass, STEP * short_frame_length(sizes.rate)
        waiting = 2 * (sizes.latency + sizes.backlog) // self._step_length
        self._kept_steps = None if first_pass else waiting + SPARE_STEPS
        self._identifier = identifier
        self._builder = TrackletBuilder(sizes.config.tracklets)
        self._scorer = SpeakerScorer(self._config)
        self._assigner = self._new_assigner()
        self._members: list[Member] = []
        self._summaries: list[Member] = []
        self._recent: deque[Member] = deque(maxlen=self._config.recent_tracklets)
        self._grown: set[Member] = set()  # since they were last clustered
        self._apart: set[tuple[int, int]] = set()  # outputs that are never merged
        self._distinct: set[tuple[int, int]] = set()  # those that the last scores would add
        self._restarted = 0  # the step at which all merges were last made anew
        self._due_members = float(self._config.first_tracklets)

    def _new_assigner(self) -> LabelAssigner:
        sizes = self._sizes
        return LabelAssigner(sizes.config.labels, sizes.unfed, {*self._reserved}, self._first_pass)

    @property
    def expects_newcomer(self) -> bool:
        """Whether somebody speaks who is not yet known for sure."""
        return any(not m.sure and m.tracklet in self._builder.open for m in self._recent)

    def directions(self, since: int) -> Directions:
        """Of the speech from that position on."""
        first = since // self._step_length
        tracklets = [member.tracklet for member in self._recent if member.tracklet.end >= first]
        return directions_of(self._sizes.config.directions, tracklets, self._metric)

    def update(
        self, observed: Sequence[Observations], music: bool = False, frozen: bool = False
    ) -> None:
        """While it is `frozen` or proposals stand, each tracklet only goes to a known speaker."""
        learns, tracked = not (frozen or self._proposed), dict[Tracklet, None]()
        for seen in observed:
            if not frozen:
                self._metric, self._whitening = seen.metric, seen.whitening
            self._labels.extend(seen.first, seen.voicing, self._kept_steps)
            grown, known = self._builder.update(seen), {m.tracklet for m in self._recent}
            new = [Member(t, music=music and self._first_pass) for t in grown if t not in known]
            self._recent += new
            tracked |= dict.fromkeys(grown)
            if learns:
                self._members += new
                self._grown.update(m for m in self._members if m.tracklet in grown)
        if not learns:
            self._doubted = frozenset()  # since nothing could now settle the doubt
            self._recognize([*tracked])
        elif self._is_due():
            self._cluster()
            self._summarize(len(self._members) - self._config.horizon_tracklets)
            self._due_members = self._config.tracklet_growth * len(self._members)
        elif not self._first_pass:
            for member in self._grown:
                self._labels.label(member.tracklet, member.output, member.sure)

    def _recognize(self, tracklets: list[Tracklet]) -> None:
        if tracklets and (outputs := sorted(self._profiles)):
            for tracklet, scores in zip(tracklets, self._likeness(tracklets), strict=True):
                self._labels.label(tracklet, outputs[int(scores.argmax())], sure=False)

    def _is_due(self) -> bool:
        if self._first_pass:
            return len(self._members) > self._due_members
        growth = self._config.rescore_growth
        return any(not m.sure or m.tracklet.weight > growth * m.scored_weight for m in self._grown)

    def finish(self) -> Diarization:
        """Ends a first pass. If it is one short of a given count, it doubts the closest merger."""
        config = self._config
        if self._members:
            self._cluster()
            if not self._sizes.close:
                self._find_loudspeaker()
            # A stray cluster that has joined a speaker may link them to another, as in a walk.
            self._cluster(by_output=True)
            for nats in () if self._sizes.auto else config.told_nats:
                if len(self._profiles) == len(self._sizes.unfed) - 1 > 1:
                    model = replace(config.model, prior_nats=config.model.prior_nats - nats)
                    self._scorer = SpeakerScorer(replace(config, model=model))
                    self._cluster()
            self._update_profiles(set(self._profiles))
        return self.diarization().in_order()

    def tracklets(self) -> list[tuple[int, Tracklet]]:
        """Those that are still kept one by one, each with its speaker's output."""
        return [(member.output, member.tracklet) for member in self._members]

    def _find_loudspeaker(self) -> None:
        """Its tracklets become a cluster of their own."""
        voicing = self.diarization().read(0, self._labels.steps, 1)[2]
        found = LoudspeakerFinder(self._sizes.config.loudspeaker, self._members).find(voicing)
        if found.any():
            for member, played in zip(self._members, found.tolist(), strict=True):
                member.played, member.music = played, False
            self._cluster()

    def _enrol(
        self, output: int, profile: SpeakerProfile, others: Sequence[int], anew: bool
    ) -> None:
        """Its tracklet joins the clustering, as the speaker's summary."""
        super()._enrol(output, profile, others, anew)
        tracklet = profile.tracklets[0]
        if anew:
            self._forget(output)
        elif summary := next((s for s in self._summaries if s.output == output), None):
            self._summaries.remove(summary)
            voiced = max(tracklet.voiced, summary.tracklet.voiced)
            embedding, moments = voice_of([summary.tracklet])
            tracklet = replace(tracklet, embedding=embedding, moments=moments, voiced=voiced)
        self._summaries.append(Member(tracklet, output, sure=True, alone=tracklet.voiced))
        if profile.tracklets[0].voiced > self._config.distinct_observations:
            self._apart |= {(min(output, n), max(output, n)) for n in others if n != output}
        self._assigner.mark_used(output)

    def _merge(self, output: int, into: int) -> None:
        self._forget(output)
        super()._merge(output, into)

    def withdraw(self) -> None:
        """Forgets the speakers that were proposed. It is only for a stream that knows no others."""
        self._members, self._summaries, self._profiles, self._mergers = [], [], {}, []
        self._apart, self._proposed = set(), []
        self._assigner = self._new_assigner()

    def release(self, step: int) -> None:
        """The tracklets from there on are clustered after all."""
        super().release(step)
        known = {member.tracklet for member in self._members}
        for row, member in enumerate(list(self._recent)):
            if member.tracklet.end >= step and member.tracklet not in known:
                self._recent[row] = Member(member.tracklet)
                self._members.append(self._recent[row])
        self._grown = set(self._members)
        if self._members:
            self._cluster()

    def discard_since(self, position: int) -> None:
        """The sound from that position on came through a failing microphone."""
        first = position // self._step_length
        self._builder.close_all()
        self._members = [member for member in self._members if member.tracklet.start < first]
        self._grown &= set(self._members)
        self._drop_empty_profiles()

    def restore(self, saved: Iterable[tuple[int, SpeakerProfile]]) -> None:
        """These speakers are taken to be where they were."""
        outputs = set()
        for output, profile in saved:
            outputs.add(output)
            (tracklet,) = profile.tracklets
            self._summaries.append(Member(tracklet, output, sure=True, alone=tracklet.voiced))
        self._apart |= {(a, b) for a in outputs for b in outputs if a < b}
        self._update_profiles(outputs)

    def renumber(self, numbers: Sequence[int]) -> None:
        """Each output gets its new number, in the past as well. No proposals may stand."""
        for member in {*self._members, *self._summaries, *self._recent}:
            member.output = NOBODY if member.output == NOBODY else numbers[member.output]
        self._apart, self._distinct = (
            {(min(numbers[a], numbers[b]), max(numbers[a], numbers[b])) for a, b in pairs}
            for pairs in (self._apart, self._distinct)
        )
        self._profiles = {numbers[n]: profile for n, profile in self._profiles.items()}
        self._mergers = [merger.renumbered(numbers) for merger in self._mergers]
        self._order, self._doubted = [], frozenset(numbers[n] for n in self._doubted)
        self._labels.renumber(numbers)
        for output in self._profiles:
            self._assigner.mark_used(output)

    @property
    def has_proposals(self) -> bool:
        return bool(self._proposed)

    def _forget(self, output: int) -> None:
        self._summaries = [summary for summary in self._summaries if summary.output != output]
        self._members = [m for m in self._members if m.output != output]
        self._grown &= set(self._members)
        self._apart = {pair for pair in self._apart if output not in pair}

    def _cluster(self, by_output: bool = False) -> None:
        members = sorted(self._summaries + self._members, key=lambda m: m.tracklet.start)
        rows = {summary.output: members.index(summary) for summary in self._summaries}
        apart = [(rows[a], rows[b]) for a, b in self._apart if a in rows and b in rows]
        tracklets, start = [m.tracklet for m in members], self._starting_clusters(members, rows)
        start = [member.output for member in members] if by_output else start
        if played := [row for row, member in enumerate(members) if member.played]:
            start = [-1 - played[0] if m.played else c for m, c in zip(members, start, strict=True)]
            apart += [(played[0], row) for row, member in enumerate(members) if not member.played]
        clusters = self._scorer.cluster(tracklets, self._metric, start, apart)
        if by_output:  # the strays that they have been given blur their seats
            clusters = clusters._replace(moved=np.ones_like(clusters.moved))
        # A steady voice can pass for music for some seconds.
        music = 2 * sum(member.music for member in self._members) >= len(self._members)
        for member, dominance in zip(members, clusters.dominance, strict=True):
            member.in_music = member.music and music
            if member not in self._summaries:
                lone = dominance > self._config.alone_share and not member.in_music
                member.alone = member.tracklet.voiced * lone
        in_use, now = self._profiles.keys(), self._labels.steps
        labels = self._assigner.assign(members, clusters, in_use, now, self._guess)
        self._relabel(members, clusters.members.tolist(), labels)
        if not by_output:  # which starts from no more clusters than outputs
            self._outnumbered = labels.outnumbered
        self._distinct = {
            (labels.outputs[a], labels.outputs[b])
            for a, b in np.argwhere(clusters.scores < self._config.distinct_nats).tolist()
            if labels.sure[a] and labels.sure[b] and labels.outputs[a] < labels.outputs[b]
        }

    def _guess(self, tracklets: list[Tracklet], free: Set[int]) -> int | None:
        return self._identifier.guess(tracklets, self._metric, free) if self._identifier else None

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
        for output, into in labels.merged:
            super()._merge(output, into)
            self._apart = {pair for pair in self._apart if output not in pair}
        changed, self._doubted = set(), labels.doubted
        for member, cluster in zip(members, clusters, strict=True):
            member.cluster, member.scored_weight = cluster, member.tracklet.weight
            label = labels.outputs[cluster], labels.sure[cluster]
            if member in self._grown or (member.output, member.sure) != label:
                changed |= {member.output, label[0]}
                member.output, member.sure = label
                self._labels.label(member.tracklet, *label)
        self._grown = set()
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
            needed = config.established_share * sum(tracklet.voiced for tracklet in tracklets)
            self._profiles[output] = SpeakerProfile(
                features / (weights + shrinkage)[:, None],
                weights,
                voice_of(tracklets),
                sum(m.alone for m in own) > max(needed, config.established_observations),
                tuple(tracklets[-config.profile_tracklets :]),
                all(member.played for member in own),
            )

    def _summarize(self, count: int) -> None:
        """Of the oldest tracklets only their sums are kept, so that old places are forgotten."""
        if count <= 0:
            return
        self._apart |= self._distinct
        for member in (m for m in self._members[:count] if m.sure and not m.in_music):
            if summary := next((s for s in self._summaries if s.output == member.output), None):
                config = self._sizes.config.tracklets
                summary.tracklet = summarized(config, summary.tracklet, member.tracklet)
                summary.alone += member.alone
            else:
                tracklet = replace(member.tracklet, observations=[])
                self._summaries.append(replace(member, tracklet=tracklet, music=False))
        del self._members[:count]
        self._drop_empty_profiles()

    def _drop_empty_profiles(self) -> None:
        left = {member.output for member in self._summaries + self._members if member.sure}
        self._profiles = {n: profile for n, profile in self._profiles.items() if n in left}
