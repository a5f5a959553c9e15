"""Decides when sources sound at once whom nobody has heard alone, and how many.

That takes two witnesses, since a real room fools each. A trial separation finds a second source in
the echoes of one who walks, and onsets come from two directions when people take quick turns.
"""

from dataclasses import dataclass

import numpy as np

from ..._checks import MAX_SOURCES
from .._sizes import Sizes
from ..diarize._clustering import SpeakerClustering
from ..diarize._diarization import Segment
from ..diarize._directions import Directions
from ..frontend._framing import BandStft, Reader
from ..model._spatial_model import SpatialModel
from ._blind_model import BlindModel
from ._trial import FRAME_SECONDS, HERTZ, STRETCH, Trial, trial

SECONDS = 8  # that are tried
JOINING_SECONDS = 1.5
NOTICE_SECONDS = 5  # about as long as it takes to notice that the sound has changed its kind
# A trial's density. Talkers at once give 0.15 to 0.5, and one alone mostly less than the last.
MUSIC_ABOVE, ASSUMED_ABOVE, LONE_BELOW = 0.125, 0.09, 0.07
# The crowd's rivalry, and its product with the density. One who walks gives up to 0.2 and 0.04.
RIVALS_ABOVE, BOTH_ABOVE = 0.22, 0.045
RIVALS_IN_STREAM = 0.3  # lively turns reach the lower one, and a stream cannot take that back
HASTE = 1.0  # thresholds are this share higher in a window of one second, and less in longer ones
# A further source takes this much: its row's own swings, plus its direction's share times the
# second value. The third stands in for a row where the microphones have run out.
FURTHER_ABOVE, SHARE_WORTH, NO_ROW = 0.37, 1.0, 0.17
# Seconds from one trial to the next, which grow with the sound that has been heard.
WAIT_SHARE, WAITS, SURE_WAIT = 0.3, (0.5, 6), 2
PATIENCE = 10  # the most seconds of lone sound that dense sound outlasts: half, or told, twice it


@dataclass
class Counter:
    """`count` sources have sounded at once `since` a position. If that is none, the people's own
    model serves. It is only assumed, from a count that was given, until it is `proven`."""

    count: int = 0
    since: int = 0
    proven: bool = False
    edge: int = 0  # the sound before this position is of the kind before
    outnumbered: bool = False  # whether more sources have sounded at once than there are outputs

    def update(self, read: Reader, positions: np.ndarray, fit: np.ndarray, music: bool) -> None:
        """The frames that end at `positions` may be `fit`, and `music`."""

    def directions(self) -> Directions | None:
        return None


class StoredCounter(Counter):
    """As an earlier hearing found it."""

    def __init__(self, segments: list[Segment]) -> None:
        self._segments = segments[::-1]
        self._directions: Directions | None = None
        self._reach(0)

    def update(self, read: Reader, positions: np.ndarray, fit: np.ndarray, music: bool) -> None:
        self._reach(int(positions[-1]))

    def _reach(self, position: int) -> None:
        if self._segments and self._segments[-1].edge <= position:
            segment = self._segments.pop()
            self.count, self.since, self.proven, self.edge, self._directions, self.outnumbered = (
                segment
            )

    def directions(self) -> Directions | None:
        return self._directions


