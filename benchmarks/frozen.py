"""What freezing costs: the SI-SDR in dB of a meeting's second half, with and without learning."""

import argparse

import common  # noqa: F401

import numpy as np
from measures import matched, si_sdr
from scenes.material import RATE, parse
from scenes.meetings import Meeting, meetings

from streamsep import Separator


def score(scene: Meeting, mode: str, freezes: bool) -> float:
    half = len(scene.mix) // 2
    with Separator(RATE, scene.mix.shape[1], "auto", mode=mode) as separator:
        first = separator.process(scene.mix[:half])
        if freezes:
            separator.freeze()
        outputs = np.concatenate([first, separator.process(scene.mix[half:]), separator.flush()])
        sources, outputs = scene.sources[half:], outputs[separator.latency + half :]
    return float(si_sdr(sources, matched(sources, outputs)).diagonal().mean())


if __name__ == "__main__":
    _, material = parse(argparse.ArgumentParser(description=__doc__))
    scenes = list(meetings("table", material, 20))
    for mode in ("live", "block"):
        learning, frozen = (np.mean([score(s, mode, on) for s in scenes]) for on in (False, True))
        print(f"{mode}: {learning:.1f} dB, and frozen {frozen:.1f} dB")
