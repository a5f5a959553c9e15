"""The order of the stages, for one set of microphones. It is the source bank's only writer.

Speakers are learned from the frames in which they are alone. In dense sound, where sources sound at
once that were never heard alone, blind separation takes over, and its sources join the bank.
"""

from collections.abc import Sequence, Set
from threading import Event
from typing import NamedTuple

import numpy as np

from .._core.scene import mean_diagonal
from ..bss._stft import FRAMES_AT_ONCE, analyze, whole_frames
from ._first_pass import FirstPassResult
from ._sizes import Sizes
from .blind._blind_model import BlindModel
from .blind._counter import SourceCounter, StoredCounter
from .blind._estimator import BlindEstimator, Estimate
from .blind._matching import OutputMatcher
from .diarize._array import ArrayDiarizer
from .diarize._close_mic import CloseMicDiarizer
from .diarize._diarization import Merger
from .diarize._diarizer import Diarizer
from .diarize._directions import Directions
from .diarize._feeds import FeedDiarizer
from .features._music import MusicDetector, Tonality
from .frontend._framing import Batch, Reader, short_frame_length
from .frontend._roles import ChannelRoles
from .frontend._wpe import Wpe
from .model._array_model import ArrayModel
from .model._bank import SourceBank
from .model._bank_model import BankModel, FeedModel
from .model._close_mic_model import CloseMicModel
from .model._crosstalk import CrosstalkDetector
from .model._spatial_model import SavedState, SpatialModel


class Update(NamedTuple):
    """What the renderers should use from now on."""

    model: SpatialModel
    savable: SpatialModel | None  # what a saved state should hold, if anything has been learned
    inertia: float = 0  # the share of the old FIR filters that should stay


class RenderPlan(NamedTuple):
    """All that it takes to render some frames."""

    model: SpatialModel | None
    audio: np.ndarray  # (samples, microphones): the model's input
    audible: np.ndarray | None  # (frames, outputs); None if there is nothing to separate
    # The channels that have lost their late reverberation, each with its column of `audio`.
    dereverberated: dict[int, int]


