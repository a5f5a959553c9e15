"""Removes the crosstalk from close microphones. A track that has none stays as it is."""

from dataclasses import dataclass

import numpy as np

from ..._core import scene
from ..._core.kernels import padded
from ..._core.rows import floats
from ...bss._model import power
from ...bss._stft import analyze, hann
from .._sizes import Sizes
from ._covariance import SpatialCovariance
from ._gains import muted_tracks
from ._spatial_model import SpatialModel, Statistics


@dataclass(frozen=True)
class CloseMicModel(SpatialModel):
    """What it renders, and what its filters give, is the crosstalk that each track is to lose."""

    has_crosstalk: np.ndarray  # (tracks,) of bool
    gains: np.ndarray | None = None  # the factors that make the tracks' powers comparable

    @classmethod
    def first_guess(cls, sizes: Sizes) -> "CloseMicModel":
        """Each speaker is heard on their own track alone."""
        count, flat = sizes.channels, np.ones(sizes.bank_bins, np.float32)
        matrices = floats([np.diag(count * own + 1e-4) for own in np.eye(count)])[..., None] * flat
        tracks, entries = tuple(range(count)), [SpatialCovariance(m, 0 * flat) for m in matrices]
        return cls(tracks, tracks, tuple(entries), 0 * matrices[0], np.zeros(count, bool))

    def speaker_count(self, sizes: Sizes) -> int:
        return sum(c.frames > sizes.config.crosstalk.counted_frames for c in self.covariances)

    def needs_refit(self, fitted: SpatialModel | None, sizes: Sizes) -> bool:
        if not isinstance(fitted, CloseMicModel):
            return True
        same = np.array_equal(self.has_crosstalk, fitted.has_crosstalk)
        return not same or super().needs_refit(fitted, sizes)

    def render(
        self,
        audio: np.ndarray,
        audible: np.ndarray,
        channels: list[int],
        sizes: Sizes,
        out: np.ndarray,
    ) -> None:
        bins, tracks = sizes.bank_bins, np.flatnonzero(self.has_crosstalk)
        if not len(tracks):
            return
        spectra = analyze(audio, sizes.size)
        own, whole = self._own_speech(spectra, audible, sizes)[:, tracks, 0], spectra[:, tracks]
        out[:, tracks, 0, :bins] = whole[:, :, :bins] - own
        # Above the bank's bins, a track loses the share that it loses below.
        kept = power(own).sum(axis=2) / (power(whole[:, :, :bins]).sum(axis=2) + 1e-30)
        out[:, tracks, 0, bins:] = whole[:, :, bins:] * np.maximum(1 - kept, 0)[:, :, None]

    def _own_speech(self, spectra: np.ndarray, audible: np.ndarray, sizes: Sizes) -> np.ndarray:
        """(frames, tracks, 1, bins): the Wiener estimate of each speaker on their own track."""
        config, bins, iterations = sizes.config, sizes.bank_bins, sizes.config.wiener.iterations
        known = np.stack([*(covariance.matrix for covariance in self.covariances), self.noise])
        activity = np.where(audible, 1, config.crosstalk.silent_activity)
        at = np.arange(sizes.channels)[:, None]
        own = np.empty((len(spectra), sizes.channels, 1, bins), np.complex64)
        gains = np.ones(sizes.channels) if self.gains is None else self.gains
        muted = muted_tracks(config.gains, spectra, gains)
        for pattern in np.unique(muted, axis=0):
            # A muted track is taken to hear nobody, and its speaker to be silent.
            frames, working = (muted == pattern).all(axis=1), ~pattern
            kept = (np.outer(working, working) + np.diag(1e-4 * pattern)).astype(np.float32)
            given = spectra[frames, :, :bins], known * kept[:, :, None], activity[frames] * working
            own[frames] = scene.unmix(*given, iterations, at, sizes.threads)
        # Activity says nothing of the rumble, so there everybody counts as active.
        lowest, rumble = slice(sizes.lowest_bin), slice(padded(sizes.lowest_bin))
        given = spectra[..., rumble], floats(known[..., rumble]), np.ones(audible.shape)
        own[..., lowest] = scene.unmix(*given, iterations, at)[..., lowest]
        own[muted, 0] = spectra[muted, :bins]
        return own

    def _spectra(self, sizes: Sizes) -> list[np.ndarray]:
        """Somebody who has yet to speak is taken to be like the others."""
        spectra, enough = super()._spectra(sizes), sizes.config.crosstalk.known_frames
        return [
            spectrum if covariance.frames > enough else np.max(spectra, axis=0)
            for covariance, spectrum in zip(self.covariances, spectra, strict=True)
        ]

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        if not (tracks := np.flatnonzero(self.has_crosstalk).tolist()):
            return None
        config, parts = sizes.config.crosstalk, self._parts(sizes)
        total = parts.sum(axis=0)
        # In units of each track's own level, so that the gains do not matter.
        gains = np.sqrt(np.einsum("mmi->m", total) + 1e-9)
        units = np.outer(gains, gains)[:, :, None]
        covariance = scene.unpacked(total / units)
        # Crosstalk that is still unknown must not be amplified, so it counts as noise everywhere.
        unknown = np.mean([1 / (1 + c.frames / config.known_frames) for c in self.covariances])
        eye = np.eye(len(gains), dtype=np.float32)[:, :, None]
        covariance *= 1 + np.float32(config.unknown_share * unknown) * eye
        others = np.array([scene.unpacked((total - parts[n]) / units)[n, None] for n in tracks])
        scale = (gains[tracks, None] / gains)[:, None, :, None]
        return Statistics(covariance, others, tracks, scale)

    def leaks(self, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
        config = sizes.config.crosstalk
        levels = np.array([np.einsum("mmi,i->m", c.matrix, c.spectrum) for c in self.covariances])
        leaks = config.left_share * levels.T / (levels.diagonal() + 1e-30)
        noise = np.einsum("mmi->m", self.noise) * 2 / (sizes.size * (hann(sizes.size) ** 2).sum())
        found = self.has_crosstalk
        return floats(leaks * found[:, None]), floats(config.over_noise * noise * found)
