"""Puts files from separate recorders on one time line, which begins with the earliest."""

import contextlib
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np
import soxr

from ..._errors import InputError
from ...learn._config import PlaybackConfig, SurveyConfig
from ...stream._history import sanitized
from ...stream.whole._survey import survey
from .._options import RawFormat
from ..read._opening import open_input
from ..read._reader import Warn
from ._jumps import is_silence, place, steps_in
from ._matching import (
    MOST_OFFSET,
    RATE,
    REFLECTIONS,
    SAME_ROOM,
    Clock,
    Tape,
    delays,
    fit_clock,
    is_drifting,
    rises,
    rough_lags,
)
from ._offset import find_offset

KEPT = 60 * RATE
LEAST_AGREEING, LEAST_SHARE = 4, 0.5
SURVEY_SECONDS = MOST_OFFSET + 300
PATIENCE_SECONDS = 40  # for a rough match that does not stand out, and that nobody has asked for
# Files are in step if their delays differ by less than sound takes across a table, and slip by
# less than a talker who leans, plus a share of the length. Players are further apart, and must keep
# their timing, so music may differ by a room's reflections. So may a match of few delays.
TABLE_SECONDS, FEW_DELAYS, MUSIC_SECONDS = 0.01, 12, 60
SLIP_SECONDS, SLIP_SHARE = 0.001, 1e-6


class Alignment(NamedTuple):
    clocks: list[Clock]
    strays: list[int]  # the files that share no sound with any other


class _Match(NamedTuple):
    clock: Clock
    seconds: float  # up to which the two share sound
    gaps: list[tuple[float, float]]  # the clock's jumps at which it was the first that lost sound
    agreeing: int  # the delays that it rests on
    drifting: bool  # whether its drift is proven
    doubt: float | None  # the time of a jump that may be one, and is not followed
    played: bool  # whether one is what a loudspeaker played, and the other has its echo


def _mono(
    path: str, raw: RawFormat | None, seconds: float = np.inf
) -> Generator[np.ndarray, None, None]:
    """The first channel that has sound. A sum of channels would blur the delays."""
    with contextlib.ExitStack() as cleanup:
        readers = open_input(path, raw, False, lambda _: None)
        reader, *_ = [cleanup.enter_context(contextlib.closing(each)) for each in readers]
        resampler, left = soxr.ResampleStream(reader.rate, RATE, 1), seconds * reader.rate
        while left > 0 and len(block := sanitized(reader.read(1 << 16))):
            left, levels = left - len(block), np.abs(block).max(axis=0)
            yield resampler.resample_chunk(
                block[:, (levels >= 0.03 * levels.max()).argmax()].copy()
            )
        yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def _is_music(path: str, raw: RawFormat | None) -> bool:
    blocks = (block[:, None] for block in _mono(path, raw, MUSIC_SECONDS))
    return bool((found := survey(blocks, RATE, 1, SurveyConfig())) and found.tonal[0])


def _match(
    first: str, other: str, raw: RawFormat | None, lags: list[float], patience: float
) -> _Match | None:
    """The other's clock against the first's, from the first of the rough `lags` that holds."""

    def tapes() -> tuple[Tape, Tape]:
        return Tape(_mono(first, raw), KEPT), Tape(_mono(other, raw), KEPT)

    for lag in lags:
        found = delays(_mono(first, raw), _mono(other, raw), lag, patience)
        times, later, leads = found.T
        steps, steady = steps_in(later - fit_clock(found)[0].drift * times, leads), found.copy()
        for at, shift in steps:
            steady[at:, 1] -= shift
        clock, agreeing = fit_clock(steady)
        if agreeing < max(LEAST_AGREEING, LEAST_SHARE * len(found)):
            continue
        astray = np.abs(steady[:, 1] - [clock.delay(t) for t in times]) > 2 * REFLECTIONS
        doubt = times[astray][0] if astray.sum() >= LEAST_AGREEING else None
        places = place(tapes, [(*found[at - 1, :2], *found[at, :2]) for at, _ in steps])
        jumps = tuple((time, -shift) for time, (_, shift) in zip(places, steps, strict=True))
        clock, theirs = clock._replace(jumps=jumps), tapes()[1]
        gaps = [
            (at, lost)
            for at, lost in jumps
            if lost < -SAME_ROOM and not is_silence(theirs, at + clock.delay(at), -lost)
        ]
        error, (ours_heard, theirs_heard) = find_offset(*tapes(), times[0], clock)
        # Two recorders hear each other's talkers. A loudspeaker's track has only its own.
        echo_lag = clock.delay(times[0]) * (int(ours_heard) - int(theirs_heard))
        played = 0 < echo_lag < PlaybackConfig.lag_seconds[2]
        return _Match(
            clock._replace(start=clock.start - error),
            times[-1],
            gaps,
            agreeing,
            is_drifting(steady, clock.drift),
            doubt,
            played,
        )
    return None


