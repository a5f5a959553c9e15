"""The list of turns, which is made from who speaks in each short frame."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..learn.diarize._diarization import Merger
from ..learn.frontend._framing import STEP

Span = tuple[int, int, int]  # the first short frame, the end, and the output
View = tuple[list[Span], int, list[Span], tuple[Merger, ...]]


class Turn(NamedTuple):
    """Seconds from the start of the stream, and the talker's output, counted from 0."""

    start: float
    end: float
    talker: int


class TurnList:
    """The short frames before `final` are never revised. Any thread may call `turns`."""

    def __init__(
        self, short_frame_seconds: float, first: int = 0, earlier: Sequence[Sequence[float]] = ()
    ) -> None:
        """It may take over a stream at the `first` short frame, with the `earlier` turns."""
        self._seconds, self.final = short_frame_seconds, first
        self._ended: list[Span] = [
            (round(start / self._seconds), round(end / self._seconds), int(talker))
            for start, end, talker in earlier
        ]
        self._starts: dict[int, int] = {}  # of the turns that are open at `final`, by output
        self._kept_mergers: tuple[Merger, ...] = ()
        # What other threads read, in one piece: ended turns, their count, the rest, and mergers.
        self._view: View = self._ended, len(self._ended), [], ()

    def update(self, speaking: np.ndarray, final: int, mergers: Sequence[Merger]) -> None:
        """`speaking` is (short frames, outputs) from the old `final` to the present."""
        settled, first = max(0, final - self.final), self.final
        self._ended += _follow(self._starts, speaking[:settled], first)
        self.final = first + settled
        starts = dict(self._starts)
        open_turns = _follow(starts, speaking[settled:], self.final)
        open_turns += [(start, first + len(speaking), talker) for talker, start in starts.items()]
        mergers = sorted(dict.fromkeys((*self._kept_mergers, *mergers)), key=lambda m: m.step)
        self._view = self._ended, len(self._ended), open_turns, tuple(mergers)

    def renumber(self, numbers: Sequence[int]) -> None:
        """Each output gets its new number, in the past as well."""
        _, count, open_turns, mergers = self._view
        ended, open_turns = (
            [(start, end, numbers[talker]) for start, end, talker in spans]
            for spans in (self._ended, open_turns)
        )
        self._starts = {numbers[talker]: start for talker, start in self._starts.items()}
        self._kept_mergers = tuple(merger.renumbered(numbers) for merger in self._kept_mergers)
        self._ended = ended
        self._view = ended, count, open_turns, tuple(m.renumbered(numbers) for m in mergers)

    def keep_mergers(self) -> None:
        """The next updates are of other microphones, and will not bring these again."""
        self._kept_mergers = self._view[3]

    def rows(self, first: int, end: int, outputs: int) -> np.ndarray:
        """(short frames, outputs) of bool."""
        (ended, count, open_turns, _), rows = self._view, np.zeros((end - first, outputs), bool)
        for start, stop, talker in ended[:count] + open_turns:
            rows[max(0, start - first) : max(0, stop - first), talker] = True
        return rows

    def turns(self) -> list[Turn]:
        ended, count, open_turns, mergers = self._view
        joined: list[list[int]] = []
        latest: dict[int, list[int]] = {}
        for start, end, talker in sorted(ended[:count] + open_turns):
            for merger in mergers:
                if talker == merger.output and start < STEP * merger.step:
                    talker = merger.into
            if talker in latest and start <= latest[talker][1]:
                latest[talker][1] = max(latest[talker][1], end)
            else:
                latest[talker] = [start, end, talker]
                joined.append(latest[talker])
        return [
            Turn(round(start * self._seconds, 3), round(end * self._seconds, 3), talker)
            for start, end, talker in joined
        ]


def _follow(starts: dict[int, int], speaking: np.ndarray, first: int) -> list[Span]:
    """Carries the open turns in `starts` through more short frames, and returns those that end."""
    changes, ended = speaking.copy(), []
    changes[1:] ^= speaking[:-1]
    for talker in starts:
        changes[:1, talker] ^= True
    for row, talker in zip(*(axis.tolist() for axis in changes.nonzero()), strict=True):
        if talker in starts:
            ended.append((starts.pop(talker), first + row, talker))
        else:
            starts[talker] = first + row
    return ended
