"""The list of turns."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..frontend._framing import STEP
from ._diarization import Merger


class Turn(NamedTuple):
    """Seconds from the start of the stream, and the talker's output, counted from 0."""

    start: float
    end: float
    talker: int


class TurnList:
    """`turns` may be called from any thread."""

    def __init__(self, seconds_a_short_frame: float) -> None:
        self._seconds = seconds_a_short_frame
        self._ended: list[tuple[int, int, int]] = []
        self._starts: dict[int, int] = {}
        self._view: tuple[int, list[tuple[int, int, int]], tuple[Merger, ...]] = 0, [], ()
        self._kept_mergers: tuple[Merger, ...] = ()
        self.final = 0  # the moments before this one will not be revised

    def resume(self, turns: Sequence[Sequence[float]]) -> None:
        """Those of an earlier learner of the same stream."""
        self._ended = [
            (round(a / self._seconds), round(b / self._seconds), int(n)) for a, b, n in turns
        ]
        self._view = len(self._ended), [], ()

    def update(self, speaking: np.ndarray, final: int, mergers: Sequence[Merger]) -> None:
        """`speaking` is (moments, talkers) from the old `final` to the present."""
        settled, first = max(0, final - self.final), self.final
        self._ended += _follow(self._starts, speaking[:settled], first)
        self.final = first + settled
        starts = dict(self._starts)
        open_turns = _follow(starts, speaking[settled:], self.final)
        open_turns += [(start, first + len(speaking), talker) for talker, start in starts.items()]
        mergers = sorted(dict.fromkeys((*self._kept_mergers, *mergers)), key=lambda m: m.obs_step)
        self._view = len(self._ended), open_turns, tuple(mergers)

    def keep_mergers(self) -> None:
        """The next updates are of other microphones, and will not bring these again."""
        self._kept_mergers = self._view[2]

    def talkers_at(self, short_frame: int) -> tuple[int, ...]:
        """Of a moment that is final."""
        count, open_turns, _ = self._view
        turns = self._ended[:count] + open_turns
        return tuple(sorted({talker for start, end, talker in turns if start <= short_frame < end}))

    def turns(self) -> list[Turn]:
        count, open_turns, mergers = self._view
        joined: list[list[int]] = []
        latest: dict[int, list[int]] = {}
        for start, end, talker in sorted(self._ended[:count] + open_turns):
            for merger in mergers:
                if talker == merger.output and start < STEP * merger.obs_step:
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


def _follow(starts: dict[int, int], speaking: np.ndarray, first: int) -> list[tuple[int, int, int]]:
    """Carries the open turns in `starts` through more moments, and returns those that end."""
    changes, ended = speaking.copy(), []
    changes[1:] ^= speaking[:-1]
    for talker in starts:
        changes[:1, talker] ^= True
    for short_frame, talker in zip(*(axis.tolist() for axis in changes.nonzero()), strict=True):
        if talker in starts:
            ended.append((starts.pop(talker), first + short_frame, talker))
        else:
            starts[talker] = first + short_frame
    return ended
