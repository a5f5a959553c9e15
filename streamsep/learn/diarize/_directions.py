"""A histogram of the directions that the last seconds' onsets came from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_SOURCES
from .._config import DirectionConfig
from ..features._tdoa import TdoaMetric
from ._tracklets import Tracklet


class Directions(NamedTuple):
    # The share of neighbouring observations that are from two directions: a half, for two at once.
    alternation: float
    shares: np.ndarray  # of the speech that each direction has, the largest first
    arrivals: np.ndarray  # (directions, microphones): seconds after the first microphone


def directions_of(
    config: DirectionConfig, tracklets: Sequence[Tracklet], metric: TdoaMetric
) -> Directions:
    shares, arrivals = np.zeros(MAX_SOURCES), np.zeros((MAX_SOURCES, metric.pairs.max() + 1))
    if not tracklets:
        return Directions(0, shares, arrivals)
    tdoas = np.array([tracklet.tdoa for tracklet in tracklets])
    distances, first = metric.distances(tdoas), min(tracklet.start for tracklet in tracklets)
    speech = np.zeros((len(tracklets), max(tracklet.end for tracklet in tracklets) + 1 - first))
    for row, tracklet in zip(speech, tracklets, strict=True):
        for step, weight in tracklet.observations:
            row[step - first] = weight * tracklet.voiced / tracklet.weight
    lags = range(1, config.neighbour_steps + 1)
    neighbours = sum(speech[:, lag:] @ speech[:, :-lag].T for lag in lags)
    alternating = np.sum(neighbours * (distances > config.other_distance))
    # Each direction is the peak of a kernel density of the speech that the earlier ones left.
    left = speech.sum(axis=1) / speech.sum()
    for rank in range(len(shares)):
        peak = distances[(np.exp(-distances / 2) @ left).argmax()]
        own, left = left * (peak < config.same_distance), left * (peak > config.other_distance)
        shares[rank] = own.sum()
        arrivals[rank] = metric.arrivals(own @ tdoas / (own.sum() + 1e-9))
    order = np.argsort(-shares)
    alternation = float(alternating / (np.sum(neighbours) + 0.5))
    return Directions(alternation, shares[order], arrivals[order])
