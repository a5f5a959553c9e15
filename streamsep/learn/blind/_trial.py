"""Counts the sources that sound at once, by trying to separate them.

A quick ILRMA parts the last seconds into as many rows as it can. A row that holds a source of its
own swells and fades in its own way. One that holds an echo follows a louder row, and one that
holds noise does not swell at all. Only swings within a second are compared, so that neither
taking turns nor walking looks like two sources.
"""

from typing import NamedTuple

import numpy as np

from ...bss._align import Cues
from ...bss._frames import Frames
from ...bss._model import Model, power

FRAME_SECONDS, HERTZ = 0.128, np.arange(384) / 0.128
LOWEST_BIN, MOST_ROWS, BASES, ITERATIONS = 16, 4, 2, (2, 12, 3)
STRETCH, LAGS, COMPRESSION = 16, 3, 0.35  # frames, which overlap by half; the exponent of power
QUANTILE = 0.6  # of the stretches: sources that sound together in fewer are taking turns
SWELLING = 0.15  # the share of a sound's swings that lasts a frame, which is less in noise


class Trial(NamedTuple):
    density: float  # the second row's own swings, against the first's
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