def _in_step(one: Clock, other: Clock, match: _Match, tolerance: float) -> bool:
    """For as long as the `match` lasts. Jumps that both have may be placed a little apart."""
    times = np.linspace(0, match.seconds, 100) + max(one.start, other.start)
    differences = [abs(one.delay(time) - other.delay(time)) for time in times]
    slip = abs(one.drift - other.drift) * match.seconds * match.drifting
    near = np.quantile(differences, 0.95) < tolerance
    return bool(near and slip < SLIP_SECONDS + SLIP_SHARE * match.seconds)


def _chained(anchor: Clock, clock: Clock) -> Clock:
    """From a `clock` against a file that has the `anchor` clock."""
    start, drift, jumps = anchor
    own = [
        (start + at + sum(s for t, s in jumps if t < start + at), lost) for at, lost in clock.jumps
    ]
    speed = (1 + drift) * (1 + clock.drift)
    return Clock(start + clock.start / (1 + drift), speed - 1, tuple(sorted([*jumps, *own])))


def _with_room(clock: Clock, at: float, seconds: float) -> Clock:
    """For a time line that gains so many seconds there. A recording has lost them, unless its own
    jump shows that it holds them."""
    own = [(t, s) for t, s in clock.jumps if abs(t - at) < 1 and abs(s + seconds) < SAME_ROOM]
    others = [(t + seconds * (t > at), s) for t, s in clock.jumps if (t, s) not in own]
    if clock.start > at:
        return Clock(clock.start + seconds, clock.drift, tuple(others))
    return clock._replace(jumps=tuple(sorted(others + [(at, seconds)] * (not own))))


def _from_earliest(clocks: dict[int, Clock], gaps: list[tuple[float, float]]) -> dict[int, Clock]:
    """On a time line that has room for all of every file."""
    made: list[tuple[float, float]] = []
    for at, lost in sorted(gaps, reverse=True):
        if not any(abs(t - at) < 1 and abs(s - lost) < SAME_ROOM for t, s in made):
            made.append((at, lost))
            clocks = {n: _with_room(clock, at, -lost) for n, clock in clocks.items()}
    # A start that differs by less is within the error, and no reason to move the first file.
    earliest = min(c.start * (abs(c.start) > TABLE_SECONDS) for c in clocks.values())
    return {n: clock.shifted(-earliest) for n, clock in clocks.items()}


def align(paths: Sequence[str], raw: RawFormat | None, warn: Warn, asked: bool) -> Alignment:
    """A file that shares no sound with the first is placed by one that does. Unless that was
    `asked` for, files that are in step stay so exactly, and so does a loudspeaker's track."""
    surveys = [rises(_mono(path, raw, SURVEY_SECONDS)) for path in paths]
    music = [not asked and _is_music(path, raw) for path in paths]
    groups: list[dict[int, Clock]] = []
    left = list(range(len(paths)))
    while left:
        anchors, gaps = [left.pop(0)], []
        clocks = {anchors[0]: Clock()}
        for anchor in anchors:
            for other in list(left):
                lags, clear = rough_lags(surveys[anchor], surveys[other])
                lags, patience = (
                    (lags, np.inf) if clear or asked else ([0, *lags], PATIENCE_SECONDS)
                )
                if not (match := _match(paths[anchor], paths[other], raw, lags, patience)):
                    continue
                own = Clock() if match.played and not asked else match.clock
                clock = _chained(clocks[anchor], own)
                tolerance = TABLE_SECONDS
                if match.agreeing < FEW_DELAYS or music[anchor] or music[other]:
                    tolerance = REFLECTIONS
                twins = [
                    c for c in clocks.values() if not asked and _in_step(c, clock, match, tolerance)
                ]
                if match.doubt is not None and (asked or not match.played):
                    warn(
                        f"{paths[other]} may have lost or gained sound near {match.doubt:.0f} s,"
                        " but that is in doubt, so it is not moved there; listen, and cut it by"
                        " hand if need be"
                    )
                if not twins:
                    lengths = {lost for _, lost in match.gaps}
                    gaps += [jump for jump in clock.jumps if jump[1] in lengths]
                clocks[other] = twins[0] if twins else clock
                anchors.append(other)
                left.remove(other)
        groups.append(_from_earliest(clocks, gaps))
    if asked and len(groups) > 1:
        main = max(groups, key=len)
        strays = ", ".join(path for n, path in enumerate(paths) if n not in main)
        raise InputError(
            f"{strays} shares no sound with {', '.join(paths[n] for n in main)} within ten minutes"
            " of its start; leave it out, or line it up by hand and leave --sync out"
        )
    placed = {n: clock for group in groups for n, clock in group.items()}
    alone = [n for group in groups if len(group) == 1 for n in group]
    return Alignment([placed[n] for n in range(len(paths))], alone)
