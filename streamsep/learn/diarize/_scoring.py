"""Sorts stints into groups that are each one person's. csrc/learn/kinship.c weighs the evidence."""

from collections.abc import Sequence

import numpy as np

from ..._core.diarize import Clusters, TrackletTable, join
from ..features._tdoa import FARTHEST, TdoaEstimator
from ..frontend._framing import OBS_STEP_SECONDS
from ._tracklets import Tracklet

# A pair with longer delays is wireless, and its delay may jump while nobody moves.
RADIO_SECONDS, RADIO_DOUBT = 0.003, 0.25


class SpeakerScorer:
    def __init__(self, tdoa_estimator: TdoaEstimator, doubt: float) -> None:
        """`doubt` is what it takes to believe that somebody has changed seat."""
        self._tdoa_estimator, self._doubt = tdoa_estimator, doubt
        self._rows: dict[tuple[Tracklet, float], int] = {}  # by stint and weight
        self._reverbs = np.zeros((1, 1), np.float32)

    def join(
        self, tracklets: Sequence[Tracklet], groups: Sequence[int], apart: Sequence[tuple[int, int]]
    ) -> Clusters:
        """Of stints in the order of their starts. Joins their groups while that pays, but never
        those of the stints `apart`."""
        tdoa_estimator, tdoas = self._tdoa_estimator, np.array([s.tdoa for s in tracklets])
        numbers = np.array([(s.start, s.end, s.weight, s.chance) for s in tracklets], float)
        tips = np.array([(s.tdoa, s.tdoa) if s.ends is None else s.ends for s in tracklets])
        weights, long = numbers[:, 2], np.abs(tdoas[:, 0]) > RADIO_SECONDS
        radio = tdoa_estimator.count == 1 and weights @ long > 0.25 * weights.sum()
        known = TrackletTable(
            numbers,
            np.array([s.voice for s in tracklets], float),
            self._products(tracklets),
            (tips / tdoa_estimator.steps).astype(np.float32),
            tdoa_estimator.shares,
            FARTHEST**2,
            tdoa_estimator.between(tdoas),
            OBS_STEP_SECONDS,
            self._doubt * (RADIO_DOUBT if radio else 1),
        )
        return join(known, np.array(groups), np.array(apart).reshape(-1, 2))

    def _products(self, tracklets: Sequence[Tracklet]) -> np.ndarray:
        """Of each two echo patterns. Only those of stints that have grown are worked out."""
        rows = np.array([self._rows.get((s, s.weight), -1) for s in tracklets])
        products, new = (
            self._reverbs.take(rows, axis=0).take(rows, axis=1),
            np.flatnonzero(rows < 0),
        )
        if len(new):
            patterns = np.array([s.reverbs for s in tracklets], np.float32)
            products[new] = patterns[new] @ patterns.T
            products[:, new] = products[new].T
        self._rows, self._reverbs = (
            {(s, s.weight): row for row, s in enumerate(tracklets)},
            products,
        )
        return products
