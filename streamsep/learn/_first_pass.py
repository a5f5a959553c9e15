"""Diarization of a whole recording, before any of it is separated."""

from dataclasses import replace

from ._config import for_first_pass
from ._sizes import Sizes
from .diarize._array import FirstPassResult
from .diarize._clustering import SpeakerClustering
from .diarize._directions import Directions
from .features._extractor import FeatureExtractor
from .features._music import MusicDetector
from .frontend._framing import Batch, Reader
from .model._array_model import ArrayModel
from .model._spatial_model import SavedState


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
        self._music_detector = MusicDetector(sizes)
        self._directions: list[tuple[int, Directions]] = []

    def update(self, batch: Batch) -> None:
        """The spectra of one microphone are enough."""
        sizes, positions = self._sizes, batch.positions
        observed = self._features.update(int(positions[0]) - sizes.size, positions, batch.healthy)
        self._clustering.update(observed, self._music_detector.update(batch.spectra).music)
        since = batch.end - sizes.config.counter.window_seconds * sizes.rate
        self._directions.append((batch.end, self._clustering.directions(since)))

    def finish(self) -> FirstPassResult:
        return FirstPassResult(self._clustering.finish(), self._directions)
