"""Channels that share no sound, as a call's do: each is its own talker, and stays as it is."""

from dataclasses import dataclass

import numpy as np

from .._sizes import Sizes
from ..frontend._framing import Reader
from ..model._array_model import BankModel
from ..model._spatial_model import Statistics
from ._close_mic import CloseMicDiarizer
from ._close_mic_vad import CloseMicVad
from ._diarizer import Diarizer


@dataclass(frozen=True)
class FeedModel(BankModel):
    routes: tuple[int, ...] = ()

    def separate(
        self,
        audio: np.ndarray,
        audible: np.ndarray,
        channels: list[int],
        sizes: Sizes,
        out: np.ndarray,
    ) -> None:
        """There is nothing to part."""

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        return None


class FeedDiarizer(Diarizer):
    AUDIBLE, SPEAKING = CloseMicDiarizer.AUDIBLE, CloseMicDiarizer.SPEAKING._replace(share=0)

    def __init__(self, sizes: Sizes, routes: tuple[int, ...]) -> None:
        super().__init__(sizes, tuple(sorted(routes)), None)
        self._vad, self._routes = CloseMicVad(sizes.rate, len(routes), shared=False), routes
        self._revises = False
        self._spoken: set[int] = set()
        self.talkers = self._snapshot()

    def _listen(
        self,
        read: Reader,
        positions: np.ndarray,
        spectra: np.ndarray,
        fit: np.ndarray,
        music: bool,
    ) -> None:
        first, end = self._new_short_frames(positions)
        if end > first:
            support = self._vad.update(read, first, end, False)[:, self._routes]
            self._activity.write(
                first, np.pad(support, ((0, 0), (0, self._sizes.sources - len(self._routes))))
            )
            self._spoken.update(np.flatnonzero(self.speaking(first, end).any(axis=0)).tolist())

    @property
    def expectant(self) -> bool:
        return False

    def _snapshot(self) -> FeedModel:
        noise = self._voices.noise.covariance
        return FeedModel(self._microphones, tuple(sorted(self._spoken)), (), noise, self._routes)
