"""Close microphones: each track keeps its own talker. One that hears no other stays as it is."""

from dataclasses import dataclass

import numpy as np

from ..._core import scene
from ..._core.kernels import padded
from ...bss._model import power
from ...bss._stft import analyze, hann
from .._sizes import Sizes
from ._array_model import ITERATIONS, BankModel
from ._bank import shut_tracks
from ._spatial_model import SpatialModel, Statistics

LEAST_FRAMES, KNOWN_FRAMES = 4, 16
# A word that was taken for bleed still gets through, if the others cannot explain it.
SILENT_ACTIVITY = 0.1
UNKNOWN_BLEED = 0.1
# The filters leave about this much of the bleed. Noise is let through from this far above it.
LEFT_BY_FILTERS, OVER_NOISE = 0.6, 3


@dataclass(frozen=True)
class CloseMicModel(BankModel):
    """What it separates, and what its filters give, is what each track is to lose."""

    bled: np.ndarray  # the tracks that hear other talkers
    gains: np.ndarray | None = None  # the factors that make their powers comparable

    @property
    def count(self) -> int:
        return sum(voice.frames > LEAST_FRAMES for voice in self.voices)

    def needs_refit(self, fitted: SpatialModel | None, sizes: Sizes) -> bool:
        same = isinstance(fitted, CloseMicModel) and np.array_equal(self.bled, fitted.bled)
        return not same or super().needs_refit(fitted, sizes)

    def separate(
        self,
        audio: np.ndarray,
        audible: np.ndarray,
        channels: list[int],
        sizes: Sizes,
        out: np.ndarray,
    ) -> None:
        bins, tracks = sizes.bank_bins, np.flatnonzero(self.bled)
        if not len(tracks):
            return
        spectra = analyze(audio, sizes.size)
        known = np.stack([*(voice.covariance for voice in self.voices), self.noise])
        activity, at = np.where(audible, 1, SILENT_ACTIVITY), np.arange(sizes.channels)[:, None]
        own = np.empty((len(spectra), sizes.channels, 1, bins), np.complex64)
        shut = shut_tracks(spectra, np.ones(sizes.channels) if self.gains is None else self.gains)
        for pattern in np.unique(shut, axis=0):
            # A track that is shut is taken to hear nobody, and its talker to be unheard.
            frames, passing = (shut == pattern).all(axis=1), ~pattern
            restricted_to = (
                known
                * (np.outer(passing, passing) + np.diag(1e-4 * pattern)).astype(np.float32)[
                    :, :, None
                ]
            )
            low = spectra[frames, :, :bins]
            own[frames] = scene.unmix(
                low, restricted_to, activity[frames] * passing, ITERATIONS, at, sizes.threads
            )
        # Nobody is followed in the rumble, so there anybody may be heard.
        lowest, rumble = slice(sizes.lowest_bin), slice(padded(sizes.lowest_bin))
        everybody, restricted_to = np.ones(activity.shape), np.ascontiguousarray(known[..., rumble])
        own[..., lowest] = scene.unmix(
            spectra[..., rumble], restricted_to, everybody, ITERATIONS, at
        )[..., lowest]
        own[shut, 0] = spectra[shut, :bins]
        own, heard = own[:, tracks, 0], spectra[:, tracks]
        out[:, tracks, 0, :bins] = heard[:, :, :bins] - own
        # Above the learned band, a track loses the share that it loses below.
        kept = power(own).sum(axis=2) / (power(heard[:, :, :bins]).sum(axis=2) + 1e-30)
        out[:, tracks, 0, bins:] = heard[:, :, bins:] * np.maximum(1 - kept, 0)[:, :, None]

    def _spectra(self) -> list[np.ndarray]:
        """Somebody who has yet to speak is taken to be like the others."""
        spectra = super()._spectra()
        return [
            spectrum if voice.frames > KNOWN_FRAMES else np.max(spectra, axis=0)
            for voice, spectrum in zip(self.voices, spectra, strict=True)
        ]

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        if not (tracks := np.flatnonzero(self.bled).tolist()):
            return None
        parts = self._parts()
        total = parts.sum(axis=0)
        # In units of each track's own level, so that the gains do not matter.
        gains = np.sqrt(np.einsum("mmi->m", total) + 1e-9)
        units = np.outer(gains, gains)[:, :, None]
        covariance = scene.unpacked(total / units)
        # Bleed that is not known yet must not be amplified, so it counts as noise on every track.
        doubt = UNKNOWN_BLEED * np.mean([1 / (1 + v.frames / KNOWN_FRAMES) for v in self.voices])
        covariance *= 1 + np.float32(doubt) * np.eye(len(gains), dtype=np.float32)[:, :, None]
        foreign = np.array([scene.unpacked((total - parts[n]) / units)[n, None] for n in tracks])
        return Statistics(
            covariance, foreign, tracks, (gains[tracks, None] / gains)[:, None, :, None]
        )

    def leaks(self, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
        levels = np.array([np.einsum("mmi,i->m", v.covariance, v.spectrum) for v in self.voices])
        leaks = LEFT_BY_FILTERS * levels.T / (levels.diagonal() + 1e-30)
        noise = np.einsum("mmi->m", self.noise) * 2 / (sizes.size * (hann(sizes.size) ** 2).sum())
        return (
            np.ascontiguousarray(leaks * self.bled[:, None], np.float32),
            (OVER_NOISE * noise * self.bled).astype(np.float32),
        )
