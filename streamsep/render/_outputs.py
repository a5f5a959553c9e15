"""How a model's sources become the outputs."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..learn._sizes import Sizes
from ..learn.model._spatial_model import SpatialModel


class Routing(NamedTuple):
    """Where each output is heard, if that is not at the reference."""

    microphones: tuple[int, ...]  # those that work
    feeds: tuple[tuple[int, int], ...] = ()  # see `ChannelRoles`
    homes: Mapping[int, int] = {}  # the channel of each output that has a microphone of its own

    def channels(self, sizes: Sizes) -> list[int]:
        """Those at which the sources are rendered. A reference that failed gives way to another."""
        if sizes.all_microphones:
            return list(range(sizes.channels))
        failed = self.microphones and sizes.reference not in self.microphones
        reference = self.microphones[0] if failed else sizes.reference
        return [reference, *sorted({*self.homes.values()} - {reference})]

    def heard_at(self, sizes: Sizes) -> list[int]:
        """The channel of each talker's output."""
        own, reference = {**self.homes, **dict(self.feeds)}, self.channels(sizes)[0]
        if sizes.all_microphones:
            return [sizes.reference] * sizes.sources
        return [n if sizes.close else own.get(n, reference) for n in range(sizes.sources)]

    def sharers(self, model: SpatialModel | None, sizes: Sizes) -> list[int]:
        """The outputs that the microphones' sound goes to."""
        unfed = [n for n in range(sizes.sources) if n not in dict(self.feeds)]
        return list(model.owners) if model else unfed[: 1 if sizes.auto else None]

    def apply(self, rendered: np.ndarray, heard: np.ndarray, sizes: Sizes) -> np.ndarray:
        """(time, outputs, images, ...), from the same at the `channels`, and from the input (time,
        channels, ...)."""
        outputs, channels = rendered[:, :, : sizes.images], self.channels(sizes)
        for output, channel in self.homes.items():
            outputs[:, output, 0] = rendered[:, output, channels.index(channel)]
        if self.feeds and not self.microphones:
            outputs[:] = 0
        for output, channel in self.feeds:
            if sizes.all_microphones:
                outputs[:, :, channel] = 0
            outputs[:, output, channel * sizes.all_microphones] = heard[:, channel]
        return outputs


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
