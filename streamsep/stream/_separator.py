"""The public processor."""

import os
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._atomic import write_atomically
from .._core.engine import Engine
from .._errors import InputError, NothingLearned, StreamsepError
from .._names import checked_names, output_names
from ..learn import _state
from ..learn.model._spatial_model import SavedState
from ..render._filters import export_filters, fit_filters, with_wpe
from ..render._homes import homes_of
from ..render._outputs import Routing
from ._driver import CLOSED, ClosedDriver, Driver, InlineDriver, ThreadDriver
from ._events import Event
from ._hindsight import Hindsight, preview
from ._keywords import AllKeywords, Sources, spelled_out, with_defaults
from ._playback import Rehearsal
from ._process_driver import ProcessDriver
from ._samples import check_output, checked_samples, convert
from ._settings import Settings, checked_settings
from ._talkers import Talker, talkers_of
from ._turns import Turn
from .roles._channels import KnownChannels

if TYPE_CHECKING:
    from typing_extensions import Self, Unpack


@dataclass(frozen=True)
class Status:
    """A snapshot of a separator. Counts are since the last reset, except `dropouts`."""

    input_levels: tuple[float, ...]  # RMS of each channel, over about 0.1 s
    output_levels: tuple[float, ...]
    load: float  # the learner's working time a second of audio
    updates: int
    skipped_updates: int
    dropouts: int  # times that block mode had to play without the learner's rendering
    frozen: bool
    bypassed: bool
    warnings: tuple[str, ...]
    talkers: int = 0  # found so far
    speaking: tuple[int, ...] = ()  # the outputs of those who speak in what is being played


