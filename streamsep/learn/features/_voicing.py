"""Voice activity detection (VAD) and pitch, by a comb of partials that lasts two short frames.

Each band counts as far as it rises over the noise, so a drone does not hide the partials above it.
"""

import numpy as np
from scipy import ndimage

from ..._core.observations import NoiseFloor
from ..._core.rows import box, mean_power
from .._sizes import Sizes
from ..frontend._framing import STEP, BandStft, short_frame_length

HARMONIC_HERTZ = np.arange(4, 128) * 15.625


class VoicingDetector:
    def __init__(self, sizes: Sizes) -> None:
        self._config, self._hop = sizes.config.voicing, short_frame_length(sizes.rate)
        self._floor = NoiseFloor(len(HARMONIC_HERTZ), sizes.config.noise.floor_rise)
        self._stft = BandStft(sizes.rate, 2 * self._hop, HARMONIC_HERTZ)
        hertz = self._stft.hertz
        self._pitches = np.geomspace(*self._config.pitch_hz, self._config.pitches)
        self._weights = np.interp(hertz, self._config.weight_hz, (0, 1, 1, 0)).astype(np.float32)
        combs = self._weights * np.cos(2 * np.pi * hertz / self._pitches[:, None])
        self._combs = combs.T.astype(np.float32)
        self._last = np.zeros((1, len(self._pitches)), np.float32)

    def update(self, rows: np.ndarray, start: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """For the next steps of `rows` (channels, samples), from sample `start` on:
        how surely each is voiced, from 0 to 1, and the logarithm of its pitch in Hz."""
        hop = self._hop
        levels = mean_power(self._stft(rows, start - hop // 2, hop, STEP * steps))
        floors = self._floor.update(levels.reshape(steps, STEP, -1).mean(axis=1))
        matches = self.match(levels, floors.repeat(STEP, axis=0)).reshape(steps, -1)
        pitches = self._pitches[matches.argmax(axis=1) % len(self._pitches)]
        return self.certainty(matches.max(axis=1)), np.log(pitches)

    def match(self, levels: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """How well each pitch's comb fits the next powers (short frames, ..., HARMONIC_HERTZ), and
        the frame before: (short frames, ..., pitches)."""
        config = self._config
        floors, envelope = box(floors, config.floor_bins), box(levels, config.envelope_bins)
        clear = np.square(envelope / (envelope + config.clear_over_floor * floors + 1e-30))
        loudness = np.sqrt(np.sqrt(levels + config.floor_weight * floors))
        ripple = (loudness - box(loudness, config.envelope_bins)) * clear
        match = ripple @ self._combs / (loudness * clear @ self._weights + 1e-30)[..., None]
        before, self._last = np.concatenate([self._last + 0 * match[:1], match[:-1]]), match[-1:]
        return np.asarray(match + ndimage.maximum_filter1d(before, config.glide_pitches)) / 2

    def certainty(self, matches: np.ndarray) -> np.ndarray:
        """From 0 to 1, that the best combs are of a voice."""
        return np.interp(matches, self._config.match_ramp, (0, 1))
