"""Source counting in dense sound, where sources sound at once that were never heard alone.

Two cues must agree, since a real room fools each. A trial separation finds a second source in the
reflections of somebody who walks, and onsets come from two directions when people take quick turns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_SOURCES
from .._sizes import Sizes
from ..diarize._clustering import SpeakerClustering
from ..diarize._directions import Directions
from ..frontend._framing import BandStft, Reader
from ..model._spatial_model import SpatialModel
from ._blind_model import BlindModel
from ._trial import FRAME_SECONDS, HERTZ, Trial, trial


class Segment(NamedTuple):
    """A stretch of dense sound or, with no `sources`, of turn-taking."""

    sources: int = 0
    since: int = 0  # the position from which they have sounded at once
    proven: bool = False  # or they are only assumed, from a count that was given
    edge: int = 0  # the position at which the segment before ends
    directions: Directions | None = None
    outnumbered: bool = False  # whether more have sounded at once than there are outputs


class StoredCounter:
    """Replays the segments of a first pass. `segment` is the present one."""

    def __init__(self, segments: Sequence[Segment] = ()) -> None:
        self._coming, self.segment = list(segments[::-1]), Segment()
        self._reach(0)

    def update(self, positions: np.ndarray, healthy: np.ndarray, music: bool) -> bool:
        """As `SourceCounter.update`, though it never decides anything."""
        self._reach(int(positions[-1]))
        return False

    def _reach(self, position: int) -> None:
        if self._coming and self._coming[-1].edge <= position:
            self.segment = self._coming.pop()

    def directions(self) -> Directions | None:
        return self.segment.directions


class SourceCounter:
    """`segment` is the present one. It only reads the clustering."""

    def __init__(
        self, sizes: Sizes, read: Reader, clustering: SpeakerClustering, loaded: SpatialModel | None
    ) -> None:
        self._sizes, self._config = sizes, sizes.config.counter
        self._read, self._clustering = read, clustering
        # With a count, blind separation need not wait for proof. Its first second is worth little.
        assumed, proven = not (sizes.auto or loaded), isinstance(loaded, BlindModel)
        self.segment = Segment(sizes.sources * (assumed or proven), proven=proven)
        self._ended: list[Segment] = []
        self._size = 2 * round(FRAME_SECONDS * sizes.rate / 2)
        self._stft = BandStft(sizes.rate, self._size, HERTZ)
        # The scores of a third source and of further ones. One more than there are outputs is
        # looked for, so that the user can be told.
        self._further, self._weight = np.zeros(min(sizes.sources + 1, MAX_SOURCES) - 2), 0.0
        self._due = self._tried = self._sound_end = self._sound_start = 0  # positions
        self._age = self._lone = 0.0  # seconds of all the sound that was tried, and of lone sound
        self._lasted = float(self._config.patience_seconds * proven)

    @property
    def segments(self) -> list[Segment]:
        """All so far, each as it stood at its end."""
        return [*self._ended, self.segment]

    def directions(self) -> Directions:
        return self._clustering.directions(self.segment.since)

    def update(self, positions: np.ndarray, healthy: np.ndarray, music: bool) -> bool:
        """Takes the frames that end at `positions`. Returns whether it has made a trial."""
        sizes, config, end = self._sizes, self._config, int(positions[-1])
        if healthy.any():
            # Nothing before a fault or a digital silence is tried with what follows.
            first = int(positions[healthy][0])
            if first > self._sound_end + config.gap_seconds * sizes.rate:
                self._sound_start = first - sizes.size
            self._sound_end = int(positions[healthy][-1])
        new_seconds = (self._sound_end - max(self._tried, self._sound_start)) / sizes.rate
        if sizes.sources < 2 or new_seconds < config.wait_seconds[0]:
            return False
        start = max(self._sound_start, self._sound_end - config.window_seconds * sizes.rate)
        count, may_wait = self.segment.sources, healthy.any()
        if count and end < self._due and may_wait:
            return False
        # The source bank separates the speakers that it knows, however long they overlap.
        needed = music or len(self._clustering.established(start)) < 2
        if not (needed or count):
            self._tried = self._sound_end
            return False
        directions = self._clustering.directions(start)
        if not (count or sizes.auto or directions.alternation > config.alternation):
            # A source that the given count promises may have just joined in.
            lately = max(start, self._sound_end - round(config.joining_seconds * sizes.rate))
            if (latest := self._clustering.directions(lately)).alternation > config.alternation:
                start, directions, self._due = lately, latest, 0
        if end < self._due and may_wait:
            return False
        if sizes.auto and not (count or music or directions.alternation > config.alternation):
            self._due = end + sizes.samples(config.wait_seconds[0])
            return False
        if result := self._try(start):
            seconds = min(new_seconds, result.seconds)
            self._age += seconds
            opened = self._opened(result, directions, start, music) if needed else self.segment
            dense = needed and self._is_dense(result, directions, music)
            self._record(self._continued(opened, result, directions, dense, seconds), end)
        # Once it is proven, with the count given, all that is left to find is where it ends.
        sure = self.segment.proven and not (sizes.auto or self._lone)
        least = config.sure_wait_seconds if sure else config.wait_seconds[0]
        most = config.wait_seconds[1]
        self._due = end + sizes.samples(float(np.clip(config.wait_share * self._age, least, most)))
        return result is not None

    def _try(self, start: int) -> Trial | None:
        config, hop = self._sizes.config.trial, self._size // 2
        rows = np.ascontiguousarray(self._read(start, self._sound_end).T)
        self._tried = self._sound_end
        if len(rows[0]) <= config.stretch_frames * hop // 2:
            return None
        return trial(config, self._stft(rows, 0, hop, len(rows[0])))

    def _opened(self, result: Trial, directions: Directions, start: int, music: bool) -> Segment:
        """The present segment, or a dense one from `start` on, if the trial calls for it."""
        config, segment, alternation = self._config, self.segment, directions.alternation
        density = result.density / (1 + config.haste_seconds / result.seconds)
        speech = alternation > config.proving_alternation
        speech &= density * alternation > config.alternation_density
        proven = speech or (music and density > config.music_density)
        expected = not (self._sizes.auto or segment.sources)
        assumed = expected and result.density > config.assumed_density
        if segment.proven or not (proven or assumed):
            return segment
        self._lasted = self._lone = self._weight = 0
        return segment._replace(sources=2, since=start, proven=proven)

    def _is_dense(self, result: Trial, directions: Directions, music: bool) -> bool:
        """Whether the trial is as dense sound would give it. This asks for less than proof does."""
        config, told = self._config, not self._sizes.auto
        several = result.density > config.lone_density
        if music:
            return told or several
        if told:
            return several or directions.alternation > config.alternation
        least = config.kept_alternation_share * config.alternation
        return several and directions.alternation > least

    def _continued(
        self, segment: Segment, result: Trial, directions: Directions, dense: bool, seconds: float
    ) -> Segment:
        """The segment after so many more seconds of sound, which may have been `dense`."""
        sizes, config = self._sizes, self._config
        if not dense:
            self._lone += seconds
            patience = min(self._lasted, config.patience_seconds)
            patience *= config.patience_factors[not sizes.auto]
            return segment._replace(sources=0, proven=False) if self._lone > patience else segment
        if not segment.sources:
            return segment
        self._lone, self._lasted = 0, self._lasted + seconds * segment.proven
        found = self._count(result, directions, segment.sources)
        count = min(found, sizes.sources) if sizes.auto else sizes.sources
        return segment._replace(sources=count, outnumbered=sizes.auto and found > sizes.sources)

    def _count(self, result: Trial, directions: Directions, before: int) -> int:
        """From a running mean of the trials, in which long ones count the most."""
        config, further = self._config, self._further
        rows = result.further[: len(further)]
        scores = np.append(rows, [config.no_row_score] * (len(further) - len(rows)))
        scores += directions.shares[2:][: len(scores)]
        self._weight = config.kept_trial_share * self._weight + result.frames**2
        further += (scores - further) * result.frames**2 / self._weight
        counted = np.arange(len(scores)) + 2 < before
        needed = config.further_score * np.where(counted, config.kept_score_share, 1)
        return 2 + int(np.cumprod(further > needed).sum())

    def _record(self, segment: Segment, end: int) -> None:
        if bool(segment.sources) != bool(self.segment.sources):
            self._ended.append(self.segment)
            edge = max(segment.edge, end - self._config.notice_seconds * self._sizes.rate)
            segment = segment._replace(edge=edge)
        self.segment = segment._replace(directions=self._clustering.directions(segment.since))
