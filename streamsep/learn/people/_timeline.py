"""Who speaks in each moment, from the evidence in the moments around it, and the list of turns."""

from typing import NamedTuple

import numpy as np


class Standard(NamedTuple):
    """What it takes for a moment to count as somebody's."""

    reach: int  # evidence is added up over this many moments on either side
    enough: float
    share: float  # of everybody's evidence there
    rank: float  # against the best in the moment itself


# To take somebody for audible costs the others little, and to miss a word costs much.
AUDIBLE, SPEAKING = Standard(8, 2, 0.03, 0), Standard(14, 3, 0.1, 0.3)
LEAST_SUPPORT, HOLDING_SUPPORT = 0.3, 3
# In moments.
LEAD, TAIL = 3, 10  # a place is audible this long before and after its onsets
GAP, TURN_LEAD, TURN_TAIL = 20, 2, 4  # a turn goes on through such a gap
CONTEXT = SPEAKING.reach + GAP + TURN_TAIL
SOUNDING = 0.3


class Turn(NamedTuple):
    """Seconds from the start of the stream, and the talker's output, counted from 0."""

    start: float
    end: float
    talker: int


def _summed(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """Over the rows from `before` earlier to `after` later."""
    total = np.zeros((len(values) + before + after + 1, values.shape[1]))
    total[before + 1 : before + 1 + len(values)] = values
    total = total.cumsum(axis=0)
    return total[before + after + 1 :] - total[: len(values)]


class Timeline:
    """Holds the last `length` moments. Columns are places, and a last one for strangers."""

    def __init__(self, length: int, places: int) -> None:
        self._support = np.zeros((length, places + 1), np.float32)
        self._sounding = np.zeros(length, np.float32)
        self._holder = np.full(length, -1)  # whose sound has gone on unbroken, with no onset
        self.count = 0

    def extend(self, first: int, sounding: np.ndarray, support: np.ndarray) -> None:
        length = len(self._holder)
        skipped = np.arange(max(self.count, first - length), first) % length
        self._support[skipped], self._sounding[skipped], self._holder[skipped] = 0, 0, -1
        self.count = first + len(sounding)
        index = np.arange(first, self.count)
        self._sounding[index % length] = sounding
        self.revise(index, support)
        for j, share, row in zip(index % length, sounding, support[:, :-1], strict=True):
            if row.max(initial=0) > HOLDING_SUPPORT:
                self._holder[j] = row.argmax()
            else:
                self._holder[j] = self._holder[j - 1] if share > SOUNDING else -1

    def revise(self, index: np.ndarray, support: np.ndarray) -> None:
        kept = index >= max(0, self.count - len(self._holder))
        rows, support = index[kept] % len(self._holder), support[kept]
        self._support[rows, : support.shape[1] - 1] = support[:, :-1]
        self._support[rows, -1] = support[:, -1]

    def remove(self, place: int) -> None:
        self._support[:, place:-2] = self._support[:, place + 1 : -1]
        self._support[:, -2] = 0
        self._holder = np.where(self._holder == place, -1, self._holder - (self._holder > place))

    def _rows(self, array: np.ndarray, first: int, end: int, unknown: int = 0) -> np.ndarray:
        index = np.arange(first, end)
        rows = array[index % len(array)]
        rows[(index < max(0, self.count - len(array))) | (index >= self.count)] = unknown
        return rows

    def _onsets(self, first: int, end: int, standard: Standard) -> np.ndarray:
        """The moments in which a place is heard, with CONTEXT more on either side."""
        support = self._rows(self._support, first - CONTEXT, end + CONTEXT)
        nearby = _summed(support, standard.reach, standard.reach)
        needed = np.maximum(standard.enough, standard.share * nearby[:, :-1].sum(axis=1)[:, None])
        least = np.maximum(LEAST_SUPPORT, standard.rank * support[:, :-1].max(axis=1)[:, None])
        return (support > least) & (nearby > needed)

    def audible(self, first: int, end: int) -> np.ndarray:
        """(moments, places): who may have sound in them. It errs on the side of yes."""
        near = _summed(self._onsets(first, end, AUDIBLE)[:, :-1], TAIL, LEAD)[CONTEXT:-CONTEXT] > 0
        holder = self._rows(self._holder, first, end, -1)
        return near | (
            (holder[:, None] == np.arange(near.shape[1])) & ~near.any(axis=1, keepdims=True)
        )

    def speaking(self, first: int, end: int, owners: np.ndarray) -> np.ndarray:
        """(moments, talkers), for owners (places, talkers) that say whose each place is."""
        heard = self._onsets(first, end, SPEAKING)[:, : len(owners)] @ owners
        bridged = _summed(_summed(heard, GAP, 0) == 0, 0, GAP) == 0
        return _summed(bridged, TURN_TAIL, TURN_LEAD)[CONTEXT:-CONTEXT] > 0

    def crowded(self, first: int, end: int) -> np.ndarray:
        """For the moments that sound: whether they are anything but one known talker's speech."""
        near = _summed(self._onsets(first, end, SPEAKING), TAIL, LEAD)[CONTEXT:-CONTEXT] > 0
        alone = (near.sum(axis=1) == 1) & ~near[:, -1]
        return ~alone[self._rows(self._sounding, first, end) > SOUNDING]


class TurnList:
    """`turns` may be called from any thread."""

    def __init__(self, seconds_a_moment: float) -> None:
        self._seconds = seconds_a_moment
        self._ended: list[tuple[int, int, int]] = []
        self._starts: dict[int, int] = {}
        self._view: tuple[int, list[tuple[int, int, int]]] = 0, []
        self.final = 0  # the moments before this one will not be revised

    def update(self, speaking: np.ndarray, final: int) -> None:
        """`speaking` is (moments, talkers) from the old `final` to the present."""
        settled, first = max(0, final - self.final), self.final
        self._ended += _follow(self._starts, speaking[:settled], first)
        self.final = first + settled
        starts = dict(self._starts)
        open_turns = _follow(starts, speaking[settled:], self.final)
        open_turns += [(start, first + len(speaking), talker) for talker, start in starts.items()]
        self._view = len(self._ended), open_turns

    def turns(self) -> list[Turn]:
        count, open_turns = self._view
        return [
            Turn(round(start * self._seconds, 3), round(end * self._seconds, 3), talker)
            for start, end, talker in sorted(self._ended[:count] + open_turns)
        ]


def _follow(starts: dict[int, int], speaking: np.ndarray, first: int) -> list[tuple[int, int, int]]:
    """Carries the open turns in `starts` through more moments, and returns those that end."""
    before = [[talker in starts for talker in range(speaking.shape[1])]]
    ended = []
    for moment, talker in np.argwhere(np.diff(speaking, axis=0, prepend=before)).tolist():
        if talker in starts:
            ended.append((starts.pop(talker), first + moment, talker))
        else:
            starts[talker] = first + moment
    return ended
