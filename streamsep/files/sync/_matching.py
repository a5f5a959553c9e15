"""Finds when one recording's sound is heard in another, and how fast their clocks part."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy  # loads `signal` on first use, which takes a second or two
from scipy import fft, ndimage

from ...bss._stft import hann

RATE = 8000  # of the mono signals that are compared
HOP, BANDS = 80, (4, 8, 13, 20, 30, 45, 70, 110)
MOST_OFFSET, MOST_DRIFT = 605, 220e-6
STRETCH, CANDIDATES = 1500, 3  # hops of the envelopes that are matched at once
WINDOW, SEARCH = RATE // 2, RATE // 2
CLEAR_PEAK, MOST_DELAYS = 7.5, 600
LOST_AFTER, WIDE_SEARCH = 4, 12 * RATE  # windows with no match; then they are sought this far
SAME_PATH, SAME_ROOM = 0.00025, 0.025  # seconds by which delays differ


class Clock(NamedTuple):
    """What the first recording hears at time t, this one does at (t - start) * (1 + drift).

    At each of the `jumps`, a time and some seconds, it has lost those, or if negative, gained.
    """

    start: float = 0
    drift: float = 0
    jumps: tuple[tuple[float, float], ...] = ()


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


def rough_lags(first: np.ndarray, other: np.ndarray) -> list[float]:
    """The likeliest seconds by which `other` hears things later, from their `rises`."""
    if min(len(first), len(other)) < 2:
        return []
    reach = MOST_OFFSET * RATE // HOP
    size = fft.next_fast_len(2 * reach + STRETCH, True)
    padded, votes = np.pad(other, ((reach, 0), (0, 0))), np.zeros(2 * reach)
    # Drift smears a long match, so stretches are matched apart and their peaks widened.
    for start in range(0, len(first), STRETCH):
        near = fft.rfft(padded[start : start + size], size, axis=0)
        cross = near * fft.rfft(first[start : start + STRETCH], size, axis=0).conj()
        match = fft.irfft(cross.sum(axis=1), size)[: 2 * reach]
        votes += ndimage.maximum_filter1d(np.maximum(match, 0), 5) ** 4
    peaks = scipy.signal.find_peaks(votes, distance=RATE // HOP // 2)[0]
    return [(peak - reach) * HOP / RATE for peak in peaks[np.argsort(-votes[peaks])[:CANDIDATES]]]


@cache
def _taper(length: int) -> np.ndarray:
    return np.asarray(scipy.signal.get_window(("tukey", 0.2), length), np.float32)


def _peak(window: np.ndarray, around: np.ndarray, reach: int) -> float | None:
    """Where among the first `reach` samples of `around` the window clearly starts."""
    size, fine = fft.next_fast_len(reach + len(window), True), 4 if reach <= 2 * SEARCH else 1
    taper = _taper(len(window))
    cross = fft.rfft(around[: reach + len(window)], size) * fft.rfft(window * taper, size).conj()
    match = np.abs(fft.irfft(cross / (np.abs(cross) + 1e-30), fine * size))[: fine * reach]
    return match.argmax() / fine if match.max() > CLEAR_PEAK * np.sqrt(np.mean(match**2)) else None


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


def delays(first: Iterable[np.ndarray], other: Iterable[np.ndarray], lag: float) -> np.ndarray:
    """(count, 2): times in `first`, and how much later `other` clearly hears them."""
    theirs, expected = Tape(other, 3 * WIDE_SEARCH), round(lag * RATE)
    found: list[tuple[float, float]] = []
    missed: list[tuple[int, np.ndarray]] = []

    def seek(start: int, window: np.ndarray, reach: int) -> float | None:
        around = theirs.read(start + expected - reach, 2 * reach + len(window))
        peak = _peak(window, around, 2 * reach) if window.any() and around.any() else None
        return None if peak is None else expected - reach + peak

    def follow(start: int, window: np.ndarray) -> bool:
        if (delay := seek(start, window, SEARCH)) is not None:
            found.append(((start + WINDOW / 2) / RATE, delay / RATE))
        return delay is not None

    windows = (window for batch in _windows(first, WINDOW, WINDOW) for window in batch)
    for number, window in enumerate(windows):
        missed = [] if follow(number * WINDOW, window) else [*missed, (number * WINDOW, window)]
        if len(missed) == LOST_AFTER:
            longer = np.concatenate([window for _, window in missed])
            if (delay := seek(missed[0][0], longer, WIDE_SEARCH)) is not None:
                expected = round(delay)
                for stretch in missed:
                    follow(*stretch)
            missed = []
        elif not missed and len(found) >= 3 and np.ptp([d for _, d in found[-3:]]) < SAME_ROOM:
            expected = round(found[-1][1] * RATE)
    return _without_strays(np.array(found).reshape(-1, 2))


def _without_strays(found: np.ndarray) -> np.ndarray:
    """A chance peak lies far from the delays on either side."""
    near = np.abs(np.diff(found[:, 1])) < SAME_ROOM
    return found[np.append(near, False) | np.append(False, near)] if len(found) else found


def fit_clock(found: np.ndarray) -> tuple[Clock, int]:
    """The clock, and how many of the delays agree with it.

    Each talker has a delay of their own, so the delays lie on several parallel lines.
    """
    if len(found) < 2:
        return Clock(), 0
    # Neighbours tell the slope even where the clock jumps, and runs far apart tell it exactly.
    runs = np.arange(len(found)) // 10 % -(-len(found) // MOST_DELAYS) == 0
    times, later = found[runs].T
    span, rise = times[:, None] - times, later[:, None] - later
    pairs = span > 0
    span, rise = span[pairs], rise[pairs]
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
    in_room = distances[company.argmax()] < SAME_ROOM
    # Half-way between the talkers, each one's own microphone still hears them first.
    lines = offsets[
        in_room & (company >= 0.15 * company.max()) & (company >= min(3, company.max()))
    ]
    offset = (lines.min() + lines.max()) / 2
    return Clock(-offset / (1 + drift), drift), round(in_room.mean() * len(found))
