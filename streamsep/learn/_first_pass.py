"""Diarization of a whole recording, before any of it is separated."""

import itertools
from dataclasses import replace
from typing import NamedTuple

from ..bss._stft import whole_frames
from ._config import for_first_pass
from ._sizes import Sizes
from .blind._counter import Segment, SourceCounter
from .diarize._clustering import SpeakerClustering
from .diarize._diarization import Diarization
from .features._extractor import FeatureExtractor
from .features._music import MusicDetector
from .frontend._framing import Batch, Reader
from .model._array_model import ArrayModel
from .model._spatial_model import SavedState


class FirstPassResult(NamedTuple):
    diarization: Diarization
    segments: tuple[Segment, ...]
    is_conversation: bool  # whether no sound was dense


class FirstPass:
    def __init__(
        self, sizes: Sizes, microphones: tuple[int, ...], read: Reader, saved: SavedState | None
    ) -> None:
        """`read` gives only those microphones."""
        self._sizes = sizes = replace(sizes, config=for_first_pass(sizes.config))
        known = saved.model if saved and saved.model.microphones == microphones else None
        speakers = known if isinstance(known, ArrayModel) else None
        whitening = speakers.whitening if speakers else None
        self._features = FeatureExtractor(
            sizes.config, sizes.rate, len(microphones), read, whitening
        )
        self._clustering = SpeakerClustering(
            sizes, self._features.metric, self._features.whitening, speakers, first_pass=True
        )
        self._counter = SourceCounter(sizes, read, self._clustering, known)
        self._music_detector, self._end = MusicDetector(sizes), 0

    def update(self, batch: Batch) -> None:
        """The spectra of one microphone are enough."""
        size, positions, self._end = self._sizes.size, batch.positions, batch.end
        music = self._music_detector.update(batch.spectra).music
        self._clustering.update(
            self._features.update(int(positions[0]) - size, positions, batch.healthy)
        )
        judged = self._counter.update(
            positions, batch.healthy & whole_frames(batch.audio, size), music
        )
        if judged and self._counter.segment.proven:
            self._clustering.mark_overlapped(self._counter.segment.since)

    def finish(self) -> FirstPassResult:
        """Sound that was only assumed to be dense, or was so briefly, is left to the speakers."""
        segments, sizes = self._counter.segments, self._sizes
        found = len(self._clustering.established(self._end)) > 1
        for n, (segment, later) in enumerate(itertools.pairwise(segments[:])):
            brief = later.edge - segment.edge < sizes.config.counter.brief_seconds * sizes.rate
            if not segment.proven or (found and brief):
                segments[n] = Segment(edge=segment.edge)
        conversation = not any(segment.sources for segment in segments)
        return FirstPassResult(self._clustering.finish(conversation), tuple(segments), conversation)
