"""Diarization of close microphones: track n is speaker n, so only the activity is to be found."""

import numpy as np

from .._sizes import Sizes
from ..frontend._framing import STEP, Batch, Reader
from ..model._covariance import Sources
from ._array import ArrayDiarizer, FirstPassResult
from ._close_mic_vad import CloseMicVad
from ._diarizer import Diarizer


class WearerDiarizer(ArrayDiarizer):
    """As for an array, where a first pass has said whose each track is."""

    def __init__(self, sizes: Sizes, read: Reader, first_pass: FirstPassResult) -> None:
        super().__init__(sizes, sizes.channels, read, None, first_pass, revises=True)
        self._unmiked = np.pad(first_pass.unmiked, ((0, 1), (0, 0)))

    def speaking(self, first: int, end: int) -> np.ndarray:
        unmiked = self._unmiked.take(np.arange(first, end) // STEP, axis=0, mode="clip")
        return np.asarray(super().speaking(first, end) & ~unmiked)


class CloseMicDiarizer(Diarizer):
    """By each track's level, against its noise and the crosstalk."""

    def __init__(self, sizes: Sizes, read: Reader) -> None:
        rules = sizes.config.activity
        super().__init__(sizes, rules.close_audible, rules.close_speaking)
        self._vad = CloseMicVad(sizes, sizes.channels, read, crosstalk=True)

    def expects_newcomer(self, sources: Sources) -> bool:
        active = np.flatnonzero(self._latest_evidence().any(axis=0)).tolist()
        young = self._sizes.config.bank.young_frames
        return any(sources.covariances[track].frames < young for track in active)

    def detect(self, batch: Batch, sources: Sources, music: bool) -> None:
        first = max(self.short_frames, batch.start // self._short_frame)
        if (end := batch.end // self._short_frame - 1) > first:
            evidence = self._vad.update(first, end, learn_gains=bool(batch.healthy.all()))
            self._activity.write(first, np.maximum(evidence, self._config.music_evidence * music))
            self.gains, self._cached = self._vad.gains.equalizing, None
