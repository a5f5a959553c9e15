"""Finds a loudspeaker among the tracklets of a whole recording.

Its direction may be a person's, and its voices are many. But it never moves, so its reverberation
signature stays the same. It plays music, or else it is quieter than the people and never stops.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from ..._core.rows import summed
from .._config import LoudspeakerConfig
from .._sizes import Sizes
from ..frontend._framing import STEP, STEPS_A_SECOND
from ._activity import ActivityBuffer
from ._diarization import Diarization
from ._labels import Member


class LoudspeakerFinder:
    def __init__(self, config: LoudspeakerConfig, members: Sequence[Member]) -> None:
        """The `members` have been clustered."""
        self._config, tracklets = config, [member.tracklet for member in members]
        self._outputs = np.array([member.output for member in members])
        self._music = np.array([member.music for member in members])
        self._spans = np.array([(t.start, t.end) for t in tracklets])
        self._weights = np.array([t.weight for t in tracklets])
        self._levels = np.array([t.decibels for t in tracklets]) / self._weights
        signatures = np.array([t.reverb for t in tracklets])
        own = [t.self_products for t in tracklets]
        products = signatures @ signatures.T
        norms = np.sqrt(np.maximum(products.diagonal() - own, np.divide(own, 2)) + 1e-9)
        self._cosines = np.minimum(products / np.outer(norms, norms), 1)
        np.fill_diagonal(self._cosines, 0)

    def find(self, voicing: np.ndarray) -> np.ndarray:
        """A mask of its tracklets, if there is one. `voicing` is that of every step."""
        config, weights = self._config, self._weights
        if weights[~self._music].sum() > config.speech_observations:
            found = self._group(self._music, ~self._music, 0)
            music = weights[found & self._music].sum() > weights[found & ~self._music].sum()
            if music and self._constancy(found) > config.music_cosine:
                return found
        ranks = np.argsort(self._levels)
        quiet = np.zeros(len(ranks), bool)
        quiet[ranks] = weights[ranks].cumsum() < config.quiet_share * weights.sum()
        found = self._group(quiet, ~self._music, config.cosine_a_db)
        fixed = self._constancy(found) > config.talk_cosine
        if weights[host := self._host(found)].sum() < config.host_observations:
            found |= host & (self._likeness(found) > config.own_cosine)
        return found & (fixed and self._is_background(found, voicing))

    def _host(self, group: np.ndarray) -> np.ndarray:
        """The other tracklets of the speaker who has most of the group."""
        output = np.bincount(self._outputs, self._weights * group).argmax()
        return np.asarray((self._outputs == output) & ~group)

    def _likeness(self, group: np.ndarray) -> np.ndarray:
        """Each tracklet's mean cosine with the others of the group."""
        weights = self._weights * group
        return np.asarray(self._cosines @ weights / (weights.sum() - weights + 1e-9))

    def _level(self, group: np.ndarray) -> float:
        return float(np.average(self._levels[group], weights=self._weights[group]))

    def _group(self, seeds: np.ndarray, speech: np.ndarray, cosine_a_db: float) -> np.ndarray:
        """By k-means, from the most alike of the `seeds`, against each speaker's other `speech`."""
        likeness = self._likeness(seeds)
        group = seeds & (likeness >= np.median(likeness[seeds] if seeds.any() else 0))
        for _ in range(self._config.iterations):
            rivals = ((self._outputs == n) & speech & ~group for n in np.unique(self._outputs))
            groups = [g for g in rivals if self._weights[g].sum() > self._config.rival_observations]
            if not (groups and group.any()):
                return group & False
            gaps = [np.abs(self._levels - self._level(g)) for g in (group, *groups)]
            scores = [self._likeness(g) for g in (group, *groups)] - cosine_a_db * np.array(gaps)
            group = scores.argmax(axis=0) == 0
        return np.asarray(group)

    def _constancy(self, group: np.ndarray) -> float:
        """The mean cosine of its tracklets that lie so far apart that a head would have moved."""
        starts, weights = self._spans[:, 0] / STEPS_A_SECOND, self._weights * group
        pairs = np.outer(weights, weights) * (starts[:, None] > starts + self._config.lag_seconds)
        return float((pairs * self._cosines).sum() / (pairs.sum() + 1e-9))

    def _is_background(self, group: np.ndarray, voicing: np.ndarray) -> bool:
        """Whether it is unlike the speaker who has most of it, and fills the others' pauses."""
        config, weights = self._config, self._weights
        host = own if (own := self._host(group)).any() else ~group
        contrast = np.average(self._likeness(group) - self._likeness(host), weights=weights * group)
        gap = min(self._level(host), self._level(~group)) - self._level(group) if host.any() else 0
        talk, bridge = np.zeros(len(voicing), bool), np.ones(config.pause_steps)
        for start, end in self._spans[~group]:
            talk[start : end + 1] = True
        pauses = ~ndimage.binary_closing(talk, bridge)
        pauses[: self._spans[group].min()] = pauses[self._spans[group].max() :] = False
        filled = ndimage.binary_closing(voicing > 0, bridge)[pauses].sum() / (pauses.sum() + 1)
        return bool(
            contrast > config.contrast_cosine
            and gap > config.quieter_db
            and filled > config.filled_share
        )


class LoudspeakerTracker:
    """Follows it in the second pass. A quiet person who fills every pause passes for one in the
    first, so it is `confirmed` only if it plays music, or also sounds under the others."""

    def __init__(self, sizes: Sizes) -> None:
        self._config, self._outputs = sizes.config.loudspeaker, sizes.sources
        self._near = sizes.config.activity.voiced_reach_steps
        self._wins, self._steps = np.zeros(2), 0  # its own and everybody's, while others speak
        self._observations = np.zeros(2)  # its own, in talk and in music

    @property
    def confirmed(self) -> bool:
        background = self._wins[0] > self._config.background_share * self._wins[1]
        return bool(background or self._observations[1] > self._observations[0])

    def update(self, diarization: Diarization, activity: ActivityBuffer, music: bool) -> None:
        """Takes the points that each output has won since the last call."""
        first, end, near = self._steps, activity.count // STEP, self._near
        self._steps = end
        for output in _loudspeakers(diarization):
            observed = diarization.read(first - near, end + near, self._outputs)[0]
            seen = summed(observed, near, near)[near:-near] > 0
            others = seen.any(axis=1) & ~seen[:, output]
            wins = activity.read(STEP * first, STEP * end)[others.repeat(STEP)]
            self._wins += wins[:, output].sum(), wins.sum()
            self._observations[int(music)] += observed[near:-near, output].sum()

    def playing(self, diarization: Diarization, first: int, end: int) -> np.ndarray:
        """(steps, outputs) of bool: where it is on."""
        playing, reach = np.zeros((end - first, self._outputs), bool), self._config.span_steps
        for output in _loudspeakers(diarization):
            observed = diarization.read(first - reach, end + reach, output + 1)[0][:, -1:]
            between = (summed(observed, reach, 0) > 0) & (summed(observed, 0, reach) > 0)
            playing[:, output] = between[reach:-reach, 0]
        return playing


def _loudspeakers(diarization: Diarization) -> list[int]:
    return [output for output, profile in diarization.profiles.items() if profile.loudspeaker]
