"""Diarization of direct feeds, which share no sound, as a call's channels do. Each is a speaker."""

import numpy as np

from .._sizes import Sizes
from ..frontend._framing import Batch, Reader
from ..model._covariance import Sources
from ._close_mic_vad import CloseMicVad
from ._diarizer import Diarizer


class FeedDiarizer(Diarizer):
    """Output n is channel `routes[n]`. `spoken` holds the outputs that have had a turn."""

    def __init__(self, sizes: Sizes, routes: tuple[int, ...], read: Reader) -> None:
        rules = sizes.config.activity
        super().__init__(sizes, rules.close_audible, rules.feed_speaking)
        self._vad = CloseMicVad(sizes.config, sizes.rate, len(routes), read, crosstalk=False)
        self.routes, self.spoken = routes, frozenset[int]()

    def _gather(self, batch: Batch, sources: Sources, music: bool) -> None:
        first, end = self._new_short_frames(batch)
        if end > first:
            evidence = self._vad.update(first, end, learn_gains=False)[:, self.routes]
            unused = self._sizes.sources - len(self.routes)
            self._activity.write(first, np.pad(evidence, ((0, 0), (0, unused))))
            self.spoken |= set(np.flatnonzero(self.speaking(first, end).any(axis=0)).tolist())
