"""Counts the sources that sound at once, by trying to separate them.

A quick ILRMA parts the last seconds into as many rows as it can. A row that holds a source of its
own swells and fades in its own way. One that holds an echo follows a louder row, and one that
holds noise does not swell at all. Only swings within a second are compared, so that neither
taking turns nor walking looks like two sources.
"""

from typing import NamedTuple

import numpy as np

from ..bss._align import Cues
from ..bss._frames import Frames
from ..bss._model import Model, power
from ._sizes import Sizes
from .people._clock import Reader, Transform

SECONDS = 8  # that are tried
FRAME_SECONDS, HERTZ = 0.128, np.arange(384) / 0.128
LOWEST_BIN, MOST_ROWS, BASES, ITERATIONS = 16, 4, 2, (2, 12, 3)
STRETCH, LAGS, COMPRESSION = 16, 3, 0.35  # frames, which overlap by half; the exponent of power
QUANTILE = 0.6  # of the stretches: sources that sound together in fewer are taking turns
SWELLING = 0.15  # the share of a sound's swings that lasts a frame, which is less in noise

# The second row's own swings, against the first's. Lone talkers mostly stay under the first value
# even in real rooms. A count that was given needs less proof.
DENSE_ABOVE, DENSE_ABOVE_TOLD, LONE_BELOW = 0.125, 0.09, 0.07
HASTE = 0.1  # added to those in a window of one second, and less in longer ones
FURTHER_ABOVE = 0.26  # the same for the other rows
# Seconds from one trial to the next, which grow with the sound that has been heard.
WAIT_SHARE, WAITS = 0.3, (0.5, 6)
PATIENCE = 10  # the most seconds of lone sound that it takes to end dense sound


class Trial(NamedTuple):
    density: float
    further: np.ndarray  # for the rows after the second
    frames: int


def _rows(spectra: np.ndarray) -> np.ndarray:
    """The powers (rows, frames, bins) of what ILRMA finds."""
    levels = np.abs(spectra).mean(axis=(1, 2), keepdims=True)
    levels += 0.3 * levels.mean()
    even = (spectra / levels).T
    if len(even[0]) > MOST_ROWS:
        axes = np.linalg.eigh(even @ even.conj().swapaxes(1, 2))[1][:, :, : -MOST_ROWS - 1 : -1]
        even = (axes * np.exp(-1j * np.angle(axes[:, :1]))).conj().swapaxes(1, 2) @ even
    bins, rows, count = even.shape
    frames, bin_power = Frames(bins, rows, count), power(even).mean(axis=(1, 2))
    bin_power += 1e-6 * bin_power.mean()
    frames.put(np.arange(count), even.T)
    frames.noise_floor = 1e-4 * bin_power
    frames.bin_weight = (bin_power / bin_power.max()) ** COMPRESSION * (
        np.arange(bins) >= LOWEST_BIN
    )
    model = Model.random(frames, rows, BASES, np.random.default_rng(0), bin_power)
    model.q = frames.principal_axes()
    model.iterate(frames, ITERATIONS[0], "tv")
    model.iterate(frames, ITERATIONS[1])
    model.normalize()
    model.reorder(Cues.of_rows(frames, model, rows).best_order(search=True))
    model.iterate(frames, 1, "t")
    model.iterate(frames, ITERATIONS[2])
    powers = power(model.q @ even) * power(model.mixing()).sum(axis=1)[:, :, None]
    return np.asarray(powers[LOWEST_BIN:].transpose(1, 2, 0) * levels[:, 0] ** 2)


def _own_swings(stretch: np.ndarray) -> np.ndarray:
    """(rows, 2), the largest first: the variance that no larger row's last frames predict, and the
    part of it that lasts a frame."""
    rows, length = len(stretch), stretch.shape[1] - LAGS
    late = np.stack([stretch[:, LAGS - lag :][:, :length] for lag in range(LAGS + 1)], axis=1)
    late = (late - late.mean(axis=2, keepdims=True)).reshape(rows * (LAGS + 1), -1)
    gram, left, found = (late @ late.T).astype(float), list(range(0, len(late), LAGS + 1)), []
    gram += np.eye(len(gram)) * (1e-6 * gram.trace() + 1e-30)
    while left:
        left.remove(row := max(left, key=gram.diagonal().__getitem__))
        found.append(gram[row, row : row + 2])
        own = slice(row, row + LAGS + 1)
        gram = gram - gram[:, own] @ np.linalg.solve(gram[own, own], gram[own])
    return np.array(found)


