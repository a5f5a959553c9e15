"""What the paper's prior is worth when W comes from memory and Q is fitted to the last seconds.

Each stretch is separated with W frozen, and with Q started from W at several λ. In meetings, W
jointly diagonalizes the covariances of the two who overlap most, as each last spoke alone. For the
walking talkers it is ILRMA's, from all the sound before. Figures are SI-SDR improvements in dB.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

from common import load, scene_folders, through_stft

import numpy as np
from scenes.material import RATE, TICK, Material, parse
from scenes.meetings import meetings
from scipy import linalg, ndimage, signal

from streamsep import bss, separate
from streamsep._simulation import improvement

SIZE, SECONDS, ITERATIONS, WEIGHTS = 4096, 4, 20, (0, 0.01, 0.1, 1, 10)


def spectra(audio: np.ndarray) -> np.ndarray:
    return signal.stft(audio.T, nperseg=SIZE, noverlap=SIZE * 3 // 4)[2].T


def scores(mix: np.ndarray, sources: np.ndarray, w: np.ndarray, scored: np.ndarray) -> list[float]:
    w = (w / np.linalg.norm(w, axis=2, keepdims=True)).astype(np.complex64)
    fixed = (np.linalg.inv(w)[:, 0, :, None] * w)[:, :2]
    methods = [lambda X: np.einsum("inm,jim->jin", fixed, X)]
    for weight in WEIGHTS:
        how = {"n_iter": ITERATIONS, "n_components": 4, "init": w, "prior": w, "weight": weight}
        methods.append(lambda X, how=how: bss.regularized_fastmnmf(X, 2, **how))
    outputs = (through_stft(mix, SIZE, method)[scored] for method in methods)
    return [improvement(sources[scored], output, mix[scored, 0]) for output in outputs]


def remembered(mix: np.ndarray, alone: list[np.ndarray]) -> np.ndarray:
    covariances = []
    for samples in alone:
        X = spectra(mix[samples[-SECONDS * RATE :]])
        sums = np.einsum("jia,jib->iab", X, X.conj())
        level = np.einsum("iaa->i", sums).real[:, None, None]
        covariances.append(sums / level + 1e-4 * np.eye(mix.shape[1]))
    rows = np.array([linalg.eigh(*pair)[1].conj().T for pair in zip(*covariances, strict=True)])
    return np.roll(rows, 1, axis=1)


def overlaps(material: Material) -> Iterator[list[float]]:
    for scene in meetings("table-ring4,table-spread4,table-laptop", material, 10):
        ours, speaking = separate(scene.mix, RATE, "auto"), scene.speaking.repeat(TICK, axis=0)
        count = speaking.sum(axis=1)
        runs = ndimage.find_objects(ndimage.label(count == 2)[0])
        for (run,) in (run for run in runs if run[0].stop - run[0].start > RATE // 2):
            pair = np.flatnonzero(speaking[run.start])
            alone = [np.flatnonzero((speaking[:, n] & (count == 1))[: run.start]) for n in pair]
            if min(map(len, alone)) > 2 * RATE:
                last = slice(max(0, min(run.start, run.stop - SECONDS * RATE)), run.stop)
                mix, sources = scene.mix[last], scene.sources[last, pair]
                scored = np.arange(run.start, run.stop) - last.start
                own = improvement(sources[scored], ours[run], mix[scored, 0])
                yield [*scores(mix, sources, remembered(scene.mix, alone), scored), own]


def walks(parent: Path) -> Iterator[list[float]]:
    for folder in scene_folders(parent):
        mix, sources, rate = load(folder)
        ours, half = separate(mix, rate), len(mix) // 2
        w = bss.ilrma(spectra(mix[:half]), return_filters=True)[1]
        mix, sources, everything = mix[half:], sources[half:], np.arange(len(mix) - half)
        yield [*scores(mix, sources, w, everything), improvement(sources, ours[half:], mix[:, 0])]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--walks", type=Path, metavar="FOLDER", help="scenes of two who walk, as for recordings.py"
    )
    flags, material = parse(parser)
    studies = {"overlaps": overlaps(material)} | (
        {"walks": walks(flags.walks)} if flags.walks else {}
    )
    print("frozen W, λ =", *WEIGHTS, "and streamsep")
    for name, rows in ((name, list(study)) for name, study in studies.items()):
        print(f"{len(rows)} {name}:", *(f"{value:.1f}" for value in np.mean(rows, axis=0)))
