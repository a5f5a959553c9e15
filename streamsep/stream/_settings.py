"""A separator's settings: checked, given their defaults, and turned into sizes."""

from dataclasses import dataclass
from typing import Any

from scipy import fft

from .. import _checks as check
from .._core.kernels import ALIGN
from .._errors import InputError
from ..bss._stft import OVERLAP
from ..learn._sizes import MAX_RATE, MAX_WINDOW, MIN_RATE, MIN_WINDOW, Sizes
from ..learn.frontend._wpe import wpe_layout
from ._keywords import AllKeywords

MAX_BYTES = 4 << 30
LOWEST_HZ, MAX_LEARNED_HZ = 65, 24000  # below lie DC and mains hum
CORE_HZ = 8000  # above lie most of the bins at a high rate, and in them mostly noise
# Samples beyond this are taken for corruption. It leaves room for floats on a 16-bit scale.
CEILING = 2.0**19
CONVERSATION_WINDOW = 0.256


@dataclass(frozen=True)
class Mode:
    """Defaults in seconds."""

    latency: float
    window: float
    memory: float
    shortest_interval: float  # between updates, while the model is young
    longest_interval: float
    bases: int  # a source
    ticks: tuple[float, float]


MODES = {
    "live": Mode(
        latency=0.016,
        window=0.256,
        memory=15,
        shortest_interval=0.128,
        longest_interval=1,
        bases=12,
        ticks=(0.13, 0.33),
    ),
    "block": Mode(
        latency=1,
        window=0.256,
        memory=15,
        shortest_interval=0.256,
        longest_interval=0.5,
        bases=12,
        ticks=(0.13, 0.52),
    ),
    "file": Mode(
        latency=30,
        window=0.384,
        memory=30,
        shortest_interval=0.75,
        longest_interval=2,
        bases=20,
        ticks=(0.52, 0.52),
    ),
}


