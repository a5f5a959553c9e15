"""The fine cue: how each bin's sound is spread over the microphones.

Two kinds lie side by side along the bins. The onsets of short frames give the direction at once,
which the audio thread's gate needs. The low bins of long frames give the room's echo pattern,
which tells apart seats in one direction.
"""

import numpy as np
from scipy import ndimage

from ..._core import onsets
from ..._core.diarize import NoiseFloor
from ..._core.rows import mean_power
from ..._core.scene import packed, unpacked
from ...bss._model import power
from ..frontend._framing import STEP, BandStft

ECHO_HERTZ = np.arange(16, 140) * 7.8125
HERTZ = np.concatenate([onsets.HERTZ, ECHO_HERTZ])
BINS = len(HERTZ)
SMOOTHING_BINS, LOADING = 9, 0.003
SURVEY_POINTS = 40  # a bin. After so many the whitening stands, as all that it has shaped must.
OVER_FLOOR = 5
ECHO_CHANNELS = 4  # more would cost memory, and tell no more
SHRINKAGE = 0.7  # in the weights of one bin


class SignatureExtractor:
    """Turns glimpses into features, whose products say how alike two places sound."""

    def __init__(self, rate: int, step: int, channels: int, hertz: np.ndarray) -> None:
        """`hertz` are the bins of the short frames."""
        self._step, self._floor = step, NoiseFloor(len(ECHO_HERTZ))
        self._transform = BandStft(rate, 2 * STEP * step, ECHO_HERTZ)
        heard = onsets.HERTZ[hertz[-1] + 16 > onsets.HERTZ]
        self._onset_bins = np.abs(heard[:, None] - hertz).argmin(axis=1)
        self._earlier = np.zeros((1, len(ECHO_HERTZ)), np.float32)
        self._room = np.zeros((onsets.BINS, channels, channels))
        self._surveyed = 0.0
        self.whitening = self._whitening()

    def restore(self, whitening: np.ndarray) -> None:
        self.whitening, self._surveyed = whitening, np.inf

    def survey(self, spectra: np.ndarray, levels: np.ndarray, floors: np.ndarray) -> None:
        """Short frames (frames, channels, bins), their mean powers, and each glimpse's noise."""
        if self._surveyed < SURVEY_POINTS * len(self._onset_bins) * 4:
            sounding = levels > OVER_FLOOR * floors.repeat(len(levels) // len(floors), axis=0)
            points, sounding = spectra[:, :, self._onset_bins], sounding[:, self._onset_bins]
            units = points / np.sqrt(power(points).sum(axis=1, keepdims=True) + 1e-30)
            units = units.transpose(2, 1, 0)
            weighted = units * (sounding.T[:, None] + 0.01)
            self._room[: len(units)] += (weighted @ units.conj().swapaxes(1, 2)).real
            self._surveyed += sounding.sum()
            self.whitening = self._whitening()

    def _whitening(self) -> np.ndarray:
        """Takes out what all talkers share: the gains, and how alike near microphones hear.

        The real part of the covariance, smoothed over frequency, says little of any one seat.
        """
        eye = np.eye(self._room.shape[1])
        room = (self._room + 1e-9 * eye) / (
            np.einsum("imm->i", self._room)[:, None, None] + 1e-9 * len(eye)
        )
        room = ndimage.uniform_filter1d(room, SMOOTHING_BINS, axis=0)
        root = np.linalg.cholesky(room + eye * (LOADING * room + 1e-7))
        nearest = np.abs(HERTZ[:, None] - onsets.HERTZ).argmin(axis=1)
        return np.tril(np.linalg.inv(root)).astype(np.float32)[nearest]

    def points(
        self, rows: np.ndarray, start: int, spectra: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each glimpse's spectrum (BINS, channels) and weights, given its short frames' onsets."""
        count, channels, obs_step = len(weights), len(rows), STEP * self._step
        points = np.zeros((count, BINS, channels), np.complex64)
        say, bins = np.zeros((count, BINS), np.float32), self._onset_bins
        at, best = np.arange(count)[:, None], weights[:, :, bins].argmax(axis=1)
        points[:, : len(bins)], say[:, : len(bins)] = (
            spectra[at, best, :, bins],
            weights[at, best, bins],
        )
        reverbs = self._transform(rows, start - obs_step // 2, obs_step, count)
        levels = mean_power(reverbs)
        before, self._earlier = np.concatenate([self._earlier, levels[:-1]]), levels[-1:]
        stale = 0.5 * before + 6 * self._floor.follow(levels)
        points[:, onsets.BINS :] = reverbs.swapaxes(1, 2)
        say[:, onsets.BINS :] = 1 - stale / np.maximum(levels, stale + 1e-30)
        return points, say

    def features(self, points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(glimpses, BINS, channels²), and the echo pattern alone: (glimpses, size)."""
        low, some = slice(onsets.BINS, None), slice(ECHO_CHANNELS)
        parts = points[:, low, some], weights[:, low], self.whitening[low, some, some]
        reverbs = onsets.features(*map(np.ascontiguousarray, parts))
        return onsets.features(points, weights, self.whitening), reverbs.reshape(len(points), -1)


def reverbs_of(signature: np.ndarray, heard: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """As the sum of the echo patterns over the glimpses that made a signature."""
    low, some = slice(onsets.BINS, None), slice(ECHO_CHANNELS)
    covariances = covariances_of(signature[low], whitening[low])[:, some, some]
    return (signatures_of(covariances, whitening[low, some, some]) * heard[low, None]).ravel()


def covariances_of(signatures: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """The complex (..., bins, channels, channels) that have these features."""
    channels = whitening.shape[1]
    eye = np.eye(channels, dtype=np.float32)
    parts = signatures.reshape(*signatures.shape[:-1], channels, channels)
    parts = parts * np.sqrt((1 - 1 / channels) / (2 - eye)) + eye / channels
    white = np.moveaxis(unpacked(np.moveaxis(parts, -3, -1)), -1, -3)
    colour = np.linalg.inv(whitening)
    return colour @ white @ colour.swapaxes(-1, -2)


def signatures_of(covariances: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """The reverse of `covariances_of`."""
    channels = whitening.shape[1]
    eye = np.eye(channels, dtype=np.float32)
    white = whitening @ covariances @ whitening.swapaxes(-1, -2)
    white /= np.einsum("...mm->...", white).real[..., None, None] + 1e-30
    parts = np.moveaxis(packed(np.moveaxis(white, -3, -1)), -1, -3) - eye / channels
    return (parts / np.sqrt((1 - 1 / channels) / (2 - eye))).reshape(*parts.shape[:-2], -1)


def signatures_from(covariances: np.ndarray, spacing: float, whitening: np.ndarray) -> np.ndarray:
    """Of complex (..., channels, channels, bins) whose bins are `spacing` Hz apart."""
    bins = np.rint(HERTZ / spacing).astype(int)
    signatures = signatures_of(
        np.moveaxis(covariances.take(bins, axis=-1, mode="clip"), -1, -3), whitening
    )
    return np.asarray(signatures * (bins < covariances.shape[-1])[:, None], np.float32)
