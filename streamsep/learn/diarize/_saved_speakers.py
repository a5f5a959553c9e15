"""Follows a stream that began with a saved state, until the people of that are found or absent."""

from dataclasses import replace

from .._sizes import Sizes
from ..features._tdoa import TdoaMetric
from ..model._array_model import ArrayModel
from ..model._roster import Roster
from ._clustering import SpeakerClustering
from ._diarization import Diarization
from ._identity import Identifier, permutation
from ._profiles import saved_profiles


class SavedSpeakers:
    """People are expected at their old places, so that their first words are already separated.
    The clustering knows nothing of that, and so finds them as it would with no state."""

    def __init__(
        self, sizes: Sizes, metric: TdoaMetric, saved: ArrayModel | None, roster: Roster
    ) -> None:
        self._sizes, self._config = sizes, sizes.config.identity
        self._expected = saved_profiles(sizes, metric, saved) if saved else []
        self.identifier = Identifier(self._config, sizes.unfed, roster, dict(self._expected))
        self._steps: dict[int, float] = {}  # of each speaker, when they were last matched
        self._unsure = frozenset[int]()

    def settle(self, clustering: SpeakerClustering, outputs: set[int] | None = None) -> None:
        """Those outputs, or all that are expected, are taken to be where they were. That is for
        when no voice can say otherwise."""
        outputs = {*dict(self._expected)} if outputs is None else outputs
        clustering.restore(pair for pair in self._expected if pair[0] in outputs)
        self._expected = [pair for pair in self._expected if pair[0] not in outputs]

    def update(self, clustering: SpeakerClustering) -> tuple[list[int] | None, set[int]]:
        """See `ArrayDiarizer.identify`."""
        found = clustering.diarization()
        come = found.profiles.keys() & dict(self._expected).keys()
        self._expected = [pair for pair in self._expected if pair[0] not in come]
        misplaced = {output for output in come if self._has_moved(found, output, output)}
        return self._rematch(clustering, found), misplaced

    def _has_moved(self, found: Diarization, speaker: int, member: int) -> bool:
        near = self.identifier.nearness(found.profiles[speaker].tracklets, found.metric)
        return near.get(member, 1) < 0.5

    def _rematch(self, clustering: SpeakerClustering, found: Diarization) -> list[int] | None:
        steps = {n: profile.voice.steps for n, profile in found.profiles.items()}
        grown = any(steps[n] > self._config.check_growth * self._steps.get(n, 0) for n in steps)
        if clustering.has_proposals or not grown:
            return None
        moves, self._unsure = self.identifier.match(found, played=True)
        self._steps = {moves.get(n, n): own for n, own in steps.items()}
        if any(self._has_moved(found, n, moves.get(n, n)) for n in found.established):
            self._expected = []  # the seats are not as they were
        if all(old == new for old, new in moves.items()):
            return None
        self._expected = []
        clustering.renumber(numbers := permutation(moves, self._sizes.sources))
        return numbers

    def with_expected(self, found: Diarization) -> Diarization:
        profiles = dict(self._expected) | dict(found.profiles)
        return replace(found, profiles=profiles, unsure=self._unsure & {*found.profiles})
