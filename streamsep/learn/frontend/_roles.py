"""The role of each input channel."""

from typing import NamedTuple

import numpy as np

from ._framing import Reader


class ChannelRoles(NamedTuple):
    microphones: tuple[int, ...]  # the channels that the model covers
    # A remote guest's track, and the samples until a loudspeaker brings it into the room.
    delays: tuple[tuple[int, int], ...] = ()
    feeds: tuple[tuple[int, int], ...] = ()  # an output, and the direct feed that it passes on

    @property
    def undelayed(self) -> list[int]:
        """The channels in use that are no guest's."""
        return [m for m in self.microphones if m not in dict(self.delays)]

    def for_array(self, read: Reader, channels: int) -> Reader:
        """From a reader of all the `channels`, one of only those in use."""
        chosen = list(self.microphones)
        return read if len(chosen) == channels else lambda start, end: read(start, end)[:, chosen]

    def for_tracks(self, read: Reader) -> Reader:
        """A reader of all the channels, in which ignored ones are silent and guests are delayed."""

        def rewired(start: int, end: int) -> np.ndarray:
            audio = read(start, end)
            audio[:, [m for m in range(audio.shape[1]) if m not in self.microphones]] = 0
            for track, delay in self.delays:
                audio[:, track] = read(start - delay, end - delay)[:, track]
            return audio

        return rewired
