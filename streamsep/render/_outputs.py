"""How a model's sources become the outputs."""

import numpy as np

from ..learn._sizes import Sizes


def heard_at(usable: tuple[int, ...], sizes: Sizes) -> list[int]:
    """The channel behind each image of a source. A reference that failed gives way to another."""
    if sizes.all_microphones:
        return list(range(sizes.channels))
    if usable and sizes.reference not in usable:
        return [usable[0]]
    return [sizes.reference]


def complete(sources: np.ndarray, mixture: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The outputs, from the model's sources (time, source, ...) and the mixture (time, ...).

    What the model leaves unexplained, such as the band above it, is shared among the talkers.
    """
    count = sizes.sources
    talkers = sources[:, :count] + ((mixture - sources.sum(axis=1)) / count)[:, None]
    if not sizes.residual:
        return talkers
    return np.concatenate([talkers, sources[:, count:].sum(axis=1, keepdims=True)], axis=1)
