"""The tuned values of the mix and the transcript."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MixConfig:
    chunk_seconds: int = 10  # read at once, which bounds the memory
    most_boost_db: int = 30  # over the loudest talker's gain; a fainter one would be mostly noise
    least_speech_seconds: float = 0.5  # with less, a track may hold only a noise, and is not raised
    # A raised talker's background is damped towards the others' by no more, or the voice suffers.
    most_damping_db: int = 12
    ceiling_dbtp: float = -1.5  # meters differ by some tenths, and -1 must hold on all
    # The limiter's gain ramps over this time. It is longer than a pitch period, so it adds no buzz.
    ramp_seconds: float = 0.02
    peak_rate_hz: int = 128000  # at least, to which it is oversampled for the peaks between samples
    # Limiting takes loudness away, so the gain is raised until it is this near, in so many tries.
    tolerance_lu: float = 0.1
    tries: int = 8
    most_limiting_db: int = 18  # of gain beyond the plain one, where speech is no longer pleasant
    warning_lu: float = 0.5


@dataclass(frozen=True)
class TranscriptConfig:
    rate: int = 16000  # that recognisers are trained on
    margin_seconds: float = 0.2  # around a passage, since weak consonants lie outside a turn
    pause_seconds: float = 1  # a shorter one is within a sentence, whose context helps
    longest_seconds: int = 28  # Whisper hears 30
    quiet_seconds: float = 0.1  # a passage is cut at its quietest stretch of this length
    # A passage that nearly fills the model's tokens is halved, unless it is so short that no script
    # needs them. It is then a loop, in which some words come so many times running.
    full_share: float = 0.85
    shortest_seconds: int = 4
    loop_repeats: int = 5
    # Whisper's own tests: a passage that it doubts, and takes for no speech, has no words.
    no_speech_probability: float = 0.6
    least_log_probability: float = -1
    most_compression: float = 2.4  # of the text by zlib, over which it is searched for loops
    language_seconds: int = 5  # too short to show its language, so it takes the talker's longest's
    # Subtitles, by the usual broadcast rules.
    line_characters: int = 42
    cue_lines: int = 2
    cue_seconds: tuple[float, float] = (1, 7)
