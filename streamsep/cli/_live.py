"""Separate a microphone array as it sounds."""

import argparse
import contextlib
import math
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from .. import _checks as check
from .._errors import InputError, StreamsepError
from .._names import output_names
from ..files.write._events import event_lines
from ..files.write._turns import named_turns
from ..stream._keywords import Keywords
from . import _flags
from ._terminal import say

if TYPE_CHECKING:
    from ..live._session import LiveSession

METER_FLOOR_DB = -60
METER_SECONDS, EVENT_SECONDS = 0.1, 0.02


def _routes(text: str) -> list[int | None]:
    return [None if part.strip() == "0" else _flags.index(part) for part in text.split(",")]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--input", metavar="DEVICE", help="a number or part of a name; see `streamsep devices`")
    add("--output", default="none", metavar="DEVICE|none", help="play there; use headphones")
    add("--playback-input", metavar="DEVICE", help="what loudspeakers play, e.g. a sink's monitor")
    add("--rate", type=_flags.count, metavar="HZ", help="default: the input device's own")
    add("--record", type=Path, metavar="DIR", help="write input.wav, source1.wav and so on")
    add("--duration", type=float, metavar="SECONDS", help="default: until Ctrl-C")
    routing = parser.add_mutually_exclusive_group().add_argument
    routing("--solo", type=_flags.index, metavar="N", help="play only this source")
    routing("--route", type=_routes, metavar="LIST", help="a source a channel, e.g. 2,1; 0 is off")
    _flags.add_separator_flags(parser, ("live", "block"), Keywords)
    _flags.add_extra_flags(parser)


def status_line(session: "LiveSession", columns: int, auto: bool, located: bool = False) -> str:
    """A meter for each output in use, with its talker's azimuth, and a star while they speak."""
    status, separator = session.status(), session.separator
    facts = (
        f"talkers {status.talkers}  {1000 * separator.latency / separator.sample_rate:.0f}"
        f"+{1000 * session.device_latency:.0f} ms  load {status.load:.0%}"
        f"  dropouts {status.dropouts}"
    )
    unused = range(status.talkers, separator.sources) if auto else ()
    levels = {n: level for n, level in enumerate(status.output_levels) if n not in unused}
    talkers = session.talkers() if located else []
    places = {t.output: f"@{t.azimuth:<3.0f}" for t in talkers if t.azimuth is not None}
    room = columns - len(facts) - 1 - sum(map(len, places.values()))
    width = max(1, min(20, room // max(1, len(levels)) - 4))
    meters = ""
    for n, level in levels.items():
        share = min(1, 1 - 20 * math.log10(level + 1e-9) / METER_FLOOR_DB)
        meters += f"{n + 1}{places.get(n, '')}[{'#' * round(share * width):{width}}]"
        meters += "*" if n in status.speaking else " "
    return f"{meters} {facts}"[: columns - 1]


def _watch(
    session: "LiveSession",
    duration: float,
    flags: argparse.Namespace,
    auto: bool,
    poll: Callable[[], None],
) -> None:
    """Ctrl-C is the ordinary way to end a live session."""
    pause, drawn = EVENT_SECONDS if flags.events else METER_SECONDS, -math.inf
    # Events on the same terminal would be written across the meter.
    metered = sys.stderr.isatty() and not (str(flags.events) == "-" and sys.stdout.isatty())
    with contextlib.suppress(KeyboardInterrupt):
        while (left := duration - session.seconds) > 0:
            session.wait(min(pause, left + 0.005))
            poll()
            if metered and time.monotonic() >= drawn + METER_SECONDS:
                drawn, columns = time.monotonic(), shutil.get_terminal_size().columns
                line = status_line(session, columns, auto, bool(flags.geometry))
                print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)


def _save_extras(flags: argparse.Namespace, session: "LiveSession", names: list[str]) -> None:
    turns = named_turns(session.separator.turns(), names, session.seconds)
    _flags.save_extras(flags, session.separator, turns, "input")


def run(flags: argparse.Namespace) -> None:
    from ..live._session import LiveSession
    from ..stream._separator import HostedSeparator

    if flags.names == "auto":
        raise InputError("a device's channels have no names; list them, as in --names Host,Guest")
    duration = math.inf
    if flags.duration is not None:
        duration = check.number("--duration", flags.duration, 0.001, unit=" seconds")
    _flags.check_extras(flags, [], [flags.record / "input.wav"] if flags.record else [])
    session = LiveSession(
        flags.input,
        None if flags.output.lower() == "none" else flags.output,
        channels=flags.channels,
        sample_rate=flags.rate,
        record=flags.record,
        force=flags.force,
        reference=flags.reference_channel,
        playback_input=flags.playback_input,
        **_flags.separator_keywords(flags),
    )
    separator, outputs = session.separator, len(session.status().output_levels)
    if any(source and source >= outputs for source in flags.route or [flags.solo]):
        raise InputError(f"there are {outputs} sources to play; choose from 1 to {outputs}")
    if flags.route:
        session.route(flags.route)
    else:
        session.solo(flags.solo)
    assert isinstance(separator, HostedSeparator)
    names = output_names(separator.names)
    try:
        with event_lines(flags.events, separator, names) as write_events, session:
            say(
                f"Listening to {separator.channels} channels of {session.input} at"
                f" {separator.sample_rate} Hz. Ctrl-C ends."
            )
            _watch(session, duration, flags, separator.settings.auto, write_events)
    except StreamsepError:
        with contextlib.suppress(StreamsepError):
            _save_extras(flags, session, names)
        raise
    status = session.status()
    say(
        f"{session.seconds:.1f} s, {status.talkers} talkers,"
        f" latency {1000 * separator.latency / separator.sample_rate:.0f}"
        f" ms, load {status.load:.0%}, {status.updates} updates,"
        f" {status.skipped_updates} skipped, {status.dropouts} dropouts"
    )
    _save_extras(flags, session, names)
