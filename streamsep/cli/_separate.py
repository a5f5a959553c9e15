"""Separate one recording, from files or a pipe."""

import argparse
import contextlib
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from .._errors import InputError
from ..files.write._events import STANDARD_OUTPUT, event_lines
from ..files.write._staging import Staging
from . import _flags
from ._terminal import progress, say, seconds_done

if TYPE_CHECKING:
    from ..files._run import Observer, Run

RAW_TYPES = ("uint8", *_flags.SAMPLE_TYPES, "float64")


def _raw_format(text: str) -> tuple[str, int, int]:
    match = re.fullmatch(rf"({'|'.join(RAW_TYPES)}):([1-9][0-9]*):([1-9][0-9]{{0,3}})", text)
    if not match:
        raise argparse.ArgumentTypeError(f"give e.g. int16:16000:2, with {', '.join(RAW_TYPES)}")
    return match[1], int(match[2]), int(match[3])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="a file, one file a microphone, or - for a pipe")
    add("-o", "--output", required=True, metavar="DIR", help="a folder, or - for standard output")
    _flags.add_file_flags(parser)
    add("--sync", action="store_true", help="the files come from separate recorders")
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


def run_with_progress(
    running: "Run", targets: list[Path] | None, staging: Staging, observers: list["Observer"]
) -> None:
    rate, frames = running.settings.rate, running.recording.frames
    with progress(frames and frames / rate, "s") as bar:
        heard, labels = [0], set[str]()

        def show(label: str, count: int) -> None:
            if running.passes > 1 and label not in labels:
                labels.add(label)
                bar.set_description_str(label)
                bar.reset()
            bar.update(min(count / rate, bar.total or float("inf")) - bar.n)

        def previewed(count: int) -> None:
            heard[0] += count
            show("1/2 finding who is who: ", heard[0])

        def advance(mixture: object, outputs: object) -> None:
            show("2/2 separating: ", running.frames)

        running.write(targets, staging, [*observers, advance], previewed)


def run(flags: argparse.Namespace) -> None:
    from ..files._options import RawFormat
    from ..files._run import Run
    from ..files.write._writing import check_targets
    from ..publish._order import Order

    piped, folder = flags.output == "-", Path(flags.output)
    stem = "stdin" if flags.inputs[0] == "-" else Path(flags.inputs[0]).stem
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
    )
    with Run(flags.inputs, options) as running:
        for name, (start, drift, jumps) in zip(
            flags.inputs[1:], running.recording.clocks[1:], strict=False
        ):
            say(
                f"{name} starts {abs(start):.3f} s {'after' if start >= 0 else 'before'} the first"
                f" file, and its clock runs {abs(drift) * 1e6:.1f} ppm"
                f" {'fast' if drift >= 0 else 'slow'}"
            )
            for at, lost in jumps:
                what, done = ("lost", "filled with silence") if lost > 0 else ("gained", "left out")
                say(f"{name} {what} {abs(lost):.3f} s at {at:.1f} s, which is {done}")
        targets = None if piped else running.targets(folder, stem)
        running.protected += flags.references
        _flags.check_extras(
            flags, running.protected, targets or [], [*filter(None, [page]), *order.files]
        )
        check_targets(targets or [], running.protected, flags.force)
        with contextlib.ExitStack() as cleanup:
            report = finisher = None
            if order.files:
                from ..publish._finisher import Finisher

                finisher = cleanup.enter_context(contextlib.closing(Finisher(running, order)))
            if page:
                from ..report._page import Report

                report = cleanup.enter_context(Report(running, page, targets, flags.references))
            with Staging(targets or []) as staging:
                with event_lines(flags.events, running.separator, running.names) as write_events:
                    observers: list[Observer] = [lambda mixture, outputs: write_events()]
                    observers += filter(None, [finisher, report])
                    run_with_progress(running, targets, staging, observers)
                    running.separator.close()
                if roles := running.separator.roles:
                    say(roles)
                _flags.save_extras(flags, running.separator, running.turns(), stem, staging.draft)
                written = running.commit(targets or [], staging)
            if not written:
                return
            lines = finisher.write(seconds_done) if finisher else []
            if report:
                report.write(lines)
