"""Follows talkers who each have a microphone."""

import numpy as np

from .._sizes import Sizes
from ..frontend._framing import Reader
from ..frontend._roles import ChannelRoles
from ..model._bank import YOUNG_FRAMES, SpatialCovariance
from ..model._close_mic_model import CloseMicModel
from ._activity import CONTEXT, ActivityRule
from ._close_mic_vad import CloseMicVad
from ._diarizer import Diarizer

LEAST_FRAMES, LEAST_COHERENCE = 6, 0.2
CLEAR_LEAD, GATED = 8, 25  # dB. Noises that differ by more say nothing of the gains.
MUSIC = 0.06  # held notes pass for noise, so all count as audible then, though not as speaking


class CloseMicDiarizer(Diarizer):
    AUDIBLE = ActivityRule(reach=6, enough=0.04, share=0.03, gap=6, lead=3, tail=6)
    SPEAKING = ActivityRule(reach=8, enough=0.08, share=0.08, gap=20, lead=1, tail=2)

    def __init__(self, sizes: Sizes, roles: ChannelRoles, known: CloseMicModel | None) -> None:
        count = sizes.channels
        super().__init__(sizes, tuple(range(count)), known)
        self._vad, self._roles = CloseMicVad(sizes.rate, count, shared=True), roles
        self._plain = np.isin(range(count), roles.plain)
        self._bled = known.bled if known else np.zeros(count, bool)
        self._coherent_of: tuple[SpatialCovariance, ...] = ()
        if not known:
            for track, own in enumerate(np.eye(count, dtype=np.float32)):
                guess = np.repeat(np.diag(count * own + 1e-4)[:, :, None], sizes.bank_bins, axis=2)
                self._voices.add(
                    track, SpatialCovariance(guess, np.zeros(sizes.bank_bins, np.float32))
                )
        self.talkers = self._snapshot()

    @property
    def expectant(self) -> bool:
        lately = self._activity.read(self.short_frames - CONTEXT // 2, self.short_frames).any(
            axis=0
        )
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
        music: bool,
    ) -> None:
        first, end = self._new_short_frames(positions)
        if end <= first:
            return
        support = self._vad.update(read, first, end, bool(fit.all()))
        self._activity.write(first, np.maximum(support, MUSIC * music))
        self._voices.gains = (10 ** (-self._vad.gain_tracker.gains / 10)).astype(np.float32)

    def speaking(self, first: int, end: int) -> np.ndarray:
        speaking = super().speaking(first, end)
        for track, delay in self._roles.delays:
            late = round(delay / self.step)
            speaking[:, track] = super().speaking(first + late, end + late)[:, track]
        return speaking

    def _plausible(self, voices: tuple[SpatialCovariance, ...], band: slice) -> np.ndarray:
        """[voice, track]: whether it is surely bleed there, and not that track's own talker."""

        def decibels(covariance: np.ndarray) -> np.ndarray:
            return np.asarray(
                10 * np.log10(np.einsum("mmi->mi", covariance)[:, band] + 1e-30).mean(axis=1)
            )

        levels, noise = (
            np.array([decibels(v.covariance) for v in voices]),
            decibels(self._voices.noise.covariance),
        )
        leads, noisier = levels.diagonal()[:, None] - levels, noise[:, None] - noise
        heard = np.array([voice.frames > LEAST_FRAMES for voice in voices])
        by_noise = (leads - noisier > CLEAR_LEAD / 2) & (np.abs(noisier) < GATED)
        return np.asarray(
            (leads > CLEAR_LEAD) | by_noise | (heard & (leads + leads.T > CLEAR_LEAD))
        )

    def _snapshot(self) -> CloseMicModel:
        sizes, voices = self._sizes, tuple(self._voices.voices.values())
        if any(new is not old for new, old in zip(voices, self._coherent_of, strict=False)):
            band = slice(300 * sizes.size // sizes.rate, 3000 * sizes.size // sizes.rate)
            sure = self._plausible(voices, band)
            for own, voice in enumerate(voices):
                matrix = voice.covariance[:, :, band]
                levels = np.einsum("mmi->mi", matrix)
                coherence = (matrix[own] ** 2 + matrix[:, own] ** 2) / (levels * levels[own])
                # Few frames look coherent by chance.
                needed = LEAST_COHERENCE + LEAST_FRAMES / (voice.frames + 1e-9)
                self._bled = self._bled | (coherence.mean(axis=1) > needed) & sure[own]
        self._bled = self._bled & self._plain
        self._coherent_of, owners = voices, tuple(range(len(voices)))
        return CloseMicModel(
            self._microphones,
            owners,
            voices,
            self._voices.noise.covariance,
            self._bled,
            self._voices.gains,
        )
