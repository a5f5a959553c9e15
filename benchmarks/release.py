"""CPU time against an earlier release, whose package lies in a folder, and against fastmnmf2."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import CORPUS, cpu_seconds, load, yardstick

import numpy as np
from cost import spectrogram

RUN = """
import sys, time, numpy as np, streamsep
mix, separate = np.load(sys.argv[1]), streamsep.separate
began = time.process_time()
separate(mix, 16000, "auto" if sys.argv[3] == "auto" else int(sys.argv[3]), mode=sys.argv[2])
print(time.process_time() - began)
"""
MODES = ("live", "block", "file")


def seconds(mix: np.ndarray, mode: str, sources: int | str, package: str = "") -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "mix.npy"), mix)
        env = os.environ | ({"PYTHONPATH": os.path.abspath(package)} if package else {})
        command = [sys.executable, "-c", RUN, path, mode, str(sources)]
        return float(subprocess.check_output(command, cwd=folder, env=env))


def dense(earlier: str, minutes: float) -> None:
    cases = {name: load(CORPUS / "scenes" / name)[0] for name in ("pause2-office", "talk2-office")}
    cases[f"talk2-office for {minutes:g} minutes"] = np.resize(
        cases["talk2-office"], (int(minutes * 60 * 16000), 2)
    )
    for name, mix in cases.items():
        ratios = (seconds(mix, mode, 2) / seconds(mix, mode, 2, earlier) for mode in MODES)
        print(
            name,
            *(f"{mode} {ratio:.2f}" for mode, ratio in zip(MODES, ratios, strict=True)),
            flush=True,
        )


def meetings() -> None:
    """50 iterations of fastmnmf2 at its faster precision, scaled from 2 on 15 s."""
    import pyroomacoustics as pra

    for scene in yardstick("meetings").scenes("table-laptop,table-ring"):
        X, count, theirs = (
            spectrogram(scene.mix[: 15 * 16000], 4096),
            scene.sources.shape[1],
            np.inf,
        )
        for kind in (np.complex64, np.complex128):
            one, three = (
                cpu_seconds(pra.bss.fastmnmf2, X.astype(kind), count, n)[0] for n in (1, 3)
            )
            theirs = min(theirs, (three - one) / 2 * 50 * len(scene.mix) / (15 * 16000))
        ours = {mode: seconds(scene.mix, mode, "auto") for mode in MODES}
        shown = (
            f"{mode} 1/{theirs / t:.0f}, {t * 16000 / len(scene.mix):.1%} of a core;"
            for mode, t in ours.items()
        )
        print(scene.name, *shown, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", metavar="FOLDER", help="time dense sound against that release")
    parser.add_argument("--minutes", type=float, default=5)
    flags = parser.parse_args()
    dense(flags.earlier, flags.minutes) if flags.earlier else meetings()
