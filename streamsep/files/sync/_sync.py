"""Puts files from separate recorders on the clock of the first."""

import contextlib
import os
from collections.abc import Generator, Sequence

import numpy as np
import soxr

from ..._errors import InputError
from ...stream._history import sanitized
from .._options import RawFormat
from ..read._opening import open_input
from ..read._reader import Reader, Warn
from ._jumps import place, steps_in
from ._matching import (
    MOST_OFFSET,
    RATE,
    REFLECTIONS,
    Clock,
    Tape,
    delays,
    fit_clock,
    rises,
    rough_lags,
)
from ._offset import offset_error

KEPT = 60 * RATE
LEAST_AGREEING, LEAST_SHARE = 4, 0.5
SURVEY_SECONDS = MOST_OFFSET + 300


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


def _match(
    first: str, other: str, raw: RawFormat | None, lags: list[float], warn: Warn
) -> Clock | None:
    """The other's clock against the first's, from the first of the rough `lags` that holds."""

    def tapes() -> tuple[Tape, Tape]:
        return Tape(_mono(first, raw), KEPT), Tape(_mono(other, raw), KEPT)

    for lag in lags:
        found = delays(_mono(first, raw), _mono(other, raw), lag)
        times, later, leads = found.T
        steps, steady = steps_in(later - fit_clock(found)[0].drift * times, leads), found.copy()
        for at, shift in steps:
            steady[at:, 1] -= shift
        clock, agreeing = fit_clock(steady)
        if agreeing < max(LEAST_AGREEING, LEAST_SHARE * len(found)):
            continue
        astray = np.abs(steady[:, 1] - [clock.delay(t) for t in times]) > 2 * REFLECTIONS
        if astray.sum() >= LEAST_AGREEING:
            warn(
                f"{other} may have lost or gained sound near {times[astray][0]:.0f} s, but that is"
                " in doubt, so it is not moved; listen there, and cut it by hand if need be"
            )
        places = place(tapes, [(*found[at - 1, :2], *found[at, :2]) for at, _ in steps])
        jumps = tuple((time, -shift) for time, (_, shift) in zip(places, steps, strict=True))
        clock = clock._replace(jumps=jumps)
        return clock._replace(start=clock.start - offset_error(*tapes(), times[0], clock))
    return None


def find_clocks(paths: Sequence[str], raw: RawFormat | None, warn: Warn) -> list[Clock]:
    """A file that shares no sound with the first is placed by one that does."""
    if len(paths) < 2 or any(
        p == "-" or (os.path.exists(p) and not os.path.isfile(p)) for p in paths
    ):
        raise InputError("--sync reads its inputs more than once; give two or more files, no pipe")
    surveys = [rises(_mono(path, raw, SURVEY_SECONDS)) for path in paths]

    clocks, anchors = {0: Clock()}, [0]
    for anchor in anchors:
        start, drift, jumps = clocks[anchor]
        for other in sorted(set(range(len(paths))) - set(clocks)):
            lags = rough_lags(surveys[anchor], surveys[other])
            if clock := _match(paths[anchor], paths[other], raw, lags, warn):
                speed = (1 + drift) * (1 + clock.drift)
                own = [
                    (start + at + sum(s for t, s in jumps if t < start + at), lost)
                    for at, lost in clock.jumps
                ]
                clocks[other] = Clock(
                    start + clock.start / (1 + drift), speed - 1, tuple(sorted([*jumps, *own]))
                )
                anchors.append(other)
    if lost := [path for number, path in enumerate(paths) if number not in clocks]:
        stray, rest = (
            (paths[0], ", ".join(lost))
            if len(clocks) == 1 < len(lost)
            else (", ".join(lost), paths[0])
        )
        raise InputError(
            f"{stray} shares no sound with {rest} within ten minutes of its start; leave it out,"
            " or line it up by hand and leave --sync out"
        )
    return [clocks[number] for number in range(len(paths))]


class Retimed:
    """A reader at `rate` on the first file's clock, from that file's start."""

    def __init__(self, reader: Reader, clock: Clock, rate: int, warn: Warn) -> None:
        self.name, self.rate, self.channels = reader.name, rate, reader.channels
        self.lossy = reader.lossy
        self._reader, self._late, self._ended = reader, round(clock.start * rate), False
        self.frames = reader.frames and max(0, reader.frames * rate // reader.rate + self._late)
        self._resampler = soxr.ResampleStream(reader.rate * (1 + clock.drift), rate, self.channels)
        self._held = np.zeros((0, self.channels), np.float32)
        self._jumps = [(round(at * rate), round(lost * rate)) for at, lost in clock.jumps[::-1]]
        self._position = 0
        if clock.start < -1:
            warn(
                f"the first {-clock.start:.0f} s of {self.name} lie before the first file's start,"
                " and are in no output; to keep them, give this file first"
            )

    def read(self, most: int) -> np.ndarray:
        while self._jumps and self._jumps[-1][0] <= self._position:
            self._late += self._jumps.pop()[1]
        block = self._next(min(most, self._jumps[-1][0] - self._position) if self._jumps else most)
        self._position += len(block)
        return block

    def _next(self, most: int) -> np.ndarray:
        """`_late` frames of silence come first. If it is negative, so many are skipped."""
        if self._late > 0:
            count = min(most, self._late)
            self._late -= count
            return np.zeros((count, self.channels), np.float32)
        while len(self._held) <= -self._late and not self._ended:
            block = np.ascontiguousarray(sanitized(self._reader.read(1 << 12)))
            self._ended, self._late = not len(block), self._late + len(self._held)
            self._held = self._resampler.resample_chunk(block, last=self._ended)
        self._held, self._late = self._held[-self._late :], 0
        block, self._held = self._held[:most], self._held[most:]
        return block

    def close(self) -> None:
        self._reader.close()
