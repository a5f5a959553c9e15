"""What the learner hands to the renderers. It never changes, so any thread may read it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..._core.engine import GateModel
from .._sizes import Sizes


class Statistics(NamedTuple):
    """The normal equations from which fixed filters are fitted."""

    covariance: np.ndarray  # of the mixture: (channels, channels, bins)
    cross: np.ndarray  # of each wanted signal with it: (outputs, images, channels, bins)
    outputs: list[int]
    scale: np.ndarray | float  # for the fitted filters: (outputs, images, channels, taps)


class SpatialModel(ABC):
    microphones: tuple[int, ...]  # the channels that it covers
    routes: tuple[int, ...] = ()  # each output's channel, if those need no separating

    @abstractmethod
    def outputs(self, sizes: Sizes) -> list[int]:
        """Those that are in use."""

    @abstractmethod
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
        """

    @abstractmethod
    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        """For the images at those of its own microphones. None if there is nothing to separate."""

    def needs_refit(self, fitted: "SpatialModel | None", sizes: Sizes) -> bool:
        """Whether filters that were fitted to an earlier model are worth fitting again."""
        return fitted is not self

    def restricted_to(self, microphones: tuple[int, ...]) -> "SpatialModel | None":
        """The same model for some of its microphones, for when the others have failed."""
        return None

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


def smoothed_spectrum(spectrum: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The spectral envelope of powers (..., bins)."""
    return np.maximum(ndimage.uniform_filter1d(spectrum, sizes.config.wiener.spectrum_bins), 0)
