"""What regularized FastMNMF adds to the Wiener filter in overlaps, and what its prior adds to that.

Figures are the tracks' SI-SDR in dB, in `file` mode, on lively one-minute meetings.
"""

import argparse
from dataclasses import replace
from unittest import mock

import common  # noqa: F401

import numpy as np
from measures import matched, si_sdr
from scenes.material import RATE, parse
from scenes.meetings import Meeting, minutes

from streamsep import separate
from streamsep.learn._config import PRESETS

PRESET = PRESETS["file"]
VARIANTS = {
    "the Wiener filter alone": replace(PRESET.guided, share=0),
    "FastMNMF alone": replace(PRESET.guided, share=1),
    **{
        f"both, λ = {weight}": replace(PRESET.guided, prior_weight=weight)
        for weight in (0, 0.1, 10)
    },
}


def scores(scene: Meeting) -> list[float]:
    row = []
    for guided in VARIANTS.values():
        with mock.patch.dict(PRESETS, file=replace(PRESET, guided=guided)):
            outputs = matched(scene.sources, separate(scene.mix, RATE, "auto"))
        row.append(si_sdr(scene.sources, outputs).diagonal().mean())
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10, help="of meetings")
    flags, material = parse(parser)
    rows = [scores(scene) for scene in minutes(flags.count, material, 200, lively=True)]
    for name, mean in zip(VARIANTS, np.mean(rows, axis=0), strict=True):
        print(f"{name}: {mean:.2f}")