class Settings(Sizes):
    def __init__(
        self,
        sample_rate: float,
        channels: int,
        sources: int | str | None,
        mode: str,
        background: bool | str,
        reference: int,
        given: AllKeywords,
    ) -> None:
        self.rate = check.whole_number("the sample rate", sample_rate, MIN_RATE, MAX_RATE, " Hz")
        if isinstance(channels, int) and channels == 1:
            raise InputError("the audio is mono; separation needs two or more microphones")
        self.close, self.dereverberate = (
            bool(given["close_microphones"]),
            bool(given["dereverberate"]),
        )
        most = check.MAX_TRACKS if self.close else check.MAX_CHANNELS
        self.channels = check.whole_number("channels", channels, 2, most)
        self.sources, self.auto = self._count(sources, given)
        self.keeps_noise = (
            self.auto or self.dereverberate or self.close or self.sources < self.channels
        )
        self.mode = check.choice("mode", mode, MODES)
        if background and mode == "file":
            raise InputError("file mode has no background learner; use mode 'block' or 'live'")
        if isinstance(background, str):
            check.choice("background", background, ("thread", "process"))
        self.background = bool(background)
        self.reference = check.whole_number("reference", reference, 0, self.channels - 1)
        self.all_microphones, self.residual = (
            bool(given["all_microphones"]),
            bool(given["residual"]),
        )
        self.threads = check.whole_number("threads", given["threads"], 1, check.MAX_THREADS)

        defaults = MODES[mode]
        window = defaults.window if given["window"] is None else given["window"]
        memory = defaults.memory if given["memory"] is None else given["memory"]
        window = check.number("window", window, MIN_WINDOW, MAX_WINDOW, " seconds")
        memory = check.number("memory", memory, 4, 120, " seconds")
        self._seconds = {"window": window, "memory": memory}

        # The largest power of two within 3 ms: the FIR renderer's partition and the rings' packet.
        self.block = 1 << (int(0.003 * self.rate).bit_length() - 1)
        self.lookahead = self.samples(MODES["live"].latency) - self.block
        self.wpe_length = wpe_layout(self.rate, self.channels)[2] * self.dereverberate
        self.latency = self.samples(defaults.latency)
        if mode != "live":
            self.latency -= self.latency % self.block

        self.uses_filters = mode == "live" or self.background
        # The engine's filter of two microphones hears them with all their echo.
        self.stereo = (
            mode == "live" and self.channels == 2 and not (self.dereverberate or self.close)
        )
        self.backlog = self.samples(4 if background else 1)
        # The rendered audio that the engine holds. In file mode, the learner keeps any more.
        self.lead = min(self.latency + self.backlog, 3 * self.backlog)
        self._window_given = given["window"] is not None
        self._use_window(window)
        self.bases = defaults.bases
        # Large problems learn less often and fit their filters more roughly, to keep up on a core.
        self.bulk = max(1, self.channels * min(self.rate, 48000) / 64000) ** 0.6
        self.filter_steps = max(3, round(8 / self.bulk**2))

        self.outputs = self.sources + self.residual
        self.images = self.channels if self.all_microphones else 1
        if (needed := self._bytes_needed()) > MAX_BYTES:
            raise InputError(
                f"these settings need about {needed / 2**30:.1f} GiB, and the limit is"
                f" {MAX_BYTES >> 30} GiB; lower the memory setting, the channels or the rate"
            )

    def _use_window(self, window: float) -> None:
        self._seconds["window"] = window
        self.hop = fft.next_fast_len(round(window * self.rate / OVERLAP), real=True)
        self.size = self.hop * OVERLAP
        self.bins = min(self.size // 2, MAX_LEARNED_HZ * self.size // self.rate)
        self.lowest_bin = LOWEST_HZ * self.size // self.rate + 1
        self.core_bins = CORE_HZ * self.size // self.rate
        self.bank_bins = (
            (self.bins if self.close else min(self.bins, self.core_bins)) // ALIGN * ALIGN
        )
        self.capacity = round(self._seconds["memory"] * self.rate / self.hop)
        self.taps = self.lookahead + int(0.4 * self.size)
        self.all_taps = self.taps + self.wpe_length
        # The learner looks at the input at least this often. In block mode the wait, the window
        # and, in the background, the learner's own work must all fit in the latency.
        self.tick = max(2, self.samples(0.26 if self.background else 0.52) // self.hop) * self.hop
        keen, calm = MODES[self.mode].ticks
        self.alert_tick = min(self.tick, max(1, self.samples(keen) // self.hop) * self.hop)
        self.calm_tick = min(self.tick, max(1, self.samples(calm) // self.hop) * self.hop)
        self.render_ahead = 24 * self.hop if self.mode == "file" else 0

    def suit_conversation(self) -> None:
        """Before any input, once it is known that people take turns. A long window is for the
        echoes of sources that stay put, and only blurs those who move."""
        if not self._window_given:
            self._use_window(CONVERSATION_WINDOW)
        # Nobody new can turn up, so the learner may look as seldom as its backlog allows.
        self.calm_tick = max(
            self.calm_tick, (self.backlog - self.block) // self.hop * self.hop - self.hop
        )

    def _count(self, sources: int | str | None, given: AllKeywords) -> tuple[int, bool]:
        """The talkers' outputs, and whether to find how many are needed."""
        most = check.whole_number("max_sources", given["max_sources"], 1, check.MAX_SOURCES)
        if isinstance(sources, str) and sources != "auto":
            raise InputError(f"sources is {sources!r}; give a number, or 'auto' to find it")
        if not self.close:
            count = most if sources == "auto" else self.channels if sources is None else sources
            return check.whole_number("sources", count, 1, check.MAX_SOURCES), sources == "auto"
        if sources not in (None, "auto", self.channels):
            raise InputError(
                f"close microphones give {self.channels} outputs, one each; leave sources out"
            )
        if given["all_microphones"]:
            raise InputError("close microphones each give one track; leave all_microphones out")
        if self.dereverberate and self.channels > check.MAX_CHANNELS:
            raise InputError(
                f"dereverberation takes up to {check.MAX_CHANNELS} channels; choose some, or"
                " leave it out"
            )
        return self.channels, False

    def arguments(self) -> dict[str, Any]:
        """Plain values, from which another process makes the same settings."""
        keywords = {"close_microphones": self.close, "dereverberate": self.dereverberate}
        return {
            **{
                name: getattr(self, name)
                for name in ("rate", "channels", "mode", "background", "reference")
            },
            "sources": "auto" if self.auto else self.sources,
            "keywords": {
                **{
                    name: getattr(self, name) for name in ("all_microphones", "residual", "threads")
                },
                **keywords,
                **self._seconds,
                "max_sources": min(self.sources, check.MAX_SOURCES),
            },
        }

    @property
    def too_few_outputs(self) -> str:
        """The warning for when there are more talkers than outputs."""
        remedy = "raise --max-sources (max_sources)"
        if self.sources == check.MAX_SOURCES:
            remedy = "that is the most that --max-sources allows"
        elif not self.auto:
            remedy = "raise --sources, or give it 'auto'"
        return (
            f"there seem to be more talkers than the {self.sources} that have an output, so some"
            f" share one; {remedy}"
        )

    def samples(self, seconds: float) -> int:
        return int(seconds * self.rate)

    def update_interval(self, age: float, patience: float) -> int:
        mode = MODES[self.mode]
        seconds = self.bulk * max(
            patience * min(age / 6, mode.longest_interval), mode.shortest_interval
        )
        return max(1, round(seconds * self.rate / self.hop)) * self.hop

    def _bytes_needed(self) -> int:
        window = self.capacity * self.bins * (20 * self.channels + 8)
        delay_lines = 4 * self.latency * (3 * self.channels + 2 * self.outputs * self.images)
        return window + delay_lines
