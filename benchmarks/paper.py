"""Repeats the experiment of Kamo et al., and looks for settings in which the prior helps.

paper.py methods FOLDER   its six methods at its settings, ten seeds
paper.py prior FOLDER     other scales of λ and W and another start of g, two seeds
paper.py stream FOLDER    streamsep's defaults, and the prior's weight in a stream

The folder holds scenes of two sources, as for recordings.py.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

from common import load, scene_folders, through_stft

import numpy as np
from measures import scorer

from streamsep import bss, separate
from streamsep.learn._config import PRESETS

ITERATIONS = 300
SECONDS = 8  # the first half of each song, which halves the time that the 480 runs take
Method = Callable[[np.ndarray], np.ndarray]


def keep_ilrma_matrix(found: list[np.ndarray], seed: int, X: np.ndarray) -> np.ndarray:
    Y, W = bss.ilrma(X, n_iter=50, seed=seed, return_filters=True)
    found.append(W)
    return Y


def the_papers_methods(W: np.ndarray, seed: int) -> dict[str, Method]:
    settings = {"n_iter": ITERATIONS, "seed": seed, "g_init": "identity", "shared_bases": True}
    plain = partial(bss.fastmnmf, **settings)
    regularized = partial(bss.regularized_fastmnmf, init="identity", prior=W, **settings)
    return {
        "ILRMA": partial(bss.ilrma, n_iter=ITERATIONS, seed=seed),
        "FastMNMF, identity start": partial(plain, init="identity"),
        "FastMNMF, PCA start": partial(plain, init="pca"),
        "FastMNMF, W start": partial(plain, init=W),
        "regularized, fixed": partial(regularized, weight=1e-7),
        "regularized, annealed": partial(regularized, weight=(1e-6, 1e-13)),
    }


def other_priors(W: np.ndarray, seed: int) -> dict[str, Method]:
    run = partial(bss.regularized_fastmnmf, n_iter=ITERATIONS, seed=seed, init="identity")
    unit = W / np.linalg.norm(W, axis=2, keepdims=True)
    return {
        "no prior": partial(run, weight=0),
        "raw W, 1e-2 to 1e-9": partial(run, prior=W, weight=(1e-2, 1e-9)),
        "unit W, 1 to 1e-3": partial(run, prior=unit, weight=(1, 1e-3)),
        "unit W, 1e3 to 1e-3": partial(run, prior=unit, weight=(1e3, 1e-3)),
        "unit W, 1 to 1e-3, flat g": partial(run, prior=unit, weight=(1, 1e-3), g_init="identity"),
        "aligned W, 1e3 to 1e-3": partial(run, weight=(1e3, 1e-3)),
        "aligned W as the start, no prior": partial(run, weight=0, init="ilrma"),
    }


def compare(
    methods: Callable[[np.ndarray, int], dict[str, Method]], seeds: int, folder: Path
) -> None:
    gains, times = defaultdict(list), defaultdict(list)
    for song in scene_folders(folder):
        mix, sources, rate = load(song)
        mix, sources = mix[: SECONDS * rate], sources[: SECONDS * rate]
        score = scorer(sources, mix)
        stft = partial(through_stft, mix, round(0.064 * rate), window="hamming")
        for seed in range(seeds):
            found = []
            stft(partial(keep_ilrma_matrix, found, seed))
            for name, method in methods(found[0], seed).items():
                began = time.process_time()
                outputs = stft(method)
                times[name].append((time.process_time() - began) / ITERATIONS)
                gains[name].append(score(outputs))
        print(song.name, *(f"{np.mean(g[-seeds:]):.1f}" for g in gains.values()), flush=True)
    print(f"{'':34}  SDRi  sd of seeds  sd of songs  ms an iteration")
    for name, values in gains.items():
        table = np.reshape(values, (-1, seeds))
        spread = f"{table.mean(axis=0).std(ddof=1):13.1f}{table.mean(axis=1).std(ddof=1):13.1f}"
        print(f"{name:34}{table.mean():6.1f}{spread}{1000 * np.median(times[name]):17.1f}")


def stream(folder: Path) -> None:
    def gains(mode: str) -> list[float]:
        cases = map(load, scene_folders(folder))
        return [scorer(s, x)(separate(x, rate, s.shape[1], mode=mode)) for x, s, rate in cases]

    defaults = gains("file")
    print(f"defaults: {np.mean(defaults):.1f} dB, sd of songs {np.std(defaults, ddof=1):.1f}")
    preset = PRESETS["block"]
    for weights in ((1e-12, 1e-12), preset.blind.prior_weights, (100, 10)):
        config = replace(preset, blind=replace(preset.blind, prior_weights=weights))
        with mock.patch.dict(PRESETS, block=config):
            print(f"block mode, λ {weights}: {np.mean(gains('block')):.1f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["methods", "prior", "stream"])
    parser.add_argument("folder", type=Path)
    flags = parser.parse_args()
    {
        "methods": partial(compare, the_papers_methods, 10),
        "prior": partial(compare, other_priors, 2),
        "stream": stream,
    }[flags.study](flags.folder)
