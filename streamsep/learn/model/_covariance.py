"""A source's spatial covariance matrix (SCM), full-rank in each bin, and the sums behind it.

Matrices are Hermitian, and packed into real (channels, channels, bins); see `ss_scene`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class CovarianceSums:
    """Sums over frames. The counts are those of `SpatialCovariance`."""

    matrix: np.ndarray | float = 0.0
    power: np.ndarray | float = 0.0
    frames: float = 0
    lone_frames: float = 0
    all_frames: float = 0

    def followed_by(self, later: "CovarianceSums", memory: float) -> "CovarianceSums":
        """Both together, with exponential forgetting over `memory` frames of this source."""
        if not later.all_frames:
            return self
        kept = 1 / (1 + later.frames / memory)
        return CovarianceSums(
            kept * self.matrix + later.matrix,
            kept * self.power + later.power,
            kept * self.frames + later.frames,
            self.lone_frames + later.lone_frames,
            self.all_frames + later.all_frames,
        )


@dataclass(frozen=True)
class SpatialCovariance:
    matrix: np.ndarray  # with a mean of one on the diagonal
    spectrum: np.ndarray  # (bins,): the mean power while the source sounds
    frames: float = 0  # the weight of those that are remembered
    lone_frames: float = 0  # ever, in which no other source was audible
    all_frames: float = 0  # ever

    def sums(self) -> CovarianceSums:
        """Sums that would have given it."""
        weight, counts = self.frames * np.sqrt(self.spectrum), (self.lone_frames, self.all_frames)
        return CovarianceSums(
            self.matrix * weight, self.frames * self.spectrum, self.frames, *counts
        )


class Sources(NamedTuple):
    """The source bank at one time."""

    covariances: Mapping[int, SpatialCovariance]  # by output
    noise: np.ndarray  # at its own level
