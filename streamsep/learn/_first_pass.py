"""Hears a recording ahead of the room, only to find out who is who."""

import itertools

import numpy as np

from ..bss._stft import whole_frames
from ._sizes import Sizes
from .blind._counter import SourceCounter
from .diarize._clustering import SpeakerClustering
from .diarize._diarization import Diarization, Segment
from .features._music import MusicDetector
from .frontend._framing import Reader
from .model._array_model import ArrayModel
from .model._spatial_model import SavedState

BRIEF_SECONDS = 25


class FirstPass:
    def __init__(
        self,
        sizes: Sizes,
        microphones: tuple[int, ...],
        read: Reader,
        saved_state: SavedState | None,
    ) -> None:
        known = (
            saved_state.learned
            if saved_state and saved_state.learned.microphones == microphones
            else None
        )
        talkers = known if isinstance(known, ArrayModel) else None
        self._clustering = SpeakerClustering(sizes, len(microphones), talkers, hindsight=True)
        self._sizes, self._read, self._end = sizes, read, 0
        self._music_detector = MusicDetector(sizes)
        self._counter = SourceCounter(sizes, self._clustering, known)

    def update(
        self, audio: np.ndarray, spectra: np.ndarray, positions: np.ndarray, fit: np.ndarray
    ) -> None:
        """As `Pipeline.update`. The spectra of one microphone are enough."""
        size, self._end = self._sizes.size, int(positions[-1])
        self._music_detector.update(spectra)
        self._clustering.update(self._read, int(positions[0]) - size, positions, fit)
        whole = fit & whole_frames(audio, size)
        self._counter.update(self._read, positions, whole, self._music_detector.music)

    def close(self) -> Diarization:
        """People who were found later serve what was dense only briefly, or only assumed to be."""
        segments, rate = self._counter.segments, self._sizes.rate
        found = len(self._clustering.established(self._end)) > 1
        for n, (segment, later) in enumerate(itertools.pairwise(segments[:])):
            brief = later.edge - segment.edge < BRIEF_SECONDS * rate
            if not segment.proven or (found and brief):
                segments[n] = Segment(0, 0, False, segment.edge)
        self._clustering.diarization.segments = segments
        return self._clustering.close()
