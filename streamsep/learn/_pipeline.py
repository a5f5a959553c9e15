"""The order of the stages, for one set of microphones. It is the source bank's only writer.

Speakers are learned from the frames in which they are alone. Where that explains the sound badly,
blind separation proposes sources, which join the same speakers and the same bank.
"""

from collections.abc import Iterable
from dataclasses import replace
from threading import Event
from typing import NamedTuple

import numpy as np

from .._core.scene import mean_diagonal
from ..bss._stft import analyze, whole_frames
from ._config import for_frozen
from ._sizes import Sizes
from .blind._coverage import Coverage, coverage_of
from .blind._proposer import Proposer
from .diarize._array import ArrayDiarizer, FirstPassResult
from .diarize._close_mic import CloseMicDiarizer, WearerDiarizer
from .diarize._diarization import Diarization
from .diarize._diarizer import Diarizer
from .features._music import MusicDetector, Tonality
from .frontend._framing import Batch, Reader, short_frame_length
from .frontend._roles import ChannelRoles
from .frontend._wpe import Wpe
from .model._array_model import ArrayModel
from .model._bank import SourceBank
from .model._close_mic_model import CloseMicModel
from .model._covariance import Proposals
from .model._crosstalk import CrosstalkDetector
from .model._roster import Roster
from .model._spatial_model import SavedState, SpatialModel


class RenderPlan(NamedTuple):
    """All that it takes to render some frames."""

    model: SpatialModel | None
    sizes: Sizes
    audio: np.ndarray  # (samples, microphones): the model's input
    audible: np.ndarray | None  # (frames, outputs); None if there is nothing to separate
    # The channels that have lost their late reverberation, each with its column of `audio`.
    dereverberated: dict[int, int]


