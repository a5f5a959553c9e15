"""Close microphones, beside a gate and an automixer that are tuned on each scene's truth."""

import argparse
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import common  # noqa: F401

import numpy as np
import soundfile as sf
import soxr
from measures import si_sdr
from runs import MODES
from scenes.material import RATE, TICK, Material, parse
from scenes.meetings import Plan, meetings, render
from scipy import ndimage

from streamsep import separate
from streamsep.cli import main


def improvement(
    own: np.ndarray, mix: np.ndarray, output: np.ndarray, part: np.ndarray | slice = slice(None)
) -> float:
    after, before = (np.diag(si_sdr(own[part], audio[part])) for audio in (output, mix))
    return float((after - before).mean())


def levels(mix: np.ndarray) -> np.ndarray:
    """Over 20 ms, against each track's loud passages."""
    power = ndimage.uniform_filter1d(mix.astype(float) ** 2, RATE // 50, axis=0).clip(1e-20)
    return power / np.quantile(power, 0.97, axis=0)


def gates(mix: np.ndarray) -> Iterator[np.ndarray]:
    level = levels(mix)
    for decibels, hold in itertools.product((-20, -16, -12, -8), (0.05, 0.2, 0.4)):
        opened = ndimage.maximum_filter1d(level > 10 ** (decibels / 10), int(hold * RATE), axis=0)
        yield mix * ndimage.uniform_filter1d(opened.astype(float), RATE // 100, axis=0)


def automixers(mix: np.ndarray) -> Iterator[np.ndarray]:
    level = levels(mix)
    for exponent, seconds in itertools.product((0.5, 1, 2), (0.02, 0.1)):
        share = ndimage.uniform_filter1d(level, int(seconds * RATE), axis=0).clip(1e-20) ** exponent
        yield mix * np.sqrt(share / share.sum(axis=1, keepdims=True))


def peers(material: Material, seed: int) -> None:
    """In the last scene all sound at once. With instruments for voices, it is a band."""
    scenes = [*meetings("close", material, seed, 60)]
    scenes += [render("at once", Plan("stands", 4, 16, "at once", calm=True), material, seed)]
    print("dB over the raw track: whole / overlaps")
    for scene in scenes:
        mix, own, overlaps = scene.mix, scene.sources, (scene.speaking.sum(axis=1) > 1).repeat(TICK)
        outputs = {m: separate(mix, RATE, mode=m, close_microphones=True) for m in MODES}
        for peer in (gates, automixers):
            outputs[peer.__name__] = max(peer(mix), key=lambda audio: improvement(own, mix, audio))
        scores = (
            f"{key} {improvement(own, mix, audio):.1f} /"
            f" {improvement(own, mix, audio, overlaps):.1f};"
            for key, audio in outputs.items()
        )
        print(scene.name, *scores, flush=True)


def sync(material: Material, seed: int, seconds: float) -> None:
    """The second track starts 7 s late and runs 85 ppm fast. The first is scored."""
    scene = render("sync", Plan("stands", 2, seconds, "long", calm=True), material, seed)
    part = slice(8 * RATE, len(scene.mix) - RATE)
    late = soxr.resample(scene.mix[7 * RATE :, 1], RATE, RATE * (1 + 85e-6))
    for second, flags in ((scene.mix[:, 1], []), (late, ["--sync"])):
        with tempfile.TemporaryDirectory() as folder:
            paths = [str(Path(folder, name)) for name in ("a.wav", "b.wav")]
            for path, track in zip(paths, (scene.mix[:, 0], second), strict=True):
                sf.write(path, track, RATE, "FLOAT")
            main(["separate", *paths, "-o", folder, "--close-microphones", *flags])
            output = sf.read(Path(folder, "a_source1.wav"), always_2d=True)[0]
        print(flags, f"{improvement(scene.sources[:, :1], scene.mix[:, :1], output, part):.1f} dB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sync", type=float, metavar="SECONDS", help="score --sync on this length")
    parser.add_argument("--seed", type=int, default=10)
    flags, material = parse(parser)
    sync(material, flags.seed, flags.sync) if flags.sync else peers(material, flags.seed)
