"""What the learner hands to the renderers, and what is saved."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.scene import unpacked
from ...bss._frames import Frames
from ...bss._model import Model
from .._sizes import Sizes
from ._window import NOISE_FLOOR, bin_weights


def fit_activations(
    model: Model, bin_power: np.ndarray, spectra: np.ndarray, sizes: Sizes, iterations: int
) -> tuple[Frames, Model]:
    """Explains frames of unit level with the bases of `model`, which stays as it is."""
    frames = Frames(len(bin_power), spectra.shape[1], len(spectra), sizes.threads)
    frames.put(np.arange(len(spectra)), spectra)
    frames.noise_floor = NOISE_FLOOR * bin_power
    frames.bin_weight = bin_weights(bin_power, sizes)
    fitted = replace(model, v=np.ones((len(model.t), frames.capacity), np.float32))
    fitted.iterate(frames, iterations, "v")
    return frames, fitted


@dataclass(frozen=True)
class Snapshot:
    """A model that no longer changes, so that any thread may read it.

    `model.v` has one column: each basis's mean activation. Nothing here varies over time.
    """

    microphones: tuple[int, ...]  # the channels that the model covers
    model: Model
    bin_power: np.ndarray
    maturity: float = 1  # a young model suits the frames that it has heard, but not yet the next
    trust: float = 1
    free: np.ndarray | None = None  # see `Clusters`; states of version 1 have none

    @property
    def outnumbered(self) -> bool:
        """Whether there are more sources than microphones."""
        return self.model.sources > len(self.microphones)

    def covariances(self) -> np.ndarray:
        """(sources, channels, channels, bins), at the scale that the bases go with."""
        covariances = self.model.covariances()
        if self.free is not None and self.outnumbered:
            low = covariances[..., : self.free.shape[3]]
            level = np.einsum("nmmi->ni", low).real[:, None, None] / len(self.microphones)
            low[:] = level * unpacked(self.free)
        return covariances

    def reordered(self, order: np.ndarray) -> "Snapshot":
        """With source `order[n]` as source n, and its row of Q as row n if it has one."""
        model = self.model
        if (order == np.arange(len(order))).all():
            return self
        assert model.g is not None
        sources, rows = np.arange(model.sources), np.arange(len(self.microphones))
        sources[: len(order)] = order
        if len(order) <= len(rows):
            rows[: len(order)] = order
        bases = np.arange(len(model.t)).reshape(model.sources, -1)[sources].ravel()
        q, g = (np.ascontiguousarray(array[:, rows]) for array in (model.q, model.g[sources]))
        model = replace(model, q=q, t=model.t[bases], v=model.v[bases], g=g)
        return replace(self, model=model, free=None if self.free is None else self.free[sources])