class Pipeline:
    """No stage calls back. Where the model is about to be replaced, a method returns the position
    up to which the old one should first be rendered. So the caller's order is:

    - for each batch, `update` and then `switch_estimator`;
    - now and then, `detect_change` and then `learn`;
    - before it renders, `refine`, and `prepare` for each few frames.
    """

    def __init__(
        self,
        sizes: Sizes,
        roles: ChannelRoles,
        read: Reader,
        closing: Event,
        saved: SavedState | None = None,
        first_pass: FirstPassResult | None = None,
    ) -> None:
        """`read` gives all the channels. Long work is given up once `closing` is set."""
        self._sizes, self._roles, self._closing = sizes, roles, closing
        self.microphones = tuple(range(sizes.channels)) if sizes.close else roles.microphones
        if sizes.close:
            self._read = read = roles.for_tracks(read)
        else:
            self._read = read = roles.for_array(read, sizes.channels)
        if roles.routes:  # direct feeds need no model
            saved = first_pass = None
        (known, wpe), channels = saved or (None, None), len(self.microphones)
        self._music_detector, self._tonality = MusicDetector(sizes), Tonality()
        dereverberates = sizes.dereverberate and not roles.routes
        self._wpe = Wpe(sizes, channels, read, wpe) if dereverberates else None
        self._read_dry: Reader = self._wpe.dry if self._wpe else read
        # With a long latency, the bank has learned more by the time that a frame is rendered.
        revisable = sizes.config.activity.revisable_short_frames * short_frame_length(sizes.rate)
        self._revises = sizes.latency > revisable and not roles.routes
        self.end = self._faulty_until = self._bank_updated_at = self._enrol_at = 0  # positions
        self._was_dense = False

        self._diarizer = self._new_diarizer(known, first_pass)
        self._array = self._diarizer if isinstance(self._diarizer, ArrayDiarizer) else None
        self._counter: SourceCounter | StoredCounter
        if self._array and self._array.online:
            self._counter = SourceCounter(sizes, read, self._array.online, known)
        else:
            self._counter = StoredCounter(first_pass.segments if first_pass else ())
        if sizes.close:
            found = known.has_crosstalk if isinstance(known, CloseMicModel) else None
            self._crosstalk = CrosstalkDetector(sizes, roles.undelayed, found)

        speakers = known if isinstance(known, BankModel) else None
        self._bank = SourceBank(sizes, channels, speakers.noise if speakers else None)
        if speakers:
            for owner, covariance in zip(speakers.owners, speakers.covariances, strict=True):
                self._bank.add(owner, covariance)
        self._match_bank(self._diarizer.outputs)
        self._bank_model = known if isinstance(known, ArrayModel) else self._model_of_bank()

        self._blind_model = known if isinstance(known, BlindModel) else None
        self._estimator: BlindEstimator | None = None
        if self._array and self._counter.segment.sources:
            has_speakers = bool(first_pass and self._array.established(0))
            self._start_estimator(matched=has_speakers and not self._blind_model)

    def _new_diarizer(
        self, known: SpatialModel | None, first_pass: FirstPassResult | None
    ) -> Diarizer:
        sizes, roles, read = self._sizes, self._roles, self._read
        if sizes.close:
            return CloseMicDiarizer(sizes, roles, read)
        if roles.routes:
            return FeedDiarizer(sizes, roles.routes, read)
        saved = known if isinstance(known, ArrayModel) else None
        stored = first_pass.diarization if first_pass else None
        return ArrayDiarizer(sizes, len(self.microphones), read, saved, stored, self._revises)

    # ---- What it knows

    @property
    def model(self) -> SpatialModel | None:
        return self._blind_model if self._estimator else self._bank_model

    @property
    def wpe_filters(self) -> np.ndarray | None:
        return self._wpe.filters if self._wpe else None

    @property
    def speaker_count(self) -> int:
        return self._bank_model.speaker_count(self._sizes)

    @property
    def outnumbered(self) -> bool:
        """Whether there are more speakers than outputs."""
        if self._counter.segment.proven:
            return self._counter.segment.outnumbered
        return bool(self._array and self._array.diarization.outnumbered)

    @property
    def short_frames(self) -> int:
        return self._diarizer.short_frames

    @property
    def mergers(self) -> Sequence[Merger]:
        return self._diarizer.mergers

    def speaking(self, first: int, end: int) -> np.ndarray:
        """(short frames, outputs) of bool: who has a turn."""
        return self._diarizer.speaking(first, end)

    @property
    def doubt(self) -> str | None:
        """What the user should know, if the recording ends here."""
        sizes, model, count = self._sizes, self._blind_model, self.speaker_count
        least = sizes.config.confidence.warning_confidence
        if self._estimator and model and model.confidence < least:
            return (
                "the sources could hardly be separated; they may be in one direction, fewer than"
                " told, or far away in a live room, so move the microphones nearer to them"
            )
        missing = count < sizes.sources and not (sizes.auto or sizes.close)
        if not missing or self._estimator or self._was_dense:
            return None
        return (
            f"only {count} of {sizes.sources} sources were found; the others may be silent,"
            " faint, or in the direction of one of those, so check the count, or use 'auto'"
        )

    def latest(self, inertia: float = 0) -> Update | None:
        if not (model := self.model):
            return None
        # A blind model has a fixed count, so with "auto" its sources are saved as speakers.
        savable = self._bank_model if self._sizes.auto or not self._estimator else model
        learned = savable is self._blind_model or (self.speaker_count and not model.routes)
        return Update(model, savable if learned else None, inertia)

    def wait(self, now: int, frozen: bool) -> int:
        """The samples until it wants its next input."""
        sizes = self._sizes
        if self._estimator:
            until_due = max(self._estimator.due - now, 2 * sizes.hop)
            return sizes.tick if frozen else min(sizes.tick, until_due)
        if self._diarizer.expects_newcomer(self._bank.sources):
            return sizes.alert_tick
        if self._wpe:  # which learns worse from short pieces
            return sizes.calm_tick
        opening = now // (sizes.config.stream.opening_ticks * sizes.hop) * sizes.hop
        return min(sizes.calm_tick, max(sizes.alert_tick, opening))

    def missed_updates(self, now: int, due: int) -> int:
        """Those that it was too late for, if it was `due` at that position."""
        if self._estimator:
            return self._estimator.missed_updates(now)
        return max(0, now - due) // self._sizes.calm_tick

    # ---- For each batch

    def update(self, batch: Batch) -> int | None:
        """Takes frames of all the channels. Returns a position if dense sound begins or ends."""
        sizes, self.end = self._sizes, batch.end
        batch = self._own_channels(batch)
        whole = batch.healthy & whole_frames(batch.audio, sizes.size)
        self._faulty_until = int(batch.positions[~batch.healthy].max(initial=self._faulty_until))
        self._tonality = self._music_detector.update(batch.spectra)
        batch = self._dereverberated(batch)
        if self._estimator:
            healthy = batch.spectra[batch.healthy], batch.positions[batch.healthy]
            self._estimator.add_frames(*healthy, batch.faults, self._tonality.music)
        self._diarize(batch, whole & (not self._counter.segment.proven))
        for position in batch.faults:
            self._discard_since(position - sizes.size - sizes.hop)
        if not self._array:
            return None
        judged = self._counter.update(batch.positions, whole, self._tonality.music)
        segment = self._counter.segment
        if judged and segment.proven:
            self._array.mark_overlapped(segment.since)
        if self._estimator:
            return segment.edge if not segment.sources and self._was_dense else None
        return segment.edge if segment.sources and self._array.established(segment.since) else None

    def _own_channels(self, batch: Batch) -> Batch:
        sizes = self._sizes
        if sizes.close and len(self._roles.undelayed) < sizes.channels:
            audio = self._read(batch.end - len(batch.audio), batch.end)
            return batch._replace(audio=audio, spectra=analyze(audio, sizes.size))
        if len(used := self.microphones) < sizes.channels:
            return batch._replace(audio=batch.audio[:, used], spectra=batch.spectra[:, used])
        return batch

    def _dereverberated(self, batch: Batch) -> Batch:
        if not self._wpe:
            return batch
        if batch.healthy.all():
            start = int(batch.positions[0]) - self._sizes.hop
            noise = mean_diagonal(self._bank_model.noise)
            self._wpe.update(start, batch.end, self._tonality.held_notes, noise)
        audio = self._wpe.dry(batch.end - len(batch.audio), batch.end)
        return batch._replace(audio=audio, spectra=analyze(audio, self._sizes.size))

    def _diarize(self, batch: Batch, usable: np.ndarray) -> None:
        """Finds who is active, and updates the bank from the frames that are `usable`."""
        sizes, bank, diarizer = self._sizes, self._bank, self._diarizer
        spectra = batch.spectra[usable, :, : sizes.bank_bins]
        bank.add_frames(batch.positions[usable], spectra, for_noise=not self._tonality.held_notes)
        self._match_bank(diarizer.update(batch, dense=self._counter.segment.proven))
        diarizer.detect(batch, bank.sources, self._tonality.music)
        overdue = self.end - self._bank_updated_at >= sizes.config.bank.update_seconds * sizes.rate
        if len(waiting := bank.waiting) and (overdue or diarizer.expects_newcomer(bank.sources)):
            self._bank_updated_at, audible = self.end, diarizer.audible(waiting)
            bank.update(audible, audible & diarizer.learnable(waiting), self.end, diarizer.gains)
        if usable.any():
            self._bank_model = self._model_of_bank()

    def _discard_since(self, position: int) -> None:
        """A fault began there, though it showed only later."""
        self._bank.discard_since(position)
        if self._array and self._array.online:
            self._match_bank(self._array.discard_since(position))
            self._bank_model = self._model_of_bank()

    def _match_bank(self, outputs: Set[int]) -> None:
        """Gives the bank a source for each of these outputs, and no other."""
        known = self._bank.sources.covariances.keys()
        for output in known - outputs:
            self._bank.remove(output)
        for output in sorted(outputs - known):
            self._bank.add(output, self._diarizer.first_guess(output))

    def _model_of_bank(self) -> BankModel:
        diarizer, sources, microphones = self._diarizer, self._bank.sources, self.microphones
        if isinstance(diarizer, ArrayDiarizer):
            return ArrayModel.of(microphones, sources, diarizer.diarization)
        if isinstance(diarizer, FeedDiarizer):
            return FeedModel(
                microphones, tuple(sorted(diarizer.spoken)), (), sources.noise, diarizer.routes
            )
        covariances, found = tuple(sources.covariances.values()), self._crosstalk.update(sources)
        return CloseMicModel(
            microphones, microphones, covariances, sources.noise, found, diarizer.gains
        )

    # ---- Blind separation

    def switch_estimator(self) -> None:
        """Starts or stops blind separation, as the source count now has it."""
        segment = self._counter.segment
        if segment.sources != (self._estimator.count if self._estimator else 0):
            if not segment.sources and self._was_dense:
                self._enrol()
            self._blind_model = self._estimator = None
            if segment.sources:
                self._refill(self._start_estimator(matched=True))
        if segment.proven:
            self._bank.discard_since(segment.since)
            self._was_dense = True

    def _start_estimator(self, matched: bool) -> BlindEstimator:
        """If `matched`, its sources take the outputs of the speakers who are known by now."""
        sizes, count = self._sizes, self._counter.segment.sources
        self._matcher = OutputMatcher(sizes, count, self._speakers() if matched else None)
        self._estimator = BlindEstimator(
            sizes, self.microphones, count, self._blind_model, self._closing
        )
        self._enrol_at = 0
        return self._estimator

    def _speakers(self) -> ArrayModel:
        assert isinstance(self._bank_model, ArrayModel)
        return self._bank_model

    def _refill(self, estimator: BlindEstimator) -> None:
        """Gives it the dense sound that has already gone by."""
        sizes, read = self._sizes, self._read_dry
        start = max(self._counter.segment.since, self._faulty_until) + sizes.hop
        ends = np.arange(self.end, max(start, self.end - sizes.reach), -sizes.hop)[::-1]
        for first in range(0, len(ends), FRAMES_AT_ONCE):
            positions = ends[first : first + FRAMES_AT_ONCE]
            spectra = analyze(read(positions[0] - sizes.size, positions[-1]), sizes.size)
            estimator.add_frames(spectra, positions, positions[:0], self._tonality.music)

    def detect_change(self) -> int | None:
        """Returns a position if a blind source has moved there."""
        return self._estimator.detect_change() if self._estimator else None

    def learn(self, now: int) -> Update | None:
        if not self._estimator:
            return self.latest()
        return self._accept(self._estimator.update(now, self._directions()))

    def refine(self) -> Update | None:
        """Gives a model that is about to be rendered a better fit, where there is time for it."""
        if not self._estimator or not self._estimator.needs_refining:
            return None
        return self._accept(self._estimator.refine(self._directions()))

    def _directions(self) -> Directions | None:
        wanted = self._estimator and self._estimator.wants_directions
        return self._counter.directions() if wanted else None

    def _accept(self, estimate: Estimate | None) -> Update | None:
        if not estimate:
            return None
        assert self._estimator and self._array
        segment, config = self._counter.segment, self._sizes.config.counter
        # A speaker who was heard only in dense sound is a blend of its sources, and no guide.
        guided = self._array.established(segment.since)
        settled = self._estimator.age > config.unsettled_seconds or not guided
        latest = None if segment.proven else self._speakers()
        self._blind_model, inertia = self._matcher.match(estimate, latest, settled)
        if segment.proven and self.end >= self._enrol_at:
            self._enrol()
        return self.latest(inertia)

    def _enrol(self) -> None:
        """Makes speakers of the blind sources, so that the bank can go on when dense sound ends."""
        sizes, model = self._sizes, self._blind_model
        if not (model and self._array):
            return
        self._enrol_at = self.end + sizes.config.counter.enrol_seconds * sizes.rate
        covariances = model.parts(sizes.core_bins, sizes)  # the last may be the noise's
        proposals = dict(zip(model.outputs(sizes), covariances, strict=False))
        seconds = (self.end - self._counter.segment.since) / sizes.rate
        for output in self._array.enrol(proposals, seconds):
            self._bank.adopt(output, proposals[output])
        self._match_bank(self._array.outputs)
        self._bank_model = self._model_of_bank()

    # ---- Rendering

    def prepare(self, positions: np.ndarray) -> RenderPlan:
        """For the frames that end at `positions`, with all that has been learned since."""
        start, end = int(positions[0]) - self._sizes.size, int(positions[-1])
        audio = self._read_dry(start, end)
        speakers = self._bank_model
        if self._revises:
            speakers = speakers.with_sources(self._bank.around(start, end, speakers.noise))
            if self._array:
                self._array.revise(end, speakers.sources)
        model = self._blind_model if self._estimator else speakers
        audible = self._diarizer.audible(positions) if model and audio.any() else None
        dry = {m: self.microphones.index(m) for m in self._roles.undelayed} if self._wpe else {}
        return RenderPlan(model, audio, audible, dry)
