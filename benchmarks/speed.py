"""Speed, as ratios to a peer in the same run.

speed.py iterations   one iteration beside pyroomacoustics
speed.py settings     the prior beside none, and two threads beside one
speed.py dense        two talkers at once, beside fastmnmf2
speed.py batch        two jobs beside one
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest import mock

from common import cpu_seconds, least_seconds, offline_peer

import numpy as np
import pyroomacoustics as pra
import soundfile as sf
from scenes.clips import clip
from scenes.material import RATE, Material, add_flags, material_for

from streamsep import bss, separate
from streamsep._core.kernels import LEVELS, chosen_level
from streamsep.bss._frames import Frames
from streamsep.bss._model import Model, near_one_hot
from streamsep.learn._config import PRESETS

BINS, FRAMES, BASES = 513, 512, 8
ROUNDS = 3


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def iteration_times(cases: dict[str, tuple[Callable[..., object], int]]) -> dict[str, float]:
    """The best of some interleaved rounds, less the time of a call that only sets up."""
    best = {name: np.full(2, np.inf) for name in cases}
    for _ in range(ROUNDS):
        for name, (method, count) in cases.items():
            taken = [seconds(partial(method, n_iter=n)) for n in (1, 1 + count)]
            best[name] = np.minimum(best[name], taken)
    return {name: (long - short) / cases[name][1] for name, (short, long) in best.items()}


def with_avx2(method: Callable[..., object], **keywords: object) -> None:
    """As on a processor that has no more. The peer keeps all that this one has."""
    chosen_level.cache_clear()
    with mock.patch.dict(os.environ, STREAMSEP_SIMD="avx2"):
        method(**keywords)
    chosen_level.cache_clear()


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
            "shared bases": (partial(ours, shared_bases=True), count // 2),
            "ilrma": (partial(bss.ilrma, single, n_components=BASES), count),
        }
        if "avx2" in LEVELS:
            cases["avx2"] = partial(with_avx2, ours), count // 2
        for peer in (pra.bss.fastmnmf2, pra.bss.ilrma):
            for data in (single, X):
                method = partial(peer, data, n_components=BASES)
                cases[f"{peer.__name__} {data.dtype}"] = method, 4
        t = iteration_times(cases)
        fastmnmf2 = min(t["fastmnmf2 complex64"], t["fastmnmf2 complex128"])
        ilrma = min(t["ilrma complex64"], t["ilrma complex128"])
        print(
            f"M = {M}: {1000 * t['regularized']:.1f} ms, {fastmnmf2 / t['regularized']:.0f}x"
            f" fastmnmf2 (shared bases {fastmnmf2 / t['shared bases']:.0f}x,"
            f" AVX2 {fastmnmf2 / t.get('avx2', np.nan):.0f}x),"
            f" ILRMA {ilrma / t['ilrma']:.0f}x,"
            f" {multiply_adds(M) * BINS * FRAMES / t['regularized'] / peak:.0%} of peak",
            flush=True,
        )


def settings() -> None:
    """These differences are smaller than the machine's drift, so many short runs alternate."""
    for M in (2, 4, 8):
        rng, frames = np.random.default_rng(0), Frames(BINS, M, FRAMES)
        frames.put(np.arange(FRAMES), rng.standard_normal((FRAMES, M, 2 * BINS)).view(complex))
        model = Model.random(frames, M, BASES, rng, frames.noise_floor)
        model.g, prior, taken = near_one_hot(M, M, frames.bins), model.q.copy(), []
        for _ in range(40):
            for frames.threads, weight in ((1, 0.1), (1, 0), (2, 0.1)):
                weights = [weight] * (40 // M)
                taken.append(seconds(partial(model.iterate_towards, frames, prior, weights)))
                model.normalize()
        usual, no_prior, two_threads = np.reshape(taken, (-1, 3)).T
        print(
            f"M = {M}: the prior adds {np.median(usual / no_prior) - 1:.1%},"
            f" two threads give {np.median(usual / two_threads):.2f}x",
            flush=True,
        )


def dense(material: Material) -> None:
    """Two talkers at two microphones. The peer gets block mode's bases, and file mode has more."""
    bases = PRESETS["block"].mode.bases
    for length in (20, 120):
        mix = clip(0, material, 10, length, RATE).mix
        peer = partial(offline_peer, mix, RATE, 2, bases)
        theirs = min(cpu_seconds(peer, dtype)[0] for dtype in (np.complex64, np.complex128))
        for mode in PRESETS:
            ours = least_seconds(separate, mix, RATE, 2, mode=mode)
            print(
                f"{length} s, {mode}: 1/{theirs / ours:.1f} of the peer's time,"
                f" {ours / length:.1%} of a core"
            )


def batch(material: Material) -> None:
    mixes = [clip(number, material, 10, 16, RATE).mix for number in range(8)]

    def run(jobs: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            inputs = Path(folder, "in")
            inputs.mkdir()
            for number, mix in enumerate(mixes):
                sf.write(inputs / f"{number}.wav", mix, RATE)
            command = ["batch", inputs, "-o", Path(folder, "out"), "--jobs", str(jobs)]
            subprocess.run([sys.executable, "-m", "streamsep", *command], check=True)

    one, two = np.min([[seconds(partial(run, jobs)) for jobs in (1, 2)] for _ in range(2)], axis=0)
    print(f"two jobs: {one / two:.2f}x one, which takes {one:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    studies = parser.add_subparsers(required=True)
    for study in (iterations, settings):
        studies.add_parser(study.__name__).set_defaults(study=lambda _, study=study: study())
    for study in (dense, batch):
        add_flags(own := studies.add_parser(study.__name__), turns=False)
        own.set_defaults(study=lambda flags, study=study: study(material_for(flags)))
    flags = parser.parse_args()
    flags.study(flags)
