"""What a sound is like, wherever it comes from: whether it is a voice, and what kind of one."""

import numpy as np
from scipy import fft, ndimage

from ..._core.diarize import CEPSTRA, NoiseFloor
from ..._core.rows import box, mean_power
from ..frontend._framing import STEP, BandStft

PITCHES = np.geomspace(70, 400, 120)
HARMONIC_HERTZ = np.arange(4, 128) * 15.625
GLIDE = 9  # steps of pitch that a voice may cover in a moment, up and down
MEL_BANDS, MEL_HERTZ = 40, (100, 7000)
# How much each cepstrum of speech varies, so that all count alike.
SPREADS = 4.8 * np.arange(1, CEPSTRA + 1) ** -0.58
VOICED = 0.08, 0.14  # clatter and rustle stay under the first


class VoicingDetector:
    """Finds a comb of partials that lasts for two moments."""

    def __init__(self, rate: int, step: int) -> None:
        self._step, self._floor = step, NoiseFloor(len(HARMONIC_HERTZ))
        self._transform = BandStft(rate, 2 * step, HARMONIC_HERTZ)
        hertz = self._transform.hertz
        self._say = np.interp(hertz, (50, 100, 700, 2000), (0, 1, 1, 0)).astype(np.float32)
        self._combs = (self._say * np.cos(2 * np.pi * hertz / PITCHES[:, None])).T.astype(
            np.float32
        )
        self._last = np.zeros((1, len(PITCHES)), np.float32)

    def update(self, rows: np.ndarray, start: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For each glimpse: how surely it is voiced, from 0 to 1, and its pitch's logarithm."""
        step = self._step
        levels = mean_power(self._transform(rows[:1], start - step // 2, step, STEP * count))
        floors = self._floor.follow(levels.reshape(count, STEP, -1).mean(axis=1))
        lasting = self.match(levels, floors.repeat(STEP, axis=0)).reshape(count, -1)
        pitches = PITCHES[lasting.argmax(axis=1) % len(PITCHES)]
        return np.interp(lasting.max(axis=1), VOICED, (0, 1)), np.log(pitches)

    def match(self, levels: np.ndarray, floors: np.ndarray) -> np.ndarray:
        """(moments, ..., pitches), for the next powers (moments, ..., HARMONIC_HERTZ)."""
        loudness = np.sqrt(np.sqrt(levels + 3 * box(floors, 9)))
        ripple = loudness - box(loudness, 21)
        match = ripple @ self._combs / (loudness @ self._say + 1e-30)[..., None]
        before, self._last = np.concatenate([self._last + 0 * match[:1], match[:-1]]), match[-1:]
        return np.asarray(match + ndimage.maximum_filter1d(before, GLIDE)) / 2


class MelCepstrum:
    def __init__(self, hertz: np.ndarray) -> None:
        lowest, highest = np.log(700 + np.minimum(MEL_HERTZ, hertz[-1]))
        centres, width = np.linspace(lowest, highest, MEL_BANDS + 2, retstep=True)
        bands = 1 - np.abs(np.log(700 + hertz)[:, None] - centres[1:-1]) / width
        self._bands = bands.clip(0).astype(np.float32)
        self._cosines = fft.dct(np.eye(MEL_BANDS), norm="ortho")[:, 1 : CEPSTRA + 1] / SPREADS

    def __call__(self, levels: np.ndarray) -> np.ndarray:
        return np.asarray(np.log(levels @ self._bands + 1e-30) @ self._cosines)
