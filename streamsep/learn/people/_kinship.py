"""Weighs whether groups of stints are one person, and joins those that are.

Three witnesses each give the logarithm of a likelihood ratio. The path: a head drifts, seldom
jumps, and is never in two places. The voice. And the room's echoes.
"""

from collections.abc import Sequence

import numpy as np

from ._bearings import Compass
from ._clock import GLIMPSE_SECONDS
from ._stints import Stint
from ._timbre import CEPSTRA

ONE_FEWER = 1.8  # what it is worth to need one person less

# The path. Variances are in squared steps of a bearing.
STEADY, LEANING, BLUR = 1.0, 2.5, 1.5  # at once; added after a long rest; added for one sighting
LEANING_SECONDS = 6
SEATS = 5  # how much likelier the same spot is for the same person than for anybody
TAILS = 5  # degrees of freedom: a lean is now and then a large one
JUMP, TWO_PLACES = 0.005, 0.0005  # the chances of any bearing: after a pause, and without one
LEADING, FLEETING = 0.9, 2
SAME_SEAT = 2.5  # the most that a path can prove, since two may sit in one direction
OTHER_SEAT = 0.6, 1.6  # the distance of two groups, against the spread within them
# One who walks leaves a stint where the next begins: the seconds between the two, and the distance
# of their ends against that of their middles.
UNBROKEN, WALKED = (-0.5, 0.8), (0.3, 0.6)
# A pair with longer delays is wireless, and its delay may jump while nobody moves.
RADIO_SECONDS, RADIO_DOUBT = 0.003, 0.25
ONE_LABEL = 0.7  # saved wherever the two would take turns

# The voice. Variances: between people; within one, from place and mood; and of one glimpse.
TIMBRE, PITCH = (0.11, 0.035, 2.7), (0.04, 0.006, 0.1)

# The echoes. Their likeness is a cosine.
ECHO_SLOPE, ECHO_KEPT, ECHO_CHANGE, ECHO_MOST = 8, 0.6, 0.4, 8
ECHO_WORTH, ECHO_EVEN, ECHO_SIGHTINGS = 4, 0.65, 5
# Laughing or shouting changes a voice, so it parts two groups only as far as their places differ.
SAME_PLACE, OTHER_PLACE = 0.85, 0.65


def _alike(
    sums: np.ndarray, counts: np.ndarray, variances: tuple[float, float, float]
) -> np.ndarray:
    """For each two means: one true value, against two that were drawn apart. Nobody knows the
    mean of all voices in this room, so only the difference counts."""
    between, within, single = variances
    means, doubt = sums / (counts[:, None] + 1e-9), within + single / (counts + 1e-9)
    gram = means @ means.T
    apart, same = gram.diagonal() + gram.diagonal()[:, None] - 2 * gram, doubt + doubt[:, None]
    other = same + 2 * between
    return np.asarray(sums.shape[1] * np.log(other / same) - apart * (1 / same - 1 / other)) / 2


def _sizes(squares: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.maximum(squares - chances, chances / 2) + 1e-9))


