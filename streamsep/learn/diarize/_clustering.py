"""Finds the people among the stints, and gives each an output."""

from collections import deque
from dataclasses import replace

import numpy as np

from ..._core import onsets
from ..._core.diarize import VOICE_SIZE
from ..._core.scene import unpacked
from .._sizes import Sizes
from ..features._extractor import Lookout
from ..features._signature import SHRINKAGE, covariances_of, echoes_of
from ..frontend._framing import GLIMPSE, PER_SECOND, Reader
from ..model._array_model import Talkers
from ._diarization import Portrait, Script
from ._directions import Crowd, crowd_of
from ._scoring import Kinship
from ._tracklets import NOBODY, Stint, Stints

SECOND = PER_SECOND / GLIMPSE  # in glimpses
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


class Census:
    """Writes the `script`. With `hindsight` nobody waits for it, and it holds only once closed."""

    def __init__(
        self, sizes: Sizes, channels: int, known: Talkers | None, hindsight: bool = False
    ) -> None:
        self._outputs, self.hindsight = sizes.sources, hindsight
        self._spacing = sizes.rate / sizes.size
        self._lookout = lookout = Lookout(sizes.rate, channels)
        self._keep = (
            None if hindsight else 2 * (sizes.latency + sizes.backlog) // lookout.length + 200
        )
        self._chains = Stints(lookout.compass)
        self._kinship = Kinship(lookout.compass, DOUBT[hindsight])
        self._stints: list[Stint] = []
        self._recent: deque[Stint] = deque(maxlen=HORIZON // 2)  # whoever they prove to be
        self._elders: list[Stint] = []  # each the digest of a person's older stints
        self._apart: set[tuple[int, int]] = set()  # outputs
        self._pinned = set(known.owners) if known else set()
        self._opened = set(self._pinned)
        self._distinct: set[tuple[int, int]] = set()  # those that the last review would add
        self._grown: set[Stint] = set()
        self.thronged = False  # sources sound at once, so that stints prove nobody
        self._regrouped, self._review_at = 0, 8.0
        if known:
            lookout.patterns.restore(known.whitening)
        self.script = Script(lookout.patterns.whitening)
        if known:
            self._recall(known)

    def _recall(self, known: Talkers) -> None:
        for place, owner in enumerate(known.owners):
            timbre = np.zeros(VOICE_SIZE) if known.timbres is None else known.timbres[place]
            person = Portrait(known.signatures[place], known.heard[place], timbre, True)
            elder = self._elder(owner, person, unpacked(known.voices[place].covariance))
            elder.start = elder.end = -round(60 * SECOND) - 2 * place
            self._elders.append(elder)
        self._apart = {(a, b) for a in self._pinned for b in self._pinned if a < b}
        self._portray(self._pinned)

    def _elder(self, output: int, person: Portrait, covariance: np.ndarray) -> Stint:
        """Of somebody who is known by other means."""
        whitening, short, heard = self.script.whitening, slice(onsets.BINS), person.heard
        direct = np.einsum(
            "imm->im", covariances_of(person.signature[short], whitening[short])
        ).real
        direct = direct[heard[short] >= np.median(heard[short])]
        bearing = self._lookout.compass.bearing_of(covariance, self._spacing, direct)
        echoes = echoes_of(person.signature, heard, whitening).astype(np.float32)
        pattern, when = person.signature * (heard + SHRINKAGE)[:, None], self._lookout.count
        elder = Stint(when, when, bearing, person.timbre.astype(float), echoes, pattern, heard)
        return replace(
            elder, weight=PORTRAIT_WEIGHT, speech=PORTRAIT_WEIGHT, owner=output, sure=True
        )

    def enrol(self, output: int, person: Portrait, covariance: np.ndarray, seconds: float) -> None:
        """One of the sources that have sounded together for so long."""
        elder = replace(self._elder(output, person, covariance), speech=min(seconds, ESTABLISHED))
        self._forget(output)
        if seconds > ENROLLED_SECONDS:
            self._apart |= {
                (min(output, n), max(output, n)) for n in self.script.people if n != output
            }
        self._elders.append(elder)
        self._opened.add(output)

    def merge(self, output: int, into: int) -> None:
        self._forget(output)
        self.script.merge(output, into)

    def _forget(self, output: int) -> None:
        self._elders = [elder for elder in self._elders if elder.owner != output]
        self._stints = [stint for stint in self._stints if stint.owner != output]
        self._apart = {pair for pair in self._apart if output not in pair}

    def established(self, position: int) -> set[int]:
        """The outputs of those who had spoken alone for a while before that position."""
        sizes, last = np.zeros(self._outputs), position // self._lookout.length
        for stint in self._elders + self._stints:
            if stint.sure and not stint.crowded and (stint.end < last or not stint.sightings):
                sizes[stint.owner] += stint.speech
        return set(np.flatnonzero(sizes > ESTABLISHED).tolist())

    def crowd(self, since: int) -> Crowd:
        first = since // self._lookout.length
        return crowd_of([s for s in self._recent if s.end >= first], self._lookout.compass)

    def disregard(self, since: int) -> None:
        """From that position on, several have sounded at once."""
        for stint in self._stints:
            stint.crowded |= stint.end * self._lookout.length >= since
        known = self.established(since)
        for output, person in self.script.people.items():
            self.script.people[output] = replace(person, established=output in known)

    @property
    def expectant(self) -> bool:
        """Whether somebody speaks who is not yet known for sure."""
        return any(stint.spoken and not stint.sure for stint in self._chains.open)

    def hear(self, read: Reader, start: int, positions: np.ndarray, fit: np.ndarray) -> None:
        """The input from `start` on. Up to each of `positions`, it may be `fit`."""
        lookout = self._lookout
        lookout.count = max(lookout.count, start // lookout.length - 2)
        while (count := min(AT_ONCE, lookout.ready(int(positions[-1])))) > 0:
            ends = (lookout.count + 2 + np.arange(count)) * lookout.length
            seen = lookout.hear(read, count)
            self.script.extend(seen.first, seen.vocal, self._keep)
            grown = self._chains.extend(seen, fit[np.searchsorted(positions, ends)])
            new = [stint for stint in grown if stint.spoken and stint not in self._recent]
            self._recent += new
            if self.hindsight or not self.thronged:
                self._stints += new
                self._grown.update(stint for stint in grown if stint in self._stints[-HORIZON:])
        self.script.whitening = lookout.patterns.whitening
        horizon = HINDSIGHT_HORIZON if self.hindsight else HORIZON
        if len(self._stints) > self._review_at if self.hindsight else self._has_news():
            self._review()
            self._digest(len(self._stints) - horizon)
            self._review_at = 1.5 * len(self._stints)

    def _has_news(self) -> bool:
        """A stint that has hardly grown since it was surely somebody's stays theirs."""
        if any(not s.sure or s.weight > REVIEW_GROWTH * s.reviewed for s in self._grown):
            return True
        for stint in self._grown:
            self.script.write(stint)
        return False

    def distrust(self, since: int) -> None:
        """The sound from that position on came through a failing microphone."""
        first = since // self._lookout.length
        self._chains.open = []
        kept = [stint for stint in self._stints if stint.start < first]
        self._stints, self._grown = kept, self._grown & set(kept)
        self._retire()

    def close(self) -> Script:
        for stint in self._stints if self.script.is_conversation else ():
            stint.crowded = False
        if self._stints:
            self._review()
        self.script.close(self._pinned)
        return self.script

    def _review(self) -> None:
        stints = sorted(self._elders + self._stints, key=lambda stint: stint.start)
        now = self._lookout.count
        due = min(REGROUP_SECONDS * SECOND, self._regrouped / 3)
        if afresh := self.hindsight or now - self._regrouped > due:
            self._regrouped = now
        first = {elder.owner: stints.index(elder) for elder in self._elders}
        groups = [
            -1 - first[s.owner]
            if s in self._elders
            else -1 - j
            if afresh or s in self._grown
            else s.group
            for j, s in enumerate(stints)
        ]
        if not afresh:
            # An elder stays with the stints that it was with.
            with_elder = {
                elder.group: -1 - first[elder.owner] for elder in self._elders if elder.group >= 0
            }
            groups = [with_elder.get(group, group) for group in groups]
        apart = [(first[a], first[b]) for a, b in self._apart if a in first and b in first]
        joined, leads, evidence, moved = self._kinship.join(stints, groups, apart)
        masses = np.array([1e-3 if s.crowded else s.speech for s in stints]) * leads
        owners, sure = self._seat(stints, joined, masses, evidence, moved)
        changed = set()
        for stint, group in zip(stints, joined.tolist(), strict=True):
            stint.group, stint.reviewed = group, stint.weight
            if stint in self._grown or (stint.owner, stint.sure) != (owners[group], sure[group]):
                changed |= {stint.owner, owners[group]}
                stint.owner, stint.sure = owners[group], sure[group]
                self.script.write(stint)
            if stint.sure and stint.home == NOBODY and stint not in self._grown:
                stint.home = stint.owner
        self._grown = set()
        self._portray(changed & set(owners))
        self._distinct = {
            (owners[a], owners[b])
            for a, b in np.argwhere(evidence < STRANGERS).tolist()
            if sure[a] and sure[b] and owners[a] < owners[b]
        }

    def _choose(
        self, sizes: np.ndarray, least: np.ndarray, merits: np.ndarray, evidence: np.ndarray
    ) -> list[int]:
        """The groups that get an output. If those are short, the least missed gives way."""
        people = np.flatnonzero(sizes > least).tolist() or [int(merits.argmax())]
        while len(people) > self._outputs:
            among, worth = evidence[np.ix_(people, people)], merits[people]
            to_larger = np.where(worth >= worth[:, None], among, -np.inf).max(axis=1)
            people.pop(int(np.minimum(-to_larger, worth).argmin()))
        return people

    def _seat(
        self,
        stints: list[Stint],
        groups: np.ndarray,
        masses: np.ndarray,
        evidence: np.ndarray,
        moved: np.ndarray,
    ) -> tuple[list[int], list[bool]]:
        """Each group's output, and whether it is surely theirs."""
        count, script = len(evidence), self.script
        sizes, latest = np.bincount(groups, masses), np.zeros(count)
        np.maximum.at(latest, groups, [stint.end for stint in stints])
        # Columns are outputs, and a last one for none.
        held, homes = np.zeros((2, count, self._outputs + 1))
        holders = np.array([s.owner if s.sure else NOBODY for s in stints])
        np.add.at(held, (groups, holders), masses)
        np.add.at(homes, (groups, np.array([stint.home for stint in stints])), masses)
        heirs = {}
        for output in sorted(script.people):
            own = (holders == output) * masses
            heirs[output] = int(
                np.bincount(groups, own * np.exp(-(own.cumsum() - own) / FOUNDING)).argmax()
            )
        on_trial = (latest > self._lookout.count - PROBATION) & (not self.hindsight)
        incumbent = np.bincount(np.array(list(heirs.values()), int), minlength=count) > 0
        least = np.where(on_trial, NEWCOMER * ~incumbent, PERSON)
        larger = np.where(sizes > sizes[:, None], evidence, -np.inf).max(axis=1)
        elsewhere = np.where(sizes > sizes[:, None], moved, 1).min(axis=1)
        least = (
            least
            * (1 + SAME_SEAT * (1 - elsewhere))
            / (1 + np.clip(-CLEAR * larger, 0, CLEAR_MOST))
        )
        people = self._choose(sizes, least, sizes * np.where(incumbent, INCUMBENT, 1), evidence)
        script.outnumbered = int((sizes > np.maximum(least, PERSON)).sum()) > self._outputs
        seats = {}
        for group in people:
            if own := [output for output, heir in heirs.items() if heir == group]:
                enough = FIRST_STAYS * held[group, own].max()
                seats[group] = min(
                    own, key=lambda n: (n not in self._pinned, held[group, n] < enough)
                )
        for group in sorted(set(people) - seats.keys(), key=groups.tolist().index):
            free = set(range(self._outputs)) - set(seats.values())
            seats[group] = self._open(free, homes[group] / sizes[group])
        likeliest = np.array(people)[evidence[:, people].argmax(axis=1)].tolist()
        owners = [seats.get(group, seats[other]) for group, other in enumerate(likeliest)]
        for output in heirs.keys() - set(seats.values()):
            script.merge(output, owners[heirs[output]])
            self._apart = {pair for pair in self._apart if output not in pair}
        return owners, [group in seats or bool(sizes[group] > PERSON) for group in range(count)]

    def _open(self, free: set[int], homes: np.ndarray) -> int:
        """The output that a group had before it was wrongly joined, or one that nobody has had."""
        output = min(
            free, key=lambda n: (homes[n] < 0.5, n in self._opened and not self.hindsight, n)
        )
        mergers = self.script.mergers
        if homes[output] >= 0.5 and (undone := [m for m in mergers if m.output == output]):
            mergers.remove(undone[-1])
        self._opened.add(output)
        return output

    def _portray(self, outputs: set[int]) -> None:
        for output in outputs:
            own = [s for s in self._elders + self._stints if s.owner == output and s.sure]
            pattern, heard, wanted = 0 * own[0].pattern, 0 * own[0].heard, float(PORTRAIT_WEIGHT)
            for stint in own[::-1]:
                if wanted <= 0:
                    break
                share, wanted = min(1, wanted / stint.weight), wanted - stint.weight
                pattern += share * stint.pattern
                heard += share * stint.heard
            timbre = np.array([stint.voice for stint in own]).sum(axis=0)
            established = sum(s.speech for s in own if not s.crowded) > ESTABLISHED
            signature = pattern / (heard + SHRINKAGE)[:, None]
            self.script.people[output] = Portrait(signature, heard, timbre, established)

    def _digest(self, count: int) -> None:
        """The oldest stints leave only their sum, so that old places are retired."""
        if count <= 0:
            return
        self._apart |= self._distinct
        for stint in (stint for stint in self._stints[:count] if stint.sure and not stint.crowded):
            if elder := next((e for e in self._elders if e.owner == stint.owner), None):
                elder.absorb(stint)
            else:
                self._elders.append(replace(stint, sightings=[]))
        del self._stints[:count]
        self._retire()

    def _retire(self) -> None:
        """Those of whom nothing is left."""
        for output in self.script.people.keys() - {
            s.owner for s in self._elders + self._stints if s.sure
        }:
            del self.script.people[output]
