"""The spatial signature: a fine cue of how each bin's sound is spread over the microphones.

A point's feature is the traceless part of y yᴴ / |y|², where y is its whitened spectrum, packed
into channels² real numbers. The product of two features says how alike their places sound, and a
signature is a mean of features.

Two kinds of bin lie side by side. The onsets of 32 ms frames give the direction at once, which the
audio thread's gate needs. The low bins of 128 ms frames give the pattern of the room's reflections,
the reverberation signature, which tells apart seats in one direction.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._core import onsets
from ..._core.observations import NoiseFloor, Onsets, by_step
from ..._core.rows import mean_power
from ..._core.scene import packed, unpacked
from ...bss._model import power
from .._config import SignatureConfig
from .._sizes import Sizes
from ..frontend._framing import STEP, BandStft, short_frame_length

REVERB_HERTZ = np.arange(16, 140) * 7.8125
HERTZ = np.concatenate([onsets.HERTZ, REVERB_HERTZ])
BINS = len(HERTZ)
DIRECT, REVERB = slice(onsets.BINS), slice(onsets.BINS, None)


class SignatureFeatures(NamedTuple):
    features: np.ndarray  # (steps, BINS, channels²), each with the length of its weight
    weights: np.ndarray  # (steps, BINS): the share of each point that is new sound
    reverb: np.ndarray  # (steps, size): the REVERB bins' features at a few channels, flattened


class SignatureExtractor:
    """`whitening` is lower triangular: (BINS, channels, channels). It is never changed in place."""

    def __init__(
        self, sizes: Sizes, channels: int, hertz: np.ndarray, whitening: np.ndarray | None
    ) -> None:
        """`hertz` are the bins of the onset frames. A `whitening` that is given is kept."""
        self._config, self._over_floor = sizes.config.signature, sizes.config.onsets.over_floor
        self._step_length = STEP * short_frame_length(sizes.rate)
        self._floor = NoiseFloor(len(REVERB_HERTZ), sizes.config.noise.floor_rise)
        self._stft = BandStft(sizes.rate, 2 * self._step_length, REVERB_HERTZ)
        covered = onsets.HERTZ[hertz[-1] + 16 > onsets.HERTZ]
        self._onset_bins = np.abs(covered[:, None] - hertz).argmin(axis=1)
        self._last_levels = np.zeros((1, len(REVERB_HERTZ)), np.float32)
        self._survey = np.zeros((onsets.BINS, channels, channels))
        self._surveyed_points = 0.0 if whitening is None else np.inf
        unsurveyed = whitening_of(self._config, self._survey)
        self.whitening = unsurveyed if whitening is None else whitening

    def update(
        self, rows: np.ndarray, start: int, spectra: np.ndarray, found: Onsets
    ) -> SignatureFeatures:
        """For the steps from sample `start` of `rows` (channels, samples) on, whose onset frames
        are `spectra` (frames, channels, bins)."""
        if self._surveyed_points < self._config.survey_points * len(self._onset_bins):
            self._add_to_survey(spectra, found)
        points, weights = self._points(rows, start, by_step(spectra), by_step(found.onsets))
        some = slice(self._config.reverb_channels)
        parts = points[:, REVERB, some], weights[:, REVERB], self.whitening[REVERB, some, some]
        reverb = onsets.features(*map(np.ascontiguousarray, parts)).reshape(len(points), -1)
        return SignatureFeatures(onsets.features(points, weights, self.whitening), weights, reverb)

    def _add_to_survey(self, spectra: np.ndarray, found: Onsets) -> None:
        floors = found.floors.repeat(len(found.levels) // len(found.floors), axis=0)
        sounding = (found.levels > self._over_floor * floors)[:, self._onset_bins]
        points = spectra[:, :, self._onset_bins]
        units = points / np.sqrt(power(points).sum(axis=1, keepdims=True) + 1e-30)
        units = units.transpose(2, 1, 0)
        weighted = units * (sounding.T[:, None] + self._config.quiet_weight)
        self._survey[: len(units)] += (weighted @ units.conj().swapaxes(1, 2)).real
        self._surveyed_points += sounding.sum()
        self.whitening = whitening_of(self._config, self._survey)

    def _points(
        self, rows: np.ndarray, start: int, spectra: np.ndarray, new_shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each step's spectrum (BINS, channels) and weights. DIRECT bins take the newest frame."""
        config, steps = self._config, len(spectra)
        length, bins = self._step_length, self._onset_bins
        points = np.zeros((steps, BINS, len(rows)), np.complex64)
        weights = np.zeros((steps, BINS), np.float32)
        step, best = np.arange(steps)[:, None], new_shares[:, :, bins].argmax(axis=1)
        points[:, : len(bins)] = spectra[step, best, :, bins]
        weights[:, : len(bins)] = new_shares[step, best, bins]
        long_frames = self._stft(rows, start - length // 2, length, steps)
        levels = mean_power(long_frames)
        before, self._last_levels = np.concatenate([self._last_levels, levels[:-1]]), levels[-1:]
        old = config.over_last * before + config.over_floor * self._floor.update(levels)
        points[:, REVERB] = long_frames.swapaxes(1, 2)
        weights[:, REVERB] = 1 - old / np.maximum(levels, old + 1e-30)
        return points, weights


def whitening_of(config: SignatureConfig, survey: np.ndarray) -> np.ndarray:
    """Takes out what all speakers share: the gains, and the coherence of near microphones.

    The `survey` is the real part of the covariance of all sound, (DIRECT bins, channels, channels).
    Smoothed over frequency, it says little of any one seat.
    """
    eye = np.eye(survey.shape[1])
    traces = np.einsum("imm->i", survey)[:, None, None]
    shared = (survey + 1e-9 * eye) / (traces + 1e-9 * len(eye))
    shared = ndimage.uniform_filter1d(shared, config.smoothing_bins, axis=0)
    root = np.linalg.cholesky(shared + eye * (config.loading * shared + 1e-7))
    nearest = np.abs(HERTZ[:, None] - onsets.HERTZ).argmin(axis=1)
    return np.tril(np.linalg.inv(root)).astype(np.float32)[nearest]


def reverb_of(
    config: SignatureConfig, signature: np.ndarray, weights: np.ndarray, whitening: np.ndarray
) -> np.ndarray:
    """The sum of `SignatureFeatures.reverb` over the steps that made a signature."""
    some = slice(config.reverb_channels)
    covariances = covariances_of(signature[REVERB], whitening[REVERB])[:, some, some]
    reduced = signatures_of(covariances, whitening[REVERB, some, some])
    return (reduced * weights[REVERB, None]).ravel()


def covariances_of(signatures: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """The complex spatial covariances (..., bins, channels, channels) behind these signatures."""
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
    """The same for the STFT's complex (..., channels, channels, bins), `spacing` Hz apart."""
    bins = np.rint(HERTZ / spacing).astype(int)
    nearest = np.moveaxis(covariances.take(bins, axis=-1, mode="clip"), -1, -3)
    covered = (bins < covariances.shape[-1])[:, None]
    return np.asarray(signatures_of(nearest, whitening) * covered, np.float32)
