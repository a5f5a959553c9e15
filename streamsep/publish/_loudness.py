"""Integrated loudness and true peaks of one channel, by ITU-R BS.1770."""

import math

import numpy as np
from scipy import signal

# The standard's K-weighting at 48 kHz: a shelf for the head, and a high-pass.
STANDARD_RATE = 48000
SHELF = (
    [1.53512485958697, -2.69169618940638, 1.19839281085285],
    [1, -1.69065929318241, 0.73248077421585],
)
HIGH_PASS = [1, -2, 1], [1, -1.99004745483398, 0.99007225036621]
OFFSET_DB, ABSOLUTE_GATE_LUFS, RELATIVE_GATE_LU = -0.691, -70, -10
STEP_SECONDS, BLOCK_STEPS = 0.1, 4
# Blocks are counted by their loudness, so that the memory does not grow with the length.
BINS_A_LU, LOUDEST_LUFS = 50, 130


def _k_weighting(rate: int) -> np.ndarray:
    """Each section goes back to its analogue form, and from there to the rate, with its corner
    frequency kept in place."""
    sections = []
    for numerator, denominator in (SHELF, HIGH_PASS):
        to_analogue = np.array([[1, -1, 1], [2, 0, -2], [1, 1, 1]])  # to s², s and 1
        b, a = to_analogue @ numerator, to_analogue @ denominator
        corner = math.sqrt(a[2] / a[0])
        warp = corner / math.tan(math.atan(corner) * STANDARD_RATE / rate)
        sections.append(np.concatenate(signal.bilinear(b, a, warp / 2)))
    return np.array(sections)


class LoudnessMeter:
    def __init__(self, rate: int, floor_lufs: float = ABSOLUTE_GATE_LUFS) -> None:
        """A lower `floor_lufs` than the standard's suits sound that is yet to be amplified."""
        self._sections, self._state = _k_weighting(rate), np.zeros((2, 2))
        self._step, self._floor = round(STEP_SECONDS * rate), floor_lufs
        self._squares, self._steps = np.zeros(0), np.zeros(0)  # that fill no step or block yet
        self._counts = np.zeros(round(BINS_A_LU * (LOUDEST_LUFS - floor_lufs)))

    def add(self, samples: np.ndarray) -> None:
        if not len(samples):
            return
        weighted, self._state = signal.sosfilt(self._sections, samples, zi=self._state)
        squares = np.concatenate([self._squares, weighted**2])
        whole, self._squares = np.split(squares, [len(squares) // self._step * self._step])
        steps = np.concatenate([self._steps, whole.reshape(-1, self._step).mean(axis=1)])
        self._steps = steps[1 - BLOCK_STEPS :]
        if len(steps) >= BLOCK_STEPS:
            blocks = np.convolve(steps, np.full(BLOCK_STEPS, 1 / BLOCK_STEPS), "valid")
            levels = OFFSET_DB + 10 * np.log10(blocks + 1e-30)
            self._counts += np.histogram(levels, len(self._counts), (self._floor, LOUDEST_LUFS))[0]

    @property
    def lufs(self) -> float:
        """Minus infinity for silence, and for less than one block."""
        if not self._counts.any():
            return -math.inf
        powers = 10 ** ((self._floor + (np.arange(len(self._counts)) + 0.5) / BINS_A_LU) / 10)
        gate = np.average(powers, weights=self._counts) * 10 ** (RELATIVE_GATE_LU / 10)
        return 10 * math.log10(np.average(powers, weights=self._counts * (powers > gate)))


def true_peaks(samples: np.ndarray, factor: int) -> np.ndarray:
    """The largest magnitude from each sample to the next. Those near the ends are unsure."""
    # A long filter, since speech at a low rate is strong up to the edge of its band.
    taps = signal.firwin(48 * factor + 1, 1 / factor, window=("kaiser", 6)).astype(np.float32)
    between = signal.resample_poly(samples, factor, 1, window=taps)
    return np.asarray(np.abs(between).reshape(-1, factor).max(axis=1))
