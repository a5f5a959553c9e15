"""What the learner and the renderers need to know of a stream."""

from dataclasses import dataclass

from ._config import Config

MIN_RATE, MAX_RATE = 8000, 192000
MIN_WINDOW, MAX_WINDOW = 0.032, 0.512  # a longer one would not fit in the latency of block mode


@dataclass(frozen=True)
class Sizes:
    """Lengths are in samples unless noted. `stream/_settings.py` works them out."""

    config: Config
    rate: int
    channels: int
    sources: int  # outputs, apart from the residual
    auto: bool  # whether fewer may be in use
    brief: bool  # whether it is a whole clip, too short to wait for people to be heard alone
    keeps_noise: bool  # whether the talkers' outputs may leave the noise out
    dereverberate: bool
    stereo: bool  # whether the engine has a Wiener filter of its own
    close: bool  # output n is the talker at microphone n
    mode: str
    background: bool
    reference: int
    all_microphones: bool
    images: int  # of each source
    residual: bool
    threads: int

    size: int  # of an STFT frame
    hop: int
    bins: int  # that blind separation learns
    lowest_bin: int
    core_bins: int  # in which sources are expected to stand out
    bank_bins: int  # that the source bank learns
    capacity: int  # frames that a model rests on

    block: int  # the FIR renderer's partition, and the rings' packet
    latency: int
    backlog: int  # how far the learner may fall behind
    lookahead: int
    taps: int  # of the filters that separate
    all_taps: int  # with those that dereverberate
    filter_steps: int

    bulk: float  # how much dearer than usual blind separation is
    tick: int  # the longest wait between two looks at the input
    alert_tick: int  # the wait while somebody new may be starting to speak
    calm_tick: int  # the wait in a conversation of known speakers

    fed: tuple[int, ...]  # the outputs that direct feeds have taken

    @property
    def unfed(self) -> list[int]:
        return [output for output in range(self.sources) if output not in self.fed]

    @property
    def large(self) -> bool:
        """Whether its frames take so much memory that fewer are held at once."""
        return self.bulk > 2

    @property
    def reach(self) -> int:
        """How far back the learner may read, once it finds that the sound has changed."""
        return max(self.latency, self.config.counter.window_seconds * self.rate)

    def samples(self, seconds: float) -> int:
        return int(seconds * self.rate)
