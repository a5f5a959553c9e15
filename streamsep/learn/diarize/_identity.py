"""Speaker identification: which of today's speakers are the people of a saved state.

A voice is a Gaussian of cepstra, with a mean pitch. The old place counts only for as long as too
little speech has been heard, since people change seats and the array is moved.
"""

from collections.abc import Mapping, Sequence, Set

import numpy as np

from ..._core import kernels
from ..._core.speakers import CEPSTRA
from .._config import IdentityConfig
from ..features._tdoa import TdoaMetric
from ..model._roster import Roster, Voice
from ._diarization import Diarization, SpeakerProfile
from ._tracklets import Tracklet, voice_of


def _compare(config: IdentityConfig, one: Voice | None, other: Voice | None) -> tuple[float, ...]:
    """The log of their Mahalanobis distance over what chance gives, their squared difference in log
    pitch, and how far the two can be relied on."""
    if not (one and other and min(one.steps, other.steps) > 0):
        return config.usual_distance, 0, 0
    means = [voice.embedding[:CEPSTRA] / voice.steps for voice in (one, other)]
    scatter, steps = config.prior_steps * np.eye(CEPSTRA), config.prior_steps
    for voice, mean in zip((one, other), means, strict=True):
        if np.any(voice.moments):
            scatter = scatter + voice.moments - voice.steps * np.outer(mean, mean)
            steps += voice.steps
    apart, chance = means[0] - means[1], 1 / one.steps + 1 / other.steps
    covariance = scatter / steps + config.loading * np.eye(CEPSTRA)
    distance = abs(apart @ np.linalg.lstsq(covariance, apart, rcond=None)[0]) / CEPSTRA
    pitches = [v.embedding[-2] / v.embedding[-1] for v in (one, other) if v.embedding[-1] > 0]
    return (
        max(np.log(distance / (config.day_variance + chance) + 1e-9), config.least_distance),
        (pitches[0] - pitches[1]) ** 2 if len(pitches) == 2 else 0,
        1 / (1 + config.reliable_steps * chance),
    )


class Identifier:
    """`members` are the outputs that are kept for the saved people, whether or not they come."""

    def __init__(
        self,
        config: IdentityConfig,
        outputs: Sequence[int],
        roster: Roster,
        saved: Mapping[int, SpeakerProfile],
    ) -> None:
        """`saved` are those who have an old place."""
        self._config, self._outputs, self._voices = config, list(outputs), roster.voices
        self._places = {n: profile.tracklets[0].tdoa for n, profile in saved.items()}
        self.members = sorted({*roster.voices, *saved} & {*outputs})

    def nearness(self, tracklets: Sequence[Tracklet], metric: TdoaMetric) -> dict[int, float]:
        """To each old place, from 0 to 1."""
        tdoas = np.array([*self._places.values(), *(tracklet.tdoa for tracklet in tracklets)])
        distances = metric.distances(tdoas)[: len(self._places), len(self._places) :]
        near = np.interp(distances, self._config.place_ramp, (1, 0))
        weights = [tracklet.weight for tracklet in tracklets]
        return dict(zip(self._places, np.average(near, 1, weights).tolist(), strict=True))

    def _scores(self, speakers: Sequence[SpeakerProfile], metric: TdoaMetric) -> np.ndarray:
        """(speakers, members): the log odds against a stranger."""
        config, members = self._config, self.members
        pairs = [
            [_compare(config, s.voice, self._voices.get(n)) for n in members] for s in speakers
        ]
        distances, pitches, reliability = np.moveaxis(np.array(pairs, float), 2, 0)
        # Cohort normalization: some voices, and some days, are far from everything.
        known, excess = reliability > 0, distances - config.usual_distance
        sums, counts = (a.sum(axis=0) + a.sum(axis=1)[:, None] - 2 * a for a in (excess, known))
        distances -= sums / (counts + config.cohort_pairs)
        voice = config.distance_nats * (config.even_distance - distances)
        voice -= config.pitch_nats * np.log1p(pitches / config.pitch_variance)
        near = [self.nearness(speaker.tracklets, metric) for speaker in speakers]
        place = np.interp(
            [[own.get(n, 0) for n in members] for own in near], (0, 1), config.place_nats
        )
        return np.asarray(config.member_nats + reliability * voice + (1 - reliability) ** 2 * place)

    def guess(
        self, tracklets: Sequence[Tracklet], metric: TdoaMetric, free: Set[int]
    ) -> int | None:
        """Whose output a newcomer gets, by their first sounds. None for a stranger."""
        if not (candidates := [row for row, n in enumerate(self.members) if n in free]):
            return None
        profile = SpeakerProfile(
            np.zeros(0), np.zeros(0), voice_of(tracklets), False, (*tracklets,)
        )
        scores = self._scores([profile], metric)[0, candidates]
        return self.members[candidates[int(scores.argmax())]] if scores.max() > 0 else None

    def match(self, found: Diarization, played: bool) -> tuple[dict[int, int], frozenset[int]]:
        """The output that each speaker should have, and those of these that are in doubt.

        If they have been `played`, a change must prove itself, and the more so the longer.
        """
        if not (self.members and found.profiles):
            return {}, frozenset()
        config, outputs, present = self._config, self._outputs, sorted(found.profiles)
        speakers = [found.profiles[n] for n in present]
        odds, columns = self._scores(speakers, found.metric), [*map(outputs.index, self.members)]
        scores = np.zeros((len(outputs), len(outputs)))
        # Strangers take the free outputs in their order.
        scores[: len(present)] = -1e-4 * np.outer(range(len(present), 0, -1), range(len(outputs)))
        scores[: len(present), columns] = odds
        for row, (output, speaker) in enumerate(zip(present, speakers, strict=True)):
            kept = np.interp(speaker.voice.steps, config.kept_steps, config.kept_nats)
            scores[row, outputs.index(output)] += played * kept
        chosen = [outputs[column] for column in kernels.assign(scores)[: len(present)]]
        absent, doubted = [n not in chosen for n in self.members], set()
        for output, speaker, own in zip(chosen, speakers, odds, strict=True):
            if output in self.members:
                margin = own[self.members.index(output)] - own[absent].max(initial=0)
            else:
                margin = -own[absent].max(initial=-np.inf)
            if margin < config.sure_nats and speaker.voice.steps > config.kept_steps[0]:
                doubted.add(output)
        return dict(zip(present, chosen, strict=True)), frozenset(doubted)


def permutation(moves: Mapping[int, int], count: int) -> list[int]:
    """The new number of each output. Those that are not in `moves` give way where they must."""
    vacated = sorted(moves.keys() - moves.values())
    displaced = dict(zip(sorted({*moves.values()} - moves.keys()), vacated, strict=True))
    return [moves.get(n, displaced.get(n, n)) for n in range(count)]
