"""Events: who is found, and who starts and stops, as it happens.

The engine's gate decides who speaks wherever it can, since it is the quicker, and the learner
elsewhere. Each keeps a bounded log of its changes, so that neither ever waits for a reader.
"""

import threading
import time
from collections import deque
from collections.abc import Iterable, Sequence, Set
from typing import Literal, NamedTuple

import numpy as np

from .._core.engine import Engine
from ..learn.diarize._diarization import Merger
from ._settings import Settings

KEPT_CHANGES, KEPT_EVENTS = 1024, 2048  # some ten minutes of lively talk

Kind = Literal["found", "start", "end", "merged"]


class Event(NamedTuple):
    """`time` is in seconds of the stream, and `talker` is an output, counted from 0.

    A talker is `found` before their first `start`. One who is `merged` proved to be the talker at
    `into`, or with None, nobody; their output is then free.
    """

    kind: Kind
    time: float
    talker: int
    into: int | None = None


class Change(NamedTuple):
    time: float
    speaking: Sequence[int]  # from then on
    found: Sequence[int] = ()
    merged: Sequence[tuple[int, int | None]] = ()


class Log(NamedTuple):
    """The latest changes. Its `author` is one learner, which may have taken over."""

    epoch: int = -1
    author: int = 0
    count_so_far: int = 0
    changes: Sequence[Change] = ()


class ChangeLog:
    """The learner's side. Any thread may read `log`."""

    def __init__(self, epoch: int, short_frame_seconds: float, first: int) -> None:
        self.log = Log(epoch, time.monotonic_ns())
        self._seconds, self.next_short_frame = short_frame_seconds, first
        self._speaking: tuple[int, ...] = ()
        self._found: set[int] = set()
        self._known: Set[int] = set()
        self._mergers: Set[Merger] = set()

    def note_speakers(self, known: Set[int], mergers: Sequence[Merger]) -> None:
        """The outputs that have a speaker now, and all that were ever merged."""
        gone: dict[int, int | None] = dict.fromkeys(sorted(self._known - known))
        gone |= {m.output: m.into for m in mergers if m not in self._mergers}
        self._known, self._mergers = known, set(mergers)
        if gone:
            self._found -= gone.keys()
            self._speaking = tuple(n for n in self._speaking if n not in gone)
            self._add(self.next_short_frame, merged=tuple(gone.items()))

    def renumber(self, numbers: Sequence[int]) -> None:
        """Each speaker who moves is merged into their new output, once that is free. Where they go
        round in a ring, one must be given up to free it."""
        waiting = {n: numbers[n] for n in sorted(self._known) if numbers[n] != n}
        self._known = {numbers[n] for n in self._known}
        self._mergers = {merger.renumbered(numbers) for merger in self._mergers}
        self._found -= waiting.keys()
        self._speaking = tuple(n for n in self._speaking if n not in waiting)
        while waiting:
            free = [n for n, into in waiting.items() if into not in waiting]
            into = waiting.pop(talker := (free or list(waiting))[0])
            self._add(self.next_short_frame, merged=((talker, into if free else None),))

    def note_turns(self, first: int, speaking: np.ndarray, gated: Set[int]) -> None:
        """(short frames, outputs) from the `first` on. The engine decides the `gated` ones."""
        if not len(speaking):
            return
        new = max(first, self.next_short_frame)
        self.next_short_frame = max(new, first + len(speaking))
        heard = set(np.flatnonzero(speaking.any(axis=0)).tolist())
        if found := (heard & gated) - self._found:
            self._found |= found
            self._add(new, found=tuple(sorted(found)))
        rows = speaking[new - first :] & ~np.isin(range(speaking.shape[1]), list(gated))
        for row in np.flatnonzero(np.diff(rows, axis=0, prepend=~rows[:1]).any(axis=1)).tolist():
            if (talkers := tuple(np.flatnonzero(rows[row]).tolist())) != self._speaking:
                self._speaking = talkers
                self._add(new + row)

    def _add(
        self, at: int, found: Sequence[int] = (), merged: Sequence[tuple[int, int | None]] = ()
    ) -> None:
        log, change = self.log, Change(at * self._seconds, self._speaking, found, merged)
        changes = (*log.changes[1 - KEPT_CHANGES :], change)
        self.log = log._replace(count_so_far=log.count_so_far + 1, changes=changes)


