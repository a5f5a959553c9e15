"""Follows talkers who each have a microphone, by whose track is louder than bleed would make it.

Gains are unknown, so a track's level is taken against its own noise. Where that misleads, the
time of arrival corrects it: a voice reaches its own microphone first.
"""

import numpy as np
from scipy import fft

from ...bss._model import power
from ...bss._stft import hann
from .._sizes import Sizes
from ._clock import PER_SECOND, Reader
from ._follower import Follower
from ._timeline import CONTEXT, Standard
from ._tracks import Tracks
from ._voices import YOUNG_FRAMES, Voice

BAND = slice(round(150 / PER_SECOND), round(3800 / PER_SECOND))
# In dB. Rates are for one moment.
FLOOR_RISE, OVER_FLOOR, TEACHING_OVER_FLOOR = 0.02, 9, 20
ECHO_DECAY, OVER_BLEED = 2.5, 5
FIRST_BLEED, MOST_BLEED, BLEED_UP, BLEED_DOWN = -11, -7, 0.1, 0.15
CLEAR_LEAD, CORRECTION, CORRECTION_KEPT = 8, 0.7, 0.998
SILENT = -300
CLEAR_ARRIVAL, HEAD_START_SECONDS = 0.4, (0.0006, 0.008)
LEAST_FRAMES, LEAST_COHERENCE = 6, 0.2


class Desk(Follower):
    AUDIBLE = Standard(reach=8, enough=0.12, share=0.03, gap=0, lead=3, tail=10)
    SPEAKING = Standard(reach=14, enough=0.11, share=0.1, gap=20, lead=2, tail=4)

    def __init__(self, sizes: Sizes, microphones: tuple[int, ...], known: Tracks | None) -> None:
        count = len(microphones)
        super().__init__(sizes, microphones, known)
        self._window = hann(self.step)
        self._floors, self._smooth = np.full(count, np.inf), np.zeros(count)
        self._corrections, self._held = np.zeros(count), np.full(count, float(SILENT))
        self._bleed = np.full((count, count), float(FIRST_BLEED))  # [from, to], after the gains
        self._bled = known.bled if known else np.zeros(count, bool)
        self._coherent_of: tuple[Voice, ...] = ()
        if not known:
            for track, own in enumerate(np.eye(count, dtype=np.float32)):
                guess = np.repeat(np.diag(count * own + 1e-4)[:, :, None], sizes.voice_bins, axis=2)
                self._voices.add(track, Voice(guess, np.zeros(sizes.voice_bins, np.float32)))
        self.talkers = self._snapshot()

    @property
    def expectant(self) -> bool:
        lately = self._timeline.read(self.moments - CONTEXT // 2, self.moments).any(axis=0)
        return any(
            self._voices.voices[track].frames < YOUNG_FRAMES
            for track in np.flatnonzero(lately).tolist()
        )

    def _listen(
        self,
        read: Reader,
        positions: np.ndarray,
        spectra: np.ndarray,
        fit: np.ndarray,
        held_notes: bool,
    ) -> None:
        first, end = (
            max(self.moments, (int(positions[0]) - self._sizes.size) // self.step),
            positions[-1] // self.step,
        )
        if end <= first:
            return
        rows = read(first * self.step, end * self.step).T.reshape(-1, end - first, self.step)
        spectra = fft.rfft(rows * self._window)[:, :, BAND].swapaxes(0, 1)
        support = np.zeros((end - first, len(rows)), np.float32)
        for j, moment in enumerate(spectra):
            support[j] = self._speaking(moment, bool(fit.all())) | held_notes
        decibels = np.where(self._floors < np.inf, self._corrections - self._floors, -np.inf)
        if np.isfinite(decibels.max()):
            self._voices.gains = (10 ** ((decibels - decibels.max()) / 10)).astype(np.float32)
        self._timeline.write(first, support)

    def _speaking(self, spectra: np.ndarray, teaching: bool) -> np.ndarray:
        powers = power(spectra).sum(axis=1, dtype=float)
        sounding = powers > 0
        if not sounding.any():
            return sounding
        self._smooth = np.where(self._smooth > 0, 0.7 * self._smooth + 0.3 * powers, powers)
        lowest = np.minimum(self._floors + FLOOR_RISE, 10 * np.log10(self._smooth + 1e-30))
        self._floors = np.where(sounding, lowest, self._floors)
        above = np.where(sounding, 10 * np.log10(powers + 1e-30) - self._floors, SILENT)
        levels = above + self._corrections
        second, leader = np.argsort(levels)[-2:]
        self._held = np.maximum(self._held - ECHO_DECAY, levels)
        bleed = self._held[:, None] + self._bleed
        np.fill_diagonal(bleed, SILENT)
        if teaching and above[leader] > TEACHING_OVER_FLOOR:
            self._corrections *= CORRECTION_KEPT
            lead = levels[leader] - levels[second]
            if lead < CLEAR_LEAD and self._arrives_first(spectra[second], spectra[leader]):
                self._corrections[second] += CORRECTION
                self._corrections[leader] -= CORRECTION
            # Steps of unequal size settle on a low quantile, which overlaps do not move.
            step = np.where(levels > bleed[leader], BLEED_UP, -BLEED_DOWN)
            self._bleed[leader] = np.clip(self._bleed[leader] + step, -60, MOST_BLEED)
        return (above > OVER_FLOOR) & (levels > bleed.max(axis=0) + OVER_BLEED)

    @staticmethod
    def _arrives_first(one: np.ndarray, other: np.ndarray) -> bool:
        cross = other * one.conj()
        size = 4 * len(cross)
        match = np.abs(fft.ifft(cross / (np.abs(cross) + 1e-30), size)) * size / len(cross)
        delay = fft.fftfreq(size)[match.argmax()] / PER_SECOND
        return bool(
            match.max() > CLEAR_ARRIVAL and HEAD_START_SECONDS[0] < delay < HEAD_START_SECONDS[1]
        )

    def _snapshot(self) -> Tracks:
        sizes, voices = self._sizes, tuple(self._voices.voices.values())
        if any(new is not old for new, old in zip(voices, self._coherent_of, strict=False)):
            band = slice(300 * sizes.size // sizes.rate, 3000 * sizes.size // sizes.rate)
            for own, voice in enumerate(voices):
                matrix = voice.covariance[:, :, band]
                levels = np.einsum("mmi->mi", matrix)
                coherence = (matrix[own] ** 2 + matrix[:, own] ** 2) / (levels * levels[own])
                # Few frames look coherent by chance.
                needed = LEAST_COHERENCE + LEAST_FRAMES / (voice.frames + 1e-9)
                self._bled = self._bled | (coherence.mean(axis=1) > needed) & (
                    np.arange(len(voices)) != own
                )
        self._coherent_of, owners = voices, tuple(range(len(voices)))
        return Tracks(self._microphones, owners, voices, self._voices.noise.covariance, self._bled)
