"""A separator's settings: checked, given their defaults, and turned into sizes."""

from dataclasses import dataclass, replace
from typing import Any

from scipy import fft

from .. import _checks as check
from .._core.kernels import ALIGN
from .._errors import InputError
from ..bss._stft import OVERLAP
from ..learn._config import PRESETS, Config, for_isolation
from ..learn._sizes import MAX_RATE, MAX_WINDOW, MIN_RATE, MIN_WINDOW, Sizes
from ..learn.frontend._wpe import wpe_layout
from ._geometry import Geometry, checked_geometry
from ._keywords import AllKeywords

MAX_BYTES = 4 << 30
# Samples beyond this are taken for corruption. It leaves room for floats on a 16-bit scale.
CEILING = 2.0**19
FRAMES_AHEAD = 24  # that file mode renders early, since a few cost nearly as much as many


@dataclass(frozen=True)
class Settings(Sizes):
    """`checked_settings` makes them."""

    window: float  # in seconds, before it is rounded to a fast size
    memory: float
    window_given: bool
    wpe_length: int
    playback: tuple[int, ...]  # those of the input's columns. `channels` counts only the others.
    echo_lag: int  # the canceller's part of the delay, which `latency` leaves out
    geometry: Geometry | None

    @property
    def inputs(self) -> int:
        return self.channels + len(self.playback)

    @property
    def width(self) -> int:
        """Of what the learner gets. With playback, the echo's power follows the microphones."""
        return self.channels + bool(self.playback)

    @property
    def columns(self) -> tuple[int, ...]:
        """Of the input: each microphone's, and then the playback's."""
        return (*(m for m in range(self.inputs) if m not in self.playback), *self.playback)

    @property
    def outputs(self) -> int:
        return self.sources + self.residual

    @property
    def uses_filters(self) -> bool:
        return self.mode == "live" or self.background

    @property
    def lead(self) -> int:
        """The rendered audio that the engine holds. In file mode, the learner keeps any more."""
        return min(self.latency + self.backlog, 3 * self.backlog)

    @property
    def render_ahead(self) -> int:
        return FRAMES_AHEAD * self.hop if self.mode == "file" else 0

    def _with_window(self, window: float) -> "Settings":
        """One that the user gave stays."""
        if self.window_given:
            return self
        given = self.config, self.rate, window, self.memory, self.close, self.background
        return replace(self, **_frame_sizes(*given, self.lookahead, self.wpe_length))

    def without_state(self) -> "Settings":
        """With the mode's own window, in place of a loaded state's."""
        return self._with_window(self.config.mode.window_seconds)

    def for_recording(self, brief: bool, isolation_db: float) -> "Settings":
        """With what a survey has found."""
        return replace(self, brief=brief, config=for_isolation(self.config, isolation_db))

    def for_conversation(self) -> "Settings":
        """For a recording in which a first pass has heard two or more people alone."""
        own = self._with_window(self.config.stream.conversation_window_seconds)
        # The speakers are known, so the learner may look as seldom as its backlog allows.
        longest = ((self.backlog - self.block) // own.hop - 1) * own.hop
        return replace(own, calm_tick=max(own.calm_tick, longest))

    def arguments(self) -> dict[str, Any]:
        """Plain values, from which another process makes the same settings."""
        arguments = ("rate", "mode", "background")
        names = ("all_microphones", "residual", "threads", "dereverberate", "window", "memory")
        keywords = {name: getattr(self, name) for name in names}
        keywords |= {
            "close_microphones": self.close,
            "playback": self.playback,
            "geometry": self.geometry,
            "max_sources": min(self.sources, check.MAX_SOURCES),
        }
        sources = "auto" if self.auto else self.sources
        return {name: getattr(self, name) for name in arguments} | {
            "channels": self.inputs,
            "reference": self.columns[self.reference],
            "sources": sources,
            "keywords": keywords,
        }

    @property
    def too_few_outputs(self) -> str:
        """The warning for when there are more talkers than outputs."""
        remedy = "give --sources auto, and raise --max-sources (max_sources)"
        if self.sources == check.MAX_SOURCES:
            remedy = "that is the most that --max-sources allows"
        elif not self.auto:
            remedy = "raise --sources, or give it 'auto'"
        return (
            f"there seem to be more talkers than the {self.sources} that have an output, so some"
            f" share one; {remedy}"
        )


def checked_settings(
    sample_rate: float,
    channels: int,
    sources: int | str | None,
    mode: str,
    background: bool | str,
    reference: int,
    given: AllKeywords,
) -> Settings:
    rate = check.whole_number("the sample rate", sample_rate, MIN_RATE, MAX_RATE, " Hz")
    close, dereverberate = bool(given["close_microphones"]), bool(given["dereverberate"])
    playback, most = check.playback(given["playback"]), check.most_microphones(close)
    inputs = check.whole_number("channels", channels, 1, most + len(playback))
    microphones = microphones_of(inputs, playback)
    if (channels := len(microphones)) == 1:
        _check_lone_microphone(sources, given)
        close, given = False, given | {"close_microphones": False, "max_sources": 1}
        sources = sources or 1
    count, auto = _source_count(sources, channels, given)
    config = PRESETS[check.choice("mode", mode, PRESETS)]
    if background and mode == "file":
        raise InputError("file mode has no background learner; use mode 'block' or 'live'")
    if isinstance(background, str):
        check.choice("background", background, ("thread", "process"))
    reference = check.whole_number("reference", reference, 0, inputs - 1) or microphones[0]
    if reference in playback:
        raise InputError("the reference is a playback channel; choose one of the microphones")
    threads = check.whole_number("threads", given["threads"], 1, check.MAX_THREADS)
    window = config.mode.window_seconds if given["window"] is None else given["window"]
    memory = config.mode.memory_seconds if given["memory"] is None else given["memory"]
    window = check.number("window", window, MIN_WINDOW, MAX_WINDOW, " seconds")
    memory = check.number("memory", memory, 4, 120, " seconds")

    # The largest power of two within 3 ms: the FIR renderer's partition and the rings' packet.
    block = 1 << (int(0.003 * rate).bit_length() - 1)
    latency = int(config.mode.latency_seconds * rate)
    lookahead = int(PRESETS["live"].mode.latency_seconds * rate) - block
    echo_lag = _echo_lag(config, channels, block, lookahead if mode == "live" else None) * bool(
        playback
    )
    lookahead -= echo_lag * (mode == "live")
    wpe_length = wpe_layout(rate, channels)[2] * dereverberate
    samples = channels * min(rate, 2 * config.stream.highest_hz)
    bulk = max(1, samples / config.stream.easy_samples) ** config.stream.bulk_exponent
    fewest, most = config.stream.filter_iterations
    settings = Settings(
        config=config,
        rate=rate,
        channels=channels,
        sources=count,
        auto=auto,
        brief=False,
        keeps_noise=auto or dereverberate or close or count < channels,
        dereverberate=dereverberate,
        # The engine's Wiener filter of two microphones would get them with their reverberation.
        stereo=mode == "live" and channels == 2 and not (dereverberate or close),
        close=close,
        mode=mode,
        background=bool(background),
        reference=microphones.index(reference),
        all_microphones=bool(given["all_microphones"]),
        images=channels if given["all_microphones"] else 1,
        residual=bool(given["residual"]),
        threads=threads,
        block=block,
        latency=(latency if mode == "live" else latency - latency % block) - echo_lag,
        backlog=rate * (4 if background else 1),
        lookahead=lookahead,
        filter_steps=max(fewest, round(most / bulk**2)),
        bulk=bulk,
        fed=(),
        memory=memory,
        window_given=given["window"] is not None,
        wpe_length=wpe_length,
        playback=playback,
        echo_lag=echo_lag,
        geometry=checked_geometry(given["geometry"], channels, close),
        **_frame_sizes(
            config, rate, window, memory, close, bool(background), lookahead, wpe_length
        ),
    )
    if (needed := _bytes_needed(settings)) > MAX_BYTES:
        raise InputError(
            f"these settings need about {needed / 2**30:.1f} GiB, and the limit is"
            f" {MAX_BYTES >> 30} GiB; lower the memory setting, the channels or the rate"
        )
    return settings


def microphones_of(inputs: int, playback: tuple[int, ...]) -> list[int]:
    if max(playback, default=0) >= inputs:
        raise InputError(f"playback is {list(playback)}; choose from channels 0 to {inputs - 1}")
    if len(playback) == inputs:
        raise InputError("every channel is named as playback; leave at least one microphone")
    return [m for m in range(inputs) if m not in playback]


def _check_lone_microphone(sources: int | str | None, given: AllKeywords) -> None:
    if sources not in (None, "auto", 1):
        raise InputError("one microphone cannot part talkers; leave sources out, or add another")
    if given["residual"] or given["dereverberate"]:
        name = "residual" if given["residual"] else "dereverberate"
        raise InputError(f"{name} needs two or more microphones; leave it out, or add another")


def _echo_lag(config: Config, microphones: int, block: int, lookahead: int | None) -> int:
    """In live mode it comes out of the filters' `lookahead`, which one microphone does not need."""
    least, most = config.playback.lag_blocks
    if lookahead is None:
        return most * block
    return block * (least if microphones > 1 else (lookahead // block - 1) | 1)


def _source_count(sources: int | str | None, channels: int, given: AllKeywords) -> tuple[int, bool]:
    """The talkers' outputs, and whether to find how many are needed."""
    most = check.whole_number("max_sources", given["max_sources"], 1, check.MAX_SOURCES)
    if isinstance(sources, str) and sources != "auto":
        raise InputError(f"sources is {sources!r}; give a number, or 'auto' to find it")
    if not given["close_microphones"]:
        count = most if sources == "auto" else channels if sources is None else sources
        return check.whole_number("sources", count, 1, check.MAX_SOURCES), sources in (None, "auto")
    if sources not in (None, "auto", channels):
        raise InputError(f"close microphones give {channels} outputs, one each; leave sources out")
    if given["all_microphones"]:
        raise InputError("close microphones each give one track; leave all_microphones out")
    if given["dereverberate"] and channels > check.MAX_CHANNELS:
        raise InputError(
            f"dereverberation takes up to {check.MAX_CHANNELS} channels; choose some, or"
            " leave it out"
        )
    return channels, False


def _frame_sizes(
    config: Config,
    rate: int,
    window: float,
    memory: float,
    close: bool,
    background: bool,
    lookahead: int,
    wpe_length: int,
) -> dict[str, Any]:
    """The fields of `Settings` that depend on the window."""
    stream, hop = config.stream, fft.next_fast_len(round(window * rate / OVERLAP), real=True)
    size = hop * OVERLAP
    bins = min(size // 2, stream.highest_hz * size // rate)
    core_bins = stream.core_hz * size // rate
    taps = lookahead + int(stream.filter_share * size)

    def in_hops(seconds: float, least: int) -> int:
        return max(least, int(seconds * rate) // hop) * hop

    tick = in_hops(stream.background_tick_seconds if background else stream.tick_seconds, 2)
    return {
        "window": window,
        "size": size,
        "hop": hop,
        "bins": bins,
        "lowest_bin": stream.lowest_hz * size // rate + 1,
        "core_bins": core_bins,
        "bank_bins": (bins if close else min(bins, core_bins)) // ALIGN * ALIGN,
        "capacity": round(memory * rate / hop),
        "taps": taps,
        "all_taps": taps + wpe_length,
        "tick": tick,
        "alert_tick": min(tick, in_hops(config.mode.alert_tick_seconds, 1)),
        "calm_tick": min(tick, in_hops(config.mode.calm_tick_seconds, 1)),
    }


def _bytes_needed(settings: Settings) -> int:
    window = settings.capacity * settings.bins * (20 * settings.channels + 8)
    widths = 3 * settings.channels + 2 * settings.outputs * settings.images
    return window + 4 * settings.latency * widths
