"""Hears a recording ahead of the room, only to find out who is who."""

import numpy as np

from ..bss._stft import whole_frames
from ._learned import Lesson
from ._sizes import Sizes
from ._sustain import Sustain
from ._throng import Watched
from .people._census import Census
from .people._clock import Reader
from .people._script import Episode, Script
from .people._talkers import Talkers


class Scout:
    def __init__(
        self, sizes: Sizes, microphones: tuple[int, ...], read: Reader, lesson: Lesson | None
    ) -> None:
        known = lesson.learned if lesson and lesson.learned.microphones == microphones else None
        talkers = known if isinstance(known, Talkers) else None
        self._census = Census(sizes, len(microphones), talkers, hindsight=True)
        self._sizes, self._read = sizes, read
        self._sustain = Sustain(sizes)
        self._throng = Watched(sizes, self._census, known)

    def hear(
        self, audio: np.ndarray, spectra: np.ndarray, positions: np.ndarray, fit: np.ndarray
    ) -> None:
        """As `Room.hear`. The spectra of one microphone are enough."""
        size = self._sizes.size
        self._sustain.hear(spectra)
        self._census.hear(self._read, int(positions[0]) - size, positions, fit)
        whole = fit & whole_frames(audio, size)
        self._throng.hear(self._read, positions, whole, self._sustain.held)

    def close(self) -> Script:
        script = self._census.close()
        # What was only assumed to be dense, until people were found, was theirs too.
        *earlier, last = self._throng.episodes
        script.episodes = [e if e.proven else Episode(0, 0, False, e.edge) for e in earlier] + [
            last
        ]
        return script
