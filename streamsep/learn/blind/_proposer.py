"""Runs blind separation on the sound that the bank explains badly, and proposes its sources."""

from collections.abc import Iterator
from functools import partial
from threading import Event

import numpy as np

from ...bss._stft import FRAMES_AT_ONCE, analyze
from .._sizes import Sizes
from ..frontend._framing import Batch, Reader
from ..model._covariance import Proposals
from ._counter import CoverageSince, DirectionsSince, SourceCounter
from ._estimator import BlindEstimator


class Proposer:
    """There is an `estimator` for as long as the `counter` finds sources."""

    def __init__(
        self,
        sizes: Sizes,
        channels: int,
        read: Reader,
        directions: DirectionsSince,
        closing: Event,
        at_once: bool,
    ) -> None:
        """It may start `at_once`, before a trial can tell whether several sound."""
        self._sizes, self._read, self._directions = sizes, read, directions
        self._new_estimator = partial(BlindEstimator, sizes, channels, closing=closing)
        self.counter = SourceCounter(sizes, read, directions, sizes.sources * at_once)
        self.estimator: BlindEstimator | None = None
        self._music = self._follows = False
        self._of_music = False  # whether the present proposals began in music
        self._end = self._faulty_until = 0  # positions
        self._starts: list[int] = []  # those at which the last estimators began

    def update(
        self, batch: Batch, whole: np.ndarray, music: bool, coverage: CoverageSince
    ) -> Iterator[Proposals]:
        """Takes the next frames. Yields the last proposals, if the need for them ends here."""
        counter, estimator, self._music, self._end = self.counter, self.estimator, music, batch.end
        self._faulty_until = int(batch.positions[~batch.healthy].max(initial=self._faulty_until))
        if estimator:
            # Clipping fits no linear model. Only this one suffers, and a loud talker must be found.
            usable = batch.healthy & ~batch.overloaded
            estimator.add_frames(batch.spectra[usable], batch.positions[usable], music)
            for fault in batch.faults:  # the frames in which it began were too little affected
                estimator.window.forget(fault - self._sizes.size, fault)
        counter.update(batch.positions, whole, music, coverage)
        if counter.count != (estimator.count if estimator else 0):
            if counter.count:
                self._of_music = music
                self._start()
            else:
                yield from self._conclude(counter.until, withdrawn=not counter.until)

    def propose(self, now: int) -> Iterator[Proposals]:
        """New ones, if they are due. A move ends them."""
        if self.estimator and (moved := self.estimator.detect_move()):
            yield from self._conclude(moved)
            self.counter.start_over(moved)
        if self.estimator and self.estimator.propose(now):
            yield self._latest()

    def refine(self) -> Iterator[Proposals]:
        """Better ones, offline, before the first are rendered."""
        if self.estimator and self.estimator.refine():
            yield self._latest()

    def _latest(self) -> Proposals:
        assert self.estimator and self.estimator.latest
        follows, self._follows = self._follows, True
        latest = self.estimator.latest
        return latest._replace(since=self.counter.since, follow=follows, music=self._of_music)

    def _conclude(self, position: int, withdrawn: bool = False) -> Iterator[Proposals]:
        assert self.estimator
        self.estimator.window.forget(position, np.inf)
        yield from self.refine()
        if self.estimator.latest:
            last = self._latest()._replace(until=max(position, self.counter.since))
            yield last._replace(covariances=()) if withdrawn else last
        self.estimator = None

    def _start(self) -> None:
        """A new estimator, with the sound that has already gone by."""
        sizes, count, since = self._sizes, self.counter.count, self.counter.since
        self.estimator, self._follows = None, False  # two windows may not fit in the memory
        recent = self._end - sizes.config.blind.thrift_seconds * sizes.rate
        self._starts = [*(at for at in self._starts if at > recent), self._end]
        thrift = max(1, len(self._starts) / sizes.config.blind.full_starts)
        self.estimator = self._new_estimator(count, partial(self._directions, since), thrift)
        start = max(since, self._faulty_until) + sizes.hop
        ends = np.arange(self._end, max(start, self._end - sizes.reach), -sizes.hop)[::-1]
        for first in range(0, len(ends), FRAMES_AT_ONCE):
            positions = ends[first : first + FRAMES_AT_ONCE]
            spectra = analyze(self._read(positions[0] - sizes.size, positions[-1]), sizes.size)
            self.estimator.add_frames(spectra, positions, self._music)
