"""Watches the channels for faults, so that nothing is learned from a broken microphone."""

from collections.abc import Callable, Sequence
from dataclasses import asdict

import numpy as np

from ..._core.faults import KINDS, find_faults
from ...bss._stft import OVERLAP
from .._history import sanitized
from .._settings import CEILING, Settings
from ._channels import ChannelAnalyzer
from ._timecode import is_timecode

MESSAGES = {
    "dead": "is silent, so it is left out; check its cable and gain",
    "copied": "is a copy of another channel, so it is left out; use separate microphones",
    "mixed": "is a mix of other channels, so it is left out",
    "timecode": "holds timecode, so it is left out",
    "foreign": "does not sound like one of the array's microphones, so it is left out; it may be a"
    " processed or a playback channel",
    "clipped": "is clipping, which spoils the separation; lower its gain",
    "corrupt": "has NaN, infinite or huge samples, which are taken as zero; check its source",
    "offset": "has a DC offset, which is taken out; check its source",
    "hum": "has mains hum, which may stay in the outputs; check its grounding",
    "weak": "is far quieter than another channel; match the gains if you can",
}
DEAD, COPIED, MIXED, TIMECODE, FOREIGN, CLIPPED, CORRUPT, OFFSET, HUM, WEAK = range(len(MESSAGES))
LEFT_OUT = slice(DEAD, FOREIGN + 1)
# To learning. The model copes with the others, and a loud talker may clip in nearly every frame.
HARMFUL = [*range(DEAD, FOREIGN + 1), CORRUPT]
IN_A_FRAME = [list(MESSAGES).index(kind) for kind in KINDS]


def listed(channels: Sequence[int]) -> str:
    *others, last = map(str, channels)
    return f"channels {', '.join(others)} and {last}" if others else f"channel {last}"


