"""Who speaks in each moment, from the evidence in the moments around it."""

from typing import NamedTuple

import numpy as np

from ..._core import diarize

CONTEXT = 40  # moments on either side that a verdict may rest on


class ActivityRule(NamedTuple):
    """What it takes for a moment to count as somebody's. Lengths are in moments."""

    reach: int  # evidence is averaged over this many on either side
    enough: float
    share: float  # of everybody's evidence, there and in the moment itself
    gap: int  # a run goes on through such a gap
    lead: int  # and is lengthened by these
    tail: int

    def decide(self, support: np.ndarray) -> np.ndarray:
        """Of (moments, people), with CONTEXT more moments on either side than the result."""
        return diarize.decide(self, support)[CONTEXT:-CONTEXT]


class ActivityBuffer:
    """The evidence for each output, in the last `length` of `count` moments."""

    def __init__(self, length: int, outputs: int) -> None:
        self._rows = np.zeros((length, outputs), np.float32)
        self.count = 0

    def write(self, first: int, rows: np.ndarray) -> None:
        length, end = len(self._rows), first + len(rows)
        self._rows[np.arange(max(self.count, first - length), first) % length] = 0
        self.count = max(self.count, end)
        index = np.arange(max(first, self.count - length), end)
        self._rows[index % length] = rows[index - first]

    def read(self, first: int, end: int) -> np.ndarray:
        rows = self._rows.take(np.arange(first, end) % len(self._rows), axis=0)
        rows[: max(0, max(0, self.count - len(self._rows)) - first)] = 0
        rows[max(0, self.count - first) :] = 0
        return rows

    def merge(self, output: int, into: int) -> None:
        self._rows[:, into] += self._rows[:, output]
        self._rows[:, output] = 0
