"""Hears a recording ahead of the room, only to find out who is who."""

import numpy as np

from ..bss._stft import whole_frames
from ._learned import Lesson
from ._sizes import Sizes
from ._sustain import Sustain
from ._throng import SECONDS, Throng
from .people._census import Census
from .people._clock import Reader
from .people._script import Script
from .people._talkers import Talkers


class Scout:
    def __init__(
        self, sizes: Sizes, microphones: tuple[int, ...], read: Reader, lesson: Lesson | None
    ) -> None:
        known = lesson.learned if lesson and lesson.learned.microphones == microphones else None
        talkers = known if isinstance(known, Talkers) else None
        self._census = Census(sizes, len(microphones), talkers, hindsight=True)
        self._sizes, self._read = sizes, read
        self._sustain, self._throng = Sustain(sizes), Throng(sizes, dense=False)

    def hear(
        self, audio: np.ndarray, spectra: np.ndarray, positions: np.ndarray, fit: np.ndarray
    ) -> None:
        """As `Room.hear`. The spectra of one microphone are enough."""
        sizes, census, throng = self._sizes, self._census, self._throng
        self._sustain.hear(spectra)
        census.hear(self._read, int(positions[0]) - sizes.size, positions, fit)
        known = len(census.established(int(positions[-1]) - SECONDS * sizes.rate))
        throng.hear(
            self._read, positions, fit & whole_frames(audio, sizes.size), known, self._sustain.held
        )
        if throng.proven:
            census.disregard(throng.since)

    def close(self) -> Script:
        return self._census.close()
