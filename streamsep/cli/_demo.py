"""Make up a conversation of three in a room, separate it, and measure the result."""

import argparse
import contextlib
from pathlib import Path

from .._atomic import write_atomically
from .._checks import MAX_SOURCES
from ..files.write._staging import Staging
from ..files.write._turns import write_turns
from ._terminal import seconds_done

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
    from ..files._pcm import encode
    from ..files._run import Run
    from ..files.write._headers import wav_header
    from ..files.write._writing import check_targets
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
    folder.mkdir(parents=True, exist_ok=True)
    for path, audio in ((mix, mixture), (truth, sources)):
        data = encode(audio, "float32")
        write_atomically(path, wav_header(RATE, audio.shape[1], "float32", len(data)) + data)

    found: list[np.ndarray] = []

    def collect(_: np.ndarray, outputs: np.ndarray) -> None:
        found.append(outputs)

    options = RunOptions({"mode": flags.mode}, force=flags.force)
    with (
        Run([str(mix)], options, seconds_done) as running,
        Staging(targets) as staging,
        contextlib.ExitStack() as cleanup,
    ):
        reports = [Report(running, page, targets, [str(truth)], staging) for page in pages]
        for report in reports:
            cleanup.callback(report.close)
        running.write(targets, staging, [collect, *reports])
        write_turns(staging.draft(turns), running.turns(), mix.stem)
        for report in reports:
            report.write()
        running.commit(staging)
    targets = [targets[n] for n in running.used]
    gain = improvement(sources, np.concatenate(found), mixture[:, 0])
    print(f"Found {len(targets)} talkers in {SECONDS} s of audio,", end=" ")
    print(f"in {running.seconds_taken:.1f} s ({flags.mode} mode).")
    print(f"SI-SDR improvement: {gain:.1f} dB")
    print("Wrote", ", ".join(map(str, [mix, *targets, turns, *pages])))
