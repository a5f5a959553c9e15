"""The loops that find people. routines.h gives the layouts."""

from typing import NamedTuple

import numpy as np

from .binding import check, ffi, lib, pointer
from .rows import floats, routines

STEP_FRAMES: int = lib.SS_STEP_FRAMES
LATER_FRAMES: int = lib.SS_LATER_FRAMES
CEPSTRA: int = lib.SS_CEPSTRA
EMBEDDING_SIZE: int = lib.SS_EMBEDDING_SIZE


class NoiseFloor:
    """The lowest level that each bin has lately had."""

    def __init__(self, bins: int) -> None:
        self._bins, self._state = bins, np.zeros(2 * bins + 1, np.float32)
        self.state = pointer(self._state, self._state.shape)

    def follow(self, levels: np.ndarray) -> np.ndarray:
        """A row a glimpse."""
        levels, floors = floats(levels), np.empty((len(levels), self._bins), np.float32)
        given, out = pointer(levels, floors.shape), pointer(floors, floors.shape)
        routines().follow_floor(self.state, given, *floors.shape, out)
        return floors


class Onsets(NamedTuple):
    """See `ss_observed_onsets`."""

    levels: np.ndarray
    onsets: np.ndarray
    floors: np.ndarray
    cross: np.ndarray
    decibels: np.ndarray
    lasting: np.ndarray


class OnsetDetector:
    """`coherence` (pairs, band) and `tails` (band) are sums over the last call's fading points."""

    def __init__(self, channels: int, bins: int, band: slice, pairs: np.ndarray) -> None:
        first, end, _ = band.indices(bins)
        self._frame, self._floor = (channels, bins), NoiseFloor(bins)
        self._ends, count = np.ascontiguousarray(pairs % channels, np.int32), pairs.shape[1]
        self._recent = np.zeros((2, bins), np.float32)
        self._sums = np.zeros((count + 1, end - first), np.float32)
        self.coherence, self.tails = self._sums[:-1], self._sums[-1]
        sizes = channels, bins, first, end - first, count
        sums = (pointer(part, part.shape) for part in (self._recent, self.coherence, self.tails))
        ends = pointer(self._ends, (2, count), np.int32)
        self._extractor = ffi.new("ss_onset_detector *", (*sizes, ends, self._floor.state, *sums))

    def update(self, spectra: np.ndarray) -> Onsets:
        """FRAMES for each glimpse, and LATER more."""
        count, (channels, bins) = (len(spectra) - LATER_FRAMES) // STEP_FRAMES, self._frame
        found = Onsets(
            np.empty((count * STEP_FRAMES, bins), np.float32),
            np.empty((count * STEP_FRAMES, bins), np.float32),
            np.empty((count, bins), np.float32),
            np.empty((count, *self.coherence.shape), np.complex64),
            np.empty((count, channels), np.float32),
            np.empty(count, np.float32),
        )
        self._sums[:] = 0
        given = pointer(spectra, (count * STEP_FRAMES + LATER_FRAMES, channels, bins), np.complex64)
        out = ffi.new(
            "ss_observed_onsets *", [pointer(part, part.shape, part.dtype) for part in found]
        )
        check(routines().find_onsets(self._extractor, given, count, out))
        return found


def decide(rule: tuple[float, ...], support: np.ndarray) -> np.ndarray:
    """`rule` holds the fields of `ss_activity_rule`."""
    support, out = floats(support), np.empty(support.shape, bool)
    given = ffi.new("ss_activity_rule *", rule), pointer(support, out.shape), *out.shape
    check(lib.ss_decide_activity(*given, pointer(out, out.shape, bool)))
    return out


class TrackletTable(NamedTuple):
    """See `ss_tracklets`."""

    numbers: np.ndarray
    voices: np.ndarray
    reverbs: np.ndarray
    tips: np.ndarray
    shares: np.ndarray
    most: float
    distances: np.ndarray
    step_seconds: float
    doubt: float


class Clusters(NamedTuple):
    """See `ss_cluster_speakers`."""

    members: np.ndarray  # each stint's group
    leads: np.ndarray
    evidence: np.ndarray
    moved: np.ndarray


def join(known: TrackletTable, groups: np.ndarray, apart: np.ndarray) -> Clusters:
    """`groups` may have any numbers. `apart` is (pairs, 2) of stints."""
    names, groups = np.unique(groups, return_inverse=True)
    groups, apart, count = groups.astype(np.int32), apart.astype(np.int32), len(groups)
    size = len(known.shares)
    fields = (
        *(count, size, pointer(known.numbers, (count, 4), float)),
        *(
            pointer(known.voices, (count, EMBEDDING_SIZE), float),
            pointer(known.reverbs, (count, count)),
        ),
        *(pointer(known.tips, (count, 2, size)), pointer(known.shares, (size,)), known.most),
        *(pointer(known.distances, (count, count)), known.step_seconds, known.doubt),
    )
    out = np.empty(count), *np.empty((2, len(names) ** 2))
    given = pointer(groups, (count,), np.int32), pointer(apart, (len(apart), 2), np.int32)
    results = (pointer(part, part.shape, float) for part in out)
    check(lib.ss_cluster_speakers(ffi.new("ss_tracklets *", fields), *given, len(apart), *results))
    left = int(groups.max()) + 1
    evidence, moved = (table[: left**2].reshape(left, left) for table in out[1:])
    return Clusters(groups, out[0], evidence, moved)
