"""Gives each channel its one role, from the faults, the channels' relations and a first pass."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from ...learn.frontend._framing import Reader
from ...learn.frontend._roles import ChannelRoles
from .._settings import Settings
from ._channels import ChannelAnalyzer, KnownChannels
from ._health import Health, listed
from ._unnamed_playback import PlaybackDetector


class RoleFinder:
    def __init__(
        self,
        settings: Settings,
        read: Reader,
        warn: Callable[[str], None],
        names: Sequence[int],
        known: KnownChannels,
    ) -> None:
        self._settings, self._known, self._feeds = settings, known, known.feeds
        self._channels = ChannelAnalyzer(settings, known)
        self.health = Health(settings, warn, names, self._channels)
        # With close microphones it is a remote guest's track, which keeps its output.
        self._has_guests = settings.close and settings.mode != "live"
        people = ChannelRoles(tuple(m for m in range(settings.channels) if m not in known.aside))
        self._playback = PlaybackDetector(settings, people.for_tracks(read), self._has_guests)
        self._names = names

    def update(self, raw: np.ndarray, spectra: np.ndarray, end: int) -> tuple[np.ndarray, ...]:
        """As `Health.inspect`, for the frames up to that position."""
        verdicts = self.health.inspect(raw, spectra)
        self._playback.update(end)
        return verdicts

    @property
    def playback_warnings(self) -> list[str]:
        fate = "cancelled; if it needs no track," if self._has_guests else "left in; to cancel it,"
        return [
            f"channel {name} is heard later in the microphones, as a loudspeaker's playback is, and"
            f" its echo is {fate} add --playback {name} (playback=[{name - 1}])"
            for name in (self._names[channel] for channel in self._playback.found)
        ]

    @property
    def found(self) -> KnownChannels:
        """All that a pass over the same input should know from its start."""
        foreign = tuple(sorted({*self._known.foreign, *self.health.foreign_channels}))
        leaders = () if self._settings.close else self._channels.leaders
        return self._known._replace(foreign=foreign, leaders=leaders, feeds=self._feeds)

    def roles(self, taken: Collection[int] = ()) -> ChannelRoles:
        """`taken` are the outputs of the talkers who are known in the room."""
        settings, known = self._settings, self._known.microphones
        microphones = tuple(m for m in self.health.usable if m not in self._known.aside)
        if settings.channels == 1:  # with nothing to separate, it is passed on as a feed is
            return ChannelRoles((), feeds=((0, 0),))
        if settings.auto and self.health.is_mono and not (taken or self._feeds):
            return ChannelRoles((), feeds=((0, microphones[0]),))
        if guests := self._playback.found * self._has_guests:
            microphones = tuple(m for m in microphones if m not in guests)
            feeds = tuple(sorted({*self._feeds, *((m, m) for m in guests)}))
            return ChannelRoles(microphones, guests, feeds)
        # A microphone that comes late would cost all that a first pass has learned.
        if known and {*known} < {*microphones} and not settings.close:
            microphones = known
        if {channel for _, channel in self._feeds} != {*self._channels.feeds}:
            self._feeds = self._with_outputs(self._channels.feeds, taken)
        return ChannelRoles(microphones, feeds=self._feeds)

    def _with_outputs(
        self, channels: tuple[int, ...], taken: Collection[int]
    ) -> tuple[tuple[int, int], ...]:
        """Beside a room, a feed takes the next free output, or the last of a given count."""
        settings = self._settings
        if len(channels) == settings.channels:
            return tuple(enumerate(channels))
        feeds = {output: channel for output, channel in self._feeds if channel in channels}
        outputs = [n for n in range(settings.sources) if n not in feeds]
        free = [n for n in outputs if settings.auto and n not in taken]
        order = free + [n for n in outputs[::-1] if n not in free]
        new = [channel for channel in channels if channel not in feeds.values()]
        return (*feeds.items(), *zip(order, new, strict=False))


def describe(
    roles: ChannelRoles,
    homes: Mapping[int, int],
    aside: Collection[int],
    settings: Settings,
    names: Sequence[int],
) -> str:
    """One line for the user. It is empty if all the channels are what the settings say, or are
    known to be `aside`."""
    used = {*roles.microphones, *dict(roles.feeds).values(), *aside}
    if settings.channels in (1, len({*roles.microphones, *aside})) and not homes:
        return ""
    feeds = [(n, m) for n, m in roles.feeds if not roles.guests and m not in aside]
    parts = [("close microphones" if settings.close else "the room", list(roles.microphones))]
    parts += [(f"source{n + 1}'s own microphone", [m]) for n, m in sorted(homes.items())]
    parts += [(f"source{n + 1}'s direct feed", [m]) for n, m in feeds]
    parts += [("a guest who is heard in the room", [m]) for m in roles.guests]
    parts += [("left out", [m for m in range(settings.channels) if m not in used])]
    return "; ".join(f"{listed([names[m] for m in own])}: {role}" for role, own in parts if own)
