"""Hears a recording ahead of the room, only to find out who is who."""

import itertools

import numpy as np

from ..bss._stft import whole_frames
from ._sizes import Sizes
from .blind._counter import Watched
from .diarize._clustering import Census
from .diarize._diarization import Episode, Script
from .features._music import Sustain
from .frontend._framing import Reader
from .model._array_model import Talkers
from .model._spatial_model import Lesson

BRIEF_SECONDS = 25


class Scout:
    def __init__(
        self, sizes: Sizes, microphones: tuple[int, ...], read: Reader, lesson: Lesson | None
    ) -> None:
        known = lesson.learned if lesson and lesson.learned.microphones == microphones else None
        talkers = known if isinstance(known, Talkers) else None
        self._census = Census(sizes, len(microphones), talkers, hindsight=True)
        self._sizes, self._read, self._end = sizes, read, 0
        self._sustain = Sustain(sizes)
        self._throng = Watched(sizes, self._census, known)

    def hear(
        self, audio: np.ndarray, spectra: np.ndarray, positions: np.ndarray, fit: np.ndarray
    ) -> None:
        """As `Room.hear`. The spectra of one microphone are enough."""
        size, self._end = self._sizes.size, int(positions[-1])
        self._sustain.hear(spectra)
        self._census.hear(self._read, int(positions[0]) - size, positions, fit)
        whole = fit & whole_frames(audio, size)
        self._throng.hear(self._read, positions, whole, self._sustain.music)

    def close(self) -> Script:
        """People who were found later serve what was dense only briefly, or only assumed to be."""
        episodes, rate = self._throng.episodes, self._sizes.rate
        found = len(self._census.established(self._end)) > 1
        for n, (episode, later) in enumerate(itertools.pairwise(episodes[:])):
            brief = later.edge - episode.edge < BRIEF_SECONDS * rate
            if not episode.proven or (found and brief):
                episodes[n] = Episode(0, 0, False, episode.edge)
        self._census.script.episodes = episodes
        return self._census.close()
