"""Sorts stints into groups that are each one person's. csrc/learn/kinship.c weighs the evidence."""

from collections.abc import Sequence

import numpy as np

from ..._core.diarize import Evidence, Groups, join
from ..features._tdoa import FARTHEST, Compass
from ..frontend._framing import GLIMPSE_SECONDS
from ._tracklets import Stint

# A pair with longer delays is wireless, and its delay may jump while nobody moves.
RADIO_SECONDS, RADIO_DOUBT = 0.003, 0.25


class Kinship:
    def __init__(self, compass: Compass, doubt: float) -> None:
        """`doubt` is what it takes to believe that somebody has changed seat."""
        self._compass, self._doubt = compass, doubt
        self._rows: dict[tuple[Stint, float], int] = {}  # by stint and weight
        self._echoes = np.zeros((1, 1), np.float32)

    def join(
        self, stints: Sequence[Stint], groups: Sequence[int], apart: Sequence[tuple[int, int]]
    ) -> Groups:
        """Of stints in the order of their starts. Joins their groups while that pays, but never
        those of the stints `apart`."""
        compass, bearings = self._compass, np.array([s.bearing for s in stints])
        numbers = np.array([(s.start, s.end, s.weight, s.chance) for s in stints], float)
        tips = np.array([(s.bearing, s.bearing) if s.ends is None else s.ends for s in stints])
        weights, long = numbers[:, 2], np.abs(bearings[:, 0]) > RADIO_SECONDS
        radio = compass.count == 1 and weights @ long > 0.25 * weights.sum()
        known = Evidence(
            numbers,
            np.array([s.voice for s in stints], float),
            self._products(stints),
            (tips / compass.steps).astype(np.float32),
            compass.shares,
            FARTHEST**2,
            compass.between(bearings),
            GLIMPSE_SECONDS,
            self._doubt * (RADIO_DOUBT if radio else 1),
        )
        return join(known, np.array(groups), np.array(apart).reshape(-1, 2))

    def _products(self, stints: Sequence[Stint]) -> np.ndarray:
        """Of each two echo patterns. Only those of stints that have grown are worked out."""
        rows = np.array([self._rows.get((s, s.weight), -1) for s in stints])
        products, new = self._echoes.take(rows, axis=0).take(rows, axis=1), np.flatnonzero(rows < 0)
        if len(new):
            patterns = np.array([s.echoes for s in stints], np.float32)
            products[new] = patterns[new] @ patterns.T
            products[:, new] = products[new].T
        self._rows, self._echoes = {(s, s.weight): row for row, s in enumerate(stints)}, products
        return products
