"""The coarse cue: delays and level differences of the direct sound, which a turn of the head
hardly changes."""

import numpy as np
from scipy import ndimage

from ..._core.fourier import Fourier
from ..._core.rows import distances

SPACING_HZ = 31.25
HERTZ = np.arange(6, 192) * SPACING_HZ
LAGS, PEAKS = 1024, 3
LONG_DELAYS = np.minimum(np.exp(7 * np.linspace(-0.5, 0.5, LAGS) ** 2), 2.2).astype(np.float32)
# Seconds that sound takes between two microphones. Beyond a metre, spacing no longer widens the
# delays that a head can make.
APERTURES = np.geomspace(2e-5, 3e-3, 56)
REMEASURE_GROWTH = 1.05  # of the tails that have been heard
DIFFUSE_SHARE = 0.85  # of a tail; the rest is the microphones' own noise
# One step in a bearing: about eight degrees, or so many decibels.
APERTURE_SHARE, LEAST_SECONDS = 0.1, 6e-6
# Microphones at one point hear the same echoes, so only there are levels exact.
LEVEL_APERTURES, DECIBELS = (6e-5, 2e-4, 2e-3), (0.75, 1.2, 1.8)
LESSER_PEAK = 4  # squared steps that it costs to prefer a peak of no height to the highest
FARTHEST = 6  # steps that one pair can add, since an echo may have fooled it


def pairs_of(channels: int) -> np.ndarray:
    """(2, pairs): all of a few microphones; of many, neighbours and opposites."""
    apart = (1, channels - 1, channels // 2)
    pairs = [(a, b) for a in range(channels) for b in range(a) if channels <= 4 or a - b in apart]
    return np.array(pairs).T


def _search(hertz: np.ndarray) -> tuple[Fourier, float]:
    """For cross-spectra at evenly spaced `hertz`. Also returns the seconds of one lag."""
    spacing = (hertz[-1] - hertz[0]) / (len(hertz) - 1)
    first = round(hertz[0] / spacing)
    return Fourier(LAGS, np.ones(1), slice(first, first + len(hertz))), 1 / (LAGS * spacing)


class TdoaEstimator:
    """Measures between bearings: a delay for each pair, then a level for each microphone.

    Nobody says how far apart the microphones are. But the tail of a sound comes from all sides,
    and so is alike at two of them only up to a frequency that tells their distance.
    """

    def __init__(self, channels: int, hertz: np.ndarray = HERTZ) -> None:
        self.pairs, self._hertz = pairs_of(channels), hertz
        self.count = self.pairs.shape[1]
        self._fourier, self._lag = _search(hertz)
        ends = np.eye(channels)[self.pairs]
        self._from_pairs = np.linalg.pinv((ends[0] - ends[1])[:, 1:])
        self._coherence = np.zeros((self.count, len(hertz)))
        self._tails = np.zeros(len(hertz))
        self._diffuse = DIFFUSE_SHARE * np.sinc(2 * APERTURES[:, None] * hertz)
        shares = np.repeat([1 / self.count, 1 / channels], [self.count, channels])
        self.shares = shares.astype(np.float32)
        self._due = 1.0
        self.steps = np.ones(self.count + channels)
        self._measure(np.full(self.count, 3e-4))

    def _measure(self, apertures: np.ndarray) -> None:
        # Pairs that no longer hear a tail alike, as wireless microphones do not, have long delays,
        # which a frame's window weakens.
        far = (apertures == APERTURES[-1])[:, None]
        self._gains = np.where(far, LONG_DELAYS, np.float32(1)) if far.any() else None
        self.steps[: self.count] = APERTURE_SHARE * apertures + LEAST_SECONDS
        self.steps[self.count :] = np.interp(apertures.mean(), LEVEL_APERTURES, DECIBELS)

    def update(self, coherence: np.ndarray, tails: np.ndarray) -> None:
        """Sums over points of tails: of their phases' cosines (pairs, bins), and their count."""
        self._coherence += coherence
        self._tails += tails
        if (heard := self._tails.mean()) > self._due:
            self._due = REMEASURE_GROWTH * heard
            weights = 1 / (self._hertz * (self._tails + 5))
            fit = 2 * (self._coherence * weights) @ self._diffuse.T
            fit -= self._diffuse**2 @ (self._tails * weights)
            self._measure(APERTURES[fit.argmax(axis=1)])

    def tdoa_of(self, covariance: np.ndarray, spacing: float, direct: np.ndarray) -> np.ndarray:
        """From a complex (channels, channels, bins), `spacing` Hz apart, and the `direct` sound's
        powers (bins, channels)."""
        hertz = self._hertz[self._hertz < spacing * (covariance.shape[2] - 1)]
        cross = covariance[self.pairs[0], self.pairs[1]]
        cross = ndimage.uniform_filter1d(
            cross / (np.abs(cross) + 1e-30), round(SPACING_HZ / spacing) | 1
        )
        fourier, lag = _search(hertz)
        cross = cross[:, np.rint(hertz / spacing).astype(int)]
        delays = fourier.peaks(cross, LAGS // 2, 1)[0][:, 0] * lag
        decibels = 10 * np.log10(direct.clip(1e-9)).mean(axis=0)
        return np.concatenate([delays, decibels - decibels.mean()])

    def strongest_delays(self, cross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of cross-spectra (..., pairs, bins): (..., pairs, PEAKS) seconds, and their heights."""
        lags, heights = self._fourier.peaks(cross, LAGS // 2, PEAKS, self._gains)
        return lags * self._lag, heights

    def delays(self, tdoa: np.ndarray) -> np.ndarray:
        """At each microphone, against the first, as best fits the pairs."""
        return np.append(0, self._from_pairs @ tdoa[: self.count])

    def between(self, tdoas: np.ndarray) -> np.ndarray:
        """The squared distance of each two, in steps."""
        return distances(tdoas / self.steps, self.shares, FARTHEST**2)

    def readings(
        self, tdoas: np.ndarray, peaks: np.ndarray, ranks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A sighting as it best fits each of `tdoas`, and the distances.

        An echo may outdo the direct sound, so it has several `peaks` (size, PEAKS), with heights
        that are `ranks` of the highest.
        """
        costs = ((peaks - tdoas[..., None]) / self.steps[:, None]) ** 2 + LESSER_PEAK * (1 - ranks)
        chosen = peaks[np.arange(len(peaks)), costs.argmin(axis=-1)]
        return chosen, np.minimum(costs.min(axis=-1), FARTHEST**2) @ self.shares

    def towards(self, tdoa: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The difference, but no more than a step in anything."""
        return np.asarray(np.minimum(np.maximum(other - tdoa, -self.steps), self.steps))
