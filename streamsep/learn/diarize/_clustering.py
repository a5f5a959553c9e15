"""Finds the people among the stints, and gives each an output."""

from collections import deque
from dataclasses import replace

import numpy as np

from ..._core import onsets
from ..._core.diarize import EMBEDDING_SIZE
from ..._core.scene import unpacked
from .._sizes import Sizes
from ..features._extractor import FeatureExtractor
from ..features._signature import SHRINKAGE, covariances_of, reverbs_of
from ..frontend._framing import PER_SECOND, STEP, Reader
from ..model._array_model import ArrayModel
from ._diarization import Diarization, SpeakerProfile
from ._directions import Directions, directions_of
from ._scoring import SpeakerScorer
from ._tracklets import NOBODY, Tracklet, TrackletBuilder

SECOND = PER_SECOND / STEP  # in glimpses
AT_ONCE = 32  # glimpses

# A group's size is its vocal sightings, of which a second of speech gives about six.
PERSON = 10  # a smaller one may be an echo, a laugh or a lean, and goes to the likeliest person
NEWCOMER, PROBATION = 3, 12 * SECOND  # a stream cannot wait, so it tries one of this size
# Evidence that it takes to believe in a change of seat, in a stream and with hindsight. A wrong
# joining that has been played cannot be taken back.
DOUBT = 10, 6
CLEAR, CLEAR_MOST = 0.2, 3  # one who is clearly nobody else needs less size, by this for each nat
SAME_SEAT = 2  # one in a larger group's seat needs this much more, since it may be their laugh
FOUNDING = 30  # an output stays with the group that has its first sightings, so many of them
ESTABLISHED = 15  # and one of this size is known well enough to be told from others at once
ENROLLED_SECONDS = 6  # sources that have sounded together for so long are never joined
INCUMBENT = 2  # when outputs are short, one who has an output counts for this much more
FIRST_STAYS = 0.25  # of two outputs that are one person, the first stays if it has this share
STRANGERS = -10  # evidence under which two people are never joined once their stints are gone

# Stints that are weighed one by one, in a stream and with hindsight. Older ones are digested.
HORIZON, HINDSIGHT_HORIZON = 120, 240
REVIEW_GROWTH = 2
REGROUP_SECONDS = 15  # early joinings rest on little, so all are made anew this often
PORTRAIT_WEIGHT = 60  # the latest sightings, of which a signature is made


