"""Runs blind separation on the sound that the bank explains badly, and proposes its sources."""

from collections.abc import Callable, Iterator
from functools import partial
from threading import Event

import numpy as np

from ...bss._model import Model
from ...bss._stft import FRAMES_AT_ONCE, analyze
from .._sizes import Sizes
from ..frontend._framing import Batch, Reader
from ..model._covariance import Proposals
from ._counter import DirectionsSince, SourceCounter
from ._coverage import Coverage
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
        self.counter = SourceCounter(sizes, read, sizes.sources * at_once)
        self.estimator: BlindEstimator | None = None
        self._latest: Proposals | None = None
        self._before_move: dict[tuple[int, int], Model | None] = {}  # by its position, and count
        self._music = self._follows = False
        self._end = self._faulty_until = 0  # positions

    def update(
        self, batch: Batch, whole: np.ndarray, music: bool, coverage: Callable[[int], Coverage]
    ) -> Iterator[Proposals]:
        """Takes the next frames. Yields the last proposals, if the need for them ends here."""
        counter, estimator, self._music, self._end = self.counter, self.estimator, music, batch.end
        self._faulty_until = int(batch.positions[~batch.healthy].max(initial=self._faulty_until))
        if estimator:
            usable = batch.healthy
            estimator.add_frames(batch.spectra[usable], batch.positions[usable], music)
            for fault in batch.faults:  # the frames in which it began were too little affected
                estimator.window.forget(fault - self._sizes.size, fault)
        counter.update(batch.positions, whole, music, coverage, self._directions)
        if counter.count != (estimator.count if estimator else 0):
            yield from () if counter.count else self._conclude(counter.until)
            self._start()

    def propose(self, now: int, stranger: int | None = None) -> Iterator[Proposals]:
        """New ones, if they are due. A move ends them, or a `stranger` who spoke from there on."""
        if self.estimator and (moved := stranger or self.estimator.detect_move()):
            yield from self._conclude(0 if stranger and not self.counter.until else moved)
            self.counter.start_over(moved)
            self._before_move = {(moved, self.estimator.count): self.estimator.model}
            self.estimator = None
        yield from self._kept(self.estimator.propose(now) if self.estimator else None)

    def refine(self) -> Iterator[Proposals]:
        """Better ones, offline, before the first are rendered."""
        yield from self._kept(self.estimator.refine() if self.estimator else None)

    def _kept(self, proposals: Proposals | None) -> Iterator[Proposals]:
        if proposals:
            self._latest = proposals._replace(since=self.counter.since, follow=self._follows)
            self._follows = True
            yield self._latest

    def _conclude(self, position: int) -> Iterator[Proposals]:
        assert self.estimator
        self.estimator.window.forget(position, np.inf)
        yield from self.refine()
        if latest := self._latest:
            yield latest._replace(until=max(position, latest.since))
        self._latest = None

    def _start(self) -> None:
        """A new estimator, with the sound that has already gone by."""
        sizes, count, self.estimator = self._sizes, self.counter.count, None
        if not count:
            return
        earlier = self._before_move.get((since := self.counter.since, count))
        self._follows = earlier is not None
        self.estimator = self._new_estimator(count, partial(self._directions, since), earlier)
        start = max(since, self._faulty_until) + sizes.hop
        ends = np.arange(self._end, max(start, self._end - sizes.reach), -sizes.hop)[::-1]
        for first in range(0, len(ends), FRAMES_AT_ONCE):
            positions = ends[first : first + FRAMES_AT_ONCE]
            spectra = analyze(self._read(positions[0] - sizes.size, positions[-1]), sizes.size)
            self.estimator.add_frames(spectra, positions, self._music)
