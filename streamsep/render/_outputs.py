"""How a model's sources become the outputs."""

from collections.abc import Sequence

import numpy as np

from ..learn._room import Learned
from ..learn._sizes import Sizes
from ..learn.people._talkers import Talkers


def heard_at(usable: tuple[int, ...], sizes: Sizes) -> list[int]:
    """The channel behind each image of a source. A reference that failed gives way to another."""
    if sizes.all_microphones:
        return list(range(sizes.channels))
    if usable and sizes.reference not in usable:
        return [usable[0]]
    return [sizes.reference]


def locate(microphones: tuple[int, ...], channels: list[int]) -> tuple[list[int], list[int]]:
    """Which of `channels` a model of `microphones` covers, and its own number for each."""
    covered = [place for place, m in enumerate(channels) if m in microphones]
    return covered, [microphones.index(channels[place]) for place in covered]


def sharers_of(learned: Learned | None, sizes: Sizes) -> list[int]:
    """The outputs that are in use."""
    if isinstance(learned, Talkers):
        return sorted(set(learned.owners))
    return list(range(1 if sizes.auto else sizes.sources))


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