class Separator:
    """Takes blocks of microphone audio, and gives back each source on its own channel.

    One thread at a time may call `process` and `flush`. Any thread may call the rest.

    sources: how many to find. With "auto", talkers take the `max_sources` outputs in the order in
        which they first speak. By default they do the same with one output a microphone.
    mode: "live" (16 ms of latency), "block" (1 s) or "file" (30 s). Waiting buys quality.
    background: learn on a thread of its own, or with "process" in a process of its own, so that
        `process` never waits. Otherwise the output does not depend on how the input is cut.
    reference: the channel, from 0, at which the sources are heard.
    all_microphones: give each source at every microphone: (frames, sources, channels).
    close_microphones: output n is the talker at microphone n, as heard there.
    dereverberate: leave each source its direct sound and the first 50 ms of the room.
    residual: add a last output, for the noise that spare microphones reveal.
    window, memory: seconds of one STFT frame, and of the sound that the learner holds.
    threads: cores that the learner may use. The output does not depend on it.
    state: a file from `save_state` to start from.
    playback: up to two channels, from 0, that hold what loudspeakers play. Their echo is cancelled,
        and they get no output. One microphone is then enough.
    geometry: the microphones' places, (microphones, 3) in metres. It serves only `talkers`.
    names: the talkers' names by output, for `talkers` and the saved state. They replace a state's.
    """

    @spelled_out(AllKeywords)
    def __init__(
        self,
        sample_rate: float,
        channels: int,
        sources: Sources = None,
        *,
        mode: str = "block",
        background: bool | Literal["thread", "process"] = False,
        reference: int = 0,
        **keywords: "Unpack[AllKeywords]",
    ) -> None:
        given = with_defaults(keywords, AllKeywords, "Separator")
        saved = None if given["state"] is None else _state.load(given["state"])
        if saved:
            if given["close_microphones"] is None:
                given["close_microphones"] = saved.close
            sources = saved.default_sources if sources is None else sources
            given["window"] = saved.window if given["window"] is None else given["window"]
        settings = checked_settings(
            sample_rate, channels, sources, mode, background, reference, given
        )
        settings = replace(settings, window_given=keywords.get("window") is not None)
        self._loaded = loaded = saved.checked_for(settings) if saved else None
        known = loaded.roster.names if loaded else ()
        self._names = checked_names(given["names"], settings.sources, known)
        local = ThreadDriver if background else InlineDriver
        self._driver: Driver = (ProcessDriver if background == "process" else local)(
            settings, loaded
        )
        if saved and saved.lacks_voices:
            self._driver.controls.warn(
                f"{saved.name} knows people only by their seats, so check the tracks if any have"
                " changed; save it again, and it will know their voices"
            )
        self._frame_shape: tuple[int, ...] = (settings.outputs,)
        if settings.all_microphones:
            self._frame_shape += (settings.channels,)
        self._converted = np.empty((4096, settings.inputs), np.float32)
        self._bypassed = self._busy = self._closed = False

    @property
    def _settings(self) -> Settings:
        return self._driver.settings

    @property
    def sample_rate(self) -> int:
        return self._settings.rate

    @property
    def channels(self) -> int:
        """Of the input, with those of the playback."""
        return self._settings.inputs

    @property
    def sources(self) -> int:
        return self._settings.sources

    @property
    def latency(self) -> int:
        """Frames by which the output trails the input. It never changes."""
        return self._settings.latency + self._settings.echo_lag

    def process(self, block: ArrayLike, out: np.ndarray | None = None) -> np.ndarray:
        """(frames, channels) of float32, float64, int16 or int32, to (frames, sources) float32.

        With `out`, the result is written there and no array is allocated.
        """
        if self._closed:
            raise StreamsepError(CLOSED)
        self._raise_learner_error()
        if self._busy:
            raise StreamsepError("process is already running; call it from one thread at a time")
        self._busy = True
        try:
            if out is not None and self._driver.try_process(block, out, self._frame_shape):
                return out
            samples = checked_samples(block, self.channels)
            shape = (len(samples), *self._frame_shape)
            if out is None:
                out = np.empty(shape, np.float32)
            else:
                check_output(out, shape, samples)
            self._run(samples, out)
        finally:
            self._busy = False
        return out

    def _run(self, samples: np.ndarray, out: np.ndarray) -> None:
        if samples.dtype == np.float32 and samples.flags.c_contiguous and samples.flags.aligned:
            self._driver.process(samples, out)
            return
        for start in range(0, len(samples), len(self._converted)):
            part = samples[start : start + len(self._converted)]
            converted = convert(part, self._converted[: len(part)])
            self._driver.process(converted, out[start : start + len(part)])

    def flush(self) -> np.ndarray:
        """The last `latency` frames. The stream may go on, as after that much silence."""
        rest = self.process(np.zeros((self.latency, self.channels), np.float32))
        self._conclude()
        return rest

    def _check_playback(self) -> None:
        """The audio thread cannot log."""
        if self._driver.engine_status().copied_playback:
            self._driver.controls.warn(
                "the playback is a copy of a microphone, so it is not cancelled; give what the"
                " loudspeaker plays, and check that it is still plugged in"
            )

    def _conclude(self) -> None:
        self._check_playback()
        for doubt in self._driver.report().doubts:
            self._driver.controls.warn(doubt)

    def reset(self) -> None:
        """Forgets the audio and what it taught, from the next call of `process` on."""
        self._driver.events()  # of the stream that ends here
        self._driver.reset()

    def freeze(self) -> None:
        """Stops learning. Live mode is then a fixed filter; the others still find who speaks."""
        self._driver.control(frozen=True)

    def resume(self) -> None:
        """Learns again after `freeze`."""
        self._driver.control(frozen=False)

    def bypass(self, enabled: bool = True) -> None:
        """Shares the mixture evenly among the outputs, with the same latency. Learning goes on."""
        self._bypassed = bool(enabled)
        self._driver.bypass(self._bypassed)

    def status(self) -> Status:
        driver, settings = self._driver, self._settings
        self._check_playback()
        engine, report = driver.engine_status(), driver.report()
        return Status(
            input_levels=tuple(engine.input_level[0 : settings.inputs]),
            output_levels=tuple(engine.output_level[0 : settings.outputs]),
            load=report.load,
            updates=report.updates,
            skipped_updates=report.skipped,
            dropouts=engine.dropouts,
            frozen=driver.controls.frozen,
            bypassed=self._bypassed,
            warnings=tuple(dict.fromkeys([*report.warnings, *driver.controls.warnings])),
            talkers=report.talkers,
            speaking=driver.speaking(),
        )

    def events(self) -> list[Event]:
        """What has happened since the last call, in order. It never holds up the audio.

        If it is called too seldom, the oldest are dropped, with a warning.
        """
        events, overflowed = self._driver.events().take()
        if overflowed:
            self._driver.controls.warn("some events were lost; call events() more often")
        return events

    def talkers(self) -> list[Talker]:
        """Those who have had a turn since the last reset, by output."""
        azimuths = dict(self._driver.report().azimuths)
        return talkers_of(self.turns(), azimuths, output_names(self._names))

    def turns(self) -> list[Turn]:
        """Who spoke when since the last reset, by start. Those not yet played may still change."""
        return self._driver.turns()

    def save_state(self, path: str | os.PathLike[str]) -> None:
        """Writes what has been learned, atomically. The file holds no audio."""
        state = self._saved_state()
        named = state._replace(roster=state.roster.with_names(self._names))
        write_atomically(path, _state.encode(named, self._settings))

    def export_filters(self, path: str | os.PathLike[str]) -> None:
        """Writes the FIR filters as a float WAV file, with their scale and delay.

        Channel `source * channels + microphone` leads from that microphone to that source.
        """
        (model, wpe, _), filters = self._saved_state(), self._driver.filters()
        if filters is None:
            homes = homes_of(model, self._settings, {})
            filters = fit_filters(model, self._settings, Routing(model.microphones, (), homes))
            filters = with_wpe(filters, wpe, model.microphones, self._settings)
        settings = self._settings
        delay = settings.block + settings.echo_lag * (settings.mode == "live")
        export_filters(path, filters, settings.rate, delay)

    def close(self) -> None:
        """Stops the learner and frees its memory. Raises its error, if `process` has not done so.

        The status, the turns and what was learned stay at hand.
        """
        self._closed, driver = True, self._driver
        driver.close()
        self._driver, self._loaded = ClosedDriver(driver), None
        self._raise_learner_error()

    def __enter__(self) -> "Self":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _saved_state(self) -> SavedState:
        if not (saved_state := self._driver.saved_state()):
            raise NothingLearned(
                "nothing has been learned yet; first process a few seconds of sound from two or"
                " more working microphones"
            )
        return saved_state

    def _raise_learner_error(self) -> None:
        if error := self._driver.take_error():
            raise StreamsepError(
                f"the learner stopped ({error!r}); the last filters stay in use, and a new"
                " separator will learn again"
            ) from error


