"""Diarization of a whole recording, before any of it is separated."""

from dataclasses import replace

import numpy as np

from .._checks import MAX_SOURCES
from ._config import for_first_pass
from ._sizes import Sizes
from .diarize._array import FirstPassResult
from .diarize._close_mic_vad import CloseMicVad
from .diarize._clustering import SpeakerClustering
from .diarize._directions import Directions
from .diarize._identity import Identifier
from .diarize._profiles import saved_profiles
from .diarize._wearers import by_track, is_anybody_far
from .features._extractor import FeatureExtractor
from .features._music import MusicDetector
from .frontend._framing import STEP, Batch, Reader
from .model._array_model import ArrayModel
from .model._spatial_model import SavedState


class FirstPass:
    """Once it has finished, `found_far` says whether close microphones leave somebody without."""

    def __init__(self, sizes: Sizes, microphones: tuple[int, ...], read: Reader) -> None:
        """`read` gives only those microphones."""
        self._sizes = sizes = replace(sizes, config=for_first_pass(sizes.config))
        self._microphones, self._vad, self.found_far = microphones, None, False
        self._evidence = [np.zeros((0, len(microphones)), np.float16)]  # of the VAD, for each step
        if sizes.close:
            self._vad = CloseMicVad(sizes, len(microphones), read, True)
            sizes = replace(sizes, sources=MAX_SOURCES, auto=True)
        self._features = FeatureExtractor(sizes, len(microphones), read)
        self._clustering = SpeakerClustering(
            sizes, self._features.metric, self._features.whitening, first_pass=True
        )
        self._music_detector = MusicDetector(sizes)
        self._directions: list[tuple[int, Directions]] = []

    @property
    def has_heard_speech(self) -> bool:
        return any(directions.shares.any() for _, directions in self._directions)

    def update(self, batch: Batch) -> None:
        """The spectra of one microphone are enough."""
        sizes, observed = self._sizes, self._features.update(batch)
        self._clustering.update(observed, self._music_detector.update(batch.spectra).music)
        if vad := self._vad:
            for seen in observed:
                end = seen.first + len(seen.healthy)
                found = vad.update(STEP * seen.first, STEP * end, bool(seen.healthy.all()))
                self._evidence.append(found[1::STEP].astype(np.float16))
        since = batch.end - sizes.config.counter.window_seconds * sizes.rate
        self._directions.append((batch.end, self._clustering.directions(since)))

    def finish(self) -> FirstPassResult | None:
        """None if it has found nobody, or nothing that the second pass needs."""
        if not (found := self._clustering.finish()).profiles:
            return None
        if not self._vad:
            return FirstPassResult(found, self._directions)
        sizes, microphones = self._sizes, self._microphones
        self.found_far = is_anybody_far(sizes.config.wearers, found, len(microphones))
        evidence = np.concatenate(self._evidence)
        return by_track(sizes, found, self._clustering.tracklets(), microphones, evidence)


def identified(
    result: FirstPassResult, microphones: tuple[int, ...], saved: SavedState, sizes: Sizes
) -> FirstPassResult:
    """With the saved people on their own outputs. `sizes` are those that the state was read for."""
    found, fewer = result.diarization, saved.model.restricted_to(microphones)
    places = saved_profiles(sizes, found.metric, fewer) if isinstance(fewer, ArrayModel) else []
    identifier = Identifier(sizes.config.identity, sizes.unfed, saved.roster, dict(places))
    moves, unsure = identifier.match(found, played=False)
    return result._replace(diarization=replace(found.with_outputs(moves), unsure=unsure))
