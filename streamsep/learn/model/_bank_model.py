"""What all the models that are made from the source bank share."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.scene import mean_diagonal
from .._sizes import Sizes
from ._covariance import Sources, SpatialCovariance
from ._spatial_model import SpatialModel, Statistics, smoothed_spectrum


@dataclass(frozen=True)
class BankModel(SpatialModel):
    """One entry a speaker. In a state of version 2, one who had changed seat has several."""

    microphones: tuple[int, ...]
    owners: tuple[int, ...]  # each entry's output
    covariances: tuple[SpatialCovariance, ...]
    noise: np.ndarray  # packed (channels, channels, bins)

    @property
    def sources(self) -> Sources:
        return Sources(dict(zip(self.owners, self.covariances, strict=True)), self.noise)

    def with_sources(self, sources: Sources) -> "BankModel":
        """With their noise, and their covariance for each output that they have."""
        entries = map(sources.covariances.get, self.owners, self.covariances)
        return replace(self, covariances=tuple(entries), noise=sources.noise)

    def speaker_count(self, sizes: Sizes) -> int:
        return len(set(self.owners))

    def outputs(self, sizes: Sizes) -> list[int]:
        return sorted(set(self.owners))

    def needs_refit(self, fitted: SpatialModel | None, sizes: Sizes) -> bool:
        if not isinstance(fitted, BankModel) or fitted.owners != self.owners:
            return True
        config = sizes.config.wiener
        longer = config.refit_seconds * sizes.rate / sizes.hop
        counts = zip(fitted.covariances, self.covariances, strict=True)
        return any(
            not old <= new <= min(old * config.refit_growth + 2, old + longer)
            for old, new in ((a.all_frames, b.all_frames) for a, b in counts)
        )

    def _spectra(self, sizes: Sizes) -> list[np.ndarray]:
        """Each entry's spectral envelope, without the noise."""
        noise, least = mean_diagonal(self.noise), sizes.config.wiener.least_spectrum_share
        spectra = (covariance.spectrum for covariance in self.covariances)
        return [smoothed_spectrum(np.maximum(s - noise, least * s), sizes) for s in spectra]

    def _parts(self, sizes: Sizes) -> np.ndarray:
        """The packed covariance of each output, as if all spoke at once, and last the noise's."""
        outputs = self.outputs(sizes)
        parts = np.zeros((len(outputs) + 1, *self.noise.shape), np.float32)
        for n, entry, spectrum in zip(
            self.owners, self.covariances, self._spectra(sizes), strict=True
        ):
            parts[outputs.index(n)] += entry.matrix * spectrum / self.owners.count(n)
        parts[-1] = self.noise
        return parts / (mean_diagonal(parts.sum(axis=0)).mean() + 1e-30)


@dataclass(frozen=True)
class FeedModel(BankModel):
    """Direct feeds, which share no sound. Each goes to its output as it is."""

    routes: tuple[int, ...] = ()

    def render(
        self,
        audio: np.ndarray,
        audible: np.ndarray,
        channels: list[int],
        sizes: Sizes,
        out: np.ndarray,
    ) -> None:
        """There is nothing to separate."""

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        return None
