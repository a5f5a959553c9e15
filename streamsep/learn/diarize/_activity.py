"""A ring buffer of the evidence that each output's speaker is active."""

import numpy as np


class ActivityBuffer:
    """Holds the last `length` of `count` short frames. Each is a row, with a column an output."""

    def __init__(self, length: int, outputs: int) -> None:
        self._rows = np.zeros((length, outputs), np.float32)
        self.length, self.count = length, 0

    def write(self, first: int, rows: np.ndarray) -> None:
        """Short frames that are skipped hold no evidence."""
        length, end = len(self._rows), first + len(rows)
        self._rows[np.arange(max(self.count, first - length), first) % length] = 0
        self.count = max(self.count, end)
        index = np.arange(max(first, self.count - length), end)
        self._rows[index % length] = rows[index - first]

    def read(self, first: int, end: int) -> np.ndarray:
        """Zeros stand for what is forgotten or yet to come."""
        rows = self._rows.take(np.arange(first, end) % len(self._rows), axis=0)
        rows[: max(0, max(0, self.count - len(self._rows)) - first)] = 0
        rows[max(0, self.count - first) :] = 0
        return rows

    def clear(self, output: int) -> None:
        self._rows[:, output] = 0

    def renumber(self, numbers: list[int]) -> None:
        self._rows[:, numbers] = self._rows.copy()

    def merge(self, output: int, into: int) -> None:
        self._rows[:, into] += self._rows[:, output]
