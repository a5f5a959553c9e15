"""Says whether the bank explains the sound badly, because too little of it was of one alone."""

from collections.abc import Mapping, Set
from typing import NamedTuple

import numpy as np

from .._config import CounterConfig
from ..frontend._framing import SHORT_FRAMES_A_SECOND


class Coverage(NamedTuple):
    poor: bool
    crosstalk: bool  # whether the turns themselves mostly overlap
    heard: Set[int]  # the outputs of the speakers who have turns in that sound
    absent: int  # the number of the others


def coverage_of(
    config: CounterConfig, turns: np.ndarray, lone_seconds: Mapping[int, float], proposed: Set[int]
) -> Coverage:
    """`turns` are (short frames, outputs). `lone_seconds` are the bank's, for each source.
    Those that are `proposed` at present are not taken for absent."""
    seconds, proposing = turns / SHORT_FRAMES_A_SECOND, bool(proposed)
    heard = set(np.flatnonzero(seconds.sum(axis=0) > config.heard_seconds).tolist())
    alone, speech = seconds[turns.sum(axis=1) == 1].sum(), seconds.max(axis=1).sum()
    crosstalk = alone < config.lone_shares[proposing] * speech + config.lone_seconds
    known = sum(own * config.absent_share ** (n not in heard) for n, own in lone_seconds.items())
    poor = crosstalk and known < config.known_seconds[proposing]
    # What seems to be one alone may be a blend of several, until another has been alone too.
    # A trial can show that only if the bank finds little overlap, and few sources.
    if proposing or (alone >= config.blend_share * speech and len(lone_seconds) < 3):
        poor |= sum(each > config.blend_seconds for each in lone_seconds.values()) < 2
    return Coverage(poor, crosstalk, heard, len(lone_seconds.keys() - heard - proposed))
