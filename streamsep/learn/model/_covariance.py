"""A source's spatial covariance matrix (SCM), full-rank in each bin, and the sums behind it.

Matrices are Hermitian, and packed into real (channels, channels, bins); see `ss_scene`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._core.scene import normalized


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
    proposed: bool = False  # by blind separation, which may cover more bins than the bank does
    trust: float = 1  # see `blind/_confidence.py`; with none, it is an even share of the mixture

    def rescaled(self, factors: np.ndarray) -> "SpatialCovariance":
        return replace(self, matrix=normalized(self.matrix * factors))

    def below(self, bins: int) -> "SpatialCovariance":
        if bins >= len(self.spectrum):
            return self
        return replace(self, matrix=self.matrix[:, :, :bins], spectrum=self.spectrum[:bins])

    def sums(self) -> CovarianceSums:
        """Sums that would have given it."""
        matrix = self.matrix * (self.frames * np.sqrt(self.spectrum))
        counts = self.frames, self.lone_frames, self.all_frames
        return CovarianceSums(matrix, self.frames * self.spectrum, *counts)


class Proposals(NamedTuple):
    """The sources that blind separation has found in the sound `since` a position. With none, it
    withdraws those that it made for a count that was only assumed."""

    covariances: tuple[SpatialCovariance, ...]
    noise: np.ndarray  # what it leaves over, at its own level
    since: int = 0
    until: int | None = None  # the position at which they end, if no later ones follow on
    music: bool = False  # whether they began in music, which is no known talker's
    follow: bool = False  # whether they are in the order of the last ones


class Sources(NamedTuple):
    """The source bank at one time."""

    covariances: Mapping[int, SpatialCovariance]  # by output
    noise: np.ndarray  # at its own level

    @property
    def proposed(self) -> list[int]:
        """The outputs for which a proposal of blind separation stands."""
        return [n for n, covariance in self.covariances.items() if covariance.proposed]


def loaded(matrices: np.ndarray, loading: float) -> np.ndarray:
    """(sources, channels, channels, bins), normalized and with diagonal loading."""
    eye = np.eye(matrices.shape[1], dtype=np.float32)[:, :, None]
    return np.array([normalized(matrix) + loading * eye for matrix in matrices])


def with_bins(matrix: np.ndarray, bins: int) -> np.ndarray:
    """Cut to so many, or padded with zeros."""
    if (missing := bins - matrix.shape[2]) <= 0:
        return matrix[:, :, :bins]
    return np.pad(matrix, ((0, 0), (0, 0), (0, missing)))
