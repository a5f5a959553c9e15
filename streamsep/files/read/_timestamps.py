"""Lays a track's packets out by their timestamps.

ffmpeg's own filters could, but they forget their place whenever the format changes in mid-stream.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ._reader import Warn

# Seconds. A lost packet leaves 10 ms or more, and containers round their timestamps to 1 ms.
LEAST_GAP, ROUNDING, MOST_EARLY = 0.008, 0.001, 0.1
# In a transport stream, a gap may also be a splice of two clocks. One of an hour surely is.
DOUBTFUL_GAP, MOST_GAP = 10, 3600
SILENCE_FRAMES = 1 << 14

Packet = tuple[float, np.ndarray]  # its timestamp in seconds, and (frames, channels)


def _with_trust(packets: Iterable[Packet], rate: int) -> Iterator[tuple[float, np.ndarray, bool]]:
    """Adds whether each timestamp is the packet's own.

    A muxer lets none go back, so those after one that is wildly late all stand still.
    """
    advanced, end = True, (np.inf, np.empty(0))
    for (seconds, samples), (following, _) in itertools.pairwise(itertools.chain(packets, [end])):
        advances = following - seconds > len(samples) / rate / 4
        yield seconds, samples, advanced and advances
        advanced = advances


class Layout:
    """Serves all the tracks of one file, of which there may be `several`."""

    def __init__(self, name: str, several: bool, transport: bool, warn: Warn) -> None:
        self._name, self._several, self._transport, self._warn = name, several, transport, warn
        self._gaps: list[tuple[float, float]] = []  # the doubtful ones: when, and how long

    def blocks(self, packets: Iterable[Packet], rate: int) -> Iterator[np.ndarray]:
        """The packets, with silence for a late start and for each gap.

        A packet that comes early only waits for the one before it, so that jitter costs no samples.
        Among other tracks, what is far too early is dropped, or it would shift all that follows.
        """
        position, skipped, dropping = 0, 0.0, False
        for seconds, samples, trusted in _with_trust(packets, rate):
            gap = seconds - skipped - position / rate
            gap = gap if trusted else min(gap, 0)
            if self._transport and gap > DOUBTFUL_GAP:
                jump = self._clock_jump(position / rate, gap)
                skipped, gap = skipped + jump, gap - jump
            if dropping or (self._several and gap < -MOST_EARLY):
                samples = samples[max(0, round(-gap * rate)) :]
                dropping = not len(samples)
            # In a lone track, a start that is hardly late is only the codec's lead-in.
            if gap > (ROUNDING if self._several and not position else LEAST_GAP):
                for left in range(round(gap * rate), 0, -SILENCE_FRAMES):
                    yield np.zeros((min(left, SILENCE_FRAMES), samples.shape[1]), np.float32)
                position += round(gap * rate)
            position += len(samples)
            yield samples

    def _clock_jump(self, at: float, gap: float) -> float:
        """The part of a gap that is left out. All tracks must leave out the same."""
        known = [size for when, size in self._gaps if abs(when - at) < 1 and abs(size - gap) < 1]
        if not known:
            self._gaps.append((at, gap))
            self._warn(
                f"the timestamps of {self._name} jump by {gap:.1f} s at {at:.1f} s, which is "
                + (
                    "left out, so what follows is early"
                    if gap > MOST_GAP
                    else "filled with silence"
                )
            )
        size = known[0] if known else gap
        return size if size > MOST_GAP else 0