class EventQueue:
    """The reader's side, which joins the two logs. Any thread but the audio thread may use it."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._lock = settings, threading.Lock()
        self._events: deque[Event] = deque(maxlen=KEPT_EVENTS)
        self._overflowed, self._epoch, self._engine_count = False, 0, 0
        self._author = self._learner_count = 0
        self._speaking: list[Set[int]] = [set(), set()]  # by the engine, and by the learner
        self._found: set[int] = set()
        self._time = self._now = 0.0  # of the last event, and of the stream

    @property
    def speaking(self) -> tuple[int, ...]:
        return tuple(sorted(self._speaking[0] | self._speaking[1]))

    def update(self, engine: Engine, log: Log) -> None:
        """Takes the changes up to what is being played."""
        settings = self._settings
        with self._lock:
            status, seconds = engine.status(), settings.block / settings.rate
            if status.epoch != self._epoch:
                self._end_all()
                self._epoch, self._found, self._time = status.epoch, set(), 0
            live = settings.mode == "live"
            self._now = max(
                0, status.blocks * seconds - (not live) * settings.latency / settings.rate
            )
            changes = [(1, change) for change in self._learned(log)]
            if live:
                bits, lost = engine.changes(self._engine_count, status.changes, status.epoch)
                self._engine_count, self._overflowed = status.changes, self._overflowed or lost
                changes += [(0, Change(block * seconds, _talkers_of(b))) for block, b in bits]
            for source, change in sorted(changes, key=lambda pair: pair[1].time):
                self._apply(source, change)

    def finish(self) -> None:
        """The stream has ended, and all speech with it."""
        with self._lock:
            self._end_all()

    def take(self) -> tuple[list[Event], bool]:
        """The events since the last call, and whether some were lost."""
        with self._lock:
            events, overflowed, self._overflowed = list(self._events), self._overflowed, False
            self._events.clear()
        return events, overflowed

    def _learned(self, log: Log) -> list[Change]:
        if log.epoch != self._epoch:
            return []
        if log.author != self._author:
            self._author, self._learner_count = log.author, 0
            self._apply(1, Change(self._time, ()))
        oldest = log.count_so_far - len(log.changes)
        self._overflowed |= self._learner_count < oldest
        first = max(self._learner_count, oldest)
        due = [change for change in log.changes[first - oldest :] if change.time <= self._now]
        self._learner_count = first + len(due)
        return due

    def _end_all(self) -> None:
        for source in (0, 1):
            self._apply(source, Change(self._now, ()))

    def _apply(self, source: int, change: Change) -> None:
        before, gone = set(self.speaking), {talker for talker, _ in change.merged}
        self._speaking[source] = set(change.speaking)
        self._speaking = [talkers - gone for talkers in self._speaking]
        after = set(self.speaking)
        self._emit("end", change.time, before - after)
        for talker, into in change.merged:
            if talker in self._found:
                self._find(change.time, () if into is None else (into,))
                self._emit("merged", change.time, (talker,), into)
                self._found.remove(talker)
        self._find(change.time, (*change.found, *after))
        self._emit("start", change.time, after - before)

    def _find(self, at: float, talkers: Sequence[int]) -> None:
        self._emit("found", at, set(talkers) - self._found)
        self._found.update(talkers)

    def _emit(
        self,
        kind: Kind,
        at: float,
        talkers: Iterable[int],
        into: int | None = None,
    ) -> None:
        for talker in sorted(talkers):
            self._time = max(self._time, at)  # the learner's news comes later than the engine's
            self._overflowed |= len(self._events) == KEPT_EVENTS
            self._events.append(Event(kind, round(self._time, 3), talker, into))


def _talkers_of(bits: int) -> list[int]:
    return [n for n in range(bits.bit_length()) if bits >> n & 1]
