"""All that is learned from one set of microphones.

People are learned from the moments in which they speak alone. Where sources sound at once that
were never heard alone, ILRMA and FastMNMF find them in the window, and they then count as people.
"""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from threading import Event
from typing import Any, Protocol

import numpy as np

from .._core import kernels
from ..bss._stft import FRAMES_AT_ONCE, analyze, whole_frames
from ._sizes import Sizes
from .blind._blind_model import BlindModel
from .blind._counter import SECONDS, Counter, SourceCounter, StoredCounter
from .blind._estimator import BlindEstimator
from .diarize._array import ArrayDiarizer
from .diarize._close_mic import CloseMicDiarizer
from .diarize._clustering import SpeakerClustering
from .diarize._diarization import Diarization, Merger
from .diarize._diarizer import Diarizer
from .diarize._feeds import FeedDiarizer
from .features._music import MusicDetector
from .features._signature import signatures_from
from .frontend._framing import Reader
from .frontend._roles import ChannelRoles
from .frontend._wpe import Wpe
from .model._array_model import ArrayModel
from .model._bank import trace
from .model._close_mic_model import CloseMicModel
from .model._spatial_model import SavedState, SpatialModel

UNSETTLED_SECONDS = 6  # a chain that has started afresh may change its order for this long
TEACH_EVERY_SECONDS = 2
STARTING_TICKS = 10  # a wait is no longer than the stream so far, divided by this
DOUBTED_TRUST = 0.5
OBSERVED_SHARE = 0.05  # of the speech; a direction with less may be an echo


class Stage(Protocol):
    """The stream, as a room sees it."""

    closing: Event

    def render_until(self, position: int) -> None: ...
    def publish(
        self, learned: SpatialModel, savable: SpatialModel | None, inertia: float = 0
    ) -> None: ...
    def publish_wpe(self, filters: np.ndarray | None) -> None: ...


