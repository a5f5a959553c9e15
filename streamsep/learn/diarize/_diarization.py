"""What is known of who is who: the owner of each glimpse's new sound, and a portrait of each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._directions import Directions
from ._tracklets import Tracklet

OWNER, WEIGHT, SURE, VOCAL = range(4)


@dataclass(frozen=True, eq=False)
class SpeakerProfile:
    signature: np.ndarray  # the mean of the features of the last seconds
    heard: np.ndarray  # the weight behind each of its bins
    embedding: np.ndarray
    established: bool  # by speaking alone for a while


class Merger(NamedTuple):
    """What `output` had before that glimpse proved to be of the person at `into`."""

    output: int
    into: int
    obs_step: int


class Segment(NamedTuple):
    """See `Counter`."""

    sources: int
    since: int
    proven: bool
    edge: int
    directions: Directions | None = None
    outnumbered: bool = False


class Diarization:
    """`count` glimpses are written. `speakers` are by output."""

    def __init__(self, whitening: np.ndarray) -> None:
        self.whitening = whitening
        self.speakers: dict[int, SpeakerProfile] = {}
        self.mergers: list[Merger] = []
        self.segments: list[Segment] = []  # of dense sound and of turns, with hindsight
        self.outnumbered = False  # whether somebody has had to share an output
        self.count = self._first = 0
        self._rows = np.zeros((0, 4), np.float16)

    @property
    def is_conversation(self) -> bool:
        return not any(segment.sources for segment in self.segments)

    def extend(self, first: int, vocal: np.ndarray, keep: int | None) -> None:
        """Of the earlier glimpses it needs to `keep` only so many."""
        self.count = first + len(vocal)
        if self.count > self._first + len(self._rows):
            start = self._first if keep is None else max(self._first, first - keep)
            self._rows, self._first = self._read(start, 2 * self.count - start), start
        self._rows[first - self._first : self.count - self._first, VOCAL] = vocal

    def _read(self, first: int, end: int) -> np.ndarray:
        rows = np.zeros((end - first, 4), np.float16)
        known = self._rows[max(0, first - self._first) : max(0, end - self._first)]
        rows[max(0, self._first - first) :][: len(known)] = known
        return rows

    def write(self, tracklet: Tracklet) -> None:
        for obs_step, weight in tracklet.observations:
            if obs_step >= self._first:
                self._rows[obs_step - self._first, :VOCAL] = tracklet.owner, weight, tracklet.sure

    def merge(self, output: int, into: int) -> None:
        self.mergers.append(Merger(output, into, self.count))
        self._rows[self._rows[:, OWNER] == output, OWNER] = into
        del self.speakers[output]

    def close(self, pinned: set[int]) -> None:
        """Numbers the people by their first words, but for those whose outputs are `pinned`."""
        owners = self._rows[self._rows[:, SURE] > 0, OWNER]
        loose = sorted(self.speakers.keys() - pinned, key=lambda n: (owners == n).argmax())
        numbers = np.arange(max(self.speakers, default=0) + 1)
        numbers[loose] = [n for n in range(len(numbers)) if n not in pinned][: len(loose)]
        self._rows[:, OWNER] = numbers.take(self._rows[:, OWNER].astype(int), mode="clip")
        self.speakers = {int(numbers[n]): person for n, person in self.speakers.items()}
        self.mergers = []

    def read(self, first: int, end: int, outputs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sightings' weights (glimpses, outputs), and of each glimpse: sure, and vocal."""
        rows = self._read(first, end).astype(np.float32)
        weights = (rows[:, OWNER, None] == np.arange(outputs)) * rows[:, WEIGHT, None]
        return weights, rows[:, SURE] > 0, rows[:, VOCAL]