class SourceCounter(Counter):
    """`segments` holds each kind of sound so far, with the count as it stood at its end."""

    def __init__(
        self, sizes: Sizes, clustering: SpeakerClustering, loaded: SpatialModel | None
    ) -> None:
        self._sizes, self._clustering = sizes, clustering
        # With a count, the chain need not wait for proof, since its first second is worth little.
        assumed, proven = not (sizes.auto or loaded), isinstance(loaded, BlindModel)
        self.count, self.proven = sizes.sources * (assumed or proven), proven
        clustering.dense = proven
        self._rivals = RIVALS_ABOVE if clustering.hindsight else RIVALS_IN_STREAM
        self._size = 2 * round(FRAME_SECONDS * sizes.rate / 2)
        self._transform = BandStft(sizes.rate, self._size, HERTZ)
        # One source more than there are outputs is looked for, so that the user can be told.
        self._further, self._weight = np.zeros(min(sizes.sources + 1, MAX_SOURCES) - 2), 0.0
        self._due = self._tried = self._sound_end = self._sound_start = 0
        self._age = self._lone = 0.0
        self._lasted = float(PATIENCE * proven)
        self.segments = [Segment(self.count, 0, proven, 0)]

    def update(self, read: Reader, positions: np.ndarray, fit: np.ndarray, music: bool) -> None:
        sizes, end = self._sizes, int(positions[-1])
        if fit.any():
            # Nothing before a fault or a digital silence is tried with what follows.
            if (first := int(positions[fit][0])) > self._sound_end + 2 * sizes.rate:
                self._sound_start = first - sizes.size
            self._sound_end = int(positions[fit][-1])
        news = (self._sound_end - max(self._tried, self._sound_start)) / sizes.rate
        if sizes.sources < 2 or news < WAITS[0]:
            return
        start = max(self._sound_start, self._sound_end - SECONDS * sizes.rate)
        if self.count and end < self._due and fit.any():
            return
        # The people's own model parts those whom it knows, however long they overlap.
        needed = music or len(self._clustering.established(start)) < 2
        if not (needed or self.count):
            self._tried = self._sound_end
            return
        directions = self._clustering.directions(start)
        if not (self.count or sizes.auto or directions.rivalry > RIVALS_ABOVE):
            # One who is awaited may have just joined in.
            lately = max(start, self._sound_end - round(JOINING_SECONDS * sizes.rate))
            if (fresh := self._clustering.directions(lately)).rivalry > RIVALS_ABOVE:
                start, directions, self._due = lately, fresh, 0
        if end < self._due and fit.any():
            return
        if sizes.auto and not (self.count or music or directions.rivalry > RIVALS_ABOVE):
            self._due = end + int(WAITS[0] * sizes.rate)
            return
        rows, hop = np.ascontiguousarray(read(start, self._sound_end).T), self._size // 2
        self._tried, before = self._sound_end, self.count
        if len(rows[0]) > STRETCH * hop // 2 and (
            result := trial(self._transform(rows, 0, hop, len(rows[0])))
        ):
            news = min(news, result.frames * FRAME_SECONDS / 2)
            self._age += news
            if not (needed and self._holds(result, directions, start, music)):
                self._lone += news
                if self._lone > min(self._lasted, PATIENCE) * (0.5 if sizes.auto else 2):
                    self.count, self.proven = 0, False
            elif self.count:
                self._lone, self._lasted = 0, self._lasted + news * self.proven
                self._recount(result, directions)
            self._note(bool(before) != bool(self.count), end)
        # Once it is proven, with the count given, all that is left to find is where it ends.
        least = SURE_WAIT if self.proven and not (sizes.auto or self._lone) else WAITS[0]
        self._due = end + int(np.clip(WAIT_SHARE * self._age, least, WAITS[1]) * sizes.rate)

    def directions(self) -> Directions:
        return self._clustering.directions(self.since)

    def _holds(self, result: Trial, directions: Directions, start: int, music: bool) -> bool:
        """Whether the sound may be dense. It becomes so here."""
        density, told = result.density, not self._sizes.auto
        sure = density / (1 + HASTE / (result.frames * FRAME_SECONDS / 2))
        rivals = directions.rivalry > self._rivals and sure * directions.rivalry > BOTH_ABOVE
        proof = rivals or (music and sure > MUSIC_ABOVE)
        if not self.proven and (proof or (told and density > ASSUMED_ABOVE and not self.count)):
            self.since, self._lasted, self._lone, self._weight = start, 0, 0, 0
            self.count, self.proven = 2, proof
        if music:
            return told or density > LONE_BELOW
        if told:
            return directions.rivalry > RIVALS_ABOVE or density > LONE_BELOW
        return density > LONE_BELOW and directions.rivalry > 0.8 * RIVALS_ABOVE

    def _recount(self, result: Trial, directions: Directions) -> None:
        further, rows = self._further, result.further[: len(self._further)]
        now = np.append(rows, [NO_ROW] * (len(further) - len(rows)))
        now += SHARE_WORTH * directions.shares[2:][: len(now)]
        self._weight = 0.9 * self._weight + result.frames**2
        further += (now - further) * result.frames**2 / self._weight
        # An output that is open stays so on a little less.
        needed = FURTHER_ABOVE * np.where(np.arange(len(now)) + 2 < self.count, 0.95, 1)
        found = 2 + int(np.cumprod(further > needed).sum())
        most, auto = self._sizes.sources, self._sizes.auto
        self.count, self.outnumbered = min(found, most) if auto else most, auto and found > most

    def _note(self, changed: bool, end: int) -> None:
        if changed:
            self.edge = max(self.edge, end - NOTICE_SECONDS * self._sizes.rate)
        else:
            self.segments.pop()
        self.segments.append(
            Segment(
                self.count, self.since, self.proven, self.edge, self.directions(), self.outnumbered
            )
        )
        self._clustering.dense = self.proven
        if self.proven:
            self._clustering.disregard(self.since)
