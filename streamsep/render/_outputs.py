"""How a model's sources become the outputs."""

from collections.abc import Sequence

import numpy as np

from ..learn._sizes import Sizes
from ..learn.model._spatial_model import SpatialModel


def heard_at(usable: tuple[int, ...], sizes: Sizes) -> list[int]:
    """The channel behind each image of a source. A reference that failed gives way to another."""
    if sizes.all_microphones:
        return list(range(sizes.channels))
    if usable and sizes.reference not in usable:
        return [usable[0]]
    return [sizes.reference]


def sharers_of(model: SpatialModel | None, sizes: Sizes) -> list[int]:
    """The outputs that are in use."""
    return model.outputs if model else list(range(1 if sizes.auto else sizes.sources))


def complete(
    sources: np.ndarray, mixture: np.ndarray, sharers: Sequence[int], sizes: Sizes
) -> np.ndarray:
    """The outputs, from the sources and the noise (time, sources + 1, ...) and the mixture.

    What the model leaves unexplained, such as the band above it, goes to the `sharers`.
    """
    sharers = list(sharers) or [sizes.sources]
    share = (mixture - np.einsum("tn...->t...", sources)) / len(sharers)
    for output in sharers:
        sources[:, output] += share
    return sources[:, : sizes.sources + sizes.residual]


def complete_tracks(kept: np.ndarray, heard: np.ndarray, sizes: Sizes) -> np.ndarray:
    """With close microphones, (time, outputs, ...). The residual is what the reference lost."""
    if not sizes.residual:
        return kept
    return np.concatenate([kept, (heard - kept)[:, sizes.reference, None]], axis=1)


def routed(heard: np.ndarray, routes: Sequence[int], sizes: Sizes) -> np.ndarray:
    """(time, outputs, images, ...), for channels (time, channels, ...) that go out as they are."""
    shape = len(heard), sizes.sources + sizes.residual, sizes.images, *heard.shape[2:]
    outputs = np.zeros(shape, np.float32)
    for output, channel in enumerate(routes):
        outputs[:, output, channel * sizes.all_microphones] = heard[:, channel]
    return outputs
