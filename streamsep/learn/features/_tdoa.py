"""Time differences of arrival (TDOA) by GCC-PHAT: a coarse cue, which a turned head hardly changes.

A TDOA vector holds the delay of each pair of microphones in seconds, and then the level of each
microphone against their mean in dB. The levels serve coincident pairs, which have no delays.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..._core.fourier import Fourier
from ..._core.rows import distances
from .._config import TdoaConfig

SPACING_HZ = 31.25
HERTZ = np.arange(6, 192) * SPACING_HZ
LAGS, APERTURES = 1024, 56  # the sizes of the two searches


def pairs_of(channels: int) -> np.ndarray:
    """(2, pairs): all the pairs of a few microphones; of many, neighbours and opposites."""
    apart = (1, channels - 1, channels // 2)
    pairs = [(a, b) for a in range(channels) for b in range(a) if channels <= 4 or a - b in apart]
    return np.array(pairs).T


def _correlator(hertz: np.ndarray) -> tuple[Fourier, float]:
    """For cross-spectra at evenly spaced `hertz`. Also returns the seconds of one lag."""
    spacing = (hertz[-1] - hertz[0]) / (len(hertz) - 1)
    first = round(hertz[0] / spacing)
    return Fourier(LAGS, np.ones(1), slice(first, first + len(hertz))), 1 / (LAGS * spacing)


@dataclass(frozen=True)
class TdoaMetric:
    """Compares TDOA vectors in units that suit the array, so that one threshold serves any."""

    config: TdoaConfig
    pairs: np.ndarray  # (2, pairs) of microphones
    hertz: np.ndarray  # the bins from which delays are taken
    units: np.ndarray  # for each entry of a vector
    weights: np.ndarray  # of each entry; those of the delays sum to one, as do those of the levels
    from_pairs: np.ndarray  # (microphones - 1, pairs): the least-squares fit of arrival times

    def distances(self, tdoas: np.ndarray) -> np.ndarray:
        """(count, entries) to the (count, count) mean squared differences."""
        return distances(tdoas / self.units, self.weights, self.config.most_distance)

    def match(
        self, tdoas: np.ndarray, peaks: np.ndarray, heights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """An observation's vector as it best fits each of `tdoas`, and its distance from each.

        A reflection may outdo the direct sound, so each entry has several candidate `peaks`,
        (entries, peaks), with `heights` as shares of the highest.
        """
        costs = ((peaks - tdoas[..., None]) / self.units[:, None]) ** 2
        costs = costs + self.config.lesser_peak_distance * (1 - heights)
        chosen = peaks[np.arange(len(peaks)), costs.argmin(axis=-1)]
        return chosen, np.minimum(costs.min(axis=-1), self.config.most_distance) @ self.weights

    def towards(self, tdoa: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The difference, but no more than a unit in any entry, so that outliers pull little."""
        return np.asarray(np.minimum(np.maximum(other - tdoa, -self.units), self.units))

    def arrivals(self, tdoa: np.ndarray) -> np.ndarray:
        """(microphones,): seconds after the first microphone."""
        return np.append(0, self.from_pairs @ tdoa[: self.pairs.shape[1]])

    def of_covariance(self, matrix: np.ndarray, spacing: float, direct: np.ndarray) -> np.ndarray:
        """The vector of a complex spatial covariance (channels, channels, bins `spacing` Hz apart),
        with the levels from the `direct` sound's powers (bins, channels)."""
        hertz = self.hertz[self.hertz < spacing * (matrix.shape[2] - 1)]
        cross, width = matrix[self.pairs[0], self.pairs[1]], round(SPACING_HZ / spacing) | 1
        cross = ndimage.uniform_filter1d(cross / (np.abs(cross) + 1e-30), width)
        fourier, lag = _correlator(hertz)
        cross = cross[:, np.rint(hertz / spacing).astype(int)]
        delays = fourier.peaks(cross, LAGS // 2, 1)[0][:, 0] * lag
        decibels = 10 * np.log10(direct.clip(1e-9)).mean(axis=0)
        return np.concatenate([delays, decibels - decibels.mean()])


class TdoaEstimator:
    """Finds the peaks of GCC-PHAT, and keeps a `metric` for comparing them.

    Nobody says how far apart the microphones are. But a reverberant tail is a diffuse field, whose
    coherence is a sinc function of frequency times distance, and fitting that gives each spacing.
    """

    def __init__(self, config: TdoaConfig, channels: int, hertz: np.ndarray = HERTZ) -> None:
        self._config, self._hertz, self._channels = config, hertz, channels
        self._pairs = pairs_of(channels)
        count, ends = self._pairs.shape[1], np.eye(channels)[self._pairs]
        self._fourier, self._lag_seconds = _correlator(hertz)
        self._from_pairs = np.linalg.pinv((ends[0] - ends[1])[:, 1:])
        self._weights = np.repeat([1 / count, 1 / channels], [count, channels]).astype(np.float32)
        self._apertures = np.geomspace(*config.aperture_seconds, APERTURES)
        self._diffuse = config.diffuse_share * np.sinc(2 * self._apertures[:, None] * hertz)
        self._coherence, self._points = np.zeros((count, len(hertz))), np.zeros(len(hertz))
        self._due = 1.0
        self._use_apertures(np.full(count, config.first_aperture_seconds))

    def _use_apertures(self, apertures: np.ndarray) -> None:
        config = self._config
        delays = config.unit_aperture_share * apertures + config.resolution_seconds
        level = np.interp(apertures.mean(), config.level_aperture_seconds, config.level_unit_db)
        units = np.append(delays, np.full(self._channels, level))
        self.metric = TdoaMetric(
            config, self._pairs, self._hertz, units, self._weights, self._from_pairs
        )

    def update(self, coherence: np.ndarray, points: np.ndarray) -> TdoaMetric:
        """Takes the reverberant points' summed phase cosines (pairs, bins), and their counts."""
        self._coherence += coherence
        self._points += points
        if (heard := self._points.mean()) > self._due:
            self._due = self._config.remeasure_growth * heard
            weights = 1 / (self._hertz * (self._points + self._config.chance_points))
            fit = 2 * (self._coherence * weights) @ self._diffuse.T
            fit -= self._diffuse**2 @ (self._points * weights)
            self._use_apertures(self._apertures[fit.argmax(axis=1)])
        return self.metric

    def candidates(
        self, cross: np.ndarray, decibels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `tdoas`, `heights` and `strengths` of `Observations`, from the onsets' whitened
        cross-spectra (steps, pairs, bins) and their levels (steps, microphones)."""
        lags, peaks = self._fourier.peaks(cross, LAGS // 2, self._config.peaks)
        levels = decibels[:, :, None].repeat(self._config.peaks, axis=2)
        tdoas = np.concatenate([lags * self._lag_seconds, levels], axis=1, dtype=float)
        heights = np.concatenate([peaks / (peaks[:, :, :1] + 1e-9), np.ones(levels.shape)], axis=1)
        return tdoas, heights, peaks[:, :, 0].mean(axis=1)
