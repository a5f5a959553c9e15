"""Finds the close microphones that hear other speakers. Only those are processed."""

import numpy as np

from ...bss._model import power
from .._sizes import Sizes
from ._covariance import Sources, SpatialCovariance

SAMPLED_BINS = 256


class CrosstalkDetector:
    """A track that has once shown crosstalk keeps that verdict."""

    def __init__(
        self, sizes: Sizes, eligible: tuple[int, ...], known: np.ndarray, assigned: bool
    ) -> None:
        """If the speakers are already `assigned` to their tracks, the levels need not show it."""
        self._config, self._assigned = sizes.config.crosstalk, assigned
        self._band = slice(*(hertz * sizes.size // sizes.rate for hertz in self._config.band_hz))
        self._eligible, self._found = np.isin(range(sizes.channels), eligible), known
        self._examined: tuple[SpatialCovariance, ...] = ()
        bins, tracks = self._band.stop - self._band.start, sizes.channels
        self._sampled = slice(self._band.start, self._band.stop, bins // SAMPLED_BINS + 1)
        self._cross: np.ndarray | float = 0.0  # (bins, tracks, tracks): sums of phase differences
        self._chance: np.ndarray | float = 0.0  # the power that independent frames would give them
        self._shared = np.zeros((tracks, tracks), bool)

    def add_frames(self, spectra: np.ndarray) -> None:
        """Finds the tracks that share any sound. A covariance cannot show that, since a few frames
        may outweigh all its others, and one frame is always coherent."""
        if not len(spectra) or self._found[self._eligible].all():
            return
        points = spectra[:, :, self._sampled].T
        units = np.ascontiguousarray(points / (np.abs(points) + 1e-30))
        sounding = power(units).mean(axis=0)
        kept = 1 / (1 + len(spectra) / self._config.shared_frames)
        self._cross = kept * self._cross + units @ units.conj().swapaxes(1, 2)
        self._chance = kept**2 * self._chance + sounding @ sounding.T
        agreement = power(np.asarray(self._cross)).mean(axis=0)
        self._shared |= agreement > self._config.shared_over_chance * self._chance

    def update(self, sources: Sources) -> np.ndarray:
        """Returns a mask of the tracks. Source n is the speaker at track n."""
        config, covariances = self._config, tuple(sources.covariances.values())
        if any(new is not old for new, old in zip(covariances, self._examined, strict=False)):
            foreign = self._is_foreign(covariances, sources.noise)
            foreign |= ~np.eye(len(foreign), dtype=bool) & self._assigned
            foreign &= self._shared
            for own, covariance in enumerate(covariances):
                matrix = covariance.matrix[:, :, self._band]
                levels = np.einsum("mmi->mi", matrix)
                coherence = (matrix[own] ** 2 + matrix[:, own] ** 2) / (levels * levels[own])
                needed = config.least_coherence + config.chance_frames / (covariance.frames + 1e-9)
                self._found = self._found | (coherence.mean(axis=1) > needed) & foreign[own]
        self._found, self._examined = self._found & self._eligible, covariances
        return self._found

    def _is_foreign(
        self, covariances: tuple[SpatialCovariance, ...], noise: np.ndarray
    ) -> np.ndarray:
        """(sources, tracks): whether the source is surely not that track's own speaker."""

        def decibels(matrix: np.ndarray) -> np.ndarray:
            powers = np.einsum("mmi->mi", matrix)[:, self._band]
            return np.asarray(10 * np.log10(powers + 1e-30).mean(axis=1))

        config, clear = self._config, self._config.clear_lead_db
        levels, floors = np.array([decibels(c.matrix) for c in covariances]), decibels(noise)
        leads, noisier = levels.diagonal()[:, None] - levels, floors[:, None] - floors
        # Unequal gains shift a lead. They shift the noise alike, and cancel in a pair's two leads.
        by_noise = (leads - noisier > config.noise_lead_db) & (np.abs(noisier) < config.gated_db)
        spoken = np.array([covariance.frames > config.chance_frames for covariance in covariances])
        return np.asarray((leads > clear) | by_noise | (spoken & (leads + leads.T > clear)))
