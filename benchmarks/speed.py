"""Speed, as ratios to a peer in the same run.

speed.py iterations   one iteration beside pyroomacoustics; the prior's cost; two threads
speed.py scenes       whole scenes beside fastmnmf2
speed.py batch        two jobs beside one
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from common import CORPUS, load, offline_peer

import numpy as np
import pyroomacoustics as pra

from streamsep import bss, separate
from streamsep.stream._settings import MODES

BINS, FRAMES, BASES = 513, 512, 8
ROUNDS = 3


def seconds(work: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    began = clock()
    work()
    return clock() - began


def iteration_times(cases: dict[str, tuple[Callable[..., object], int]]) -> dict[str, float]:
    """The best of some interleaved rounds, less the time of a call that only sets up."""
    best = {name: np.full(2, np.inf) for name in cases}
    for _ in range(ROUNDS):
        for name, (method, count) in cases.items():
            taken = [seconds(partial(method, n_iter=n)) for n in (1, 1 + count)]
            best[name] = np.minimum(best[name], taken)
    return {name: (long - short) / cases[name][1] for name, (short, long) in best.items()}


def multiply_adds(M: int) -> int:
    """In the kernels' inner loops, for one point of one iteration, with as many sources as rows."""
    K = BASES * M
    variances, demixing = K + M * M + 2 * M, 4 * M * M
    q = variances + demixing + M * M * (M + 2)
    g = variances + demixing + 5 * M + 2 * M * M
    t = v = variances + 3 * M + 2 * M * M + 2 * K
    return q + g + t + v


def processor_peak() -> float:
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(__file__).with_name("peak.c"), Path(folder, "peak")
        subprocess.run(["cc", "-O3", "-march=native", source, "-o", program], check=True)
        return 1e9 * max(float(subprocess.check_output(program)) for _ in range(ROUNDS))


def iterations() -> None:
    peak = processor_peak()
    print(f"peak: {peak / 1e9:.0f} billion multiply-adds a second")
    for M in (2, 4, 8):
        X = np.random.default_rng(0).standard_normal((FRAMES, BINS, 2 * M)).view(complex)
        single, prior = X.astype(np.complex64), np.tile(np.eye(M), (BINS, 1, 1))
        ours = partial(
            bss.regularized_fastmnmf, single, n_components=BASES, init="identity", prior=prior
        )
        count = 160 // M
        cases = {
            "regularized": (ours, count),
            "no prior": (partial(ours, weight=0), count),
            "two threads": (partial(ours, threads=2), count),
            "shared bases": (partial(ours, shared_bases=True), count // 2),
            "ilrma": (partial(bss.ilrma, single, n_components=BASES), count),
        }
        for peer in (pra.bss.fastmnmf2, pra.bss.ilrma):
            for data in (single, X):
                method = partial(peer, data, n_components=BASES)
                cases[f"{peer.__name__} {data.dtype}"] = method, 1 + (M < 8) * 2
        t = iteration_times(cases)
        fastmnmf2 = min(t["fastmnmf2 complex64"], t["fastmnmf2 complex128"])
        ilrma = min(t["ilrma complex64"], t["ilrma complex128"])
        print(
            f"M = {M}: {1000 * t['regularized']:.1f} ms, {fastmnmf2 / t['regularized']:.0f}x"
            f" fastmnmf2 (shared bases {fastmnmf2 / t['shared bases']:.0f}x),"
            f" ILRMA {ilrma / t['ilrma']:.0f}x, prior {t['regularized'] / t['no prior'] - 1:+.0%},"
            f" two threads {t['regularized'] / t['two threads']:.2f}x,"
            f" {multiply_adds(M) * BINS * FRAMES / t['regularized'] / peak:.0%} of peak",
            flush=True,
        )


def scenes() -> None:
    """The peer gets the bases of live and block mode. File mode has more, to the peer's benefit."""
    mix, _, rate = load(CORPUS / "scenes" / "talk2-office")
    cpu = partial(seconds, clock=time.process_time)
    peer = partial(offline_peer, mix, rate, 2, MODES["block"].bases)
    theirs = min(cpu(partial(peer, dtype)) for dtype in (np.complex64, np.complex128))
    for mode in MODES:
        ours = cpu(partial(separate, mix, rate, mode=mode))
        speed = len(mix) / rate / ours
        print(f"{mode}: {ours / theirs:.2f} of the peer's time, {speed:.1f}x real time")


def batch() -> None:
    def run(jobs: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            inputs = Path(folder, "in")
            inputs.mkdir()
            for song in (CORPUS / "paper").iterdir():
                (inputs / f"{song.name}.flac").symlink_to(song / "mix.flac")
            command = ["batch", inputs, "-o", Path(folder, "out"), "--jobs", str(jobs)]
            subprocess.run([sys.executable, "-m", "streamsep", *command], check=True)

    print(f"two jobs: {seconds(partial(run, 1)) / seconds(partial(run, 2)):.2f}x one")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (iterations, scenes, batch)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
