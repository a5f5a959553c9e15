"""How crowded the last seconds were, by the directions that their onsets came from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._checks import MAX_SOURCES
from ..features._tdoa import Compass
from ._tracklets import Stint

REACH = 5  # glimpses within which two sightings are neighbours
SAME, OTHER = 3, 5  # squared steps between bearings


class Crowd(NamedTuple):
    rivalry: float  # the share of neighbours from another direction: a half, for two at once
    shares: np.ndarray  # of the speech that each direction has, the largest first
    delays: np.ndarray  # (directions, microphones): seconds after the first microphone


def crowd_of(stints: Sequence[Stint], compass: Compass) -> Crowd:
    shares, delays = np.zeros(MAX_SOURCES), np.zeros((MAX_SOURCES, compass.pairs.max() + 1))
    if not stints:
        return Crowd(0, shares, delays)
    bearings = np.array([stint.bearing for stint in stints])
    distances = compass.between(bearings)
    first = min(stint.start for stint in stints)
    speech = np.zeros((len(stints), max(stint.end for stint in stints) + 1 - first))
    for row, stint in zip(speech, stints, strict=True):
        for glimpse, weight in stint.sightings:
            row[glimpse - first] = weight * stint.speech / stint.weight
    pairs = sum(speech[:, lag:] @ speech[:, :-lag].T for lag in range(1, REACH + 1))
    rivalry = np.sum(pairs * (distances > OTHER)) / (np.sum(pairs) + 0.5)
    left = speech.sum(axis=1) / speech.sum()
    for rank in range(len(shares)):
        mode = distances[(np.exp(-distances / 2) @ left).argmax()]
        own, left = left * (mode < SAME), left * (mode > OTHER)
        shares[rank] = own.sum()
        delays[rank] = compass.delays(own @ bearings / (own.sum() + 1e-9))
    order = np.argsort(-shares)
    return Crowd(float(rivalry), shares[order], delays[order])
