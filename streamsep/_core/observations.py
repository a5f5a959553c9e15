"""The loops behind the features: the noise floor and the onsets. routines.h gives the layouts."""

from typing import NamedTuple

import numpy as np

from .binding import check, ffi, lib, pointer
from .rows import floats, routines

STEP_FRAMES: int = lib.SS_STEP_FRAMES
LATER_FRAMES: int = lib.SS_LATER_FRAMES


def by_step(frames: np.ndarray) -> np.ndarray:
    """(frames, ...) to (steps, STEP_FRAMES, ...)."""
    return frames.reshape(-1, STEP_FRAMES, *frames.shape[1:])


class NoiseFloor:
    """The lowest power that each bin has lately had. It may `rise` by that factor a step."""

    def __init__(self, bins: int, rise: float) -> None:
        self._bins, self._rise, self._state = bins, rise, np.zeros(2 * bins + 1, np.float32)

    def update(self, levels: np.ndarray) -> np.ndarray:
        """Takes the next powers (steps, bins), and returns the floors in that shape."""
        levels, floors = floats(levels), np.empty((len(levels), self._bins), np.float32)
        given, out = pointer(levels, floors.shape), pointer(floors, floors.shape)
        state = pointer(self._state, self._state.shape)
        routines().follow_floor(state, self._rise, given, *floors.shape, out)
        return floors


class Onsets(NamedTuple):
    """See `ss_observed_onsets`."""

    levels: np.ndarray
    onsets: np.ndarray
    floors: np.ndarray
    cross: np.ndarray
    decibels: np.ndarray
    lasting: np.ndarray
    coherence: np.ndarray
    tails: np.ndarray


class OnsetDetector:
    """See `ss_onset_detector`. TDOAs are taken in the `band`, between `pairs` (2, pairs)."""

    def __init__(
        self,
        channels: int,
        bins: int,
        band: slice,
        pairs: np.ndarray,
        over_recent: float,
        over_floor: float,
        floor_rise: float,
    ) -> None:
        (first, end, _), count = band.indices(bins), pairs.shape[1]
        self._frame, self._band = (channels, bins), (count, end - first)
        self._ends = np.ascontiguousarray(pairs % channels, np.int32)
        self._state = np.zeros(2 * bins + 1, np.float32), np.zeros((2, bins), np.float32)
        fields = (
            *(channels, bins, first, end - first, count, over_recent, over_floor, floor_rise),
            pointer(self._ends, (2, count), np.int32),
            *(pointer(part, part.shape) for part in self._state),
        )
        self._detector = ffi.new("ss_onset_detector *", fields)

    def update(self, spectra: np.ndarray) -> Onsets:
        """Takes (frames, channels, bins): STEP_FRAMES for each step, and LATER_FRAMES more."""
        steps, (channels, bins) = (len(spectra) - LATER_FRAMES) // STEP_FRAMES, self._frame
        found = Onsets(
            np.empty((steps * STEP_FRAMES, bins), np.float32),
            np.empty((steps * STEP_FRAMES, bins), np.float32),
            np.empty((steps, bins), np.float32),
            np.empty((steps, *self._band), np.complex64),
            np.empty((steps, channels), np.float32),
            np.empty(steps, np.float32),
            np.zeros(self._band, np.float32),
            np.zeros(self._band[1], np.float32),
        )
        given = pointer(spectra, (steps * STEP_FRAMES + LATER_FRAMES, channels, bins), np.complex64)
        out = ffi.new("ss_observed_onsets *", [pointer(p, p.shape, p.dtype) for p in found])
        check(routines().find_onsets(self._detector, given, steps, out))
        return found
