"""Finds where a recorder has dropped or inserted a stretch.

Each talker has a delay of their own. At a jump, they all shift by the same amount and stay there.
A change of talker shifts the delay too, but it also changes which track is the louder.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage

from ...bss._stft import hann
from ._matching import RATE, REFLECTIONS, SAME_ROOM, WIDE_SEARCH, Tape

SPAN, LEAST = 80, 4  # delays that are compared on either side
TOLERANCE, LEAST_JUMP = 0.0005, 0.0015  # seconds
EXPLAINED, UNEXPLAINED = 0.6, 0.2  # shares of the delays after a jump: with it, and without
SAME_TALKER_DB = 5  # by which the leads of one talker differ
LONGEST_JUMP = WIDE_SEARCH / RATE + 1  # seconds; a longer one is of several, or of a false match
SILENT_SHARE = 1e-4  # of the peak nearby; no room is so quiet
FRAME, NEAR, LONGEST = 512, 96, 20  # samples, samples and seconds, to place a jump


def _matched(delays: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Which recur among the `known`. One of those alone may be an error."""
    return np.asarray((np.abs(delays[..., None] - known) < TOLERANCE).sum(axis=-1) >= 2)


def _shift(before: np.ndarray, after: np.ndarray) -> float | None:
    if _matched(after, before).mean() > UNEXPLAINED:
        return None
    shifts = (after[:: len(after) // 12 + 1, None] - before[:: len(before) // 12 + 1]).ravel()
    shares = _matched(after - shifts[:, None], before).mean(axis=1)
    shares += _matched(before + shifts[:, None], after).mean(axis=1)
    shift = float(shifts[shares.argmax()])
    moved = after[_matched(after - shift, before)]
    if len(moved):
        gaps = moved[:, None] - shift - before
        shift += float(np.median(gaps[np.abs(gaps) < TOLERANCE]))
    # One talker's delay also changes when another takes over, or when they move.
    several = len(moved) > LEAST and np.ptp(np.sort(moved)[1:-1]) > 3 * TOLERANCE
    if several and shares.max() > 2 * EXPLAINED and abs(shift) > LEAST_JUMP:
        return shift
    step = float(np.median(after) - np.median(before))
    steady = all(np.mean(np.abs(d - np.median(d)) < SAME_ROOM) > 0.9 for d in (before, after))
    if steady and abs(step) > SAME_ROOM:
        return shift if abs(shift - step) < SAME_ROOM else step
    return None


def _is_proven(shift: float, before: np.ndarray, after: np.ndarray) -> bool:
    """Those are (count, 2) of delays and leads. Within a room's reflections, the talkers who were
    heard before must have shifted, and more of them than have stayed."""
    if abs(shift) > 2 * REFLECTIONS:
        return abs(shift) < LONGEST_JUMP
    gaps, leads = np.moveaxis(after[:, None] - before, 2, 0)
    alike, near = np.abs(leads) < SAME_TALKER_DB, min(abs(shift) / 2, SAME_ROOM / 4)
    shifted, stayed = ((alike & (np.abs(gaps - by) < near)).any(axis=1).sum() for by in (shift, 0))
    return bool(shifted >= max(LEAST, stayed / UNEXPLAINED))


def steps_in(delays: np.ndarray, leads: np.ndarray) -> list[tuple[int, float]]:
    """For delays without drift: the first that follows each jump, and how much later it is."""
    delays, steps, last = delays.copy(), [], 0
    for at in range(LEAST, len(delays) - LEAST + 1):
        before, after = delays[max(0, at - SPAN) : at], delays[at : at + SPAN]
        if at < last + LEAST or _matched(after[:1], before)[0]:
            continue
        # A large jump shows at once, even if another soon follows.
        large = np.abs(after[:LEAST] - np.median(before)).min() > SAME_ROOM
        if large:
            same = np.abs(after - np.median(after[:LEAST])) < SAME_ROOM
            after = after[same] if same[:LEAST].all() else after[:0]
        if len(after) and (shift := _shift(before, after)) is not None:
            both = np.c_[delays, leads]
            if not _is_proven(shift, both[max(0, at - SPAN) : at], both[at : at + SPAN]):
                continue
            # A talker who is new may have come just before it.
            while (
                at > last + LEAST
                and _matched(delays[at - 1 : at] - shift, before)[0]
                > _matched(delays[at - 1 : at], before)[0]
            ):
                at -= 1
            steps.append((last := at, shift))
            delays[at:] -= shift
    return steps


def is_silence(tape: Tape, time: float, seconds: float) -> bool:
    """Whether a stretch of about that length, near that time, is digitally silent."""
    around = np.abs(tape.read(round((time - 1) * RATE), round((seconds + 2) * RATE)))
    loudest = ndimage.maximum_filter1d(around, round(0.8 * seconds * RATE), mode="constant", cval=1)
    return bool(loudest.min() < SILENT_SHARE * around.max())


def place(
    tapes: Callable[[], tuple[Tape, Tape]], spans: list[tuple[float, float, float, float]]
) -> list[float]:
    """The time of each jump, given the last time and delay before it, and the first after."""
    (first, other), times = tapes(), []
    for early, before, late, after in spans:
        end = round((late + 0.5) * RATE)
        start = max(round((early - 0.5) * RATE), end - LONGEST * RATE)
        count = (end - start) // FRAME * FRAME
        ours, *theirs = (
            fft.rfft(tape.read(start + round(delay * RATE), count).reshape(-1, FRAME) * hann(FRAME))
            for tape, delay in ((first, 0), (other, before), (other, after))
        )
        fits = []
        for spectra in theirs:
            cross = spectra * ours.conj()
            match = np.abs(fft.irfft(cross / (np.abs(cross) + 1e-30)))
            fits.append(np.roll(match, NEAR, axis=1)[:, : 2 * NEAR].max(axis=1) ** 2)
        # What was lost matches at neither delay.
        lost = min(max(0, round((before - after) * RATE / FRAME)), len(ours) - 1)
        held, resumed = np.append(0, fits[0].cumsum()), np.append(fits[1][::-1].cumsum()[::-1], 0)
        times.append(
            (start + FRAME * int((held[: len(held) - lost] + resumed[lost:]).argmax())) / RATE
        )
    return times
