"""Overlapped speech detection, by unmixing the low band among all the known speakers.

An observation names one speaker at a time, and only at onsets. The STFT's long frames resolve the
partials of two voices, so there each voice wins some points. The lowest partials count the most:
their waves are longer than a head's movements, so an old covariance still fits them.
"""

from typing import NamedTuple

import numpy as np

from ..._core import scene
from ..._core.kernels import ALIGN
from ..._core.rows import box, floats, mean_power
from ..._core.scene import mean_diagonal, normalized
from .._sizes import Sizes
from ..frontend._framing import SHORT_FRAMES_A_SECOND
from ..model._covariance import Sources


class LowBand(NamedTuple):
    spectra: np.ndarray  # (frames, channels, bins)
    new_shares: np.ndarray  # (frames, bins): of each point's power, without noise and reverberation


class OverlapDetector:
    def __init__(self, sizes: Sizes, channels: int) -> None:
        self._config, self._outputs = sizes.config.overlap, sizes.sources
        spacing = sizes.rate / sizes.size
        stride = max(1, round(self._config.spacing_hz / spacing))
        count = max(ALIGN, int(self._config.highest_hz / spacing) // stride)
        count = min(count, sizes.bank_bins // stride) // ALIGN * ALIGN
        self._band, self._spacing = slice(0, count * stride, stride), spacing * stride
        hertz = np.arange(count) * self._spacing
        self._weights = floats(np.interp(hertz, self._config.weight_hz, self._config.weights))
        self._all_sound = np.zeros((channels, channels, count), np.float32)  # a packed covariance
        self._last_levels = np.zeros((1, count), np.float32)
        self._eye = np.eye(channels, dtype=np.float32)[:, :, None]
        self._real_parts = np.tri(channels, dtype=np.float32)[:, :, None]

    def update(self, spectra: np.ndarray, noise: np.ndarray, music: bool = False) -> LowBand:
        """Takes the next (frames, channels, bins), and the noise's covariance. In `music`, a note
        counts as new for as long as it is held."""
        config, low = self._config, np.ascontiguousarray(spectra[:, :, self._band])
        levels = mean_power(low) + np.float32(1e-30)
        floor = config.over_noise * mean_diagonal(noise[:, :, self._band])
        before, self._last_levels = np.concatenate([self._last_levels, levels[:-1]]), levels[-1:]
        self._all_sound *= config.diffuse_frames / (config.diffuse_frames + len(low))
        weights = (1 - floor / np.maximum(levels, floor)) / levels
        scene.add_covariances(low, weights, self._all_sound)
        old = config.last_share * (not music) * before + floor
        return LowBand(low, 1 - old / np.maximum(levels, old))

    def evidence(self, low: LowBand, sources: Sources) -> np.ndarray:
        """(frames, outputs): the new sound that each has won, in points of a short frame."""
        config, band, count = self._config, self._band, len(sources.covariances)
        evidence = np.zeros((len(low.spectra), self._outputs), np.float32)
        if not (count and low.new_shares.any()):
            return evidence
        # The real part of the covariance of all sound, smoothed, is that of a diffuse field.
        smoothed = box(self._all_sound, round(config.diffuse_hz / self._spacing) | 1)
        diffuse = normalized(smoothed * self._real_parts + 1e-4 * self._eye) + 1e-3 * self._eye
        blur = config.own_diffuse_share * diffuse
        speakers = [each.matrix[:, :, band] + blur for each in sources.covariances.values()]
        known = np.stack([*speakers, diffuse, sources.noise[:, :, band]])
        everybody = np.ones((len(evidence), count + 1))
        variances = scene.unmix(low.spectra, known, everybody, config.iterations)
        shares = variances[:, :-1] / (variances.sum(axis=1, keepdims=True) + 1e-30)
        won = np.maximum(shares - config.winning_share, 0) / (1 - config.winning_share)
        # A proposal is of this very sound, which may be a high instrument's.
        won[:, [not each.proposed for each in sources.covariances.values()]] *= self._weights
        points = np.einsum("tnf,tf->tn", won, low.new_shares)
        evidence[:, list(sources.covariances)] = points * (self._spacing / SHORT_FRAMES_A_SECOND)
        return evidence
