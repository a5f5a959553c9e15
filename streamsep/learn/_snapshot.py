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

    def locate(self, channels: list[int]) -> tuple[list[int], list[int]]:
        """Which of `channels` the model covers, and the model's own number for each."""
        covered = [place for place, m in enumerate(channels) if m in self.microphones]
        return covered, [self.microphones.index(channels[place]) for place in covered]
