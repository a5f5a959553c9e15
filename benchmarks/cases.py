"""Spare microphones, too few microphones, start-up and a change of seat, in one rendered room."""

import argparse

import common  # noqa: F401

import numpy as np
from measures import scorer
from runs import MODES
from scenes.acoustics import Room, diffuse_noise, toward
from scenes.clips import seat_image
from scenes.material import RATE, parse

from streamsep import separate

SECONDS, MOVE = 24, 15


def gain(
    mode: str,
    images: list[np.ndarray],
    noise: np.ndarray,
    channels: list[int],
    *spans: tuple[int, int],
) -> str:
    mix, sources = 0.1 * (sum(images) + noise)[:, channels], np.stack(images, axis=2)[:, 0]
    outputs = separate(mix, RATE, len(images), mode=mode)
    parts = [slice(start * RATE, end * RATE) for start, end in spans] or [slice(None)]
    return ", ".join(f"{scorer(sources[part], mix[part])(outputs[part]):.1f}" for part in parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=10)
    flags, material = parse(parser, turns=False)
    rng, samples = np.random.default_rng(flags.seed), SECONDS * RATE
    room, dry = Room(rng), [voice.excerpt(rng, samples) for voice in material.voices(rng, 3)]
    line = room.table + 0.04 * np.arange(4)[:, None] * toward(0.0)
    left, right, middle, moved = (
        seat_image(room, dry[n], np.radians(degrees), 1.2, line)
        for n, degrees in ((0, 140), (1, 40), (2, 90), (1, 90))
    )
    mover = np.concatenate([right[: MOVE * RATE], moved[MOVE * RATE :]])
    noise, outer, late = diffuse_noise(rng, line, samples), [0, 3], (MOVE + 4, SECONDS)
    cases = {
        "two in noise, on four microphones": ([left, right], noise / 4, [0, 1, 2, 3]),
        "the same, on the outer two": ([left, right], noise / 4, outer),
        "three on two": ([left, middle, right], noise / 50, outer),
        "at 2 s, before a move, and 4 s after": (
            [left, mover],
            noise / 50,
            outer,
            (2, 4),
            (10, MOVE),
            late,
        ),
        "the same last seconds, with no move": ([left, moved], noise / 50, outer, late),
    }
    for name, case in cases.items():
        print(f"{name}:", *(f"{mode} {gain(mode, *case)} dB;" for mode in MODES), flush=True)