def trial(spectra: np.ndarray) -> Trial | None:
    """None if the frames (frames, channels, bins) hold too little but noise."""
    scale = np.abs(spectra).max() + 1e-30
    swings = power(spectra[:, 0, LOWEST_BIN:] / scale) ** COMPRESSION
    loudness = swings.mean(axis=1)
    sounding = np.flatnonzero(loudness > 0.3 * loudness.max())
    if len(sounding) < STRETCH // 2 or sounding[-1] - sounding[0] < STRETCH * 3 // 4:
        return None
    spectra, swings = (part[sounding[0] : sounding[-1] + 1] for part in (spectra, swings))
    swings -= swings.mean(axis=0)
    if (swings[1:] * swings[:-1]).sum() < SWELLING * (swings**2).sum():
        return None
    rows, length = _rows(spectra / scale) ** COMPRESSION, min(len(spectra), STRETCH + LAGS)
    aligned, ranked = [], []
    for start in range(len(spectra) - length, -1, -STRETCH // 2):
        stretch = rows[:, start : start + length]
        aligned.append(_own_swings(stretch))
        # Rows that are out of order split one voice into two. Ranked bin by bin, they cannot.
        order = np.argsort(-(stretch**2).sum(axis=1, keepdims=True), axis=0)
        ranked.append(_own_swings(np.take_along_axis(stretch, order[:2], axis=0)))
    both = np.array(aligned), np.array(ranked)
    loud = both[0][:, 0, 0] > 0.15 * np.quantile(both[0][:, 0, 0], 0.8)
    lasting = [each[:, 1, 1] / np.maximum(each[:, 0, 1], SWELLING * each[:, 0, 0]) for each in both]
    density = np.quantile(np.array(lasting)[:, loud], QUANTILE, axis=1).clip(0).prod() ** 0.5
    further = np.quantile((both[0][:, 2:, 0] / both[0][:, :1, 0])[loud], QUANTILE, axis=0)
    return Trial(float(density), further, len(spectra))


class Throng:
    """`dense` says whether sources sound at once whom nobody has heard alone. If that is `proven`,
    there have been `count` of them `since` a position. Otherwise it is only assumed."""

    def __init__(self, sizes: Sizes, dense: bool, proven: bool = False) -> None:
        self._sizes, self.dense, self.proven = sizes, dense, proven
        self._size = 2 * round(FRAME_SECONDS * sizes.rate / 2)
        self._transform = Transform(sizes.rate, self._size, HERTZ)
        self.count, self.since = 1, 0
        self._trials: list[Trial] = []  # of the dense sound
        self._due = self._tried = self._sound_end = self._sound_start = 0
        self._age = self._lone = 0.0
        self._lasted = 2.0 * PATIENCE * proven

    def hear(
        self, read: Reader, positions: np.ndarray, fit: np.ndarray, known: int, held: bool
    ) -> None:
        """The frames that end at `positions` may be `fit`. So many people are `known`."""
        sizes, end = self._sizes, int(positions[-1])
        if fit.any():
            # Nothing before a fault or a digital silence is tried with what follows.
            if (first := int(positions[fit][0])) > self._sound_end + 2 * sizes.rate:
                self._sound_start = first - sizes.size
            self._sound_end = int(positions[fit][-1])
        news = (self._sound_end - max(self._tried, self._sound_start)) / sizes.rate
        if news < WAITS[0] or (end < self._due and fit.any()):
            return
        if sizes.sources < 2 or (known > 1 and not (self.dense or held)):
            return
        start = max(self._sound_start, self._sound_end - SECONDS * sizes.rate)
        rows, hop = np.ascontiguousarray(read(start, self._sound_end).T), self._size // 2
        self._tried = self._sound_end
        if len(rows[0]) > STRETCH * hop // 2 and (
            result := trial(self._transform(rows, 0, hop, len(rows[0])))
        ):
            self._age += min(news, result.frames * FRAME_SECONDS / 2)
            self._judge(result, start, news, known, held)
        self._due = end + int(np.clip(WAIT_SHARE * self._age, *WAITS) * sizes.rate)

    def _judge(self, result: Trial, start: int, news: float, known: int, held: bool) -> None:
        seconds, told = result.frames * FRAME_SECONDS / 2, not self._sizes.auto
        needed = DENSE_ABOVE_TOLD if told else DENSE_ABOVE + HASTE / seconds
        if result.density > needed and (known < 2 or held):
            if not self.proven:
                self.since, self._trials, self._lasted = start, [], 0
            self.dense = self.proven = True
        elif not self.dense:
            return
        if (result.density > LONE_BELOW and (known < 2 or held)) or (held and told):
            self._lone, self._lasted = 0, self._lasted + news
            self._trials = [*self._trials[-8:], result]
            further = np.average(
                [t.further for t in self._trials], 0, [t.frames**2 for t in self._trials]
            )
            # An output that is open stays so on a little less.
            needed_more = FURTHER_ABOVE * np.where(np.arange(len(further)) + 2 < self.count, 0.9, 1)
            self.count = min(2 + int(np.cumprod(further > needed_more).sum()), self._sizes.sources)
            return
        self._lone += news
        if self._lone > min(self._lasted / 2, PATIENCE):
            self.dense = self.proven = False
            self.count, self._lone = 1, 0
