"""Counts the sources that sound at once, by trying to separate them.

A quick ILRMA separates the last seconds into as many rows as it can. A row that holds a source has
an envelope modulation of its own. One that holds a reflection follows a louder row, and one that
holds noise has no lasting modulation. Envelopes are compared only within a second, so that neither
turn-taking nor walking looks like two sources.
"""

from typing import NamedTuple

import numpy as np

from ...bss._align import Cues
from ...bss._frames import Frames
from ...bss._model import Model, power
from .._config import TrialConfig

FRAME_SECONDS, HERTZ = 0.128, np.arange(384) / 0.128


class Trial(NamedTuple):
    density: float  # the second row's own modulation, over the first's
    further: np.ndarray  # the same for the rows after the second
    frames: int  # which overlap by half


def _rows(config: TrialConfig, spectra: np.ndarray) -> np.ndarray:
    """The powers (rows, frames, bins) of what ILRMA finds."""
    levels = np.abs(spectra).mean(axis=(1, 2), keepdims=True)
    levels += config.level_floor_share * levels.mean()
    even = (spectra / levels).T
    if len(even[0]) > config.most_rows:
        axes = np.linalg.eigh(even @ even.conj().swapaxes(1, 2))[1][..., ::-1]
        axes = axes[..., : config.most_rows]
        even = (axes * np.exp(-1j * np.angle(axes[:, :1]))).conj().swapaxes(1, 2) @ even
    rows, bin_power = even.shape[1], power(even).mean(axis=(1, 2))
    bin_power += 1e-6 * bin_power.mean()
    weights = (bin_power / bin_power.max()) ** config.compression
    weights[: config.lowest_bin] = 0
    frames = Frames.of(even.T, weights, 1e-4 * bin_power)
    model = Model.random(frames, rows, config.bases, np.random.default_rng(0), bin_power)
    model.q = frames.principal_axes()
    model.iterate(frames, config.iterations[0], "tv")
    model.iterate(frames, config.iterations[1])
    model.normalize()
    model.reorder(Cues.of_rows(frames, model, rows).best_order(search=True))
    model.iterate(frames, 1, "t")
    model.iterate(frames, config.iterations[2])
    powers = power(model.q @ even) * power(model.mixing()).sum(axis=1)[:, :, None]
    return np.asarray(powers[config.lowest_bin :].transpose(1, 2, 0) * levels[:, 0] ** 2)


def _own_modulation(stretch: np.ndarray, lags: int) -> np.ndarray:
    """(rows, 2), the largest first: the variance that no larger row's last frames predict, and the
    part of it that lasts a frame."""
    rows, length = len(stretch), stretch.shape[1] - lags
    late = np.stack([stretch[:, lags - lag :][:, :length] for lag in range(lags + 1)], axis=1)
    late = (late - late.mean(axis=2, keepdims=True)).reshape(rows * (lags + 1), -1)
    gram, left, found = (late @ late.T).astype(float), list(range(0, len(late), lags + 1)), []
    gram += np.eye(len(gram)) * (1e-6 * gram.trace() + 1e-30)
    while left:
        left.remove(row := max(left, key=gram.diagonal().__getitem__))
        found.append(gram[row, row : row + 2])
        own = slice(row, row + lags + 1)
        gram = gram - gram[:, own] @ np.linalg.solve(gram[own, own], gram[own])
    return np.array(found)


def trial(config: TrialConfig, spectra: np.ndarray) -> Trial | None:
    """None if the frames (frames, channels, bins) hold too little but noise."""
    scale, frames = np.abs(spectra).max() + 1e-30, config.stretch_frames
    envelopes = power(spectra[:, 0, config.lowest_bin :] / scale) ** config.compression
    loudness = envelopes.mean(axis=1)
    sounding = np.flatnonzero(loudness > config.sounding_share * loudness.max())
    least_count, least_span = config.least_frames
    if len(sounding) < least_count or sounding[-1] - sounding[0] < least_span:
        return None
    spectra, envelopes = (part[sounding[0] : sounding[-1] + 1] for part in (spectra, envelopes))
    envelopes -= envelopes.mean(axis=0)
    if (envelopes[1:] * envelopes[:-1]).sum() < config.lasting_share * (envelopes**2).sum():
        return None
    rows = _rows(config, spectra / scale) ** config.compression
    length = min(len(spectra), frames + config.lag_frames)
    found = []
    for start in range(len(spectra) - length, -1, -frames // 2):
        aligned = rows[:, start : start + length]
        # Rows that are out of order split one voice into two. Ranked bin by bin, they cannot.
        order = np.argsort(-(aligned**2).sum(axis=1, keepdims=True), axis=0)
        ranked = np.take_along_axis(aligned, order[:2], axis=0)
        found.append([_own_modulation(each, config.lag_frames) for each in (aligned, ranked)])
    both = [np.array(each) for each in zip(*found, strict=True)]
    own = both[0][:, :, 0]
    loud = own[:, 0] > config.loud_share * np.quantile(own[:, 0], config.loud_quantile)
    lasting = [m[:, 1, 1] / np.maximum(m[:, 0, 1], config.lasting_share * m[:, 0, 0]) for m in both]
    density = np.quantile(np.array(lasting)[:, loud], config.quantile, axis=1).clip(0).prod() ** 0.5
    further = np.quantile((own[:, 2:] / own[:, :1])[loud], config.quantile, axis=0)
    return Trial(float(density), further, len(spectra))
