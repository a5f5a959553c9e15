"""How crowded the last seconds were, by the directions that their onsets came from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_SOURCES
from ..features._tdoa import TdoaEstimator
from ._tracklets import Tracklet

REACH = 5  # glimpses within which two sightings are neighbours
SAME, OTHER = 3, 5  # squared steps between bearings


class Directions(NamedTuple):
    rivalry: float  # the share of neighbours from another direction: a half, for two at once
    shares: np.ndarray  # of the speech that each direction has, the largest first
    delays: np.ndarray  # (directions, microphones): seconds after the first microphone


def directions_of(tracklets: Sequence[Tracklet], tdoa_estimator: TdoaEstimator) -> Directions:
    shares, delays = np.zeros(MAX_SOURCES), np.zeros((MAX_SOURCES, tdoa_estimator.pairs.max() + 1))
    if not tracklets:
        return Directions(0, shares, delays)
    tdoas = np.array([tracklet.tdoa for tracklet in tracklets])
    distances = tdoa_estimator.between(tdoas)
    first = min(tracklet.start for tracklet in tracklets)
    speech = np.zeros((len(tracklets), max(tracklet.end for tracklet in tracklets) + 1 - first))
    for row, tracklet in zip(speech, tracklets, strict=True):
        for obs_step, weight in tracklet.observations:
            row[obs_step - first] = weight * tracklet.speech / tracklet.weight
    pairs = sum(speech[:, lag:] @ speech[:, :-lag].T for lag in range(1, REACH + 1))
    rivalry = np.sum(pairs * (distances > OTHER)) / (np.sum(pairs) + 0.5)
    left = speech.sum(axis=1) / speech.sum()
    for rank in range(len(shares)):
        mode = distances[(np.exp(-distances / 2) @ left).argmax()]
        own, left = left * (mode < SAME), left * (mode > OTHER)
        shares[rank] = own.sum()
        delays[rank] = tdoa_estimator.delays(own @ tdoas / (own.sum() + 1e-9))
    order = np.argsort(-shares)
    return Directions(float(rivalry), shares[order], delays[order])