class SpeakerClustering:
    """Writes the `diarization`. With `hindsight` nobody waits for it, and it holds only once closed."""

    def __init__(
        self, sizes: Sizes, channels: int, known: ArrayModel | None, hindsight: bool = False
    ) -> None:
        self._outputs, self.hindsight = sizes.sources, hindsight
        self._spacing = sizes.rate / sizes.size
        self._extractor = extractor = FeatureExtractor(sizes.rate, channels)
        self._keep = (
            None if hindsight else 2 * (sizes.latency + sizes.backlog) // extractor.length + 200
        )
        self._chains = TrackletBuilder(extractor.tdoa_estimator)
        self._scorer = SpeakerScorer(extractor.tdoa_estimator, DOUBT[hindsight])
        self._tracklets: list[Tracklet] = []
        self._recent: deque[Tracklet] = deque(maxlen=HORIZON // 2)  # whoever they prove to be
        self._summaries: list[Tracklet] = []  # each the digest of a person's older stints
        self._apart: set[tuple[int, int]] = set()  # outputs
        self._pinned = set(known.owners) if known else set()
        self._opened = set(self._pinned)
        self._distinct: set[tuple[int, int]] = set()  # those that the last review would add
        self._grown: set[Tracklet] = set()
        self.dense = False  # sources sound at once, so that stints prove nobody
        self._regrouped, self._review_at = 0, 8.0
        if known:
            extractor.patterns.restore(known.whitening)
        self.diarization = Diarization(extractor.patterns.whitening)
        if known:
            self._recall(known)

    def _recall(self, known: ArrayModel) -> None:
        for place, owner in enumerate(known.owners):
            embedding = (
                np.zeros(EMBEDDING_SIZE) if known.embeddings is None else known.embeddings[place]
            )
            person = SpeakerProfile(known.signatures[place], known.heard[place], embedding, True)
            summary = self._summary(owner, person, unpacked(known.voices[place].covariance))
            summary.start = summary.end = -round(60 * SECOND) - 2 * place
            self._summaries.append(summary)
        self._apart = {(a, b) for a in self._pinned for b in self._pinned if a < b}
        self._update_profiles(self._pinned)

    def _summary(self, output: int, person: SpeakerProfile, covariance: np.ndarray) -> Tracklet:
        """Of somebody who is known by other means."""
        whitening, short, heard = self.diarization.whitening, slice(onsets.BINS), person.heard
        direct = np.einsum(
            "imm->im", covariances_of(person.signature[short], whitening[short])
        ).real
        direct = direct[heard[short] >= np.median(heard[short])]
        tdoa = self._extractor.tdoa_estimator.tdoa_of(covariance, self._spacing, direct)
        reverbs = reverbs_of(person.signature, heard, whitening).astype(np.float32)
        pattern, when = person.signature * (heard + SHRINKAGE)[:, None], self._extractor.count
        summary = Tracklet(
            when, when, tdoa, person.embedding.astype(float), reverbs, pattern, heard
        )
        return replace(
            summary, weight=PORTRAIT_WEIGHT, speech=PORTRAIT_WEIGHT, owner=output, sure=True
        )

    def enrol(
        self, output: int, person: SpeakerProfile, covariance: np.ndarray, seconds: float
    ) -> None:
        """One of the sources that have sounded together for so long."""
        summary = replace(
            self._summary(output, person, covariance), speech=min(seconds, ESTABLISHED)
        )
        self._forget(output)
        if seconds > ENROLLED_SECONDS:
            self._apart |= {
                (min(output, n), max(output, n)) for n in self.diarization.speakers if n != output
            }
        self._summaries.append(summary)
        self._opened.add(output)

    def merge(self, output: int, into: int) -> None:
        self._forget(output)
        self.diarization.merge(output, into)

    def _forget(self, output: int) -> None:
        self._summaries = [summary for summary in self._summaries if summary.owner != output]
        self._tracklets = [tracklet for tracklet in self._tracklets if tracklet.owner != output]
        self._apart = {pair for pair in self._apart if output not in pair}

    def established(self, position: int) -> set[int]:
        """The outputs of those who had spoken alone for a while before that position."""
        sizes, last = np.zeros(self._outputs), position // self._extractor.length
        for tracklet in self._summaries + self._tracklets:
            if (
                tracklet.sure
                and not tracklet.overlapped
                and (tracklet.end < last or not tracklet.observations)
            ):
                sizes[tracklet.owner] += tracklet.speech
        return set(np.flatnonzero(sizes > ESTABLISHED).tolist())

    def directions(self, since: int) -> Directions:
        first = since // self._extractor.length
        return directions_of(
            [s for s in self._recent if s.end >= first], self._extractor.tdoa_estimator
        )

    def disregard(self, since: int) -> None:
        """From that position on, several have sounded at once."""
        for tracklet in self._tracklets:
            tracklet.overlapped |= tracklet.end * self._extractor.length >= since
        known = self.established(since)
        for output, person in self.diarization.speakers.items():
            self.diarization.speakers[output] = replace(person, established=output in known)

    @property
    def expectant(self) -> bool:
        """Whether somebody speaks who is not yet known for sure."""
        return any(tracklet.spoken and not tracklet.sure for tracklet in self._chains.open)

    def update(self, read: Reader, start: int, positions: np.ndarray, fit: np.ndarray) -> None:
        """The input from `start` on. Up to each of `positions`, it may be `fit`."""
        extractor = self._extractor
        extractor.count = max(extractor.count, start // extractor.length - 2)
        while (count := min(AT_ONCE, extractor.ready(int(positions[-1])))) > 0:
            ends = (extractor.count + 2 + np.arange(count)) * extractor.length
            seen = extractor.update(read, count)
            self.diarization.extend(seen.first, seen.vocal, self._keep)
            grown = self._chains.extend(seen, fit[np.searchsorted(positions, ends)])
            new = [
                tracklet for tracklet in grown if tracklet.spoken and tracklet not in self._recent
            ]
            self._recent += new
            if self.hindsight or not self.dense:
                self._tracklets += new
                self._grown.update(
                    tracklet for tracklet in grown if tracklet in self._tracklets[-HORIZON:]
                )
        self.diarization.whitening = extractor.patterns.whitening
        horizon = HINDSIGHT_HORIZON if self.hindsight else HORIZON
        if len(self._tracklets) > self._review_at if self.hindsight else self._has_news():
            self._review()
            self._digest(len(self._tracklets) - horizon)
            self._review_at = 1.5 * len(self._tracklets)

    def _has_news(self) -> bool:
        """A stint that has hardly grown since it was surely somebody's stays theirs."""
        if any(not s.sure or s.weight > REVIEW_GROWTH * s.reviewed for s in self._grown):
            return True
        for tracklet in self._grown:
            self.diarization.write(tracklet)
        return False

    def distrust(self, since: int) -> None:
        """The sound from that position on came through a failing microphone."""
        first = since // self._extractor.length
        self._chains.open = []
        kept = [tracklet for tracklet in self._tracklets if tracklet.start < first]
        self._tracklets, self._grown = kept, self._grown & set(kept)
        self._retire()

    def close(self) -> Diarization:
        for tracklet in self._tracklets if self.diarization.is_conversation else ():
            tracklet.overlapped = False
        if self._tracklets:
            self._review()
        self.diarization.close(self._pinned)
        return self.diarization

    def _review(self) -> None:
        tracklets = sorted(self._summaries + self._tracklets, key=lambda tracklet: tracklet.start)
        now = self._extractor.count
        due = min(REGROUP_SECONDS * SECOND, self._regrouped / 3)
        if afresh := self.hindsight or now - self._regrouped > due:
            self._regrouped = now
        first = {summary.owner: tracklets.index(summary) for summary in self._summaries}
        groups = [
            -1 - first[s.owner]
            if s in self._summaries
            else -1 - j
            if afresh or s in self._grown
            else s.group
            for j, s in enumerate(tracklets)
        ]
        if not afresh:
            # An elder stays with the stints that it was with.
            with_summary = {
                summary.group: -1 - first[summary.owner]
                for summary in self._summaries
                if summary.group >= 0
            }
            groups = [with_summary.get(group, group) for group in groups]
        apart = [(first[a], first[b]) for a, b in self._apart if a in first and b in first]
        joined, leads, evidence, moved = self._scorer.join(tracklets, groups, apart)
        masses = np.array([1e-3 if s.overlapped else s.speech for s in tracklets]) * leads
        owners, sure = self._seat(tracklets, joined, masses, evidence, moved)
        changed = set()
        for tracklet, group in zip(tracklets, joined.tolist(), strict=True):
            tracklet.group, tracklet.reviewed = group, tracklet.weight
            if tracklet in self._grown or (tracklet.owner, tracklet.sure) != (
                owners[group],
                sure[group],
            ):
                changed |= {tracklet.owner, owners[group]}
                tracklet.owner, tracklet.sure = owners[group], sure[group]
                self.diarization.write(tracklet)
            if tracklet.sure and tracklet.home == NOBODY and tracklet not in self._grown:
                tracklet.home = tracklet.owner
        self._grown = set()
        self._update_profiles(changed & set(owners))
        self._distinct = {
            (owners[a], owners[b])
            for a, b in np.argwhere(evidence < STRANGERS).tolist()
            if sure[a] and sure[b] and owners[a] < owners[b]
        }

    def _choose(
        self, sizes: np.ndarray, least: np.ndarray, merits: np.ndarray, evidence: np.ndarray
    ) -> list[int]:
        """The groups that get an output. If those are short, the least missed gives way."""
        speakers = np.flatnonzero(sizes > least).tolist() or [int(merits.argmax())]
        while len(speakers) > self._outputs:
            among, worth = evidence[np.ix_(speakers, speakers)], merits[speakers]
            to_larger = np.where(worth >= worth[:, None], among, -np.inf).max(axis=1)
            speakers.pop(int(np.minimum(-to_larger, worth).argmin()))
        return speakers

    def _seat(
        self,
        tracklets: list[Tracklet],
        groups: np.ndarray,
        masses: np.ndarray,
        evidence: np.ndarray,
        moved: np.ndarray,
    ) -> tuple[list[int], list[bool]]:
        """Each group's output, and whether it is surely theirs."""
        count, diarization = len(evidence), self.diarization
        sizes, latest = np.bincount(groups, masses), np.zeros(count)
        np.maximum.at(latest, groups, [tracklet.end for tracklet in tracklets])
        # Columns are outputs, and a last one for none.
        held, homes = np.zeros((2, count, self._outputs + 1))
        holders = np.array([s.owner if s.sure else NOBODY for s in tracklets])
        np.add.at(held, (groups, holders), masses)
        np.add.at(homes, (groups, np.array([tracklet.home for tracklet in tracklets])), masses)
        heirs = {}
        for output in sorted(diarization.speakers):
            own = (holders == output) * masses
            heirs[output] = int(
                np.bincount(groups, own * np.exp(-(own.cumsum() - own) / FOUNDING)).argmax()
            )
        on_trial = (latest > self._extractor.count - PROBATION) & (not self.hindsight)
        incumbent = np.bincount(np.array(list(heirs.values()), int), minlength=count) > 0
        least = np.where(on_trial, NEWCOMER * ~incumbent, PERSON)
        larger = np.where(sizes > sizes[:, None], evidence, -np.inf).max(axis=1)
        elsewhere = np.where(sizes > sizes[:, None], moved, 1).min(axis=1)
        least = (
            least
            * (1 + SAME_SEAT * (1 - elsewhere))
            / (1 + np.clip(-CLEAR * larger, 0, CLEAR_MOST))
        )
        speakers = self._choose(sizes, least, sizes * np.where(incumbent, INCUMBENT, 1), evidence)
        diarization.outnumbered = int((sizes > np.maximum(least, PERSON)).sum()) > self._outputs
        seats = {}
        for group in speakers:
            if own := [output for output, heir in heirs.items() if heir == group]:
                enough = FIRST_STAYS * held[group, own].max()
                seats[group] = min(
                    own, key=lambda n: (n not in self._pinned, held[group, n] < enough)
                )
        for group in sorted(set(speakers) - seats.keys(), key=groups.tolist().index):
            free = set(range(self._outputs)) - set(seats.values())
            seats[group] = self._open(free, homes[group] / sizes[group])
        likeliest = np.array(speakers)[evidence[:, speakers].argmax(axis=1)].tolist()
        owners = [seats.get(group, seats[other]) for group, other in enumerate(likeliest)]
        for output in heirs.keys() - set(seats.values()):
            diarization.merge(output, owners[heirs[output]])
            self._apart = {pair for pair in self._apart if output not in pair}
        return owners, [group in seats or bool(sizes[group] > PERSON) for group in range(count)]

    def _open(self, free: set[int], homes: np.ndarray) -> int:
        """The output that a group had before it was wrongly joined, or one that nobody has had."""
        output = min(
            free, key=lambda n: (homes[n] < 0.5, n in self._opened and not self.hindsight, n)
        )
        mergers = self.diarization.mergers
        if homes[output] >= 0.5 and (undone := [m for m in mergers if m.output == output]):
            mergers.remove(undone[-1])
        self._opened.add(output)
        return output

    def _update_profiles(self, outputs: set[int]) -> None:
        for output in outputs:
            own = [s for s in self._summaries + self._tracklets if s.owner == output and s.sure]
            pattern, heard, wanted = 0 * own[0].pattern, 0 * own[0].heard, float(PORTRAIT_WEIGHT)
            for tracklet in own[::-1]:
                if wanted <= 0:
                    break
                share, wanted = min(1, wanted / tracklet.weight), wanted - tracklet.weight
                pattern += share * tracklet.pattern
                heard += share * tracklet.heard
            embedding = np.array([tracklet.voice for tracklet in own]).sum(axis=0)
            established = sum(s.speech for s in own if not s.overlapped) > ESTABLISHED
            signature = pattern / (heard + SHRINKAGE)[:, None]
            self.diarization.speakers[output] = SpeakerProfile(
                signature, heard, embedding, established
            )

    def _digest(self, count: int) -> None:
        """The oldest stints leave only their sum, so that old places are retired."""
        if count <= 0:
            return
        self._apart |= self._distinct
        for tracklet in (
            tracklet
            for tracklet in self._tracklets[:count]
            if tracklet.sure and not tracklet.overlapped
        ):
            if summary := next((e for e in self._summaries if e.owner == tracklet.owner), None):
                summary.absorb(tracklet)
            else:
                self._summaries.append(replace(tracklet, observations=[]))
        del self._tracklets[:count]
        self._retire()

    def _retire(self) -> None:
        """Those of whom nothing is left."""
        for output in self.diarization.speakers.keys() - {
            s.owner for s in self._summaries + self._tracklets if s.sure
        }:
            del self.diarization.speakers[output]
