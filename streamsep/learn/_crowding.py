"""Tells turn-taking speech from sound in which everything sounds at once."""

from collections import deque

import numpy as np
from scipy import ndimage

from ._conversation import Conversation
from ._moments import PER_SECOND
from ._sizes import Sizes

# One talker's moments agree by more than this. Once two have taken turns, less proof is needed.
PURITY_ALONE, PURITY_AMONG_OTHERS = 0.46, 0.35
# A quarter of a second later, the partials of speech have moved, and those of music have not.
SUSTAINED, PARTIAL_HZ, HIGHEST_HZ, LAG_SECONDS, SPAN_SECONDS = 0.31, 60, 3000, 0.25, 2.5
LEAST_SECONDS, LATELY_SECONDS, MEMORY_SECONDS = 0.9, (2.5, 8), 20
TURNS_BELOW, DENSE_ABOVE = 0.4, 0.75


class Crowding:
    """Keeps, for each moment of sound, how far it was from being one talker's speech."""

    def __init__(self, sizes: Sizes, conversation: Conversation, known: bool | None) -> None:
        self._conversation, self._judged, self._heard = conversation, 0, 0
        self._shares: deque[float] = deque(maxlen=round(MEMORY_SECONDS * PER_SECOND))
        if known is not None:
            self._shares += [float(known)] * round(LATELY_SECONDS[1] * PER_SECOND)
        frames, bins = sizes.rate / sizes.hop, sizes.size / sizes.rate
        self._lag, self._span = round(LAG_SECONDS * frames), round(SPAN_SECONDS * frames)
        self._width, self._top = max(3, round(PARTIAL_HZ * bins)), round(HIGHEST_HZ * bins)
        self._lowest = 2 * sizes.lowest_bin
        self._partials = np.zeros((0, self._top - self._lowest), np.float32)

    @property
    def seconds(self) -> float:
        """Of sound, up to MEMORY_SECONDS."""
        return len(self._shares) / PER_SECOND

    def _persistence(self, spectra: np.ndarray) -> float:
        levels = np.abs(spectra[:, 0, self._lowest : self._top]) ** 0.5
        partials = levels - ndimage.uniform_filter1d(levels, self._width, axis=1)
        self._partials = np.concatenate([self._partials, partials])[-self._span :]
        early, late = (
            self._partials[: -self._lag].astype(float),
            self._partials[self._lag :].astype(float),
        )
        return float((early * late).sum() / np.sqrt((early**2).sum() * (late**2).sum() + 1e-60))

    def hear(self, spectra: np.ndarray) -> None:
        conversation, timeline = self._conversation, self._conversation.timeline
        persistence = self._persistence(spectra)
        new = len(timeline.crowded(self._judged, timeline.count)) if timeline.count else 0
        self._judged, self._heard = timeline.count, self._heard + new
        if not new or self._heard < LEAST_SECONDS * PER_SECOND:
            return
        needed = PURITY_AMONG_OTHERS if conversation.soloists > 1 else PURITY_ALONE
        share = 1.0
        if persistence < SUSTAINED and conversation.purity() > needed:
            latest = timeline.crowded(timeline.count - max(new, 16), timeline.count)
            share = float(latest.mean()) if len(latest) else 0
        self._shares += [share] * (new if self._shares else self._heard)

    def is_dense(self, so_far: bool) -> bool:
        if not self._shares:
            return so_far
        shares = np.array(self._shares)
        lately = shares[-round(np.clip(self.seconds / 2, *LATELY_SECONDS) * PER_SECOND) :].mean()
        return bool(max(lately, shares.mean()) > TURNS_BELOW if so_far else lately > DENSE_ABOVE)
