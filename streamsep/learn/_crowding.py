"""Tells turn-taking speech from sound in which everything sounds at once."""

from collections import deque

import numpy as np

from .people._conversation import Conversation
from .people._moments import PER_SECOND

# One talker's moments agree by more than this. Once two have taken turns, less proof is needed.
PURITY_AT_FIRST, PURITY_ALONE, PURITY_AMONG_OTHERS = 0.55, 0.46, 0.35
LEAST_SECONDS, LATELY_SECONDS, MEMORY_SECONDS = 0.9, (2.5, 8), 20
DOUBTFUL_SECONDS, DOUBT_SECONDS, PROVEN_SECONDS = 6, 1.2, 2
TURNS_BELOW, DENSE_ABOVE = 0.4, 0.75


class Crowding:
    """Keeps, for each moment of sound, how far it was from being one talker's speech."""

    def __init__(self, known: bool | None) -> None:
        self._judged = self._heard = 0
        self._shares: deque[float] = deque(maxlen=round(MEMORY_SECONDS * PER_SECOND))
        if known is not None:
            self._shares += [float(known)] * round(LATELY_SECONDS[1] * PER_SECOND)

    @property
    def seconds(self) -> float:
        """Of sound, up to MEMORY_SECONDS."""
        return len(self._shares) / PER_SECOND

    @property
    def doubtful(self) -> bool:
        """At the start, one loud talker can hide another for some seconds."""
        alone = self.seconds - sum(self._shares) / PER_SECOND
        return self.seconds < DOUBTFUL_SECONDS and alone < PROVEN_SECONDS

    def hear(self, conversation: Conversation, held_notes: bool) -> None:
        timeline = conversation.timeline
        new = len(timeline.crowded(self._judged, timeline.count)) if timeline.count else 0
        self._judged, self._heard = timeline.count, self._heard + new
        if not new or self._heard < LEAST_SECONDS * PER_SECOND:
            return
        alone = PURITY_AT_FIRST if self.doubtful else PURITY_ALONE
        needed = PURITY_AMONG_OTHERS if conversation.soloists > 1 else alone
        share = 1.0
        if not held_notes and conversation.purity() > needed:
            latest = timeline.crowded(timeline.count - max(new, 16), timeline.count)
            share = float(latest.mean()) if len(latest) else 0
        self._shares += [share] * (new if self._shares else self._heard)

    def is_dense(self, so_far: bool) -> bool:
        if not self._shares:
            return so_far
        shares = np.array(self._shares)
        if self.doubtful and shares[-round(DOUBT_SECONDS * PER_SECOND) :].mean() > 0.5:
            return True
        lately = shares[-round(np.clip(self.seconds / 2, *LATELY_SECONDS) * PER_SECOND) :].mean()
        return bool(max(lately, shares.mean()) > TURNS_BELOW if so_far else lately > DENSE_ABOVE)
