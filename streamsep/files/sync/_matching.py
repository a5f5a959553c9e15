"""Finds when one recording's sound is heard in another, and how fast their clocks part."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ...bss._stft import hann

RATE = 8000  # of the mono signals that are compared
HOP, BANDS = 80, (4, 8, 13, 20, 30, 45, 70, 110)
MOST_OFFSET, MOST_DRIFT = 605, 220e-6
STRETCH, CANDIDATES = 1500, 3  # hops of the envelopes that are matched at once
# Of the best rough match over the sixth best. Shared speech gives over 40, and chance mostly 2.
CLEAR_MATCH = 10
WINDOW, SEARCH = RATE // 2, RATE // 2
CLEAR_PEAK, MOST_DELAYS = 7.5, 600
LOST_AFTER, WIDE_SEARCH = 4, 12 * RATE  # windows with no match; then they are sought this far
SAME_PATH, SAME_ROOM = 0.00025, 0.025  # seconds by which delays differ
LEAST_SLOPING, SLOPING_OVER_LEVEL = 50, 4  # pairs of delays that prove a drift
REFLECTIONS = 0.07  # the same, if the strongest path may be by a wall
COHERENT = 1.3  # the correlation's power within those seconds, over that of chance


class Clock(NamedTuple):
    """What is heard at time t, this recording holds at (t - start) * (1 + drift).

    At each of the `jumps`, a time and some seconds, it has lost those, or if negative, gained.
    """

    start: float = 0
    drift: float = 0
    jumps: tuple[tuple[float, float], ...] = ()

    def delay(self, time: float) -> float:
        """The seconds by which it holds later what is heard at that time."""
        lost = sum(seconds for at, seconds in self.jumps if at < time)
        return (time - self.start) * (1 + self.drift) - time - lost

    def shifted(self, seconds: float) -> "Clock":
        """For a time line that begins so much earlier."""
        jumps = tuple((at + seconds, lost) for at, lost in self.jumps)
        return Clock(self.start + seconds, self.drift, jumps)


def _windows(blocks: Iterable[np.ndarray], size: int, hop: int) -> Iterator[np.ndarray]:
    """Batches of frames. The signal's end is padded."""
    held = np.zeros(0, np.float32)
    for block in blocks:
        held = np.concatenate([held, block])
        if len(held) >= size:
            frames = np.lib.stride_tricks.sliding_window_view(held, size)[::hop]
            held = held[len(frames) * hop :]
            yield frames
    for start in range(0, len(held), hop):
        yield np.pad(held[start:], (0, size - len(held) + start))[None]


