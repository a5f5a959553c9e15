"""Weighted linear prediction across frames; streamsep.h describes it at `ss_wpe`."""

import numpy as np

from .binding import check, ffi, lib, pointer
from .kernels import aligned_zeros, chosen_level


class WpePredictor:
    """`filters` is (taps, from, to, bins). C reads and writes it in place."""

    def __init__(self, bins: int, channels: int, delay: int, taps: int, threads: int = 1) -> None:
        self.filters = np.zeros((taps, channels, channels, bins), np.complex64)
        self.reach = delay + taps - 1
        fields = {"level": chosen_level(), "threads": threads, "bins": bins, "channels": channels}
        self._wpe = ffi.new("ss_wpe *", fields | {"delay": delay, "taps": taps})
        self._sums = aligned_zeros((lib.ss_wpe_sums(self._wpe),))
        self._wpe.sums = pointer(self._sums, self._sums.shape)
        self._wpe.filters = pointer(self.filters, self.filters.shape, np.complex64)

    def add(
        self, spectra: np.ndarray, weights: np.ndarray, noise: np.ndarray, least: float, kept: float
    ) -> np.ndarray:
        """Returns the power of each bin, what the filters left of it, and what they predicted."""
        spectra, shape = np.ascontiguousarray(spectra), self.filters.shape[2:]
        weights, powers = weights.astype(np.float32), np.zeros((3, shape[1]), np.float32)
        check(
            lib.ss_wpe_add(
                self._wpe,
                pointer(spectra, (self.reach + len(weights), *shape), np.complex64),
                pointer(weights, (len(weights),)),
                len(weights),
                pointer(noise, shape[1:]),
                least,
                kept,
                pointer(powers, powers.shape),
            )
        )
        return powers

    def solve(self, ridge: float) -> None:
        check(lib.ss_wpe_solve(self._wpe, ridge))
        np.nan_to_num(self.filters, copy=False, posinf=0, neginf=0)
