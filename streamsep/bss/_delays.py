"""The delays with which sources reach the microphones, read off the columns of W^-1."""

import numpy as np
from scipy import fft

from .._core import kernels
from ._model import LEAKAGE, power

GROUP = 4  # bins summed before the search for a delay, which then reaches an eighth of the window
CLUSTERING_STEPS = 6


class Delays:
    """A delay is a slope of phase, in radians a bin, against the first microphone.

    `mixing` is (rows, microphones, bins), and `reliability` is (rows, bins).
    """

    def __init__(self, mixing: np.ndarray, reliability: np.ndarray) -> None:
        self._rows, self._pairs = len(mixing), mixing.shape[1] - 1
        self._reliability = reliability
        relative = mixing[:, 1:] * mixing[:, :1].conj()
        relative *= reliability[:, None] / (np.abs(relative) + 1e-30)
        self._phases = np.concatenate([relative.real, relative.imag], axis=1)

    def fit(self, chosen: np.ndarray) -> np.ndarray:
        """The best slopes (sources, pairs) for the rows weighted by (sources, rows, bins)."""
        parts = np.einsum("nri,rpi->npi", chosen, self._phases)
        parts = np.sum([parts[:, :, first::GROUP] for first in range(GROUP)], axis=0)
        grouped = parts[:, : self._pairs] + np.complex64(1j) * parts[:, self._pairs :]
        size = fft.next_fast_len(6 * grouped.shape[2])
        slope = (2 * np.pi / GROUP * fft.fftfreq(size)).astype(np.float32)
        spectrum, centre = fft.fft(grouped, size), slope * ((GROUP - 1) / 2)
        fit = spectrum.real * np.cos(centre) + spectrum.imag * np.sin(centre)
        # A parabola through the peak and its neighbours finds the top between them.
        peak = fit.argmax(axis=2)[:, :, None]
        before, at, after = np.take_along_axis(fit, (peak + np.arange(-1, 2)) % size, 2).T
        offset = 0.5 * (before - after) / np.minimum(before - 2 * at + after, -1e-20)
        return slope[peak[:, :, 0]] + slope[1] * offset.T

    def scores(self, slopes: np.ndarray) -> np.ndarray:
        """How well each row's phases follow each source's slopes: (sources, rows, bins)."""
        angle = slopes[:, :, None] * np.arange(self._phases.shape[2], dtype=np.float32)
        steering = np.concatenate([np.cos(angle), np.sin(angle)], axis=1)
        return np.einsum("npi,rpi->nri", steering, self._phases) / self._pairs

    def cluster(self, count: int, weight: np.ndarray) -> np.ndarray:
        """The slopes of more sources than rows. Each bin's rows are some of those sources."""
        slopes = self.fit(np.eye(self._rows, dtype=np.float32)[:, :, None] * weight)
        while len(slopes) < count:
            unexplained = (self._reliability - self.scores(slopes).max(axis=0)) * weight
            slopes = np.concatenate([slopes, self.fit(unexplained[None])])
            for _ in range(CLUSTERING_STEPS):
                owners = kernels.assign(self.scores(slopes).T)[:, : self._rows].T
                slopes = self.fit((owners == np.arange(len(slopes))[:, None, None]) * weight)
        return slopes


def steered_g(q: np.ndarray, slopes: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """g (sources, rows, bins) of plane waves with these slopes, in the given bins of q."""
    steering = np.exp(1j * np.pad(slopes, ((0, 0), (1, 0)))[:, :, None] * bins)
    passed = power(np.einsum("irm,nmi->nri", q[bins], steering))
    return (passed / (passed.mean(axis=0) + 1e-30) + LEAKAGE).astype(np.float32, order="C")
