"""What the events of a live stream tell an app, at the time at which it gets them.

`false` is the share of starts whose talker is silent for 0.3 s either way. `start` and `end` are
median lags: after a turn begins, and after all fall silent for a second. `azimuth` is on the rings.
"""

import argparse

import common  # noqa: F401

import numpy as np
from measures import diarization_error
from scenes.material import RATE, TICK, parse
from scenes.meetings import Meeting, meetings
from scipy import ndimage, optimize

from streamsep import Separator

SECOND = RATE // TICK


def runs(flags: np.ndarray) -> list[tuple[int, int]]:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def listen(scene: Meeting) -> tuple[np.ndarray, dict[int, float | None]]:
    """(ticks, outputs) of who is flagged, and the azimuths at the end."""
    flagged, microphones = np.zeros((len(scene.speaking), 8), bool), scene.layout.microphones
    with Separator(RATE, len(microphones), "auto", mode="live", geometry=microphones) as separator:
        for tick, block in enumerate(np.split(scene.mix, len(flagged))):
            separator.process(block)
            for event in separator.events():
                if event.kind in ("start", "end"):
                    flagged[tick:, event.talker] = event.kind == "start"
    return flagged, {talker.output: talker.azimuth for talker in separator.talkers()}


def score(scene: Meeting) -> tuple[float, ...]:
    (flagged, azimuths), speaking, layout = listen(scene), scene.speaking, scene.layout
    people, outputs = optimize.linear_sum_assignment(-(speaking.T.astype(int) @ flagged))
    turns = [(a / SECOND, b / SECOND, n) for n, own in enumerate(flagged.T) for a, b in runs(own)]
    sounding = speaking | scene.vocal
    near = np.zeros_like(flagged)
    near[:, outputs] = ndimage.maximum_filter1d(sounding, int(0.6 * SECOND) + 1, axis=0)[:, people]
    false = np.mean([not near[round(start * SECOND), n] for start, _, n in turns])
    starts = [
        np.append(flagged[first : first + SECOND, output], True).argmax()
        for person, output in zip(people, outputs, strict=True)
        for first, _ in runs(speaking[:, person])
    ]
    pauses = [(a, b) for a, b in runs(~sounding.any(axis=1)) if a and b - a > SECOND]
    ends = [np.append(flagged[a:b].any(axis=1), False).argmin() for a, b in pauses]
    x, y, _ = (layout.seats - layout.microphones.mean(axis=0))[people].T
    found = np.radians(np.array([azimuths.get(n) for n in outputs], float))
    errors = np.nan_to_num(np.angle(np.exp(1j * found) * (x - 1j * y), deg=True), nan=90)
    return (
        100 * diarization_error(speaking, turns, ~scene.vocal.any(axis=1)),
        100 * false,
        np.median(starts) / SECOND,
        np.median(ends or [np.nan]) / SECOND,
        np.abs(errors).mean() if "ring" in scene.name else np.nan,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="table", help="starts of scene names")
    parser.add_argument("--seeds", type=int, nargs="+", default=[20])
    parser.add_argument("--seconds", type=float, help="another length for the scenes")
    (flags, material), rows = parse(parser), []
    print(f"{'':20}", *(f"{name:>8}" for name in ("DER%", "false%", "start", "end", "azimuth")))
    for seed in flags.seeds:
        for scene in meetings(flags.only, material, seed, flags.seconds):
            rows.append(score(scene))
            print(f"{scene.name:20}", *(f"{figure:8.2f}" for figure in rows[-1]), flush=True)
    means = np.ma.masked_invalid(rows).mean(axis=0).filled(np.nan)
    print(f"{'mean':20}", *(f"{figure:8.2f}" for figure in means))
