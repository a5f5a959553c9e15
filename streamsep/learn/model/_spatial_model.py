"""What the learner hands to the renderers. It never changes, so any thread may read it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._core.engine import GateModel
from ..._core.scene import mean_diagonal
from .._sizes import Sizes
from ._covariance import Sources, SpatialCovariance, with_bins
from ._roster import Roster, Voice


class Statistics(NamedTuple):
    """The normal equations from which fixed filters are fitted."""

    covariance: np.ndarray  # of the mixture: (channels, channels, bins)
    cross: np.ndarray  # of each wanted signal with it: (outputs, images, channels, bins)
    outputs: list[int]
    scale: np.ndarray | float  # for the fitted filters: (outputs, images, channels, taps)


@dataclass(frozen=True)
class SpatialModel:
    """One entry a speaker, in the order of their outputs."""

    microphones: tuple[int, ...]  # the channels that it covers
    owners: tuple[int, ...]  # each entry's output
    covariances: tuple[SpatialCovariance, ...]
    noise: np.ndarray  # packed (channels, channels, bins)

    @property
    def sources(self) -> Sources:
        return Sources(dict(zip(self.owners, self.covariances, strict=False)), self.noise)

    @property
    def trust(self) -> float:
        return min((entry.trust for entry in self.covariances), default=1)

    @property
    def bins(self) -> int:
        """Those that all its entries cover."""
        return min((len(c.spectrum) for c in self.covariances), default=self.noise.shape[2])

    def with_sources(self, sources: Sources) -> "SpatialModel":
        """With their noise, and their covariance for each output that they have."""
        entries = map(sources.covariances.get, self.owners, self.covariances)
        return replace(self, covariances=tuple(entries), noise=sources.noise)

    def speaker_count(self, sizes: Sizes) -> int:
        return len(self.owners)

    def render(
        self,
        audio: np.ndarray,
        audible: np.ndarray,
        channels: list[int],
        sizes: Sizes,
        out: np.ndarray,
    ) -> None:
        """Fills `out`, (frames, outputs + 1, images, bins), with the sources' images at `channels`.

        The noise is last. `audio` is (samples, microphones), and `audible` is (frames, outputs).
        For an array, both may reach equally far beyond `out` on either side.
        """

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        """For the images at those of its own microphones. None if there is nothing to separate."""
        return None

    def needs_refit(self, fitted: "SpatialModel | None", sizes: Sizes) -> bool:
        """Whether filters that were fitted to an earlier model are worth fitting again."""
        if not fitted or fitted.owners != self.owners:
            return True
        pairs = list(zip(fitted.covariances, self.covariances, strict=True))
        if any(old is not new and (old.proposed or new.proposed) for old, new in pairs):
            return True
        config = sizes.config.wiener
        longer = config.refit_seconds * sizes.rate / sizes.hop
        return any(
            not old <= new <= min(old * config.refit_growth + 2, old + longer)
            for old, new in ((a.all_frames, b.all_frames) for a, b in pairs if not b.proposed)
        )

    def _spectra(self, sizes: Sizes) -> list[np.ndarray]:
        """Each entry's spectral envelope, without the noise. A proposal brings its own."""
        bins, least = self.bins, sizes.config.wiener.least_spectrum_share
        noise = mean_diagonal(with_bins(self.noise, bins))
        spectra = ((entry.spectrum[:bins], entry.proposed) for entry in self.covariances)
        return [
            s if proposed else smoothed_spectrum(np.maximum(s - noise, least * s), sizes)
            for s, proposed in spectra
        ]

    def _parts(self, sizes: Sizes) -> np.ndarray:
        """The packed covariance of each output, as if all spoke at once, and last the noise's."""
        bins, pairs = self.bins, zip(self.covariances, self._spectra(sizes), strict=True)
        sources = (entry.below(bins).matrix * spectrum for entry, spectrum in pairs)
        parts = np.array([*sources, with_bins(self.noise, bins)], np.float32)
        return parts / (mean_diagonal(parts.sum(axis=0)).mean() + 1e-30)

    def restricted_to(self, microphones: tuple[int, ...]) -> "SpatialModel | None":
        """The same model for some of its microphones, for when the others have failed."""
        return None

    def sure_voices(self) -> Mapping[int, Voice]:
        """What a saved state is to learn of the speakers."""
        return {}

    def gate_model(self) -> GateModel | None:
        """For the audio thread's gate."""
        return None

    def stereo(self, sizes: Sizes) -> bytes:
        """For the audio thread's Wiener filter of two microphones. Empty turns that off."""
        return b""

    def leaks(self, sizes: Sizes) -> tuple[np.ndarray, np.ndarray] | None:
        """For the audio thread's ducker: the crosstalk's power (to, from), and the noises."""
        return None

    def locate(self, channels: list[int]) -> tuple[list[int], list[int]]:
        """The places in `channels` of those that it covers, and its own number for each."""
        covered = [place for place, m in enumerate(channels) if m in self.microphones]
        return covered, [self.microphones.index(channels[place]) for place in covered]


class SavedState(NamedTuple):
    """All that was learned, as a state file holds it."""

    model: SpatialModel
    wpe: np.ndarray | None = None  # see `Wpe.filters`
    roster: Roster = Roster()


def smoothed_spectrum(spectrum: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The spectral envelope of powers (..., bins)."""
    return np.maximum(ndimage.uniform_filter1d(spectrum, sizes.config.wiener.spectrum_bins), 0)
