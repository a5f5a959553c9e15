"""Make up a conversation of three in a room, separate it, and measure the result."""

import argparse
import contextlib
from pathlib import Path

from .._checks import MAX_SOURCES
from ..files.write._turns import write_turns
from ._separate import run_with_progress
from ._terminal import say

RATE, SECONDS, NOISE = 16000, 20, 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", type=Path, metavar="DIR", help="default: demo, or demo2 and so on")
    add("--mode", choices=("file", "block", "live"), default="file", help="default: %(default)s")
    add("--report", nargs="?", const="", metavar="HTML", help="write a page to see and hear it")
    add("--force", action="store_true", help="replace files that exist")


def _unused_folder() -> Path:
    number = 1
    while (folder := Path(f"demo{number}" if number > 1 else "demo")).exists():
        number += 1
    return folder


def run(flags: argparse.Namespace) -> None:
    import numpy as np

    from .._simulation import improvement, meeting
    from ..files._options import RunOptions
    from ..files._run import Run
    from ..files.write._writing import FileWriter, check_targets
    from ..report._page import Report, check_extras_installed

    folder = flags.output or (Path("demo") if flags.force else _unused_folder())
    mix, truth = folder / "mixture.wav", folder / "references.wav"
    targets = [folder / f"source{number}.wav" for number in range(1, MAX_SOURCES + 1)]
    turns = folder / "turns.txt"
    pages = [] if flags.report is None else [Path(flags.report or folder / "report.html")]
    if pages:
        check_extras_installed(scoring=True)
    check_targets([mix, truth, *targets, turns, *pages], [], flags.force)
    images = meeting(RATE, SECONDS, lively=True)[0]
    mixture, sources = images.sum(axis=0), images[:, :, 0].T
    mixture += NOISE * np.random.default_rng(0).standard_normal(mixture.shape)
    for path, audio in ((mix, mixture), (truth, sources)):
        with contextlib.closing(
            FileWriter(path, RATE, audio.shape[1], "wav", "float32", say)
        ) as writer:
            writer.write(audio)

    found: list[np.ndarray] = []

    def collect(_: np.ndarray, outputs: np.ndarray) -> None:
        found.append(outputs)

    with Run(
        [str(mix)], RunOptions({"mode": flags.mode, "sources": "auto"}, force=flags.force)
    ) as running:
        report = Report(running, pages[0], targets, [str(truth)]) if pages else None
        run_with_progress(running, targets, [collect, report] if report else [collect])
        if report:
            report.write()
        write_turns(turns, running.turns(), mix.stem)
    targets = [targets[n] for n in running.used]
    gain = improvement(sources, np.concatenate(found), mixture[:, 0])
    print(f"Found {len(targets)} talkers in {SECONDS} s of audio,", end=" ")
    print(f"in {running.seconds_taken:.1f} s ({flags.mode} mode).")
    print(f"SI-SDR improvement: {gain:.1f} dB")
    print("Wrote", ", ".join(map(str, [mix, *targets, turns, *pages])))
