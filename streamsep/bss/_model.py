"""The parameters of ILRMA and FastMNMF, and what can be done with them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from .._core import kernels
from .._core.rows import product
from ._frames import Frames

LEAKAGE = 0.02
TINY = 1e-12


def identity(bins: int, channels: int) -> np.ndarray:
    return np.tile(np.eye(channels, dtype=np.complex64), (bins, 1, 1))


def power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2


def near_one_hot(sources: int, channels: int, bins: int) -> np.ndarray:
    """A start for g under which source n is row n of Q. Spare rows go to the last source."""
    g = np.full((sources, channels), LEAKAGE, np.float32)
    for n in range(max(sources, channels)):
        g[min(n, sources - 1), n % channels] = 1
    return np.repeat(g[:, :, None], bins, axis=2)


class Model(kernels.Parameters):
    """x ~ N(0, Q^-1 diag(R) Q^-H), with R_m = sum_nk t v z g.

    ILRMA is the case without g: Q is then its demixing matrix W, and row m carries source m.
    Rows beyond the sources share the variance of the last.
    """

    @classmethod
    def random(
        cls, frames: Frames, sources: int, bases: int, rng: np.random.Generator, level: np.ndarray
    ) -> "Model":
        """An ILRMA model with `bases` a source, about as loud as `level` in each bin."""
        t = rng.uniform(0.1, 1, (sources * bases, frames.bins)).astype(np.float32) * level / bases
        v = rng.uniform(0.1, 1, (sources * bases, frames.capacity)).astype(np.float32)
        return cls(sources, identity(frames.bins, frames.channels), t, v, None, None)

    def iterate(self, frames: Frames, count: int, updates: str = "qgtvz") -> None:
        kernels.iterate(frames, self, updates, [0.0] * count, None)

    def iterate_towards(
        self, frames: Frames, prior: np.ndarray | None, weights: Iterable[float]
    ) -> None:
        """One iteration for each λ in `weights`, with `prior` as the mean of Q."""
        kernels.iterate(frames, self, "qgtvz", list(weights), prior)

    def mixing(self) -> np.ndarray:
        """Q^-1: (bins, microphones, rows)."""
        return kernels.invert(self.q)

    def covariances(self, bins: int | None = None) -> np.ndarray:
        """FastMNMF's Q^-1 diag(g) Q^-H in the lowest bins: (sources, channels, channels, bins)."""
        assert self.g is not None
        mixing = np.ascontiguousarray(kernels.invert(self.q[:bins]).transpose(1, 2, 0))
        adjoint = mixing.conj().transpose(1, 0, 2)
        return np.array([product(mixing * g, adjoint) for g in self.g[:, :, :bins]])

    def images(self, frames: Frames, microphones: Sequence[int]) -> np.ndarray:
        """The multichannel Wiener filter's output: (frames, sources, microphones, bins)."""
        mixing = self.mixing()
        return np.stack([kernels.images(frames, self, mixing[:, m]) for m in microphones], axis=2)

    def lowest_images(self, frames: Frames, bins: int) -> np.ndarray:
        """(frames, sources, bins) at the first microphone. All bins may take hundreds of MB."""
        assert self.g is not None
        bins = min(kernels.padded(bins), len(self.q))
        per_bin = frames.bin_weight, frames.noise_floor, self.t, self.g
        weight, floor, t, g = (np.ascontiguousarray(array[..., :bins]) for array in per_bin)
        x, low = frames.x[: bins // frames.x.shape[-1]], replace(self, q=self.q[:bins], t=t, g=g)
        given = frames.simd, frames.threads, frames.frames, x, frames.frame_weight, weight, floor
        return kernels.images(kernels.Data(*given), low, low.mixing()[:, 0])

    def energies(self, frames: Frames) -> np.ndarray:
        """How loud each source is in each frame, at the first microphone."""
        return kernels.energies(frames, self, self.mixing()[:, 0])

    def bases_by_source(self) -> np.ndarray:
        """A view of t as (sources, bases a source, bins)."""
        return self.t.reshape(self.sources, -1, self.t.shape[1])

    def reorder(self, order: np.ndarray) -> np.ndarray:
        """Puts ILRMA's rows in `order`, (bins, rows). Returns the bins that changed.

        A source's bases say nothing about another's, so only the level goes along with a row.
        """
        changed = np.flatnonzero((order != np.arange(order.shape[1])).any(axis=1))
        self.q[changed] = self.q[changed[:, None], order[changed]]
        t = self.bases_by_source()
        origin = np.minimum(order[changed, : self.sources].T, self.sources - 1)
        t[:, :, changed] = t.mean(axis=1)[origin, changed][:, None]
        return changed

    def with_sources(self, order: np.ndarray) -> "Model":
        """A copy of a full-rank model, with source `order[n]` as source n."""
        assert self.g is not None
        bases = np.arange(len(self.t)).reshape(self.sources, -1)[order].ravel()
        return replace(self, t=self.t[bases], v=self.v[bases], g=self.g[order])

    def widen(self, bins: int) -> None:
        """Adds unseparated bins at the top."""
        extra, channels = bins - len(self.q), self.q.shape[1]
        if extra <= 0:
            return
        self.q = np.concatenate([self.q, identity(extra, channels)])
        self.t = np.pad(self.t, ((0, 0), (0, extra)), "edge")
        if self.g is not None:
            self.g = np.concatenate([self.g, near_one_hot(self.sources, channels, extra)], axis=2)

    def normalize(self) -> None:
        """Gives the rows of Q unit length and v a mean of one. The likelihood is unchanged."""
        length = power(self.q).sum(axis=2) + TINY
        if self.g is None:
            shared = self.sources - 1
            length[:, shared:] = length[:, shared:].mean(axis=1, keepdims=True)
            self.bases_by_source()[:] /= length.T[: self.sources, None]
        else:
            self.g /= length.T
            if self.z is None:
                total = self.g.sum(axis=1, keepdims=True)
                self.g /= total
                self.bases_by_source()[:] *= total
        self.q /= np.sqrt(length)[:, :, None]
        level = self.v.mean(axis=1, keepdims=True)
        self.v /= level
        self.t *= level
        np.clip(self.t, TINY, 1 / TINY, out=self.t)

    def cost(self, frames: Frames, prior: np.ndarray | None = None, weight: float = 0) -> float:
        """The paper's negative log-posterior L_R (L_F with no prior, L_I with no g)."""
        used = frames.bin_weight > 0
        x = frames.get(np.arange(frames.frames))[:, :, used].transpose(2, 1, 0)
        q = self.q[used].astype(np.complex128)
        floor = frames.noise_floor[used, None] * power(q).sum(axis=2)
        observed = power(q @ x) + floor[:, :, None]
        owner = np.repeat(np.eye(self.sources), len(self.t) // self.sources, axis=1)
        tz = self.t.T[used, None] * (owner if self.z is None else self.z.astype(np.float64))
        sigma = tz @ self.v[:, : frames.frames]
        if self.g is None:
            variance = sigma[:, np.minimum(np.arange(frames.channels), self.sources - 1)]
        else:
            variance = self.g.T[used] @ sigma
        distance = 0 if prior is None else weight * power(q - prior[used]).sum()
        spatial = distance - 2 * np.linalg.slogdet(q)[1].sum()
        return float((observed / variance + np.log(variance)).sum() + frames.frames * spatial)
