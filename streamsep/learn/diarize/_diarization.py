"""The result of speaker clustering: whose each step's new sound was, and a profile of each speaker.

Speakers are known by their outputs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..features._tdoa import TdoaMetric
from ..model._roster import Voice
from ._tracklets import Tracklet

OUTPUT, WEIGHT, SURE, VOICING = range(4)  # the columns of a step's row


@dataclass(frozen=True, eq=False)
class SpeakerProfile:
    signature: np.ndarray  # (BINS, channels²): the mean spatial features of the last seconds
    signature_weights: np.ndarray  # (BINS,): the weight behind each
    voice: Voice
    established: bool = False  # by speaking alone for a while
    tracklets: tuple[Tracklet, ...] = ()  # the latest, by which others are scored against them
    loudspeaker: bool = False


class Merger(NamedTuple):
    """What `output` had before that step proved to be of the speaker at `into`."""

    output: int
    into: int
    step: int

    def renumbered(self, numbers: Sequence[int]) -> "Merger":
        return Merger(numbers[self.output], numbers[self.into], self.step)


def _window(rows: np.ndarray, offset: int, first: int, end: int) -> np.ndarray:
    """Of rows that start at step `offset`, a copy of those steps, with zeros for unknown ones."""
    window = np.zeros((end - first, 4), np.float16)
    known = rows[max(0, first - offset) : max(0, end - offset)]
    window[max(0, offset - first) :][: len(known)] = known
    return window


@dataclass(frozen=True, eq=False)
class Diarization:
    whitening: np.ndarray  # of the profiles' signatures
    metric: TdoaMetric  # of their TDOAs
    profiles: Mapping[int, SpeakerProfile]
    mergers: tuple[Merger, ...]
    steps: int  # that have been observed
    first: int  # the step of the first row
    rows: np.ndarray
    outnumbered: bool = False  # whether there are more speakers than outputs
    doubted: frozenset[int] = frozenset()  # speakers who may yet prove to be a reflection
    unsure: frozenset[int] = frozenset()  # those who may or may not be the saved people

    @property
    def established(self) -> list[int]:
        return [output for output, profile in self.profiles.items() if profile.established]

    def read(self, first: int, end: int, outputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For those steps: the observations' weights (steps, outputs), whether each one's speaker
        is sure, and each step's voicing."""
        rows = _window(self.rows, self.first, first, end).astype(np.float32)
        weights = (rows[:, OUTPUT, None] == np.arange(outputs)) * rows[:, WEIGHT, None]
        return weights, rows[:, SURE] > 0, rows[:, VOICING]

    def in_order(self) -> "Diarization":
        """With the speakers in the order of their first words."""
        speakers = self.rows[self.rows[:, SURE] > 0, OUTPUT]
        ordered = sorted(self.profiles, key=lambda n: (speakers == n).argmax())
        return self.with_outputs({output: place for place, output in enumerate(ordered)})

    def with_outputs(self, outputs: Mapping[int, int]) -> "Diarization":
        """Some speakers get other ones."""
        rows, numbers = self.rows.copy(), np.arange(max([0, *self.profiles, *outputs]) + 1)
        numbers[list(outputs)] = list(outputs.values())
        rows[:, OUTPUT] = numbers.take(rows[:, OUTPUT].astype(int), mode="clip")
        profiles = {int(numbers[n]): profile for n, profile in self.profiles.items()}
        return replace(self, profiles=profiles, mergers=(), rows=rows)


class StepLabels:
    """The rows of a `Diarization` while they are written. `steps` have been observed."""

    def __init__(self, known: Diarization | None = None) -> None:
        self.steps, self._first = (known.steps, known.first) if known else (0, 0)
        self._rows = known.rows.copy() if known else np.zeros((0, 4), np.float16)

    def snapshot(self) -> tuple[int, int, np.ndarray]:
        """The `steps`, `first` and `rows` of a `Diarization`."""
        return self.steps, self._first, self._rows.copy()

    def extend(self, first: int, voicing: np.ndarray, keep: int | None) -> None:
        """Adds steps with no speaker yet. Of the earlier ones it needs to `keep` only so many."""
        self.steps = first + len(voicing)
        if self.steps > self._first + len(self._rows):
            start = self._first if keep is None else max(self._first, first - keep)
            self._rows = _window(self._rows, self._first, start, 2 * self.steps - start)
            self._first = start
        self._rows[first - self._first : self.steps - self._first, VOICING] = voicing

    def label(self, tracklet: Tracklet, output: int, sure: bool) -> None:
        for step, weight in tracklet.observations:
            if step >= self._first:
                self._rows[step - self._first, :VOICING] = output, weight, sure

    def renumber(self, numbers: Sequence[int]) -> None:
        self._rows[:, OUTPUT] = np.take(numbers, self._rows[:, OUTPUT].astype(int))

    def merge(self, output: int, into: int) -> None:
        self._rows[self._rows[:, OUTPUT] == output, OUTPUT] = into
