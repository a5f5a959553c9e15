"""The sliding window of frames that the learner fits.

It slides by each source's own activity, not by the clock: a new frame replaces the oldest of
whichever source holds the most. A talker who rests therefore keeps a share of the window.
"""

import contextlib
import copy
from collections.abc import Iterator

import numpy as np

from ..._core import kernels
from ..._core.rows import floats, mean_power
from ...bss._frames import Frames
from .._sizes import Sizes

EMPTY, QUIET = -2, -1  # owners that are no source
# Frames that overlap by half tell nine tenths as much as those that overlap by three quarters.
STRIDE = 2
QUIET_PENALTY = 3  # quiet frames get a third of the room that a source gets
LEAST_QUIET = 24
BURST_LEVEL = 3  # times the median
IGNORED_ENERGY = 1e-5  # the share of the energy that may lie above the learned band
NOISE_FLOOR, AMPLE_FRAMES = 1e-5, 60
# The likelihood counts all bins alike, but the loud ones are those that must come out right.
LOUDNESS_EXPONENT = 0.35


def frame_levels(spectra: np.ndarray, sizes: Sizes) -> np.ndarray:
    """Frames are divided by these, which makes the learner blind to gain and to jumps in it."""
    return np.abs(spectra[:, :, sizes.lowest_bin : sizes.core_bins]).mean(axis=(1, 2))


class Window(Frames):
    """`bins` is the band that has held energy so far. It only grows.

    Speech is learned from a share of its frames. `music` needs them all: only a held note's onset
    tells it from its echo.
    """

    def __init__(self, sizes: Sizes, channels: int, least_bins: int = 0) -> None:
        # A large window has room for no more frames of music than of speech.
        capacity = sizes.capacity // (STRIDE if sizes.large else 1)
        super().__init__(sizes.bins, channels, capacity, sizes.threads)
        self._sizes, self.core_bins = sizes, sizes.core_bins
        self._store = copy.copy(self)  # keeps all the bins; `x` becomes a view of its lowest
        self._power = np.zeros((self.capacity, self.bins), np.float32)
        self.position = np.zeros(self.capacity, np.int64)
        self.level = np.zeros(self.capacity, np.float32)
        self.owner = np.full(self.capacity, EMPTY)
        self.bins, self.music = least_bins, False
        self.stride = 1  # the hops from one of the latest frames to the next
        self.bin_power = np.zeros(0, np.float32)

    @property
    def used(self) -> np.ndarray:
        return self.owner != EMPTY

    @property
    def loudness(self) -> np.ndarray:
        """Each frame's level, from 0 to 1. A burst counts for no more than loud speech does."""
        ceiling = BURST_LEVEL * np.median(self.level[self.frame_weight > 0])
        return np.sign(self.frame_weight) * np.minimum(self.level / ceiling, 1)

    def seconds(self, which: np.ndarray) -> float:
        return float(self.frame_weight.sum(where=which)) * self._sizes.hop / self._sizes.rate

    def newest(self, count: int) -> np.ndarray:
        """The slots of the latest frames in which a source sounds, in their order in time."""
        evenly = self.position // self._sizes.hop % self.stride == 0
        slots = np.flatnonzero((self.owner > QUIET) & evenly)
        return slots[np.argsort(self.position[slots])[-count:]]

    def admit(
        self,
        spectra: np.ndarray,
        levels: np.ndarray,
        positions: np.ndarray,
        owners: np.ndarray,
    ) -> np.ndarray:
        """Stores frames of unit level, and returns their slots."""
        slots = np.empty(len(spectra), int)
        # A slot that is taken twice here keeps the later frame, as NumPy assigns in order.
        for j, (position, owner) in enumerate(zip(positions, owners, strict=True)):
            slots[j] = self._free_slot(owner)
            self.position[slots[j]], self.owner[slots[j]] = position, owner
        self.level[slots] = levels
        self._store.put(slots, spectra)
        self.frame_weight[slots] = self.stride  # the hops that each stands for
        self.frames = self._store.frames
        spectra = spectra[:, :, : self._store.bins]
        self._power[slots, : spectra.shape[2]] = mean_power(spectra)
        self._weigh_bins()
        return slots

    @contextlib.contextmanager
    def only_before(self, position: int) -> Iterator[None]:
        weights = self.frame_weight.copy()
        self.frame_weight[self.position >= position] = 0
        yield
        self.frame_weight[:] = weights

    def forget(self, which: np.ndarray) -> None:
        self.owner[which], self.frame_weight[which] = EMPTY, 0

    def _free_slot(self, owner: int) -> int:
        used = self.used
        counts = np.bincount(self.owner[used] - QUIET, minlength=2).tolist()
        spare = sum(counts) < (
            self.capacity if self.music else kernels.padded(self._sizes.capacity // STRIDE)
        )
        counts[0] *= QUIET_PENALTY
        if spare and (owner != QUIET or counts[0] <= max(*counts[1:], LEAST_QUIET)):
            return int(used.argmin())
        overlapped = np.flatnonzero(self.owner == counts.index(max(counts)) + QUIET)
        return int(overlapped[self.position[overlapped].argmin()])

    def _weigh_bins(self) -> None:
        bin_power = floats(self.used / self.used.sum()) @ self._power + 1e-9
        from_top = np.cumsum(bin_power[: self._sizes.lowest_bin : -1])
        needed = len(bin_power) - int(np.searchsorted(from_top, IGNORED_ENERGY * from_top[-1]))
        if needed > self.bins:
            self.bins = min(len(bin_power), kernels.padded(needed + needed // 8))
        self.x = self._store.x[: self.bins // self._store.x.shape[-1]]
        self.bin_power = bin_power[: self.bins]
        # With few frames a channel, a row of W could cancel some of them outright.
        scarcity = max(1, (AMPLE_FRAMES * self.channels / float(self.frame_weight.sum())) ** 2)
        self.noise_floor = min(NOISE_FLOOR * scarcity, 0.01) * self.bin_power
        self.bin_weight = bin_weights(self.bin_power, self._sizes)
        self.faint_bins = max(0, self.bins - kernels.padded(self.core_bins))


def bin_weights(bin_power: np.ndarray, sizes: Sizes) -> np.ndarray:
    weights = bin_power**LOUDNESS_EXPONENT
    weights[: sizes.lowest_bin] = 0
    above = weights[sizes.core_bins :]
    above *= (1 + np.arange(len(above)) / sizes.core_bins) ** -6
    return weights / weights.max()
