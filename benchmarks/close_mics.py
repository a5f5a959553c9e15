"""Close microphones, beside a gate and an automixer that are tuned on each scene's truth."""

import argparse
import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

from common import CORPUS, yardstick

import numpy as np
import soundfile as sf
import soxr
from scipy import ndimage, signal

from streamsep import separate
from streamsep.cli import main

tool, RATE = yardstick(), 16000


def improvement(own: np.ndarray, mix: np.ndarray, output: np.ndarray, part=slice(None)) -> float:
    after, before = (np.diag(tool.si_sdr(own[part], audio[part])) for audio in (output, mix))
    return float((after - before).mean())


def levels(mix: np.ndarray) -> np.ndarray:
    """Over 20 ms, against each track's loud passages."""
    power = ndimage.uniform_filter1d(mix.astype(float) ** 2, RATE // 50, axis=0).clip(1e-20)
    return power / np.quantile(power, 0.97, axis=0)


def gates(mix: np.ndarray):
    level = levels(mix)
    for decibels, hold in itertools.product((-20, -16, -12, -8), (0.05, 0.2, 0.4)):
        opened = ndimage.maximum_filter1d(level > 10 ** (decibels / 10), int(hold * RATE), axis=0)
        yield mix * ndimage.uniform_filter1d(opened.astype(float), RATE // 100, axis=0)


def automixers(mix: np.ndarray):
    level = levels(mix)
    for exponent, seconds in itertools.product((0.5, 1, 2), (0.02, 0.1)):
        share = ndimage.uniform_filter1d(level, int(seconds * RATE), axis=0).clip(1e-20) ** exponent
        yield mix * np.sqrt(share / share.sum(axis=1, keepdims=True))


def band() -> tuple[np.ndarray, np.ndarray]:
    """Four sustained instruments at the desk's four microphones."""
    songs = ("music4-violin-cello", "music7-bassoon-flute")
    parts = [sf.read(CORPUS / "paper" / song / "sources.flac", 16 * RATE)[0] for song in songs]
    responses = np.load(CORPUS / "conversations" / "rooms" / "desk.npz")["responses"][:, 0]
    images = [
        signal.oaconvolve(part[:, None] / part.std(), h.astype(float), axes=0)[: len(part)]
        for part, h in zip(np.hstack(parts).T, responses, strict=True)
    ]
    return sum(images), np.stack([image[:, n] for n, image in enumerate(images)], axis=1)


def peers() -> None:
    cases = [
        (s.name, s.mix, s.sources, np.repeat(s.speaking.sum(axis=1) > 1, RATE // 4))
        for s in tool.scenes("close2,close4", 10)
    ]
    print("dB over the raw track: whole / overlaps")
    for name, mix, own, overlaps in [*cases, ("band", *band(), slice(None))]:
        outputs = {
            m: separate(mix, RATE, mode=m, close_microphones=True)
            for m in ("live", "block", "file")
        }
        for peer in (gates, automixers):
            outputs[peer.__name__] = max(peer(mix), key=lambda audio: improvement(own, mix, audio))
        scores = (
            f"{key} {improvement(own, mix, audio):.1f} /"
            f" {improvement(own, mix, audio, overlaps):.1f};"
            for key, audio in outputs.items()
        )
        print(name, *scores, flush=True)


def sync(seconds: float) -> None:
    """The second track starts 7 s late and runs 85 ppm fast. The first is scored."""
    scene = tool.render("close2", replace(tool.PLANS["close2"], seconds=seconds), 10)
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
    seconds = parser.parse_args().sync
    sync(seconds) if seconds else peers()