def rises(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """(hops, bands): how fast each band gets louder, which is alike at every microphone."""
    window = hann(256)
    levels = [np.zeros((3, len(BANDS) - 1), np.float32)]
    for frames in _windows(blocks, len(window), HOP):
        powers = np.abs(fft.rfft(frames * window)) ** 2
        levels.append(np.add.reduceat(powers, BANDS, axis=1)[:, :-1])
    powers = np.concatenate(levels)
    decibels = np.log(powers + 1e-4 * powers.mean(axis=0) + 1e-30)
    steps = np.clip(decibels[3:] - decibels[1:-2], 0, 2)
    return steps - ndimage.uniform_filter1d(steps, 50, axis=0)


def rough_lags(first: np.ndarray, other: np.ndarray) -> tuple[list[float], bool]:
    """The likeliest seconds by which `other` hears things later, from their `rises`, and whether
    the first of those stands out. In music with a beat, none does."""
    if min(len(first), len(other)) < 2:
        return [], False
    reach = MOST_OFFSET * RATE // HOP
    size = fft.next_fast_len(2 * reach + STRETCH, True)
    padded, votes = np.pad(other, ((reach, 0), (0, 0))), np.zeros(2 * reach)
    # Drift smears a long match, so stretches are matched apart and their peaks widened.
    for start in range(0, len(first), STRETCH):
        near = fft.rfft(padded[start : start + size], size, axis=0)
        cross = near * fft.rfft(first[start : start + STRETCH], size, axis=0).conj()
        match = fft.irfft(cross.sum(axis=1), size)[: 2 * reach]
        votes += ndimage.maximum_filter1d(np.maximum(match, 0), 5) ** 4
    peaks = np.flatnonzero(
        (votes == ndimage.maximum_filter1d(votes, RATE // HOP - 1)) & (votes > 0)
    )
    # Each peak is a plateau, whose middle counts.
    peaks = np.array(
        [
            run[len(run) // 2]
            for run in np.split(peaks, np.flatnonzero(np.diff(peaks) > 1) + 1)
            if len(run)
        ],
        int,
    )
    peaks = peaks[np.argsort(-votes[peaks])[: 2 * CANDIDATES]]
    clear = len(peaks) > 0 and votes[peaks[0]] > CLEAR_MATCH * votes[peaks[-1]]
    return [(peak - reach) * HOP / RATE for peak in peaks[:CANDIDATES]], bool(clear)


@cache
def _taper(length: int) -> np.ndarray:
    """Tukey's window. SciPy has it, in a module that takes longer to load than a clip to match."""
    edges = np.minimum(np.arange(length), length - np.arange(length)) / (0.1 * length)
    return np.asarray(np.sin(np.pi / 2 * edges.clip(0, 1)) ** 2, np.float32)


def correlation(window: np.ndarray, around: np.ndarray, reach: int, fine: int = 1) -> np.ndarray:
    """GCC-PHAT's size at the first `reach` samples of `around`, in `fine` steps a sample."""
    size, taper = fft.next_fast_len(reach + len(window), True), _taper(len(window))
    cross = fft.rfft(around[: reach + len(window)], size) * fft.rfft(window * taper, size).conj()
    return np.asarray(
        np.abs(fft.irfft(cross / (np.abs(cross) + 1e-30), fine * size))[: fine * reach]
    )


def lead(window: np.ndarray, other: np.ndarray) -> float:
    """The decibels by which it is louder than the start of `other`. It tells talkers apart."""
    ours, theirs = (
        np.square(np.diff(x[: len(window)]), dtype=float).sum() for x in (window, other)
    )
    return float(10 * np.log10((ours + 1e-30) / (theirs + 1e-30)))


class Tape:
    """Stretches of a signal, which must not go back by more than `keep` samples."""

    def __init__(self, blocks: Iterable[np.ndarray], keep: int) -> None:
        self._blocks, self._keep = iter(blocks), keep
        self._held, self._start, self.ended = np.zeros(0, np.float32), 0, False

    def read(self, start: int, count: int) -> np.ndarray:
        while self._start + len(self._held) < start + count and not self.ended:
            block = next(self._blocks, None)
            self.ended = block is None
            dropped = min(len(self._held), max(0, start - self._keep - self._start))
            self._held = np.concatenate([self._held[dropped:], *([] if block is None else [block])])
            self._start += dropped
        stretch, first = np.zeros(count, np.float32), start - self._start
        known = self._held[max(0, first) : max(0, first + count)]
        stretch[max(0, -first) :][: len(known)] = known
        return stretch


def delays(
    first: Iterable[np.ndarray], other: Iterable[np.ndarray], lag: float, patience: float = np.inf
) -> np.ndarray:
    """(count, 3): times in `first`, how much later `other` clearly hears them, and the `lead`.

    It looks far afield only where the two share no sound at the delay that they had. Otherwise a
    sound that is repeated would pass for a jump. It gives up if its first `patience` seconds of
    sound show nothing.
    """
    theirs, expected = Tape(other, 3 * WIDE_SEARCH), round(lag * RATE)
    found: list[tuple[float, float, float]] = []
    missed: list[tuple[int, np.ndarray]] = []

    def seek(start: int, window: np.ndarray, delay: int, reach: int) -> tuple[float | None, bool]:
        """The delay of a clear peak near that one, and whether they share sound at that one."""
        around = theirs.read(start + delay - reach, 2 * reach + len(window))
        if not (window.any() and around.any()):
            return None, False
        fine = 4 if reach <= SEARCH else 1
        powers = correlation(window, around, 2 * reach, fine) ** 2
        near, chance = round(REFLECTIONS * RATE), powers.mean()
        shared = powers[fine * (reach - near) : fine * (reach + near)].mean() > COHERENT * chance
        clear = powers.max() > CLEAR_PEAK**2 * chance
        return delay - reach + int(powers.argmax()) / fine if clear else None, bool(shared)

    def follow(start: int, window: np.ndarray, near: int) -> bool:
        delay, shared = seek(start, window, near, SEARCH)
        if delay is not None:
            louder = lead(window, theirs.read(start + round(delay), WINDOW))
            found.append(((start + WINDOW / 2) / RATE, delay / RATE, louder))
        return shared or delay is not None

    windows = (window for batch in _windows(first, WINDOW, WINDOW) for window in batch)
    for number, window in enumerate(windows):
        if (start := number * WINDOW) + expected < 0:  # the other has yet to start
            continue
        if len(found) < LOST_AFTER and (patience := patience - window.any() * WINDOW / RATE) < 0:
            break
        missed = [] if follow(start, window, expected) else [*missed, (start, window)]
        if len(missed) == LOST_AFTER:
            longer = np.concatenate([window for _, window in missed])
            delay, _ = seek(missed[0][0], longer, expected, WIDE_SEARCH)
            if delay is not None and sum(follow(*each, round(delay)) for each in missed):
                expected = round(delay)
            missed = []
        elif not missed and len(found) >= 3 and np.ptp([f[1] for f in found[-3:]]) < SAME_ROOM:
            expected = round(found[-1][1] * RATE)
    return _without_strays(np.array(found).reshape(-1, 3))


def _without_strays(found: np.ndarray) -> np.ndarray:
    """A chance peak lies far from the delays on either side."""
    near = np.abs(np.diff(found[:, 1])) < SAME_ROOM
    return found[np.append(near, False) | np.append(False, near)] if len(found) else found


def _pairs(found: np.ndarray) -> tuple[np.ndarray, ...]:
    """Some times and delays, and for each two of those, the time between them and the change."""
    # Neighbours tell the slope even where the clock jumps, and runs far apart tell it exactly.
    runs = np.arange(len(found)) // 10 % -(-len(found) // MOST_DELAYS) == 0
    times, later, _ = found[runs].T
    span, rise = times[:, None] - times, later[:, None] - later
    return times, later, span[span > 0], rise[span > 0]


def is_drifting(found: np.ndarray, drift: float) -> bool:
    """Whether many delays follow that slope, and far more than stay level. Among a few, or among
    those of many players, some slope always fits by chance."""
    _, _, span, rise = _pairs(found)
    telling = np.abs(drift) * span > 2 * SAME_PATH
    sloping, level = ((np.abs(rise - s * span) < SAME_PATH)[telling].sum() for s in (drift, 0))
    return bool(sloping > max(LEAST_SLOPING, SLOPING_OVER_LEVEL * level))


def fit_clock(found: np.ndarray) -> tuple[Clock, int]:
    """The clock, and how many of the delays agree with it.

    Each talker has a delay of their own, so the delays lie on several parallel lines.
    """
    if len(found) < 2:
        return Clock(), 0
    times, later, span, rise = _pairs(found)
    # Each two delays of one talker vote for a range of slopes, the narrower the further apart.
    lows, highs = (rise - SAME_PATH) / span, (rise + SAME_PATH) / span
    slopes = np.append(np.unique((rise / span)[np.abs(rise) < MOST_DRIFT * span]), 0)
    votes = np.searchsorted(np.sort(lows), slopes) - np.searchsorted(np.sort(highs), slopes)
    drift = float(slopes[votes.argmax()])
    for _ in range(3):
        if (same := np.abs(rise - drift * span) < SAME_PATH).any():
            drift = float(rise[same] @ span[same] / (span[same] @ span[same]))
    offsets = later - drift * times
    distances = np.abs(offsets[:, None] - offsets)
    company = (distances < SAME_PATH).sum(axis=1)
    in_room = distances[company.argmax()] < REFLECTIONS
    # Half-way between the talkers, each one's own microphone still hears them first.
    lines = offsets[
        in_room & (company >= 0.15 * company.max()) & (company >= min(3, company.max()))
    ]
    offset = (lines.min() + lines.max()) / 2
    return Clock(-offset / (1 + drift), drift), round(in_room.mean() * len(found))
