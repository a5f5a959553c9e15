"""Decides which clusters are speakers, and gives each the same output from one time to the next."""

from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.speakers import Clusters
from .._config import LabelConfig
from ..frontend._framing import STEPS_A_SECOND
from ._tracklets import Tracklet

NOBODY = -1


@dataclass(eq=False)
class Member:
    """A tracklet, and what the clustering has made of it. Only `SpeakerClustering` changes one."""

    tracklet: Tracklet
    output: int = NOBODY
    sure: bool = False  # or the output is only that of the likeliest speaker
    cluster: int = NOBODY
    scored_weight: float = 0  # the tracklet's weight when it was last clustered
    music: bool = False  # whether a first pass met it in what seemed music
    in_music: bool = False  # the same, if that holds for most tracklets
    played: bool = False  # whether a first pass found it to be a loudspeaker's
    alone: float = 0  # its voiced observations, if no other tracklet shares its time


class Labels(NamedTuple):
    outputs: list[int]  # of each cluster
    sure: list[bool]
    merged: list[tuple[int, int]]  # outputs that have no speaker left, and where theirs went
    outnumbered: bool  # whether there are more speakers than outputs
    doubted: frozenset[int]  # outputs that may be somebody's reflection


class LabelAssigner:
    """`reserved` outputs are those of saved people. In a first pass, nothing is played yet."""

    def __init__(
        self, config: LabelConfig, outputs: Sequence[int], reserved: Set[int], first_pass: bool
    ) -> None:
        self._config, self._outputs, self._first_pass = config, outputs, first_pass
        self._reserved, self._used = reserved, set(reserved)

    def mark_used(self, output: int) -> None:
        self._used.add(output)

    def assign(
        self,
        members: Sequence[Member],
        clusters: Clusters,
        in_use: Set[int],
        now: int,
        guess: Callable[[list[Tracklet], Set[int]], int | None] = lambda *_: None,
    ) -> Labels:
        """`members` are in the order of their starts, and hold the labels that they had so far.
        `in_use` are the outputs that have a speaker, and `now` is the present step. `guess`
        may choose among the free outputs, by a newcomer's tracklets."""
        config, of, scores = self._config, clusters.members, clusters.scores
        masses = np.array([m.tracklet.voiced * config.music_share**m.in_music for m in members])
        masses = masses * clusters.dominance
        sizes = np.bincount(of, masses)
        # The speech of each cluster that each output has had. A last column is for none.
        held = np.zeros((len(scores), max(self._outputs) + 2))
        holders = np.array([m.output if m.sure else NOBODY for m in members])
        np.add.at(held, (of, holders), masses)
        founders = {n: self._founder(of, (holders == n) * masses) for n in sorted(in_use)}
        incumbent = np.bincount(np.array(list(founders.values()), int), minlength=len(scores)) > 0
        least, doubted = self._least_sizes(members, clusters, sizes, incumbent, now)
        merits = sizes * np.where(incumbent, config.incumbent_weight, 1)
        merits *= np.bincount(of, [not member.played for member in members]) > 0
        speakers = self._choose(sizes > least, merits, scores)

        given = {}
        for cluster in speakers:
            if own := [output for output, founder in founders.items() if founder == cluster]:
                enough = config.first_output_share * held[cluster, own].max()
                ranks = {n: (n not in self._reserved, held[cluster, n] < enough) for n in own}
                given[cluster] = min(own, key=ranks.__getitem__)
        for cluster in sorted(set(speakers) - given.keys(), key=of.tolist().index):
            # A new speaker gets an output on which nobody has been played, if there is one.
            played = set() if self._first_pass else self._used
            free = set(self._outputs) - set(given.values())
            rows = np.flatnonzero(of == cluster).tolist()
            guessed = guess([members[row].tracklet for row in rows], free)
            spare = free - played or free - self._reserved or free
            given[cluster] = min(spare) if guessed is None else guessed
            self._used.add(given[cluster])

        likeliest = np.array(speakers)[scores[:, speakers].argmax(axis=1)].tolist()
        outputs = [given.get(cluster, given[other]) for cluster, other in enumerate(likeliest)]
        large = sizes > config.speaker_observations
        return Labels(
            outputs,
            [cluster in given or bool(large[cluster]) for cluster in range(len(scores))],
            [(n, outputs[founders[n]]) for n in founders.keys() - set(given.values())],
            int((large & (sizes > least)).sum()) > len(self._outputs),
            frozenset(given[n] for n in speakers if doubted[n] and not self._first_pass),
        )

    def _founder(self, clusters: np.ndarray, masses: np.ndarray) -> int:
        """The cluster that holds the most of an output's earliest speech."""
        earliness = np.exp(-(masses.cumsum() - masses) / self._config.founding_observations)
        return int(np.bincount(clusters, masses * earliness).argmax())

    def _least_sizes(
        self,
        members: Sequence[Member],
        clusters: Clusters,
        sizes: np.ndarray,
        incumbent: np.ndarray,
        now: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The voiced observations that each cluster needs to count as a speaker, and whether it
        may be somebody's reflection."""
        config, latest = self._config, np.zeros(len(sizes))
        np.maximum.at(latest, clusters.members, [member.tracklet.end for member in members])
        alone = np.bincount(clusters.members, [member.alone for member in members])
        was_alone = alone >= config.newcomer_observations
        recent = latest > now - np.take(config.probation_seconds, was_alone) * STEPS_A_SECOND
        on_probation = recent & (not self._first_pass)
        newcomer = config.newcomer_observations * ~incumbent
        least = np.where(on_probation, newcomer, config.speaker_observations)
        larger = sizes > sizes[:, None]
        likeness = np.where(larger, clusters.scores, -np.inf).max(axis=1)
        elsewhere = np.where(larger, clusters.moved, 1).min(axis=1)
        most = np.take(config.most_discounts, was_alone)
        surcharge = 1 + config.same_seat_surcharge * (1 - elsewhere)
        clarity = np.maximum(-config.clear_discount * likeness, 0)
        doubt = config.reflection_discount * ~was_alone

        def factors(taken_back: np.ndarray) -> np.ndarray:
            return np.asarray(surcharge / (1 + np.minimum(clarity - taken_back, most)))

        doubted = ~was_alone & (sizes <= config.speaker_observations * factors(doubt))
        return least * factors(np.maximum(doubt - clarity, 0) * self._first_pass), doubted

    def _choose(self, qualified: np.ndarray, merits: np.ndarray, scores: np.ndarray) -> list[int]:
        """The clusters that get an output. If those are short, the one that is smallest, or most
        like a larger one, gives way."""
        speakers = np.flatnonzero(qualified).tolist() or [int(merits.argmax())]
        while len(speakers) > len(self._outputs):
            among, worth = scores[np.ix_(speakers, speakers)], merits[speakers]
            to_larger = np.where(worth >= worth[:, None], among, -np.inf).max(axis=1)
            speakers.pop(int(np.minimum(-to_larger, worth).argmin()))
        return speakers
