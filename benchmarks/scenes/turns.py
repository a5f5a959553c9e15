"""Who speaks when in a scene, as rows of start, seconds and talker."""

import numpy as np

from .material import Material, MaterialError

TRIES = 20000


def meeting_turns(
    rng: np.random.Generator, material: Material, talkers: int, seconds: float, overlap: float
) -> np.ndarray:
    """A stretch of a meeting in which everybody speaks, with at least that share of overlap."""
    for _ in range(TRIES):
        turns = material.meetings[rng.integers(len(material.meetings))].copy()
        if (spare := turns[-1, 0] - seconds) < 0:
            continue
        turns[:, 0] -= rng.uniform(0, spare)
        turns[:, 2] = rng.permutation(int(turns[:, 2].max()) + 1)[turns[:, 2].astype(int)]
        turns = turns[(turns[:, 0] > 0.3) & (turns[:, 0] < seconds - 1) & (turns[:, 2] < talkers)]
        turns[:, 1] = np.clip(turns[:, 1], 0.2, seconds - 0.5 - turns[:, 0])
        said = np.bincount(turns[:, 2].astype(int), turns[:, 1], talkers)
        if said.min() < min(5, seconds / 12) or said.sum() <= 0.6 * seconds:
            continue
        clock = np.arange(0, seconds, 0.1)[:, None]
        active = ((clock >= turns[:, 0]) & (clock < turns[:, 0] + turns[:, 1])).sum(axis=1)
        if (active > 1).sum() >= overlap * (active > 0).sum():
            return turns
    raise MaterialError(
        f"the turns have no {seconds:g} s in which {talkers} people speak, with {overlap:.0%} of"
        " overlap; give longer or livelier meetings, or fewer --seconds"
    )


def long_turns(rng: np.random.Generator, talkers: int, seconds: float) -> np.ndarray:
    """Each lasts 3 to 8 s, and four in ten start before the last has ended."""
    turns, now, talker = [], 0.4, 0
    while now < seconds - 9:
        talker = (
            len(turns) if len(turns) < talkers else (talker + rng.integers(1, talkers)) % talkers
        )
        turns.append((now, rng.uniform(3, 8), talker))
        now += turns[-1][1] + (
            rng.uniform(-2, -0.3) if rng.random() < 0.4 else rng.uniform(0.1, 0.9)
        )
    if len(turns) < talkers:
        raise MaterialError(
            f"{seconds:g} s hold no long turn for each of {talkers}; give more --seconds"
        )
    return np.array(turns)


def at_once(talkers: int, seconds: float) -> np.ndarray:
    return np.array([(0.4, seconds - 1, talker) for talker in range(talkers)])
