"""Who speaks in each moment, from the evidence in the moments around it."""

from typing import NamedTuple

import numpy as np

CONTEXT = 40  # moments on either side that a verdict may rest on


class Standard(NamedTuple):
    """What it takes for a moment to count as somebody's. Lengths are in moments."""

    reach: int  # evidence is averaged over this many on either side
    enough: float
    share: float  # of everybody's evidence, there and in the moment itself
    gap: int  # a run goes on through such a gap
    lead: int  # and is lengthened by these
    tail: int

    def judge(self, support: np.ndarray) -> np.ndarray:
        """Of (moments, people), with CONTEXT more moments on either side than the result."""
        nearby = summed(support, self.reach, self.reach) / (2 * self.reach + 1)
        heard = nearby > np.maximum(self.enough, self.share * nearby.sum(axis=1, keepdims=True))
        heard &= support > np.maximum(
            0.7 * self.enough, self.share * support.sum(axis=1, keepdims=True)
        )
        if self.gap:
            heard = summed(summed(heard, self.gap, 0) == 0, 0, self.gap) == 0
        return summed(heard, self.tail, self.lead)[CONTEXT:-CONTEXT] > 0


def summed(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """Over the rows from `before` earlier to `after` later."""
    total = np.zeros((len(values) + before + after + 1, values.shape[1]))
    total[before + 1 : before + 1 + len(values)] = values
    total = total.cumsum(axis=0)
    return total[before + after + 1 :] - total[: len(values)]


class Timeline:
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
        index = np.arange(first, end)
        rows = self._rows[index % len(self._rows)]
        rows[(index < max(0, self.count - len(self._rows))) | (index >= self.count)] = 0
        return rows

    def merge(self, output: int, into: int) -> None:
        self._rows[:, into] += self._rows[:, output]
        self._rows[:, output] = 0
