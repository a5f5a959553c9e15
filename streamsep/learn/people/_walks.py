"""Tells a talker who has walked to a new place from another talker who has taken over.

A walk gets far by small steps, and is one clear direction all the way. A change of talker gets
there in one step, or through an overlap, which is no clear direction, or leaps to and fro.
"""

import numpy as np

STRIDE = 5  # the evidence on either side of a step; see `Places`
LEAST_MOMENTS = 4
IN_LINE = 0.25  # a place that is this much less alike than its direction is another seat
RELAPSE_COST, MOST_RELAPSE, CLEAR_EVIDENCE = 0.25, 0.85, 0.7


def _relapse(
    alike: np.ndarray, pure: np.ndarray, clear: np.ndarray, before: np.ndarray, after: np.ndarray
) -> float:
    """The largest share of the way by which a `clear` moment falls behind an earlier one."""
    start, end = (
        alike[:, side].sum(axis=1) / (pure[:, side].sum(axis=1) + 1e-9) for side in (before, after)
    )
    way = end / max(end[after].mean(), 1e-3) - start / max(start[before].mean(), 1e-3)
    way = (way - way[before].mean()) / max(way[after].mean() - way[before].mean(), 1e-3)
    way = way[clear].clip(0, 1)
    return float((np.maximum.accumulate(way) - way).max(initial=0))


def smoothness(
    alike: np.ndarray,
    pure: np.ndarray,
    evidence: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    likeness: float,
) -> float:
    """Of the way from the moments `before` to those `after`. Changes of talker seldom reach 0.8.

    The moments are in their order in time. `alike` and `pure` are as `Places._products` gives
    for the direction alone. `likeness` is that of the two places, by all cues.
    """

    def agreement(some: np.ndarray, others: np.ndarray) -> float:
        pairs = np.ix_(some, others)
        return float(alike[pairs].sum() / (pure[pairs].sum() + 1e-9))

    def compare(some: np.ndarray, others: np.ndarray) -> tuple[float, float]:
        """Their cosine, and the lesser of their purities."""
        purities = agreement(some, some), agreement(others, others)
        return agreement(some, others) / max(purities[0] * purities[1], 1e-3) ** 0.5, min(purities)

    if len(before) < LEAST_MOMENTS or (ends := compare(before, after)[0]) > likeness + IN_LINE:
        return 0
    heard, steps = np.cumsum(evidence), []
    start = min(before[-1], after[0])
    for moment in range(max(0, start - LEAST_MOMENTS), max(start, after[len(after) // 2]) + 1):
        since = heard - heard[moment]
        sides = [np.flatnonzero((since > low) & (since <= low + STRIDE)) for low in (-STRIDE, 0)]
        if min(map(len, sides)) >= LEAST_MOMENTS - 1:
            steps.append(compare(*sides))
    if not steps:
        return 0
    step, purity = np.min(steps, axis=0)
    clearness = min(1, purity / (agreement(after, after) + 1e-9))
    relapse = _relapse(alike, pure, evidence > CLEAR_EVIDENCE, before, after)
    if relapse > MOST_RELAPSE:
        return 0
    return float(step + (clearness - ends) / 2 - RELAPSE_COST * relapse**2)
