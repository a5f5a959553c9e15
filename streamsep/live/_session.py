"""A separator between sound cards."""

import atexit
import contextlib
import os
import sys
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from .. import _checks as check
from .._core import engine
from .._errors import DeviceError, InputError, StreamsepError
from .._names import for_file, output_names
from ..files.write._track_set import TrackSet
from ..files.write._writing import check_targets
from ..stream._events import Event
from ..stream._keywords import Keywords, Sources, spelled_out, with_defaults
from ..stream._separator import HostedSeparator, Separator, Status, counted
from ..stream._talkers import Talker
from ..stream.whole._preparing import ONE_MICROPHONE
from ._devices import Device, check_device, find_device, portaudio
from ._monitor import MonitorFollower
from ._pulse import choosing, server_source, unmixed, width_for
from ._recorder import Recorder

if TYPE_CHECKING:
    from typing_extensions import Unpack

STALL_SECONDS = 1
FIRST_SOUND_SECONDS = 4  # a suspended PulseAudio source takes up to two to wake
CLOSE_SECONDS = 0.4
# The microphones wait so long for a second device, since playback must come before its echo.
HELD_SECONDS = 0.04
JACK = "JACK Audio Connection Kit"
SERVER_ADVICE = "or name a sink from `pactl list short sinks`, or give @DEFAULT_SINK@"
PLAYBACK_ADVICE = {
    "win32": "for what loudspeakers play, enable Stereo Mix or install a loopback such as VB-CABLE",
    "darwin": "for what loudspeakers play, install a loopback device such as BlackHole",
}

# What a stream that would not close still points to.
_abandoned: list[object] = []


def _spare_portaudio_its_exit() -> None:
    """With its server gone, PortAudio's clean-up would hang or abort the program."""
    atexit.unregister(portaudio()._exit_handler)


class _SecondInput(NamedTuple):
    device: Device
    channels: int
    variables: dict[str, str]  # that choose a sound server's source


def _second_input(wanted: int | str) -> _SecondInput:
    if found := server_source(wanted):
        return _SecondInput(found[0], min(found[1], check.MAX_PLAYBACK), found[2])
    try:
        device = find_device(wanted, "input")
    except DeviceError as error:
        raise DeviceError(f"{error}; {PLAYBACK_ADVICE.get(sys.platform, SERVER_ADVICE)}") from None
    return _SecondInput(device, min(device.inputs, check.MAX_PLAYBACK), {})


