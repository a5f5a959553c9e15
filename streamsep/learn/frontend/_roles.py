"""What the channels are."""

from typing import NamedTuple

import numpy as np

from ._framing import Reader


class ChannelRoles(NamedTuple):
    microphones: tuple[int, ...]  # the channels that are working ones
    # A remote guest's track, and the samples until a loudspeaker brings it into the room.
    delays: tuple[tuple[int, int], ...] = ()
    routes: tuple[int, ...] = ()  # each output's channel, if the channels share no sound

    @property
    def plain(self) -> list[int]:
        return [m for m in self.microphones if m not in dict(self.delays)]

    def for_array(self, read: Reader, channels: int) -> Reader:
        """From all the channels, the microphones."""
        chosen = list(self.microphones)
        return read if len(chosen) == channels else lambda start, end: read(start, end)[:, chosen]

    def for_tracks(self, read: Reader) -> Reader:
        """From all the channels: those that are left out are silent, and guests are delayed."""

        def rewired(start: int, end: int) -> np.ndarray:
            audio = read(start, end)
            audio[:, [m for m in range(audio.shape[1]) if m not in self.microphones]] = 0
            for track, delay in self.delays:
                audio[:, track] = read(start - delay, end - delay)[:, track]
            return audio

        return rewired
