"""Each speaker's azimuth, from their TDOAs and the microphones' places. Separation needs none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._config import AzimuthConfig
from ._diarization import Diarization

SPEED_OF_SOUND = 343  # metres a second


class Azimuths(NamedTuple):
    degrees: dict[int, float]  # of each output, counterclockwise from +x
    misfit: bool = False  # whether no direction explains most of the delays


class Locator:
    """Searches a grid of places around the array's centre. `limit` is what the user should know."""

    def __init__(self, config: AzimuthConfig, geometry: Sequence[Sequence[float]]) -> None:
        self._config, self.limit = config, ""
        self._places = places = np.array(geometry) - np.mean(geometry, axis=0)
        _, extents, axes = np.linalg.svd(places[:, :2])
        self._degrees, elevations = np.arange(0, 360, config.step_degrees), config.elevation_degrees
        if extents[0] < config.least_metres:
            self._degrees = self._degrees[:0]
            self.limit = (
                "seen from above, the microphones are in one place, so they give no azimuths"
            )
        elif extents[1] < config.line_share * extents[0]:
            # Nor can a line tell a raised talker from one who is more to the front.
            start = round(np.degrees(np.arctan2(axes[0, 1], axes[0, 0]))) % 180
            self._degrees, elevations = start + self._degrees[self._degrees <= 180], (0,)
            self.limit = (
                "the microphones lie on a line, which cannot tell front from back, so azimuths run"
                f" from {start} to {start + 180} degrees"
            )
        around, up = np.meshgrid(np.radians(self._degrees), np.radians(elevations), indexing="ij")
        units = np.stack([np.cos(around) * np.cos(up), np.sin(around) * np.cos(up), np.sin(up)], -1)
        points = np.concatenate([metres * units for metres in config.distance_metres], axis=1)
        arrivals = np.linalg.norm(points[:, :, None] - places, axis=3) / SPEED_OF_SOUND
        self._arrivals = arrivals.astype(np.float32)  # (azimuths, places, microphones)

    def locate(self, diarization: Diarization, microphones: Sequence[int]) -> Azimuths:
        """`microphones` are those that the diarization covers."""
        config, (one, other) = self._config, np.take(microphones, diarization.metric.pairs)
        if not len(self._degrees):
            return Azimuths({})
        delays = self._arrivals[:, :, one] - self._arrivals[:, :, other]
        widths = np.linalg.norm(self._places[one] - self._places[other], axis=1) / SPEED_OF_SOUND
        units = config.error_share * widths + config.resolution_seconds
        degrees, fits = {}, []
        for output, profile in diarization.profiles.items():
            if not (tracklets := profile.tracklets[-config.tracklets :]):
                continue
            weights = np.array([tracklet.weight for tracklet in tracklets])
            tdoas = np.array([tracklet.tdoa[: len(one)] for tracklet in tracklets])
            # A reflection can spoil a pair or a tracklet, so each error counts only so far.
            errors = np.square((delays - _weighted_median(tdoas, weights)) / units)
            costs = np.log1p(errors).mean(axis=2).min(axis=1)
            degrees[output] = float(self._degrees[costs.argmin()] % 360)
            fits += [costs.min() < config.misfit_nats] * int(profile.established)
        return Azimuths(degrees, 2 * sum(fits) < len(fits))


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Of each column."""
    order = values.argsort(axis=0)
    middle = (weights[order].cumsum(axis=0) >= weights.sum() / 2).argmax(axis=0)
    return np.asarray(np.sort(values, axis=0)[middle, range(values.shape[1])])
