"""The delays with which sources reach the microphones, read off the columns of W^-1."""

from functools import lru_cache

import numpy as np

from .._core import envelopes, kernels
from .._core.fourier import Fourier, fast_size
from .._core.rows import product
from ._model import LEAKAGE, power

OVERSAMPLING, REACH = 6, 1 / 8  # of the search for a delay; the second is a share of the window
CLUSTERING_STEPS = 6


@lru_cache(maxsize=8)
def _search(bins: int, level: int) -> tuple[Fourier, int]:
    size = fast_size(OVERSAMPLING * bins)
    return Fourier(size, np.ones(1), slice(bins)), size


class Delays:
    """A delay is a slope of phase, in radians a bin, against the first microphone.

    `mixing` is (rows, microphones, bins), and `reliability` is (rows, bins).
    """

    def __init__(self, mixing: np.ndarray, reliability: np.ndarray) -> None:
        self._rows, self._reliability = len(mixing), reliability
        self._phases = np.ascontiguousarray(mixing[:, 1:] * mixing[:, :1].conj(), np.complex64)
        self._phases *= reliability[:, None] / (np.abs(self._phases) + 1e-30)
        self._fourier, self._size = _search(mixing.shape[2], kernels.chosen_level())

    def fit(self, chosen: np.ndarray) -> np.ndarray:
        """The best slopes (sources, pairs) for the rows weighted by (sources, rows, bins)."""
        lags = self._fourier.peaks(product(chosen, self._phases), int(REACH * self._size), 1)[0]
        return lags[:, :, 0] * np.float32(-2 * np.pi / self._size)

    def scores(self, slopes: np.ndarray) -> np.ndarray:
        """How well each row's phases follow each source's slopes: (sources, rows, bins)."""
        return envelopes.follow_slopes(self._phases, slopes)

    def cluster(self, count: int, weight: np.ndarray) -> np.ndarray:
        """The slopes of more sources than rows. Each bin's rows are some of those sources."""
        slopes = self.fit(np.eye(self._rows, dtype=np.float32)[:, :, None] * weight)
        while len(slopes) < count:
            unexplained = (self._reliability - self.scores(slopes).max(axis=0)) * weight
            slopes = np.concatenate([slopes, self.fit(unexplained[None])])
            for _ in range(CLUSTERING_STEPS):
                owners = kernels.assign(self.scores(slopes).swapaxes(0, 1))[:, : self._rows].T
                slopes = self.fit((owners == np.arange(len(slopes))[:, None, None]) * weight)
        return slopes


def steered_g(q: np.ndarray, slopes: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """g (sources, rows, bins) of plane waves with these slopes, in the given bins of q."""
    steering = np.exp(1j * np.pad(slopes, ((0, 0), (1, 0)))[:, :, None] * bins)
    passed = power(np.einsum("irm,nmi->nri", q[bins], steering))
    return (passed / (passed.mean(axis=0) + 1e-30) + LEAKAGE).astype(np.float32, order="C")
