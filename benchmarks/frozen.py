"""What freezing costs: the SI-SDR in dB of a meeting's second half, with and without learning."""

import argparse
import itertools

import common  # noqa: F401

import numpy as np
from measures import matched, si_sdr
from runs import MODES
from scenes.material import RATE, TICK, parse
from scenes.meetings import Meeting, meetings

from streamsep import Separator


def scores(scene: Meeting, mode: str, freezes: bool) -> tuple[float, float]:
    """Of everybody, and of those who had spoken for five seconds and go on to speak for two."""
    half = len(scene.mix) // 2
    with Separator(RATE, scene.mix.shape[1], "auto", mode=mode) as separator:
        first = separator.process(scene.mix[:half])
        if freezes:
            separator.freeze()
        outputs = np.concatenate([first, separator.process(scene.mix[half:]), separator.flush()])
        sources, outputs = scene.sources[half:], outputs[separator.latency + half :]
    each = si_sdr(sources, matched(sources, outputs)).diagonal()
    before, after = (part.sum(axis=0) * TICK / RATE for part in np.split(scene.speaking, 2))
    return float(each.mean()), float(each[(before > 5) & (after > 2)].mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES[:2])
    parser.add_argument("--seeds", type=int, nargs="+", default=[20])
    flags, material = parse(parser)
    scenes = [scene for seed in flags.seeds for scene in meetings("table", material, seed)]
    for mode, freezes in itertools.product(flags.modes, (False, True)):
        everybody, known = np.mean([scores(scene, mode, freezes) for scene in scenes], axis=0)
        print(f"{mode}{', frozen' * freezes}: {everybody:.1f} dB; the known talkers {known:.1f}")
