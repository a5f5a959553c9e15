"""Cuts the audio into moments of 32 ms, and keeps of each what tells where its sound came from.

Two cues lie side by side along the bins. The onsets of short frames give the direction: at once,
and little disturbed by echoes or by a second talker. The low bins of long frames give the room's
echo pattern, which tells apart seats in one direction. A swaying head changes neither much.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ..._core import onsets
from ...bss._model import power
from ...bss._stft import hann

Reader = Callable[[int, int], np.ndarray]  # the samples from one position to another

GROUP = 4  # onset frames a moment
PER_SECOND = 31.25
ECHO_BEFORE, ECHO_AFTER = 1, 2  # the moments on either side that a long frame covers too
ECHO_BINS = np.arange(16, 140)
HERTZ = np.concatenate([onsets.HERTZ, ECHO_BINS * PER_SECOND / (ECHO_BEFORE + 1 + ECHO_AFTER)])
BINS = len(HERTZ)
OVER_FLOOR, FLOOR_RISE = 6, 1.016
SMOOTHING_BINS, LOADING = 9, 0.003


def moment_length(rate: int) -> int:
    return GROUP * onsets.hop(rate)


@dataclass
class Moments:
    first: int
    spectra: np.ndarray  # (moments, BINS, channels)
    weights: np.ndarray  # (moments, BINS)
    sounding: np.ndarray  # the share of each one's power that lies above the noise


class Listener:
    """`count` moments have been heard, of `step` samples each."""

    def __init__(self, rate: int, channels: int) -> None:
        self._onsets = onsets.Onsets(rate, channels)
        self.step, self.count = moment_length(rate), 0
        # The long frames need only a low band, so at high rates they take sums of samples.
        self._stride = max(n for n in range(1, max(1, rate // 11000) + 1) if self.step % n == 0)
        size = (ECHO_BEFORE + 1 + ECHO_AFTER) * self.step // self._stride
        self._window = hann(size) / np.float32(size)
        self._room = np.zeros((onsets.BINS, channels, channels), np.float32)
        self._recent, self._earlier, self._smooth = np.zeros((3, len(ECHO_BINS)), np.float32)
        self._floor = np.full(len(ECHO_BINS), np.inf, np.float32)

    def ready(self, end: int) -> int:
        """How many more moments the input up to `end` allows."""
        return end // self.step - ECHO_AFTER - self.count

    def hear(self, read: Reader, count: int, survey: bool) -> Moments:
        """With `survey`, the sound also goes into the next `whitening`."""
        first, step = self.count, self.step
        self.count += count
        audio = read((first - ECHO_BEFORE) * step, (self.count + ECHO_AFTER) * step)
        own = audio[ECHO_BEFORE * step : -ECHO_AFTER * step]
        spectra, weights, sounding = self._onsets.gather(own, GROUP, self._room if survey else None)
        rows, size, step = (
            audio.T[:, :: self._stride].copy(),
            len(self._window),
            step // self._stride,
        )
        for offset in range(1, self._stride):
            rows += audio.T[:, offset :: self._stride]
        frames = np.stack([rows[:, j * step : j * step + size] for j in range(count)])
        echoes = fft.rfft(frames * self._window)[:, :, ECHO_BINS[0] : ECHO_BINS[-1] + 1]
        return Moments(
            first,
            np.concatenate([spectra, echoes.transpose(0, 2, 1)], axis=1),
            np.concatenate([weights, self._freshness(power(echoes).sum(axis=1))], axis=1),
            sounding,
        )

    def _freshness(self, levels: np.ndarray) -> np.ndarray:
        """The share of each point that is neither noise nor the tail of what came before."""
        stale = np.ones_like(levels)
        for j in np.flatnonzero(levels.any(axis=1)):
            if not self._smooth.any():
                self._smooth = 3 * levels[j]
            self._smooth = 0.85 * self._smooth + 0.15 * levels[j]
            self._floor = np.minimum(self._floor * FLOOR_RISE + 1e-30, self._smooth)
            stale[j] = self._earlier + OVER_FLOOR * self._floor
            self._earlier, self._recent = self._recent, 0.7 * self._recent + 0.3 * levels[j]
        return 1 - stale / np.maximum(levels, stale + 1e-30)

    def whitening(self) -> np.ndarray:
        """Takes out what all talkers share: the gains, and how alike near microphones hear.

        The real part of the covariance, smoothed over frequency, says little of any one seat.
        """
        eye = np.eye(self._room.shape[1])
        room = self._room / (np.einsum("imm->i", self._room)[:, None, None] + 1e-30)
        room = ndimage.uniform_filter1d(room.astype(float), SMOOTHING_BINS, axis=0)
        root = np.linalg.cholesky(room + eye * (LOADING * room + 1e-7))
        nearest = np.abs(HERTZ[:, None] - onsets.HERTZ).argmin(axis=1)
        return np.tril(np.linalg.inv(root)).astype(np.float32)[nearest]
