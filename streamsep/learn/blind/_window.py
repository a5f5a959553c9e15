"""The sliding window of frames that blind separation is fitted to.

It slides by each source's own activity, not by the clock: a new frame replaces the oldest of
whichever source holds the most. A talker who rests therefore keeps a share of the window.
"""

import copy
from collections import deque

import numpy as np

from ..._core import kernels
from ..._core.rows import floats, mean_power
from ...bss._frames import Frames
from .._sizes import Sizes

EMPTY, QUIET = -2, -1  # owners that are no source
SILENCE = 1e-12


class Window(Frames):
    """Each frame has a slot, with its `position`, its `level` and the source that is its `owner`.

    `bins` is the band that has held energy so far, and `age` the seconds in which a source has
    sounded. The latest frames are `stride` hops apart.
    """

    def __init__(self, sizes: Sizes, channels: int) -> None:
        # A large window has room for no more frames of music than of speech.
        self._config = sizes.config.window
        capacity = sizes.capacity // (self._config.stride if sizes.large else 1)
        super().__init__(sizes.bins, channels, capacity, sizes.threads)
        self._sizes, self.core_bins = sizes, sizes.core_bins
        self._store = copy.copy(self)  # keeps all the bins; `x` becomes a view of its lowest
        self._power = np.zeros((self.capacity, self.bins), np.float32)
        self.position = np.zeros(self.capacity, np.int64)
        self.level = np.zeros(self.capacity, np.float32)
        self.owner = np.full(self.capacity, EMPTY)
        self._new = np.zeros(self.capacity, bool)
        self.bins, self.age, self.stride = 0, 0.0, 1
        self._levels = deque[float](maxlen=sizes.samples(self._config.peak_seconds) // sizes.hop)
        self.bin_power = np.zeros(0, np.float32)

    @property
    def used(self) -> np.ndarray:
        return self.owner != EMPTY

    @property
    def loudness(self) -> np.ndarray:
        """Each frame's level, from 0 to 1. A burst counts for no more than loud speech does."""
        ceiling = self._config.burst_over_median * np.median(self.level[self.frame_weight > 0])
        return np.sign(self.frame_weight) * np.minimum(self.level / ceiling, 1)

    def by_loudness(self) -> "Window":
        """A view in which each frame's weight is its loudness."""
        view = copy.copy(self)
        view.frame_weight = self.loudness
        return view

    def newest(self, count: int) -> np.ndarray:
        """The slots of the latest frames that hold a source, `stride` hops apart, in order."""
        evenly = self.position // self._sizes.hop % self.stride == 0
        slots = np.flatnonzero((self.owner > QUIET) & evenly)
        return slots[np.argsort(self.position[slots])[-count:]]

    def add_frames(
        self, spectra: np.ndarray, positions: np.ndarray, stride: int, music: bool
    ) -> None:
        """Keeps frames that are `stride` hops apart. Each is scaled to unit level, which makes the
        learner blind to gain and to jumps in it."""
        sizes, self.stride = self._sizes, stride
        levels = np.abs(spectra[:, :, sizes.lowest_bin : sizes.core_bins]).mean(axis=(1, 2))
        owners, audible = np.full(len(levels), QUIET), levels > SILENCE
        sounding = self.level[self.owner > QUIET]
        typical = float(np.median(sounding)) if len(sounding) else 0
        owners[audible] = [self._first_owner(level, typical) for level in levels[audible].tolist()]
        self.age += int((owners != QUIET).sum()) * sizes.hop / sizes.rate
        if not (taken := audible & (positions // sizes.hop % stride == 0)).any():
            return
        levels, owners, positions = levels[taken], owners[taken], positions[taken]
        spectra = spectra[taken, :, : sizes.bins] * (1 / levels[:, None, None])
        slots = np.empty(len(spectra), int)
        # A slot that is taken twice here keeps the later frame, as NumPy assigns in order.
        for j, (position, owner) in enumerate(zip(positions, owners, strict=True)):
            slots[j] = self._free_slot(owner, music)
            self.position[slots[j]], self.owner[slots[j]] = position, owner
        self.level[slots], self._new[slots] = levels, True
        self._store.put(slots, spectra)
        self.frame_weight[slots] = stride  # the hops that each stands for
        self.frames = self._store.frames
        spectra = spectra[:, :, : self._store.bins]
        self._power[slots, : spectra.shape[2]] = mean_power(spectra)
        self._weigh_bins()

    def _first_owner(self, level: float, typical: float) -> int:
        """Reverberant tails and steady noise are quiet. The next update sorts out the others."""
        self._levels.append(level)
        config, recent = self._config, list(self._levels)
        latest = recent[-len(recent) // config.steady_ratio :]
        steady = len(latest) > 2 and max(latest) < config.steady_range * min(latest)
        over_minimum, under_median = config.floor_factors
        at_floor = level < over_minimum * min(recent) and level < under_median * typical
        return QUIET if steady or at_floor or level < config.tail_share * max(recent) else 0

    def take_new(self) -> np.ndarray:
        """Which slots have been filled since the last call."""
        new, self._new = self._new, np.zeros_like(self._new)
        return new

    def assign(self, slots: np.ndarray, sources: np.ndarray) -> None:
        """Gives each of those frames to a source, unless it is quiet."""
        sounding = self.owner[slots] > QUIET
        self.owner[slots[sounding]] = sources[sounding]

    def forget(self, after: float, before: float) -> None:
        which = (self.position > after) & (self.position < before)
        self.owner[which], self.frame_weight[which] = EMPTY, 0

    def _free_slot(self, owner: int, music: bool) -> int:
        config, used = self._config, self.used
        counts = np.bincount(self.owner[used] - QUIET, minlength=2).tolist()
        room = self.capacity if music else kernels.padded(self._sizes.capacity // config.stride)
        counts[0] *= config.quiet_penalty
        too_quiet = owner == QUIET and counts[0] > max(*counts[1:], config.least_quiet_frames)
        if used.sum() < room and not too_quiet:
            return int(used.argmin())
        crowded = np.flatnonzero(self.owner == counts.index(max(counts)) + QUIET)
        return int(crowded[self.position[crowded].argmin()])

    def _weigh_bins(self) -> None:
        config = self._config
        bin_power = floats(self.used / self.used.sum()) @ self._power + 1e-9
        from_top = np.cumsum(bin_power[: self._sizes.lowest_bin : -1])
        ignored = int(np.searchsorted(from_top, config.ignored_share * from_top[-1]))
        if (needed := len(bin_power) - ignored) > self.bins:
            self.bins = min(len(bin_power), kernels.padded(needed + needed // 8))
        self.x = self._store.x[: self.bins // self._store.x.shape[-1]]
        self.bin_power = bin_power[: self.bins]
        # With few frames a channel, a row of W could cancel some of them outright.
        scarcity = max(1, config.ample_frames * self.channels / float(self.frame_weight.sum()))
        share = min(config.noise_floor_share * scarcity**2, config.most_noise_floor_share)
        self.noise_floor = share * self.bin_power
        weights = self.bin_power**config.loudness_exponent
        weights[: self._sizes.lowest_bin] = 0
        above = weights[self.core_bins :]
        above *= (1 + np.arange(len(above)) / self.core_bins) ** config.high_band_exponent
        self.bin_weight = weights / weights.max()
        self.faint_bins = max(0, self.bins - kernels.padded(self.core_bins))