class Pipeline:
    """The caller's order is `update` for each batch, `learn` now and then, and before it renders,
    `refine` and then `prepare` for each few frames."""

    def __init__(
        self,
        sizes: Sizes,
        roles: ChannelRoles,
        read: Reader,
        closing: Event,
        saved: SavedState | None = None,
        first_pass: FirstPassResult | None = None,
        roster: Roster = Roster(),  # noqa: B008
    ) -> None:
        """`read` gives all the channels. Long work is given up once `closing` is set."""
        self.microphones = tuple(range(sizes.channels)) if sizes.close else roles.microphones
        read = roles.for_tracks(read) if sizes.close else roles.for_array(read, sizes.channels)
        self._sizes, self._roles, self._read, self._roster = sizes, roles, read, roster
        (known, wpe), channels = saved[:2] if saved else (None, None), len(self.microphones)
        self._music_detector, self._tonality = MusicDetector(sizes), Tonality()
        self._wpe = Wpe(sizes, channels, read, wpe) if sizes.dereverberate else None
        self._read_dry: Reader = self._wpe.dry if self._wpe else read
        # With a long latency, the bank has learned more by the time that a frame is rendered.
        revisable = sizes.config.activity.revisable_short_frames * short_frame_length(sizes.rate)
        self._revises = sizes.latency > revisable
        self.end = self._bank_updated_at = 0  # positions

        self.diarizer = self._new_diarizer(known, first_pass)
        self._array = array = self.diarizer if isinstance(self.diarizer, ArrayDiarizer) else None
        self._anyone_alone = not first_pass or bool(first_pass.diarization.established)
        self._unmiked = bool(first_pass and first_pass.unmiked.any())
        self._proposer: Proposer | None = None
        if array and not sizes.close:
            # A stream cannot wait for proof that the sources of a given count sound at once.
            own, directions = replace(sizes, sources=len(sizes.unfed), fed=()), array.directions
            at_once = not (sizes.auto or known or sizes.config.mode.offline) and own.sources > 1
            self._proposer = Proposer(own, channels, self._read_dry, directions, closing, at_once)
        else:
            known = known if isinstance(known, CloseMicModel) else CloseMicModel.first_guess(sizes)
            found = known.has_crosstalk
            self._crosstalk = CrosstalkDetector(sizes, roles.microphones, found, bool(array))

        self._bank = SourceBank(sizes, channels, known.noise if known else None, roles.microphones)
        self._restored = bool(known and known.sources.proposed)  # while saved proposals stand
        if known:
            guessed = {*known.owners} - known.placed if isinstance(known, ArrayModel) else set()
            self._bank.restore(known.owners, known.covariances, guessed)
        self._match_bank()
        self._model = known if isinstance(known, ArrayModel) else self._model_of_bank()

    def _new_diarizer(
        self, known: SpatialModel | None, first_pass: FirstPassResult | None
    ) -> Diarizer:
        sizes, read = self._sizes, self._read
        if sizes.close and first_pass:
            return WearerDiarizer(sizes, read, first_pass)
        if sizes.close:
            return CloseMicDiarizer(sizes, read)
        saved = known if isinstance(known, ArrayModel) else None
        count, roster = len(self.microphones), self._roster
        return ArrayDiarizer(sizes, count, read, saved, first_pass, self._revises, roster)

    # ---- What it knows

    @property
    def model(self) -> SpatialModel | None:
        """None shares out the mixture, while a count that was given awaits its first sources."""
        if self._sizes.auto or not self._proposer or self._model.sources.proposed:
            return self._model
        return self._model if self._model.owners and not self._proposer.counter.assumed else None

    @property
    def diarization(self) -> Diarization | None:
        """An array's. Close microphones' speakers are their tracks."""
        return self._array.diarization if self._array and not self._sizes.close else None

    @property
    def wpe_filters(self) -> np.ndarray | None:
        return self._wpe.filters if self._wpe else None

    @property
    def speaker_count(self) -> int:
        return self._model.speaker_count(self._sizes)

    @property
    def outnumbered(self) -> bool:
        """Whether there are more speakers than outputs."""
        counted = self._proposer and self._proposer.counter.outnumbered
        return bool(counted or (self._array and self._array.diarization.outnumbered))

    @property
    def doubts(self) -> list[str]:
        """What the user should know, if the recording ends here."""
        doubts = [self._doubt] if self._doubt else []
        for output in sorted(self.diarization.unsure if self.diarization else ()):
            who = "is taken for a stranger, but sounds like somebody saved who seems absent"
            if output in self._roster.voices:
                who = f"may not be the saved {self._roster.name_of(output) or 'talker'}"
            doubts.append(f"the voice on output {output + 1} {who}; listen to check who it is")
        return doubts

    @property
    def _doubt(self) -> str | None:
        sizes, count = self._sizes, self.speaker_count + len(self._sizes.fed)
        if self._model.trust < sizes.config.confidence.warning_confidence:
            return (
                "the sources could hardly be separated; they may be in one direction, fewer than"
                " told, or far away in a live room, so move the microphones nearer to them"
            )
        if self._unmiked:
            return (
                "somebody seems to have no microphone; their words stay on the nearest track, with"
                " no turns, and --no-close-microphones gives them their own"
            )
        if count >= sizes.sources or sizes.auto or sizes.close:
            return None
        return (
            f"only {count} of {sizes.sources} sources were found; the others may be silent,"
            " faint, or in the direction of one of those, so check the count, or use 'auto'"
        )

    def wait(self, now: int, frozen: bool) -> int:
        """The samples until it wants its next input."""
        sizes = self._sizes
        if self._proposer and self._proposer.estimator:
            until_due = max(self._proposer.estimator.due - now, 2 * sizes.hop)
            return sizes.tick if frozen else min(sizes.tick, until_due)
        if self.diarizer.expects_newcomer(self._bank.sources):
            return sizes.alert_tick
        if self._wpe:  # which learns worse from short pieces
            return sizes.calm_tick
        opening = now // (sizes.config.stream.opening_ticks * sizes.hop) * sizes.hop
        return min(sizes.calm_tick, max(sizes.alert_tick, opening))

    # ---- For each batch

    def update(self, batch: Batch, frozen: bool = False) -> list[int] | None:
        """Takes frames of all the channels. If `frozen`, it only finds who is active in them.

        Returns each output's new number, if saved people have proved to be on the wrong ones.
        """
        sizes, self.end = self._sizes, batch.end
        batch = self._own_channels(batch)
        whole = batch.healthy & whole_frames(batch.audio, sizes.size) & (not frozen)
        first = min(self._roles.microphones, default=0) if sizes.close else 0
        self._tonality = self._music_detector.update(batch.spectra[:, first:])
        batch = self._dereverberated(batch, frozen)
        self.diarizer.update(batch, self._tonality.music, frozen)
        numbers = None if frozen else self._identify()
        self._diarize(batch, whole, frozen)
        if numbers:
            self._model = self._model_of_bank()
        for position in () if frozen else batch.faults:
            self._discard_since(position - sizes.size - sizes.hop)
        if self._proposer and self._array and not frozen:
            since = self.end - sizes.config.counter.window_seconds * sizes.rate
            # Blind separation would split a loudspeaker's music, or a steady voice, into parts.
            played, talked = self._array.accounts_for(since)
            whole, music = whole & (not played), self._tonality.music and not talked
            self._admit(self._proposer.update(batch, whole, music, self._coverage))
        return numbers

    def _identify(self) -> list[int] | None:
        numbers, misplaced = self._array.identify() if self._array else (None, set())
        for output in misplaced:
            self._bank.remove(output)
        if numbers:
            self._bank.renumber(numbers)
        return numbers

    def _own_channels(self, batch: Batch) -> Batch:
        sizes = self._sizes
        if sizes.close and len(self._roles.microphones) < sizes.channels:
            audio = self._read(batch.start, batch.end)
            return batch._replace(audio=audio, spectra=analyze(audio, sizes.size))
        if len(used := self.microphones) < sizes.channels:
            return batch._replace(audio=batch.audio[:, used], spectra=batch.spectra[:, used])
        return batch

    def _dereverberated(self, batch: Batch, frozen: bool) -> Batch:
        if not self._wpe:
            return batch
        if batch.healthy.all() and not frozen:
            start = int(batch.positions[0]) - self._sizes.hop
            noise = mean_diagonal(self._model.noise)
            self._wpe.update(start, batch.end, self._tonality.held_notes, noise)
        audio = self._wpe.dry(batch.start, batch.end)
        return batch._replace(audio=audio, spectra=analyze(audio, self._sizes.size))

    def _diarize(self, batch: Batch, usable: np.ndarray, frozen: bool) -> None:
        """Finds who is active, and updates the bank from the frames that are `usable`."""
        sizes, bank, diarizer = self._sizes, self._bank, self.diarizer
        spectra = batch.spectra[usable, :, : sizes.bank_bins]
        bank.add_frames(batch.positions[usable], spectra, for_noise=not self._tonality.held_notes)
        if sizes.close:
            self._crosstalk.add_frames(spectra)
        self._match_bank()
        if frozen and not self._array:
            batch = batch._replace(healthy=usable)  # or their gains would be learned
        diarizer.detect(batch, bank.sources._replace(noise=bank.noise), self._tonality.music)
        if bank.forget_postures(self.end):
            self._model = self._model_of_bank()
        if frozen:
            return
        overdue = self.end - self._bank_updated_at >= sizes.config.bank.update_seconds * sizes.rate
        if len(waiting := bank.waiting) and (overdue or diarizer.expects_newcomer(bank.sources)):
            self._bank_updated_at, audible = self.end, diarizer.audible(waiting)
            bank.update(audible, audible & diarizer.learnable(waiting), self.end, diarizer.gains)
            if self._restored and bank.established.intersection(bank.sources.proposed):
                self._release(self.end)
        if usable.any():
            self._model = self._model_of_bank()

    def _discard_since(self, position: int) -> None:
        """A fault began there, though it showed only later."""
        self._bank.discard_since(position)
        if self._array:
            self._array.discard_since(position)
            self._match_bank()
            self._model = self._model_of_bank()

    def _match_bank(self) -> None:
        """Gives the bank a source for each of an array's speakers, and no other."""
        if not self._array or self._sizes.close:
            return
        known, outputs = {*self._bank.sources.covariances}, {*self._array.diarization.profiles}
        for output in known - outputs:
            self._bank.remove(output)
        for output in sorted(outputs - known):
            self._bank.add(output, *self._array.first_guess(output))

    def _model_of_bank(self) -> SpatialModel:
        diarizer, sources, microphones = self.diarizer, self._bank.sources, self.microphones
        if isinstance(diarizer, ArrayDiarizer) and not self._sizes.close:
            return ArrayModel.of(microphones, sources, diarizer.diarization)
        covariances, found = tuple(sources.covariances.values()), self._crosstalk.update(sources)
        return CloseMicModel(
            microphones, microphones, covariances, sources.noise, found, diarizer.gains
        )

    # ---- Proposals

    def learn(self, now: int) -> None:
        self._admit(self._proposer.propose(now) if self._proposer else ())

    def refine(self) -> None:
        """Gives proposals that are about to be rendered a better fit, where there is time."""
        self._admit(self._proposer.refine() if self._proposer else ())

    def _coverage(self, since: int) -> Coverage:
        """Of the sound from that position on."""
        config, length = self._sizes.config.counter, short_frame_length(self._sizes.rate)
        heard = self.diarizer.short_frames
        turns = self.diarizer.speaking(min(since // length, heard), heard)
        lone = {n: seconds * self._anyone_alone for n, seconds in self._bank.lone_seconds.items()}
        return coverage_of(config, turns, lone, {*self._model.sources.proposed})

    def _admit(self, found: Iterable[Proposals]) -> None:
        """Proposals pass through the clustering, and stand in for sources that lack lone speech."""
        sizes, bank = self._sizes, self._bank
        least = sizes.config.blind.takeover_seconds * sizes.rate / sizes.hop
        for proposals in found:
            assert self._array
            if not proposals.covariances:
                self._array.withdraw()
                self._match_bank()
                self._release(0)
                continue
            if self._restored and proposals.covariances[0].frames < least:
                continue
            known = set(self._array.diarization.profiles)
            established = bank.established - {*bank.sources.proposed}
            window = self.end - sizes.config.counter.window_seconds * sizes.rate
            heard = self._coverage(max(proposals.since, window)).heard
            outputs = self._array.admit(proposals, heard, established)
            self._match_bank()
            # If a source was missing, what seemed to be another alone may have held it too.
            kept = established if known.issuperset(outputs) else set()
            pairs = zip(outputs, proposals.covariances, strict=True)
            bank.adopt({n: c for n, c in pairs if n not in kept}, proposals.noise, proposals.since)
            self._restored, self._model = False, self._model_of_bank()
            if proposals.until is not None:
                self._release(proposals.until)

    def _release(self, position: int) -> None:
        assert self._array
        self._bank.release(position)
        self._array.release(position)
        self._match_bank()
        self._restored, self._model = False, self._model_of_bank()

    # ---- Rendering

    def prepare(self, positions: np.ndarray, frozen: bool) -> RenderPlan:
        """For the frames that end at `positions`, with all that has been learned since."""
        start, end = int(positions[0]) - self._sizes.size, int(positions[-1])
        model, config = self.model, self._sizes.config
        sizes = replace(self._sizes, config=for_frozen(config)) if frozen else self._sizes
        guided = sizes.config.guided
        margin = guided.context_frames * sizes.hop * bool(guided.share and self._proposer)
        if model and self._revises:
            model = model.with_sources(self._bank.around(start, end, model.noise))
            if self._array:
                self._array.revise(end + margin, model.sources)
        audio = self._read_dry(start - margin, min(end + margin, self.end))
        audio = np.pad(audio, ((0, end - start + 2 * margin - len(audio)), (0, 0)))
        positions = np.arange(positions[0] - margin, end + margin + 1, sizes.hop)
        audible = self.diarizer.audible(positions) if model and audio.any() else None
        dry = {m: self.microphones.index(m) for m in self._roles.microphones} if self._wpe else {}
        return RenderPlan(model, sizes, audio, audible, dry)
