"""The scores. One order of the outputs holds for a whole scene, and the start-up counts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scenes.material import RATE, TICK
from scenes.meetings import Meeting
from scipy import ndimage, optimize, signal

Turns = Sequence[tuple[float, float, int]]  # start and end in seconds, and the output
QUARTER = 25  # ticks


def si_sdr(references: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """The scale-invariant SDR of every pair, (references, estimates), in dB and at least -30."""
    references, estimates = references.astype(float), estimates.astype(float)
    energies = np.outer((references**2).sum(axis=0), (estimates**2).sum(axis=0))
    match = (references.T @ estimates) ** 2 / (energies + 1e-30)
    return 10 * np.log10(np.maximum(match / (1 - match + 1e-12), 1e-3))


def matched(sources: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """An output for each source, in their order. Silence stands in for any that are missing."""
    outputs = np.pad(outputs, ((0, 0), (0, max(0, sources.shape[1] - outputs.shape[1]))))
    return outputs[:, optimize.linear_sum_assignment(-si_sdr(sources, outputs))[1]]


def scorer(sources: np.ndarray, mix: np.ndarray) -> Callable[[np.ndarray], float]:
    """BSS Eval's mean SDR improvement over the first microphone, with 512 taps."""
    from fast_bss_eval.numpy import sdr

    dither = 1e-9 * sources.std() * np.random.default_rng(0).standard_normal(sources.T.shape)
    before = sdr(sources.T, np.tile(mix[:, 0], (sources.shape[1], 1))).mean()
    return lambda outputs: float(sdr(sources.T, outputs.T + dither).mean() - before)


def sdr_improvement(sources: np.ndarray, mix: np.ndarray, outputs: np.ndarray) -> float:
    """As `scorer`, for any number of outputs. A source counts -10 dB at worst."""
    pairs = zip(sources.T, matched(sources, outputs).T, strict=True)
    return float(np.mean([max(-10, scorer(s[:, None], mix)(o[:, None])) for s, o in pairs]))


def sir_improvement(dry: np.ndarray, mix: np.ndarray, outputs: np.ndarray) -> float:
    """For real recordings, of which only the `dry` sound of each source is known: how much more of
    an output its own source explains than the others do, against the same at the first microphone.

    A source with no output gains nothing.
    """

    def explained(source: np.ndarray, channel: np.ndarray) -> float:
        cross = signal.csd(source, channel, nperseg=4096)[1]
        return (abs(cross) ** 2 / signal.welch(source, nperseg=4096)[1])[25:].sum() + 1e-20

    def ratios(audio: np.ndarray) -> np.ndarray:
        power = np.array([[explained(source, channel) for channel in audio.T] for source in dry.T])
        return 10 * np.log10(power / (power.sum(axis=0) - power))

    if not outputs.shape[1]:
        return 0
    gains = ratios(outputs) - ratios(mix[:, :1])
    return float(gains[optimize.linear_sum_assignment(-gains)].sum() / dry.shape[1])


def diarization_error(speaking: np.ndarray, turns: Turns, scored: np.ndarray) -> float:
    """Missed, false and confused speech over all speech in the `scored` ticks, with no collar."""
    found = np.zeros((len(speaking), 1 + max((turn[2] for turn in turns), default=0)), bool)
    for start, end, talker in turns:
        found[round(start * RATE / TICK) : round(end * RATE / TICK), talker] = True
    speaking, found = speaking[scored], found[scored]
    common = speaking.T.astype(float) @ found
    right = common[optimize.linear_sum_assignment(-common)].sum()
    return float(
        (np.maximum(speaking.sum(axis=1), found.sum(axis=1)).sum() - right) / speaking.sum()
    )


class MeetingScores(NamedTuple):
    si_sdr: float  # of the tracks, in dB
    worst: float  # the same, of the worst talker
    gain: float  # over the microphone
    talkers: int
    found: int  # outputs that have a turn
    der: float  # in per cent, like the next two
    lost: float  # of the quarter seconds of speech, those that are 6 dB down on their own track
    short: float  # the same, for remarks of under a second


def score_meeting(meeting: Meeting, outputs: np.ndarray, turns: Turns) -> MeetingScores:
    sources, speaking, count = meeting.sources, meeting.speaking, meeting.sources.shape[1]
    outputs = outputs if meeting.close else matched(sources, outputs)
    own, before = si_sdr(sources, outputs).diagonal(), si_sdr(sources, meeting.mix)
    before = before.diagonal() if meeting.close else before[:, 0]

    def quarters(values: np.ndarray, length: int) -> np.ndarray:
        return values[: len(values) // length * length].reshape(-1, length, count).sum(axis=1)

    spoken = quarters(speaking, QUARTER) > 0.6 * QUARTER
    lost = quarters(sources * outputs, QUARTER * TICK) < 0.5 * quarters(sources**2, QUARTER * TICK)
    long = ndimage.binary_opening(speaking, np.ones((RATE // TICK, 1)))
    short = spoken & (quarters(long, QUARTER) == 0)
    return MeetingScores(
        own.mean(),
        own.min(),
        (own - before).mean(),
        count,
        len({turn[2] for turn in turns}),
        100 * diarization_error(speaking, turns, ~meeting.vocal.any(axis=1)),
        100 * lost[spoken].mean(),
        100 * lost[short].sum() / max(1, short.sum()),
    )