class HostedSeparator(Separator):
    """A separator as the package's own file and device code sees it."""

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def names(self) -> Sequence[str]:
        """Of the talkers' outputs. One that has none is empty."""
        return self._names

    @property
    def heard_at(self) -> Sequence[int]:
        """The microphone that each talker's output is taken from, for now."""
        return self._driver.report().heard_at

    @property
    def engine(self) -> Engine:
        return self._driver.engine

    @property
    def found(self) -> int:
        """The outputs up to the last that has a turn."""
        return max((turn.talker + 1 for turn in self.turns()), default=0)

    @property
    def roles(self) -> str:
        """What the channels were taken for, if that is not plain."""
        return self._driver.report().roles

    @property
    def left_out(self) -> list[int]:
        """The outputs of close microphones that are no talker's, such as a copy's or timecode's."""
        report, tracks = self._driver.report(), range(self.sources * self._settings.close)
        return [m for m in tracks if m not in (*report.microphones, *report.feeds)]

    def outputs_of(self, channels: Collection[int]) -> list[int]:
        """Of channels that are close microphones or direct feeds."""
        return [n for n, channel in enumerate(self.heard_at) if channel in channels]

    def name(self, names: Sequence[str | None] | None) -> None:
        """As the keyword `names` does."""
        self._names = checked_names(names, self.sources, self._names)

    def look_ahead(
        self,
        blocks: Callable[[], Iterable[np.ndarray]],
        known: KnownChannels,
        brief: bool,
        isolation_db: float,
    ) -> Hindsight:
        """Before any input is processed. In file mode, a first pass settles who is who."""
        assert isinstance(self._driver, InlineDriver)
        settings = self._settings.for_recording(brief, isolation_db)
        heard, hindsight = blocks, Hindsight({}, known)
        has_time = settings.mode == "file" and settings.channels <= check.MAX_CHANNELS
        if has_time and settings.playback:
            rehearsal = Rehearsal(blocks(), settings)
            rehearsal.canceller(self.engine.canceller)

            def heard() -> Iterable[np.ndarray]:
                return rehearsal.cancelled(blocks())

        if has_time and settings.channels - len(known.aside) > 1:
            hindsight = preview(heard, settings, self._loaded, known)
        self._driver.start_over(settings, hindsight)
        return hindsight

    def doubt_clocks(self) -> None:
        """For files that may not be in step, where a late start would pass for playback."""
        self._driver.controls.doubt_clocks()

    def warn(self, message: str) -> None:
        self._driver.controls.warn(message)

    def conclude(self) -> None:
        """For hosts that flush by themselves."""
        self._conclude()

    def check_learner(self) -> None:
        """For hosts that feed the engine themselves, and so never call `process`."""
        self._driver.report()
        self._check_playback()
        self._raise_learner_error()

    def used_outputs(self, sounded: np.ndarray) -> list[int]:
        """Those worth keeping. One that has `sounded` is, even if no talker came of it."""
        settings, found = self._settings, self.found
        return [
            n
            for n in range(settings.outputs)
            if not settings.auto or n < found or sounded[n] or n == settings.sources
        ]

    @classmethod
    def for_channels(
        cls, rate: int, channels: Sequence[int], reference: int | None, **keywords: Any
    ) -> "HostedSeparator":
        """For some channels of a file or device. `reference` and the warnings use its numbering.

        Those that are `playback` come last.
        """
        count = len(channels) - len(check.playback(keywords.get("playback")))
        keywords["playback"] = range(count, len(channels))
        if reference is not None and reference not in channels:
            raise InputError(
                f"channel {reference + 1} is not in use; choose another as the reference"
            )
        position = 0 if reference is None else list(channels).index(reference)
        separator = cls(rate, len(channels), reference=position, **keywords)
        separator._driver.control(False, [channel + 1 for channel in channels[:count]])
        return separator


def counted(keywords: dict[str, Any]) -> dict[str, Any]:
    """For hosts that keep only the outputs in use: the count is found, unless a state gives it."""
    state = keywords.get("state")
    if keywords.get("sources") is not None or (state is not None and not _state.load(state).auto):
        return keywords
    return keywords | {"sources": "auto"}