class Health:
    def __init__(
        self,
        settings: Settings,
        warn: Callable[[str], None],
        names: Sequence[int],
        channels: ChannelAnalyzer,
    ) -> None:
        """It hands on each frame to the analyzer of the `channels`."""
        self._settings, self._warn, self._names = settings, warn, names
        self._config, self._limits = settings.config.channels, asdict(settings.config.faults)
        self._evidence = np.zeros((len(MESSAGES), settings.channels))
        self._channels = channels
        self._means, self._offset = np.zeros(settings.channels), np.zeros(settings.channels, bool)
        self._said: set[int] = set()  # the kinds that are reported only once
        self._lasting = np.zeros(self._evidence.shape, bool)
        self._frames_since_fault = OVERLAP
        self._heard_seconds = self._silent_seconds = 0.0
        self._evidence[FOREIGN, channels.foreign_channels] = self._config.lasting_seconds
        self._lasting[FOREIGN] = channels.foreign_channels

    @property
    def usable(self) -> tuple[int, ...]:
        """The microphones that have no lasting fault of a kind that rules them out."""
        working = np.flatnonzero(~self._lasting[LEFT_OUT].any(axis=0)).tolist()
        return tuple(m for m in working if m not in self._channels.feeds)

    @property
    def is_mono(self) -> bool:
        """Whether all the channels but one are copies or timecode, which no repair will change."""
        return len(self.usable) == 1 == (~self._lasting[[COPIED, TIMECODE]].any(axis=0)).sum()

    @property
    def foreign_channels(self) -> tuple[int, ...]:
        """Those that still seem so, and that have no plainer fault."""
        plainer = self._lasting[[DEAD, TIMECODE, CORRUPT]].any(axis=0)
        foreign = self._lasting[FOREIGN] & self._channels.foreign_channels & ~plainer
        return tuple(m for m in np.flatnonzero(foreign).tolist() if m not in self._channels.feeds)

    @property
    def offsets(self) -> np.ndarray:
        """(channels,): the mean of each that has ever shown a DC offset, and otherwise zero."""
        return np.asarray(self._means * self._offset, np.float32)

    @property
    def settled(self) -> bool:
        """Whether enough has been heard to overrule the channels of a loaded model."""
        return self._heard_seconds >= self._config.lasting_seconds

    def inspect(self, raw: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, ...]:
        """Takes the next frames, and the samples that they cover.

        Returns which frames are healthy, in which a fault first shows, and which are overloaded.
        """
        faults, sounding = self._find_faults(raw, spectra)
        step = self._settings.hop / self._settings.rate
        healthy, (onsets, overloaded) = (
            np.ones(len(spectra), bool),
            np.zeros((2, len(spectra)), bool),
        )
        if (
            sounding.all()
            and not (faults.any() or self._evidence.any() or self._offset.any())
            and self._frames_since_fault >= OVERLAP
        ):
            self._heard_seconds, self._silent_seconds = self._heard_seconds + step * len(healthy), 0
            self._frames_since_fault += len(healthy)
            return healthy, onsets, overloaded
        for j, (found, sounds) in enumerate(zip(faults, sounding, strict=True)):
            self._silent_seconds = 0 if sounds else self._silent_seconds + step
            if not sounds:
                continue
            self._weigh(found, step)
            for channel in np.flatnonzero(found[CORRUPT]).tolist():  # however few
                self._warn(f"channel {self._names[channel]} {MESSAGES['corrupt']}")
            passing = found & ~self._lasting
            overloaded[j] = passing[CLIPPED].any()
            self._frames_since_fault += 1
            if passing[[DEAD, COPIED]].any():
                onsets[j], self._frames_since_fault = self._frames_since_fault > OVERLAP, 0
            healthy[j] = self._frames_since_fault >= OVERLAP and not passing[HARMFUL].any()
        self._measure_offsets(spectra[sounding & ~faults[:, CORRUPT].any(axis=1), :, 0].real)
        self._report()
        return healthy, onsets, overloaded

    def _find_faults(self, raw: np.ndarray, spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(frames, kinds, channels), and which frames are not digitally silent."""
        settings, channels = self._settings, self._channels
        band = slice(settings.lowest_bin, settings.core_bins)
        mains = [round(hz * settings.size / settings.rate) for hz in (50, 60)]
        faults = np.zeros((len(spectra), *self._evidence.shape), bool)
        faults[:, IN_A_FRAME], scale, energy = find_faults(
            self._limits, raw, spectra, band, mains, CEILING
        )
        if settings.channels > 1 and (some := energy.any(axis=1)).any():
            heard = slice(None) if some.all() else some
            channels.update(spectra[heard], scale[heard, None, None], energy[heard].astype(float))
        faults[:, TIMECODE] = is_timecode(self._config, settings.rate, sanitized(raw))
        faults[:, MIXED] = channels.mixes
        if settings.close:
            # A track is silent, or far quieter, whenever its talker is.
            faults[:, [DEAD, WEAK]], faults[:, COPIED] = False, channels.copies
        else:
            faults[:, FOREIGN] = channels.foreign_channels & ~faults[:, COPIED]
        faults[:, [DEAD, WEAK]] &= ~np.isin(range(settings.channels), channels.leaders)
        feeds = np.isin(range(settings.channels), channels.feeds)
        if (apart := channels.foreign_channels | self._lasting[TIMECODE] | feeds).any():
            # A microphone is not quiet for being quieter than what is no microphone.
            loudest = energy[:, ~apart].max(axis=1, keepdims=True, initial=0)
            faults[:, DEAD] &= (energy <= self._limits["dead_share"] * loudest) & ~feeds
            faults[:, WEAK] &= (energy < self._limits["weak_share"] * loudest) & ~apart
            faults[:, [COPIED, FOREIGN]] &= ~feeds
        return faults, scale > 0

    def _weigh(self, found: np.ndarray, step: float) -> None:
        self._heard_seconds += step
        change = np.where(found, step, -step)
        sporadic = np.where(found, step, -step / self._config.sporadic_ratio)
        change[[CLIPPED, CORRUPT]] = sporadic[[CLIPPED, CORRUPT]]
        change[OFFSET:] /= self._config.mild_ratio
        self._evidence = np.clip(self._evidence + change, 0, self._config.lasting_seconds)
        # A fault that is there from the start need not be waited out.
        opening = max(
            self._config.opening_seconds, self._config.opening_share * self._heard_seconds
        )
        needed = min(self._config.lasting_seconds, opening)
        self._lasting = (self._evidence >= needed) | (self._lasting & (self._evidence > 0))

    def _measure_offsets(self, lowest_bins: np.ndarray) -> None:
        """They are (frames, channels). An offset shows in the pauses, and is there throughout."""
        settings = self._settings
        if not self._offset.any() and len(lowest_bins):
            self._means = np.median(lowest_bins, axis=0) * 2 / settings.size
        self._offset |= self._lasting[OFFSET]
        frames = (
            min(self._heard_seconds, self._config.offset_seconds) * settings.rate / settings.hop
        )
        errors = lowest_bins * 2 / settings.size - self._means
        self._means += errors.sum(axis=0) / max(frames, len(errors), 1)

    def _report(self) -> None:
        texts = list(MESSAGES.values())
        for kind, channel in np.argwhere(self._lasting):
            explained = self._lasting[CORRUPT, channel] or channel in self._channels.known.foreign
            if (kind == DEAD and explained) or kind in self._said:
                continue
            if kind == FOREIGN and channel not in self.foreign_channels:
                continue
            message = f"channel {self._names[channel]} {texts[kind]}"
            if kind in (OFFSET, HUM):  # which most often all the channels have
                self._said.add(kind)
                others = np.flatnonzero(self._evidence[kind] > self._evidence[kind, channel] / 2)
                if also := [self._names[m] for m in others.tolist() if m != channel]:
                    message += f" (also on {listed(also)})"
            if kind == COPIED and len(self.usable) == 1:
                message += (
                    " (the audio is really mono, and one microphone cannot tell people apart)"
                )
            elif kind == DEAD and len(self.usable) == 1:
                message += " (one microphone gives no separation and no turns)"
            self._warn(message)
        if self._silent_seconds > self._config.silence_warning_seconds:
            self._warn("every channel has been digitally silent for a minute; check for a mute")