class LiveSession:
    """Separates a microphone array for as long as its `with` block lasts.

    The audio runs in C callbacks, which need no GIL.

    input, output: a device's number or part of its name. With no `output` nothing is played,
        because speakers feed back into the microphones.
    channels: the device's channels that are microphones, from 0. By default all of them, or the
        first two where it claims more than eight, as sound servers do.
    reference: which of the device's channels the sources are heard at.
    playback: which of them hold what loudspeakers play.
    playback_input: another device that does, or a sound server's name for a sink or its monitor.
    record: a folder for input.wav, source1.wav and so on. `force` replaces files there.
    The other settings are those of `Separator`, which is at hand as `separator`.
    """

    @spelled_out(Keywords)
    def __init__(
        self,
        input: int | str | None = None,
        output: int | str | None = None,
        *,
        channels: Sequence[int] | None = None,
        sample_rate: int | None = None,
        sources: Sources = None,
        record: str | os.PathLike[str] | None = None,
        force: bool = False,
        mode: str = "live",
        background: Literal[True, "thread", "process"] = True,
        reference: int | None = None,
        playback_input: int | str | None = None,
        **keywords: "Unpack[Keywords]",
    ) -> None:
        with_defaults(keywords, Keywords, "LiveSession")
        self.input = find_device(input, "input")
        self.output = None if output is None else find_device(output, "output")
        playback = check.playback(keywords.get("playback"))
        if playback and playback_input is not None:
            raise InputError("playback and its own input exclude each other; give one of them")
        self._second = None if playback_input is None else _second_input(playback_input)
        if channels is None:
            most = check.most_microphones(keywords.get("close_microphones")) + len(playback)
            channels = range(self.input.inputs if self.input.inputs <= most else 2)
        if isinstance(channels, int) or not len(channels):
            raise InputError(f"channels is {channels!r}; list the microphones, e.g. [0, 1]")
        channels = [check.whole_number("a channel", channel, 0, 1023) for channel in channels]
        channels = [*(channel for channel in channels if channel not in playback), *playback]
        rate = self.input.sample_rate if sample_rate is None else sample_rate
        rate = check.whole_number("the sample rate", rate, 1, 10**7)
        self._needed = max(channels) + 1
        self._widths = {"input": width_for(self.input, self._needed)}
        check_device(self.input, "input", self._widths["input"], rate)
        seconds: list[int] = []  # numbers for the second device's channels
        if self._second:
            check_device(self._second.device, "input", self._second.channels, rate)
            keywords["playback"] = seconds = [
                self._needed + n for n in range(self._second.channels)
            ]
        given = counted({"sources": sources, "mode": mode, **keywords})
        self._hosted = HostedSeparator.for_channels(
            rate, channels + seconds, reference, background=background or True, **given
        )
        self.separator: Separator = self._hosted
        settings = self._hosted.settings
        if settings.inputs == 1:
            self._hosted.warn(f"the input is mono; {ONE_MICROPHONE}")
        self._outputs = settings.outputs
        if self.output:
            # A sound server would mix eight channels down as surround sound, so unless a count was
            # asked for, the talkers are dealt out among one channel a microphone.
            width = settings.outputs
            if sources is None and settings.auto:
                width = min(width, settings.channels + settings.residual)
            self._widths["output"] = min(self.output.outputs, max(2, width))
            check_device(self.output, "output", self._widths["output"], rate)
        self._recorder = None
        if record is not None:
            names = ["input", *map(for_file, output_names(self._hosted.names, settings.residual))]
            if "input" in map(str.casefold, names[1:]):
                raise InputError("input.wav is for the microphones; give the talker another name")
            paths = [Path(record, f"{name}.wav") for name in names]
            track_set = TrackSet(Path(record), "", "wav", [])
            check_targets([*paths, *track_set.earlier], [], force)
            self._recorder = Recorder(
                paths,
                track_set,
                settings.sources * settings.auto,
                rate,
                settings.inputs,
                self.separator.latency,
                settings.block,
            )
        self._device = engine.Device(
            self._hosted.engine,
            settings.block,
            self._widths["input"],
            channels,
            self._widths.get("output", 0),
            rate,
            self._recorder.ring if self._recorder else None,
            # JACK's clients all run on its one clock.
            self.output is not None
            and (self.output == self.input or self.output.host == self.input.host == JACK),
            round(HELD_SECONDS * rate),
        )
        self._follower = None
        if self._second and self._second.variables:
            mute, warn = self._device.mute_second, self._hosted.warn
            self._follower = MonitorFollower(str(playback_input), self.input, mute, warn)
        self._streams: list[tuple[Device, Any]] = []
        self._server_changes = contextlib.ExitStack()
        self._last_frames, self._deadline, self._entered = 0, 0.0, False
        self.solo(None)

    def route(self, outputs: Sequence[int | None]) -> None:
        """Plays source `outputs[c]`, from 0, on the output device's channel c. None is silence."""
        speakers = self._widths.get("output", 0)
        if not self.output:
            raise InputError("nothing is being played; choose an output device first")
        if len(outputs) > speakers:
            raise InputError(f"{speakers} channels of {self.output} are in use; route no more")
        gains = np.zeros((speakers, self._outputs), np.float32)
        for speaker, source in enumerate(outputs):
            if source is not None:
                gains[speaker, check.whole_number("a source", source, 0, self._outputs - 1)] = 1
        self._device.route(gains)

    def solo(self, source: int | None) -> None:
        """Plays one source on every channel. None deals all the sources out among the channels."""
        speakers = self._widths.get("output", 0)
        if source is not None:
            self.route([source] * speakers)
        elif speakers:
            turns = np.arange(max(speakers, self._outputs))
            gains = np.zeros((speakers, self._outputs), np.float32)
            gains[turns % speakers, turns % self._outputs] = 1
            self._device.route(gains)

    @property
    def seconds(self) -> float:
        """How much audio has been captured."""
        return self._device.status().frames / self.separator.sample_rate

    @property
    def device_latency(self) -> float:
        """Seconds that the devices' own buffers add to the separator's latency."""
        streams = self._streams[: len(self._widths)]
        return float(
            sum(stream.latency for _, stream in streams) + HELD_SECONDS * bool(self._second)
        )

    def status(self) -> Status:
        """The separator's status, with the devices' dropouts added."""
        status = self.separator.status()
        return replace(status, dropouts=status.dropouts + self._device.status().dropouts)

    def events(self) -> list[Event]:
        """As `Separator.events`."""
        return self.separator.events()

    def talkers(self) -> list[Talker]:
        """As `Separator.talkers`."""
        return self.separator.talkers()

    def wait(self, seconds: float) -> None:
        """Sleeps while the audio runs. Raises if a device, the recorder or the learner fails."""
        if not self._streams:
            raise StreamsepError("the session is not running; use it in a `with` block")
        end = time.monotonic() + seconds
        while True:
            self._check()
            if (left := end - time.monotonic()) <= 0:
                return
            time.sleep(min(left, 0.05))

    def _check(self) -> None:
        self._hosted.check_learner()
        if self._recorder and self._recorder.error:
            raise self._recorder.error
        frames = self._device.status().frames
        if frames > self._last_frames:
            self._last_frames, self._deadline = frames, time.monotonic() + STALL_SECONDS
        for device, stream in self._streams:
            if not stream.active or time.monotonic() > self._deadline:
                _spare_portaudio_its_exit()
                raise DeviceError(f"{device} has stopped; check its cable or the audio server")

    def __enter__(self) -> "LiveSession":
        if self._entered:
            raise StreamsepError("a session runs only once; create a new one")
        self._entered, sd, device = True, portaudio(), self.input
        # With nobody listening, a long buffer costs nothing and prevents dropouts.
        latency = "low" if self.output else 0.1
        try:
            with unmixed(device, self._needed, self._server_changes):
                self._open(device, "capture", self._widths["input"], latency)
            if self.output:
                self._open(device := self.output, "play", self._widths["output"], latency)
            if second := self._second:
                with choosing(
                    second.variables | (self._follower.variables if self._follower else {})
                ):
                    self._open(device := second.device, "listen", second.channels, "low")
            if self._recorder:
                self._recorder.start()
            for _, stream in reversed(self._streams):
                stream.start()
            if self._follower:
                self._follower.start(self._server_changes)
        except BaseException as error:
            self.__exit__()
            if isinstance(error, sd.PortAudioError):
                raise DeviceError(f"{device} does not start ({error}); is it in use?") from error
            raise
        self._deadline = time.monotonic() + FIRST_SOUND_SECONDS
        return self

    def _open(self, device: Device, role: str, width: int, latency: float | str) -> None:
        sd, (callback, userdata) = portaudio(), self._device.callback(role)
        stream = sd._StreamBase(
            "output" if role == "play" else "input",
            self.separator.sample_rate,
            device=device.index,
            channels=width,
            dtype="float32",
            latency=latency,
            callback=callback,
            userdata=sd._ffi.cast("void *", userdata),
        )
        self._streams.append((device, stream))

    def __exit__(self, *exception: object) -> None:
        with self.separator, self._server_changes:
            closed = self._close_streams()
            if self._recorder:
                silence = np.zeros((self.separator.latency, self._outputs), np.float32)
                self._recorder.finish(self.separator.flush() if closed else silence)
        if self._recorder and self._recorder.error:
            raise self._recorder.error

    def _close_streams(self) -> bool:
        """PortAudio can block for good on a server that has gone."""
        streams, self._streams = self._streams, []
        closer = threading.Thread(target=lambda: [s.close() for _, s in streams], daemon=True)
        closer.start()
        closer.join(CLOSE_SECONDS)
        if not closer.is_alive():
            return True
        _abandoned.append(self._device)
        _spare_portaudio_its_exit()
        return False