class Kinship:
    """Of stints in the order of their starts."""

    def __init__(self, stints: Sequence[Stint], compass: Compass, doubt: float) -> None:
        """`doubt` is what it takes to believe that somebody has changed seat."""
        delays = np.abs([s.bearing[0] for s in stints])
        radio = (
            compass.count == 1
            and np.average(delays > RADIO_SECONDS, weights=[s.weight for s in stints]) > 0.25
        )
        self._doubt = doubt * (RADIO_DOUBT if radio else 1)
        self._distances = compass.between(np.array([s.bearing for s in stints]))
        self._voices = np.array([s.voice for s in stints])
        self._echoes = np.array([s.echoes for s in stints])
        numbers = np.array([(s.start, s.end, s.weight, s.chance) for s in stints]).T
        self._starts, self._ends, self._weights, self._chances = numbers
        starts, ends = self._starts, self._ends + 1
        common = (np.minimum(ends, ends[:, None]) - np.maximum(starts, starts[:, None])).clip(0)
        rests = (starts - ends[:, None]) * GLIMPSE_SECONDS
        self._handovers = np.nonzero(np.triu((rests > UNBROKEN[0]) & (rests < UNBROKEN[1]), 1))
        tips = np.array([(s.bearing, s.bearing) if s.ends is None else s.ends for s in stints])
        gaps = compass.apart(tips[self._handovers[0], 1], tips[self._handovers[1], 0])
        means = self._distances[self._handovers]
        self._walked = np.interp(gaps / (means + 1e-9), WALKED, (1, 0))
        self._distances[self._handovers] -= self._walked * (means - gaps)
        # Each one's share of what was sighted in its time. An echo never has much.
        self.leads = self._weights / (common @ (self._weights / (ends - starts)))
        sizes = _sizes((self._echoes**2).sum(axis=1), self._chances)
        self._likeness = self._echoes @ self._echoes.T / np.outer(sizes, sizes)

    def _steps(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        """For one person to be at one stint, and next at another: by bearing, and by echoes."""
        rest = (self._starts[later] - self._ends[earlier]) * GLIMPSE_SECONDS
        moved = -np.expm1(-np.maximum(rest + 1, 0) / LEANING_SECONDS)
        blur = 1 / self._weights[earlier] + 1 / self._weights[later]
        variance = STEADY + LEANING * moved + BLUR * blur
        distance = self._distances[earlier, later]
        drift = (1 + distance / variance / TAILS) ** (-TAILS / 2 - 1) / np.sqrt(variance)
        bearing = np.log(SEATS * drift + np.where(rest < 0, TWO_PLACES, JUMP)) + ONE_LABEL
        kept = np.exp(
            ECHO_SLOPE * (self._likeness[earlier, later].clip(0, 1) - ECHO_KEPT) / (1 + 2 * blur)
        )
        changed = 0.1 + ECHO_CHANGE * moved
        return np.stack([bearing, np.log(changed + (1 - changed) * kept)])

    def _paths(self, groups: np.ndarray, members: np.ndarray) -> np.ndarray:
        """What the steps gain if each stint follows another group's, where that is the later."""
        index = np.arange(len(groups))
        latest = np.maximum.accumulate(np.where(members, index, -1), axis=1)
        before = np.pad(latest[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
        own = before[groups, index]
        kept = np.where(own < 0, 0, self._steps(own, index)) - [[ONE_LABEL], [0]] * (own >= 0)
        others, stints = np.nonzero(before > own)
        earlier = before[others, stints]
        say = np.minimum(1, self.leads / LEADING) ** 2 * self._weights / (self._weights + FLEETING)
        gains = np.zeros((2, *members.shape))
        gains[:, others, stints] = (self._steps(earlier, stints) - kept[:, stints]) * np.minimum(
            say[earlier], say[stints]
        )
        gains = gains @ members.T
        bearing, echoes = gains + gains.swapaxes(1, 2)
        return np.asarray(np.minimum(bearing, SAME_SEAT) + echoes.clip(-ECHO_MOST, SAME_SEAT))

    def moved(self, members: np.ndarray) -> np.ndarray:
        """From 0 to 1: how surely two groups sit in different places. A walker sits in none."""
        shares = members * self._weights
        shares /= shares.sum(axis=1, keepdims=True)
        between = shares @ self._distances @ shares.T
        within = between.diagonal() + between.diagonal()[:, None]
        earlier, later = (members[:, side].astype(float) for side in self._handovers)
        walks, handovers = (earlier * self._walked) @ later.T, earlier @ later.T
        stayed = 1 - (walks + walks.T) / np.maximum(handovers + handovers.T, 1)
        seats = np.interp(between / (within + STEADY + LEANING), OTHER_SEAT, (0, 1))
        return np.asarray(seats * stayed)

    def evidence(self, groups: np.ndarray) -> np.ndarray:
        """(groups, groups), for each stint's group, numbered with no gaps."""
        members = groups == np.arange(groups.max() + 1)[:, None]
        voices, echoes = members @ self._voices, members.astype(np.float32) @ self._echoes
        gram, chance = echoes @ echoes.T, members @ self._chances
        sizes = _sizes(gram.diagonal(), chance)
        likeness = np.minimum(gram / np.outer(sizes, sizes), 1)
        weights = members @ self._weights
        sure = 1 / (1 + ECHO_SIGHTINGS / np.minimum(weights, weights[:, None]))
        voice = _alike(voices[:, :CEPSTRA], voices[:, CEPSTRA], TIMBRE)
        voice += np.maximum(_alike(voices[:, -2:-1], voices[:, -1], PITCH), -6)
        voice *= np.where(voice > 0, 1, np.interp(likeness, (OTHER_PLACE, SAME_PLACE), (1, 0)))
        total = (
            ONE_FEWER
            + self._paths(groups, members)
            + voice
            - self._doubt * sure * self.moved(members)
        )
        total += ECHO_WORTH * sure * np.maximum(likeness - ECHO_EVEN, 0)
        np.fill_diagonal(total, -np.inf)
        return np.asarray(total)

    def join(
        self, groups: np.ndarray, apart: Sequence[tuple[int, int]] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Joins groups while that pays, but never the stints `apart`. Returns them, and their
        `evidence`."""
        while True:
            groups = np.unique(groups, return_inverse=True)[1]
            evidence = self.evidence(groups)
            for one, other in apart:
                evidence[groups[one], groups[other]] = evidence[groups[other], groups[one]] = -1e6
            best, index = evidence.argmax(axis=1), np.arange(len(evidence))
            worth = evidence[index, best]
            # Only the clearer half of a round, since each joining changes the rest.
            joining = (best[best] == index) & (worth > max(0, worth.max() / 2))
            if not joining.any():
                return groups, evidence
            groups = np.where(joining, np.minimum(index, best), index)[groups]
