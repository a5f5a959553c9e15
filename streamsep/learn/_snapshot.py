"""What the learner hands to the renderers, and what is saved."""

from dataclasses import dataclass, replace

import numpy as np

from ..bss._frames import Frames
from ..bss._model import Model
from ._sizes import Sizes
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
    confidence: float = 1

    def covariances(self, bins: np.ndarray) -> np.ndarray:
        """(sources, bins, channels, channels)."""
        assert self.model.g is not None
        mixing = self.model.mixing()[bins]
        return np.einsum("iar,nri,ibr->niab", mixing, self.model.g[:, :, bins], mixing.conj())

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
        return replace(self, model=replace(model, q=q, t=model.t[bases], v=model.v[bases], g=g))
