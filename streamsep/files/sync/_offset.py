"""Sets the offset between close microphones, so that each hears its own talker first.

A cardioid that faces away hears a talker mostly by the walls, so the strongest delay may be 30 ms
late. But no path comes before the talker's own microphone. So one talker's correlation lies wholly
after the true offset, and the other's wholly before it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ._matching import RATE, REFLECTIONS, WINDOW, Clock, Tape, correlation, lead

SECONDS = 600  # that are compared, which is plenty for two talkers to have spoken
LEADING_SHARE, LEAST_WINDOWS = 0.15, 20  # of the windows, which are taken for each one's talker
BLUR = 5  # samples by which a moving head spreads a path
# In samples times the logarithm of a ratio of powers: the least that each side must show, and how
# far from the best a split may be.
LEAST_EVIDENCE, TOLERANCE = 60, 8
HEARD_PEAK = 2  # of such a correlation over its median; a talker who is not shared leaves it flat


class Offset(NamedTuple):
    error: float = 0  # the seconds to add to the clock's delays; zero unless each has a talker
    mutual: tuple[bool, bool] = (
        True,
        True,
    )  # whether the first's talker is shared, and the other's


def find_offset(first: Tape, other: Tape, start: float, clock: Clock) -> Offset:
    """As shown from `start` on."""
    reach, powers, leads = round(REFLECTIONS * RATE), [], []
    for at in range(round(start * RATE), round((start + SECONDS) * RATE), WINDOW):
        window = first.read(at, WINDOW)
        around = other.read(at + round(clock.delay(at / RATE) * RATE) - reach, WINDOW + 2 * reach)
        if window.any() or around.any():
            powers.append(correlation(window, around, 2 * reach) ** 2)
            leads.append(lead(window, around[reach:]))
        if first.ended or other.ended:
            break
    if len(leads) < LEAST_WINDOWS:
        return Offset()
    ranked, count = np.array(powers)[np.argsort(leads)], round(LEADING_SHARE * len(leads))
    theirs, ours = ndimage.uniform_filter1d([ranked[:count].sum(0), ranked[-count:].sum(0)], BLUR)
    heard = ours.max() > HEARD_PEAK * np.median(ours), theirs.max() > HEARD_PEAK * np.median(theirs)
    merits = np.log((theirs + 1e-30) / (ours + 1e-30)).cumsum()
    if not all(heard) or merits.max() - max(merits[0], merits[-1]) < LEAST_EVIDENCE:
        return Offset(0, heard)
    splits = np.flatnonzero(merits > merits.max() - TOLERANCE)
    return Offset(float((splits[0] + splits[-1]) / 2 - reach) / RATE)
