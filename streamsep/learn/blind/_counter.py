"""Counts the sources in sound that the bank explains badly.

Two cues must agree, since a real room fools each. A trial separation finds a second source in the
reflections of somebody who walks, and onsets come from two directions when people take quick turns.
"""

from collections.abc import Callable

import numpy as np

from ..._checks import MAX_SOURCES
from .._sizes import Sizes
from ..diarize._directions import Directions
from ..frontend._framing import BandStft, Reader
from ._coverage import Coverage
from ._trial import FRAME_SECONDS, HERTZ, Trial, trial

DirectionsSince = Callable[[int], Directions]  # of the speech from a position on
CoverageSince = Callable[[int], Coverage]


class SourceCounter:
    """So many sources as `count` have sounded at once `since` one position, `until` another. It is
    zero while the bank needs no proposals."""

    def __init__(
        self, sizes: Sizes, read: Reader, directions: DirectionsSince, assumed: int
    ) -> None:
        """An `assumed` count stands from the start, and has no `until` before trials prove it."""
        self._sizes, self._config, self._read = sizes, sizes.config.counter, read
        self.count, self.since, self.until, self._directions = assumed, 0, 0, directions
        self.outnumbered = False  # whether the last count was of more than there are outputs
        self._size = 2 * round(FRAME_SECONDS * sizes.rate / 2)
        self._stft = BandStft(sizes.rate, self._size, HERTZ)
        # The scores of a third source and of further ones. One more than there are outputs is
        # looked for, so that the user can be told.
        self._further = np.full(min(sizes.sources + 1, MAX_SOURCES) - 2, self._config.further_score)
        self._weight = float(self._config.assumed_frames**2)
        self._due = self._tried = self._sound_end = self._sound_start = 0  # positions
        self._moved, self._age = -1, 0.0  # the last move; the seconds of sound tried since
        # A brief clip gives no second chance, so at a pair of microphones, doubt means two.
        self._expects_two = sizes.auto and sizes.brief and sizes.channels == 2
        self._patience = 0.0  # seconds of lone sound that the count would still outlast

    @property
    def assumed(self) -> bool:
        return bool(self.count and not self.until)

    def update(
        self, positions: np.ndarray, healthy: np.ndarray, music: bool, coverage: CoverageSince
    ) -> None:
        """Takes the frames that end at `positions`."""
        sizes, config, end = self._sizes, self._config, int(positions[-1])
        if healthy.any():
            # Nothing before a fault or a digital silence is tried with what follows.
            first = int(positions[healthy][0])
            if first > self._sound_end + config.gap_seconds * sizes.rate:
                self._sound_start = first - sizes.size
            self._sound_end = int(positions[healthy][-1])
        new_seconds = (self._sound_end - max(self._tried, self._sound_start)) / sizes.rate
        if sizes.sources < 2 or new_seconds < config.wait_seconds[0]:
            return
        start = max(self._sound_start, self._sound_end - config.window_seconds * sizes.rate)
        # Proposals that went stale at a move may have made the sound seem to be of one alone.
        if not ((known := coverage(start)).poor or music or start == self._moved or self.assumed):
            self.count, self._tried = 0, self._sound_end
            return
        if end < self._due and healthy.any():
            return
        directions = self._directions(start)
        suspected = self.count or music or directions.alternation > config.alternation
        if sizes.auto and not (suspected or self._expects_two):
            self._due = end + sizes.samples(config.wait_seconds[0])
            return
        if result := self._try(start):
            self._age += (seconds := min(new_seconds, result.frames * FRAME_SECONDS / 2))
            self._judge(result, directions, music, known, start, seconds)
        wait = np.clip(config.wait_share * self._age, *config.wait_seconds)
        self._due = end + sizes.samples(float(wait))

    def start_over(self, position: int) -> None:
        """The sources have changed there, so only the sound from there on is tried, and soon."""
        self.count, self._age, self._due = 0, 0, 0
        self._sound_start = self._tried = self._moved = position

    def _try(self, start: int) -> Trial | None:
        config, hop = self._sizes.config.trial, self._size // 2
        rows = np.ascontiguousarray(self._read(start, self._sound_end).T)
        self._tried = self._sound_end
        if len(rows[0]) <= config.stretch_frames * hop // 2:
            return None
        return trial(config, self._stft(rows, 0, hop, len(rows[0])))

    def _judge(
        self,
        result: Trial,
        directions: Directions,
        music: bool,
        known: Coverage,
        start: int,
        seconds: float,
    ) -> None:
        """Sets the count, from a trial of the sound from `start` on, of which some is new."""
        sizes, config, assumed = self._sizes, self._config, self.assumed
        if not self.count:
            self._further[:], self._weight, self._patience = 0, config.prior_frames**2, 0
        found = self._found(result, directions)
        # Some may be yet to speak, and a stream cannot know. A source for each would be a phantom.
        complete = max(found, self.count * (not assumed)) >= sizes.sources
        told = not sizes.auto and (complete or music or sizes.config.mode.offline)
        several = self._shows_several(result, directions.alternation, music, known, told)
        if not several or (assumed and not told):
            self._patience -= seconds
            self.count *= self._patience > 0 and not assumed
            return
        self.since = self.since if self.count else start
        share = config.patience_shares[told or self._expects_two]
        self._patience = min(self._patience + share * seconds, share * config.patience_seconds)
        if not assumed or self._patience > share * config.proving_seconds:
            self.until = self._sound_end
        self.outnumbered = sizes.auto and found > sizes.sources
        expected = max(found, sizes.sources - known.absent) if told else found
        if self.count or expected >= len(known.heard):  # or the bank knows more than it would find
            self.count = min(expected, sizes.sources)

    def _shows_several(
        self, result: Trial, alternation: float, music: bool, known: Coverage, told: bool
    ) -> bool:
        """It takes less where the turns agree, and where a given count lacks a second source."""
        config, density = self._config, result.density
        if self.count and (known.crosstalk or music):
            several = density > config.lone_density
            if told or self._expects_two:
                return music or several or alternation > config.alternation
            return several and (music or alternation > config.kept_alternation)
        if self._expects_two and density * alternation > config.doubtful_alternation_density:
            return True
        speech = alternation > config.proving_alternation
        speech &= density * alternation > config.alternation_density
        expected = told and (known.poor or known.crosstalk)
        # A stream cannot take back what it has played, so there directions are not enough.
        dense = density > config.proving_density or (speech and self._sizes.config.mode.offline)
        return (speech or expected or music) and dense

    def _found(self, result: Trial, directions: Directions) -> int:
        """From a running mean of the trials, in which long ones count the most."""
        config, further = self._config, self._further
        rows = result.further[: len(further)]
        scores = np.append(rows, [config.no_row_score] * (len(further) - len(rows)))
        scores += directions.shares[2:][: len(scores)]
        self._weight = config.kept_trial_share * self._weight + result.frames**2
        further += (scores - further) * result.frames**2 / self._weight
        counted = np.arange(len(scores)) + 2 < self.count
        needed = config.further_score if self._sizes.auto else config.told_score
        further = further / np.where(counted, config.kept_score_share, 1)
        return 2 + int(np.cumprod(further > needed).sum())
