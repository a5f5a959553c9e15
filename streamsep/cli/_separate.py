"""Separate one recording, from files or a pipe."""

import argparse
import contextlib
import re
from dataclasses import replace
from pathlib import Path

from .._errors import InputError, StreamsepError
from ..files.write._events import STANDARD_OUTPUT, event_lines
from ..files.write._staging import Staging
from ..files.write._track_set import TrackSet
from . import _flags
from ._terminal import say, seconds_done

RAW_TYPES = ("uint8", *_flags.SAMPLE_TYPES, "float64")


def _raw_format(text: str) -> tuple[str, int, int]:
    match = re.fullmatch(rf"({'|'.join(RAW_TYPES)}):([1-9][0-9]*):([1-9][0-9]{{0,3}})", text)
    if not match:
        raise argparse.ArgumentTypeError(f"give e.g. int16:16000:2, with {', '.join(RAW_TYPES)}")
    return match[1], int(match[2]), int(match[3])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="a file, one file a microphone, or - for a pipe")
    add("-o", "--output", metavar="DIR|-", help="default: NAME_tracks, beside the first input")
    _flags.add_file_flags(parser)
    add(
        "--sync",
        action=argparse.BooleanOptionalAction,
        help="the files come from separate recorders (default: they decide)",
    )
    add("--parts", action="store_true", help="the files follow one another in time")
    add("--raw", type=_raw_format, metavar="TYPE:RATE:CHANNELS", help="the input has no header")
    _flags.add_extra_flags(parser)
    add("--mix", type=Path, metavar="FILE", help="one levelled track: .wav, .flac, .w64 or .caf")
    add("--loudness", type=float, metavar="LUFS", help="of the mix (default: -16)")
    add("--transcript", type=Path, metavar="FILE", help="who said what: .srt, .vtt, .txt or .json")
    add("--model", help="the recogniser's name or folder (default: openai/whisper-small)")
    add("--language", help="that is spoken, such as en (default: it is guessed)")
    add("--report", nargs="?", const="", metavar="HTML", help="write a page to see and hear it")
    add("--references", nargs="+", default=[], metavar="FILE", help="true sources, to score")


def run(flags: argparse.Namespace) -> None:
    from ..files._options import RawFormat
    from ..files._run import Observer, Run
    from ..files.write._writing import check_targets
    from ..publish._order import Order

    piped, first = flags.output == "-", Path("stdin" if flags.inputs[0] == "-" else flags.inputs[0])
    folder, stem = _flags.beside(first) if flags.output is None else Path(flags.output), first.stem
    if flags.references and flags.report is None:
        raise InputError("--references are scored in the report; add --report")
    if piped and flags.events == STANDARD_OUTPUT:
        raise InputError("the audio and the events cannot both go to -; give --events a file name")
    if piped and flags.report == "":
        raise InputError("with -o - the report has no folder; give --report a file name")
    page = None if flags.report is None else Path(flags.report or folder / f"{stem}_report.html")
    order = Order(flags.mix, flags.loudness, flags.transcript, flags.model, flags.language)
    options = replace(
        _flags.file_options(flags),
        raw=flags.raw and RawFormat(*flags.raw),
        parts=flags.parts,
        sync=flags.sync,
        piped=piped,
    )
    # What can be refused without hearing the recording is refused first.
    protected, extras = [*flags.inputs, *flags.references], [*filter(None, [page]), *order.files]
    track_set = TrackSet(folder, f"{stem}_", options.format, flags.inputs)
    earlier = [] if piped else track_set.earlier
    check_targets(earlier, protected, flags.force)
    _flags.check_extras(flags, protected, [folder / stem] * (not piped), extras)
    if page:
        from ..report._page import Report, check_extras_installed

        check_extras_installed(scoring=bool(flags.references))
    recogniser = order.recogniser()

    with Run(flags.inputs, options, seconds_done) as running, contextlib.ExitStack() as cleanup:
        for line in running.findings:
            say(line)
        targets = [] if piped else running.targets(folder, stem)
        _flags.check_extras(flags, protected, targets, extras)
        check_targets(targets, protected, flags.force)
        staging = cleanup.enter_context(Staging([*targets, *earlier]))
        report = finisher = None
        if order.files:
            from ..publish._finisher import Finisher

            finisher = cleanup.enter_context(
                contextlib.closing(Finisher(running, order, recogniser, staging))
            )
        if page:
            report = Report(running, page, targets, flags.references, staging)
            cleanup.enter_context(contextlib.closing(report))
        with event_lines(
            flags.events, running.separator, running.names, staging.draft
        ) as write_events:
            observers: list[Observer] = [lambda mixture, outputs: write_events()]
            observers += filter(None, [finisher, report])
            running.write(targets or None, staging, observers, track_set.mark)
            running.separator.close()
        if roles := running.separator.roles:
            say(roles)
        _flags.save_extras(flags, running.separator, running.turns(), stem, staging.draft)
        try:
            lines = finisher.write(seconds_done) if finisher else []
            if report:
                report.write(lines)
        except StreamsepError:
            running.commit(staging)  # the tracks are not to be lost for that
            raise
        if running.commit(staging) and flags.output is None and running.used:
            say(f"the tracks are in {folder}")
