"""The role of each input channel."""

from typing import NamedTuple

import numpy as np

from ._framing import Reader


class ChannelRoles(NamedTuple):
    microphones: tuple[int, ...]  # the channels that the model covers
    guests: tuple[int, ...] = ()  # feeds among close microphones, whose echo is cancelled on those
    feeds: tuple[tuple[int, int], ...] = ()  # an output, and the direct feed that it passes on

    def for_array(self, read: Reader, channels: int) -> Reader:
        """From a reader of all the `channels`, one of only those in use."""
        chosen = list(self.microphones)
        return read if len(chosen) == channels else lambda start, end: read(start, end)[:, chosen]

    def for_tracks(self, read: Reader) -> Reader:
        """A reader of all the channels, in which those that are no microphones are silent."""

        def rewired(start: int, end: int) -> np.ndarray:
            audio = read(start, end)
            audio[:, [m for m in range(audio.shape[1]) if m not in self.microphones]] = 0
            return audio

        return rewired