class Pipeline:
    """`read` gives all the channels."""

    def __init__(
        self,
        sizes: Sizes,
        roles: ChannelRoles,
        read: Reader,
        stage: Stage,
        saved_state: SavedState | None,
        diarization: Diarization | None,
    ) -> None:
        known, wpe = saved_state or (None, None)
        self.roles, microphones = roles, roles.microphones
        if sizes.close:
            microphones, read = tuple(range(sizes.channels)), roles.for_tracks(read)
        else:
            read = roles.for_array(read, sizes.channels)
        self._sizes, self.microphones, self._read, self._stage = sizes, microphones, read, stage
        self._wpe = Wpe(sizes, len(microphones), wpe) if sizes.dereverberate else None
        self._music_detector = MusicDetector(sizes)
        self._diarizer: Diarizer
        self._array_diarizer: ArrayDiarizer | None = None
        self._counter = Counter()
        if sizes.close:
            self._diarizer = CloseMicDiarizer(
                sizes, roles, known if isinstance(known, CloseMicModel) else None
            )
        elif roles.routes:
            self._diarizer, self._wpe = FeedDiarizer(sizes, roles.routes), None
        else:
            talkers = known if isinstance(known, ArrayModel) else None
            author: Diarization | SpeakerClustering
            if diarization:
                author, self._counter = diarization, StoredCounter(diarization.segments)
            else:
                author = SpeakerClustering(sizes, len(microphones), talkers)
                self._counter = SourceCounter(sizes, author, known)
            self._diarizer = self._array_diarizer = ArrayDiarizer(
                sizes, microphones, talkers, author
            )
        self._model = known if isinstance(known, BlindModel) else None
        self._estimator: BlindEstimator | None = None
        self._anchors: ArrayModel | None = None  # the people as they were when the chain set out
        self._seats: list[int] = list(range(sizes.sources))  # the output of each of its sources
        self._taught_at = self._end = self._faulty_until = 0
        self._parted = False
        if self._counter.count:
            self._estimator = self._new_estimator(self._counter.count)
            if (
                diarization
                and self._array_diarizer
                and self._array_diarizer.known(0)
                and not self._model
            ):
                self._anchors = self._array_diarizer.talkers

    @property
    def learned(self) -> SpatialModel | None:
        return self._model if self._estimator else self._diarizer.talkers

    @property
    def wpe_filters(self) -> np.ndarray | None:
        return self._wpe.filters if self._wpe else None

    @property
    def count(self) -> int:
        return self._diarizer.talkers.count

    @property
    def end(self) -> int:
        """The position up to which it has heard."""
        return self._end

    @property
    def outnumbered(self) -> bool:
        """Whether there are more talkers than outputs."""
        if self._counter.proven:
            return self._counter.outnumbered
        return bool(self._array_diarizer and self._array_diarizer.outnumbered)

    @property
    def short_frames(self) -> int:
        return self._diarizer.short_frames

    @property
    def mergers(self) -> Sequence[Merger]:
        return self._diarizer.mergers

    def speaking(self, first: int, end: int) -> np.ndarray:
        """(moments, outputs)."""
        return self._diarizer.speaking(first, end)

    @property
    def doubt(self) -> str | None:
        """What the user should know, if the recording ends here."""
        sizes = self._sizes
        if self._estimator and self._model and self._model.trust < DOUBTED_TRUST:
            return (
                "the sources could hardly be separated; they may be in one direction, fewer than"
                " told, or far away in a live room, so move the microphones nearer to them"
            )
        if (
            sizes.auto
            or sizes.close
            or self._estimator
            or self._parted
            or self.count >= sizes.sources
        ):
            return None
        return (
            f"only {self.count} of {sizes.sources} sources were found; the others may be silent,"
            " faint, or in the direction of one of those, so check the count, or use 'auto'"
        )

    def update(
        self,
        audio: np.ndarray,
        spectra: np.ndarray,
        positions: np.ndarray,
        fit: np.ndarray,
        faults: np.ndarray,
    ) -> None:
        """The `spectra` of `audio` end at `positions`. Faults first showed at some of those."""
        sizes, diarizer = self._sizes, self._diarizer
        self._end = int(positions[-1])
        if sizes.close and len(self.roles.plain) < sizes.channels:
            spectra = analyze(audio := self._read(self._end - len(audio), self._end), sizes.size)
        elif len(self.microphones) < sizes.channels:
            audio, spectra = audio[:, self.microphones], spectra[:, self.microphones]
        whole = whole_frames(audio, sizes.size)
        self._faulty_until = int(positions[~fit].max(initial=self._faulty_until))
        self._music_detector.update(spectra)
        held = self._music_detector.held
        if self._wpe:
            start, noise = int(positions[0]) - sizes.hop, trace(diarizer.talkers.noise)
            if fit.all() and self._wpe.update(self._read, start, self._end, held, noise):
                self._stage.publish_wpe(self._wpe.filters)
            spectra = analyze(self._dry(self._end - len(audio), self._end), sizes.size)
        if self._estimator:
            self._estimator.admit(spectra[fit], positions[fit], faults, self._music_detector.music)
        diarizer.update(
            self._read,
            positions,
            spectra,
            fit,
            whole & (not self._counter.proven),
            self._music_detector,
        )
        for position in faults:
            diarizer.distrust(position - sizes.size - sizes.hop)
        if self._array_diarizer:
            self._counter.update(self._read, positions, fit & whole, self._music_detector.music)
            self._follow_counter(self._array_diarizer)

    def _dry(self, start: int, end: int) -> np.ndarray:
        return self._wpe.dry(self._read, start, end) if self._wpe else self._read(start, end)

    def _follow_counter(self, array_diarizer: ArrayDiarizer) -> None:
        counter, estimator, count = self._counter, self._estimator, self._counter.count
        if count != (estimator.count if estimator else 0):
            # What still waits from before the change needs the model of then.
            if not count and self._parted:
                self._stage.render_until(counter.edge)
                self._teach(array_diarizer)
            elif count and not estimator and array_diarizer.known(counter.since):
                self._stage.render_until(counter.edge)
            self._model, self._estimator = None, None
            if count:
                self._anchors = array_diarizer.talkers
                self._estimator = self._new_estimator(count)
                self._catch_up(self._estimator, counter.since)
        if counter.proven:
            array_diarizer.disregard(counter.since)
            self._parted = True

    def _new_estimator(self, count: int) -> BlindEstimator:
        self._seats, self._taught_at = list(range(count)), 0
        # Weak, so that its memory is freed as soon as it is dropped.
        observed: Any = weakref.WeakMethod(self._observed)
        take: Any = weakref.WeakMethod(self._take)
        return BlindEstimator(
            self._sizes,
            self.microphones,
            count,
            self._model,
            lambda count: observed()(count),
            lambda model, inertia: take()(model, inertia),
            self._stage.closing,
        )

    def _observed(self, count: int) -> np.ndarray | None:
        directions, sizes = self._counter.directions(), self._sizes
        if not directions or directions.shares[count - 1] < OBSERVED_SHARE:
            return None
        return directions.delays[:count] * (2 * np.pi * sizes.rate / sizes.size)

    def _catch_up(self, estimator: BlindEstimator, since: int) -> None:
        sizes = self._sizes
        reach = max(sizes.latency, SECONDS * sizes.rate)
        start = max(since + sizes.hop, self._end - reach, self._faulty_until + sizes.hop)
        ends = np.arange(self._end, start, -sizes.hop)[::-1]
        for first in range(0, len(ends), FRAMES_AT_ONCE):
            positions = ends[first : first + FRAMES_AT_ONCE]
            audio = self._dry(positions[0] - sizes.size, positions[-1])
            estimator.admit(
                analyze(audio, sizes.size), positions, positions[:0], self._music_detector.music
            )

    def _take(self, model: BlindModel, inertia: float) -> None:
        """The chain's latest."""
        assert self._estimator and self._array_diarizer
        array_diarizer, anchors = self._array_diarizer, self._anchors
        if not anchors and not self._counter.proven and array_diarizer.talkers.owners:
            anchors = self._anchors = array_diarizer.talkers
        if anchors and anchors.owners:
            seats = self._seats_for(model, anchors)
            inertia, self._seats = inertia * (seats == self._seats), seats
            # One who was only heard in the throng is a blend of its sources.
            if self._estimator.age > UNSETTLED_SECONDS or not array_diarizer.known(
                self._counter.since
            ):
                self._anchors = replace(anchors, owners=())
        self._model = replace(
            model.reordered(np.argsort(self._seats)), seats=tuple(sorted(self._seats))
        )
        if self._counter.proven and self._end >= self._taught_at:
            self._teach(array_diarizer)
        self.publish(inertia)

    def _seats_for(self, model: BlindModel, diarizer: ArrayModel) -> list[int]:
        """The outputs of the people whom the sources resemble, and then free ones."""
        sizes, count = self._sizes, len(self._seats)
        sources = signatures_from(
            model.covariances(sizes.core_bins)[:count], sizes.rate / sizes.size, diarizer.whitening
        )
        likeness = np.zeros((sizes.sources, sizes.sources), np.float32)
        likeness -= (
            1e3 + 1e-2 * np.arange(sizes.sources) * (np.arange(sizes.sources) < count)[:, None]
        )
        likeness[count:] = -1e3
        likeness[:count, list(diarizer.owners)] = np.einsum(
            "nif,pif->np", sources, diarizer.signatures
        )
        return list(map(int, kernels.assign(likeness)[:count]))

    def _teach(self, array_diarizer: ArrayDiarizer) -> None:
        if self._model:
            self._taught_at = self._end + TEACH_EVERY_SECONDS * self._sizes.rate
            outputs = self._model.outputs(self._sizes)
            seconds = (self._end - self._counter.since) / self._sizes.rate
            array_diarizer.enrol(
                dict(zip(outputs, self._model.parts(self._sizes.core_bins), strict=False)), seconds
            )

    def publish(self, inertia: float = 0) -> None:
        if learned := self.learned:
            # A saved chain has a fixed count, so with "auto" its sources are saved as people.
            savable = self._diarizer.talkers if self._sizes.auto or not self._estimator else learned
            taught = savable is self._model or (self.count and not learned.routes)
            self._stage.publish(learned, savable if taught else None, inertia)

    def work(self, now: int, late: int, frozen: bool) -> tuple[int, int]:
        """Returns the samples until it wants to work again, and the updates that it has missed."""
        sizes = self._sizes
        if self._estimator:
            missed = 0 if frozen else self._estimator.work(now, self._stage.render_until)
            wait = sizes.tick if frozen else max(self._estimator.due - now, 2 * sizes.hop)
            return min(sizes.tick, wait), missed
        if not frozen:
            self.publish()
        calm = sizes.calm_tick
        # At the start, everybody is about to be new. But the echo is learned worse in short pieces.
        if not self._wpe:
            calm = min(calm, max(sizes.alert_tick, now // (STARTING_TICKS * sizes.hop) * sizes.hop))
        tick = sizes.alert_tick if self._diarizer.expectant else calm
        return tick, 0 if frozen else late // sizes.calm_tick

    def polish(self) -> None:
        if self._estimator:
            self._estimator.polish()

    def separate(
        self, positions: np.ndarray, channels: list[int], out: np.ndarray
    ) -> np.ndarray | None:
        """As `SpatialModel.separate`, for the frames that end at `positions`. Returns the plain channels
        without the late reverberation, if that is taken out."""
        start, end = int(positions[0]) - self._sizes.size, int(positions[-1])
        dry, diarizer = self._dry(start, end), self._diarizer.recall(start, end)
        if (learned := self._model if self._estimator else diarizer) and dry.any():
            learned.separate(dry, self._diarizer.audible(positions), channels, self._sizes, out)
        plain = [self.microphones.index(m) for m in self.roles.plain]
        return dry[:, plain] if self._wpe else None
