"""Spectrogram frames, held in the layout that the kernels read."""

import numpy as np

from .._core import kernels, scene


class Frames(kernels.Data):
    """A fixed number of slots for frames. Their order is of no consequence to the algorithms."""

    def __init__(self, bins: int, channels: int, capacity: int, threads: int = 1) -> None:
        level = kernels.chosen_level()
        lanes = kernels.lanes(level)
        self.bins, self.channels = kernels.padded(bins), channels
        self.core_bins = self.bins  # those in which sources are expected to stand out
        # With an even number of cache lines a row, the rows of v would evict each other.
        self.capacity = kernels.padded(capacity) | kernels.ALIGN
        super().__init__(
            simd=level,
            threads=threads,
            frames=0,
            x=kernels.aligned_zeros((self.bins // lanes, self.capacity, channels, 2, lanes)),
            frame_weight=np.zeros(self.capacity, np.float32),
            bin_weight=(np.arange(self.bins) < bins).astype(np.float32),
            noise_floor=np.ones(self.bins, np.float32),
        )

    @classmethod
    def of(
        cls, spectra: np.ndarray, weights: np.ndarray, noise_floor: np.ndarray, threads: int = 1
    ) -> "Frames":
        """With just those (frames, channels, bins); see `weigh_bins` for the rest."""
        frames = cls(len(weights), spectra.shape[1], len(spectra), threads)
        frames.put(np.arange(len(spectra)), spectra)
        frames.weigh_bins(weights, noise_floor)
        return frames

    def put(self, slots: np.ndarray, spectra: np.ndarray) -> None:
        """Stores spectra (frames, channels, bins), cut or padded to this store's bins."""
        kernels.store(self, slots, spectra)
        self.frame_weight[slots] = 1
        self.frames = max(self.frames, int(slots.max(initial=-1)) + 1)

    def weigh_bins(self, weights: np.ndarray, noise_floor: np.ndarray) -> None:
        """Each bin's weight in the likelihood, and the power that is added to its covariance."""
        self.bin_weight, self.noise_floor = weights, noise_floor

    def get(self, slots: np.ndarray) -> np.ndarray:
        """The spectra (frames, channels, bins) in `slots`."""
        tiles, _, channels, _, lanes = self.x.shape
        spectra = np.empty((len(slots), channels, tiles, lanes), np.complex64)
        spectra.real, spectra.imag = self.x[:, slots].transpose(3, 1, 2, 0, 4)
        return spectra.reshape(len(slots), channels, self.bins)

    def principal_axes(self) -> np.ndarray:
        """(bins, channels, channels): rows that decorrelate each bin, the strongest first."""
        x = self.get(np.flatnonzero(self.frame_weight))
        sums = np.zeros((self.channels, self.channels, self.bins), np.float32)
        scene.add_covariances(x, np.ones(x.shape[::2], np.float32), sums)
        axes = np.linalg.eigh(scene.unpacked(sums).transpose(2, 0, 1))[1]
        return np.ascontiguousarray(axes.conj().transpose(0, 2, 1)[:, ::-1], np.complex64)
