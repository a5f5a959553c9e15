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
from .blind._blind_model import Snapshot
from .blind._counter import SECONDS, Foretold, Throng, Watched
from .blind._estimator import Fitter
from .diarize._array import Conversation
from .diarize._close_mic import Desk
from .diarize._clustering import Census
from .diarize._diarization import Merger, Script
from .diarize._diarizer import Follower
from .diarize._feeds import Callers
from .features._music import Sustain
from .features._signature import signatures_from
from .frontend._framing import Reader
from .frontend._roles import Wiring
from .frontend._wpe import Echo
from .model._array_model import Talkers
from .model._bank import trace
from .model._close_mic_model import Tracks
from .model._spatial_model import Learned, Lesson

UNSETTLED_SECONDS = 6  # a chain that has started afresh may change its order for this long
TEACH_EVERY_SECONDS = 2
STARTING_TICKS = 10  # a wait is no longer than the stream so far, divided by this
DOUBTED_TRUST = 0.5
SIGHTED_SHARE = 0.05  # of the speech; a direction with less may be an echo


class Stage(Protocol):
    """The stream, as a room sees it."""

    closing: Event

    def render_until(self, position: int) -> None: ...
    def publish(self, learned: Learned, keepsake: Learned | None, inertia: float = 0) -> None: ...
    def publish_echo(self, filters: np.ndarray | None) -> None: ...


class Room:
    """`read` gives all the channels."""

    def __init__(
        self,
        sizes: Sizes,
        wiring: Wiring,
        read: Reader,
        stage: Stage,
        lesson: Lesson | None,
        script: Script | None,
    ) -> None:
        known, echo = lesson or (None, None)
        self.wiring, microphones = wiring, wiring.microphones
        if sizes.close:
            microphones, read = tuple(range(sizes.channels)), wiring.for_tracks(read)
        else:
            read = wiring.for_array(read, sizes.channels)
        self._sizes, self.microphones, self._read, self._stage = sizes, microphones, read, stage
        self._echo = Echo(sizes, len(microphones), echo) if sizes.dereverberate else None
        self._sustain = Sustain(sizes)
        self._people: Follower
        self._conversation: Conversation | None = None
        self._throng = Throng()
        if sizes.close:
            self._people = Desk(sizes, wiring, known if isinstance(known, Tracks) else None)
        elif wiring.routes:
            self._people, self._echo = Callers(sizes, wiring.routes), None
        else:
            talkers = known if isinstance(known, Talkers) else None
            author: Script | Census
            if script:
                author, self._throng = script, Foretold(script.episodes)
            else:
                author = Census(sizes, len(microphones), talkers)
                self._throng = Watched(sizes, author, known)
            self._people = self._conversation = Conversation(sizes, microphones, talkers, author)
        self._model = known if isinstance(known, Snapshot) else None
        self._fitter: Fitter | None = None
        self._anchors: Talkers | None = None  # the people as they were when the chain set out
        self._seats: list[int] = list(range(sizes.sources))  # the output of each of its sources
        self._taught_at = self._end = self._faulty_until = 0
        self._parted = False
        if self._throng.count:
            self._fitter = self._new_fitter(self._throng.count)
            if script and self._conversation and self._conversation.known(0) and not self._model:
                self._anchors = self._conversation.talkers

    @property
    def learned(self) -> Learned | None:
        return self._model if self._fitter else self._people.talkers

    @property
    def echo_filters(self) -> np.ndarray | None:
        return self._echo.filters if self._echo else None

    @property
    def count(self) -> int:
        return self._people.talkers.count

    @property
    def end(self) -> int:
        """The position up to which it has heard."""
        return self._end

    @property
    def outnumbered(self) -> bool:
        """Whether there are more talkers than outputs."""
        if self._throng.proven:
            return self._throng.outnumbered
        return bool(self._conversation and self._conversation.outnumbered)

    @property
    def moments(self) -> int:
        return self._people.moments

    @property
    def mergers(self) -> Sequence[Merger]:
        return self._people.mergers

    def speaking(self, first: int, end: int) -> np.ndarray:
        """(moments, outputs)."""
        return self._people.speaking(first, end)

    @property
    def doubt(self) -> str | None:
        """What the user should know, if the recording ends here."""
        sizes = self._sizes
        if self._fitter and self._model and self._model.trust < DOUBTED_TRUST:
            return (
                "the sources could hardly be separated; they may be in one direction, fewer than"
                " told, or far away in a live room, so move the microphones nearer to them"
            )
        if sizes.auto or sizes.close or self._fitter or self._parted or self.count >= sizes.sources:
            return None
        return (
            f"only {self.count} of {sizes.sources} sources were found; the others may be silent,"
            " faint, or in the direction of one of those, so check the count, or use 'auto'"
        )

    def hear(
        self,
        audio: np.ndarray,
        spectra: np.ndarray,
        positions: np.ndarray,
        fit: np.ndarray,
        faults: np.ndarray,
    ) -> None:
        """The `spectra` of `audio` end at `positions`. Faults first showed at some of those."""
        sizes, people = self._sizes, self._people
        self._end = int(positions[-1])
        if sizes.close and len(self.wiring.plain) < sizes.channels:
            spectra = analyze(audio := self._read(self._end - len(audio), self._end), sizes.size)
        elif len(self.microphones) < sizes.channels:
            audio, spectra = audio[:, self.microphones], spectra[:, self.microphones]
        whole = whole_frames(audio, sizes.size)
        self._faulty_until = int(positions[~fit].max(initial=self._faulty_until))
        self._sustain.hear(spectra)
        held = self._sustain.held
        if self._echo:
            start, noise = int(positions[0]) - sizes.hop, trace(people.talkers.noise)
            if fit.all() and self._echo.hear(self._read, start, self._end, held, noise):
                self._stage.publish_echo(self._echo.filters)
            spectra = analyze(self._dry(self._end - len(audio), self._end), sizes.size)
        if self._fitter:
            self._fitter.admit(spectra[fit], positions[fit], faults, self._sustain.music)
        people.hear(
            self._read, positions, spectra, fit, whole & (not self._throng.proven), self._sustain
        )
        for position in faults:
            people.distrust(position - sizes.size - sizes.hop)
        if self._conversation:
            self._throng.hear(self._read, positions, fit & whole, self._sustain.music)
            self._follow_throng(self._conversation)

    def _dry(self, start: int, end: int) -> np.ndarray:
        return self._echo.dry(self._read, start, end) if self._echo else self._read(start, end)

    def _follow_throng(self, conversation: Conversation) -> None:
        throng, fitter, count = self._throng, self._fitter, self._throng.count
        if count != (fitter.count if fitter else 0):
            # What still waits from before the change needs the model of then.
            if not count and self._parted:
                self._stage.render_until(throng.edge)
                self._teach(conversation)
            elif count and not fitter and conversation.known(throng.since):
                self._stage.render_until(throng.edge)
            self._model, self._fitter = None, None
            if count:
                self._anchors = conversation.talkers
                self._fitter = self._new_fitter(count)
                self._catch_up(self._fitter, throng.since)
        if throng.proven:
            conversation.disregard(throng.since)
            self._parted = True

    def _new_fitter(self, count: int) -> Fitter:
        self._seats, self._taught_at = list(range(count)), 0
        # Weak, so that its memory is freed as soon as it is dropped.
        sighted: Any = weakref.WeakMethod(self._sighted)
        take: Any = weakref.WeakMethod(self._take)
        return Fitter(
            self._sizes,
            self.microphones,
            count,
            self._model,
            lambda count: sighted()(count),
            lambda model, inertia: take()(model, inertia),
            self._stage.closing,
        )

    def _sighted(self, count: int) -> np.ndarray | None:
        crowd, sizes = self._throng.crowd(), self._sizes
        if not crowd or crowd.shares[count - 1] < SIGHTED_SHARE:
            return None
        return crowd.delays[:count] * (2 * np.pi * sizes.rate / sizes.size)

    def _catch_up(self, fitter: Fitter, since: int) -> None:
        sizes = self._sizes
        reach = max(sizes.latency, SECONDS * sizes.rate)
        start = max(since + sizes.hop, self._end - reach, self._faulty_until + sizes.hop)
        ends = np.arange(self._end, start, -sizes.hop)[::-1]
        for first in range(0, len(ends), FRAMES_AT_ONCE):
            positions = ends[first : first + FRAMES_AT_ONCE]
            audio = self._dry(positions[0] - sizes.size, positions[-1])
            fitter.admit(analyze(audio, sizes.size), positions, positions[:0], self._sustain.music)

    def _take(self, model: Snapshot, inertia: float) -> None:
        """The chain's latest."""
        assert self._fitter and self._conversation
        conversation, anchors = self._conversation, self._anchors
        if not anchors and not self._throng.proven and conversation.talkers.owners:
            anchors = self._anchors = conversation.talkers
        if anchors and anchors.owners:
            seats = self._seats_for(model, anchors)
            inertia, self._seats = inertia * (seats == self._seats), seats
            # One who was only heard in the throng is a blend of its sources.
            if self._fitter.age > UNSETTLED_SECONDS or not conversation.known(self._throng.since):
                self._anchors = replace(anchors, owners=())
        self._model = replace(
            model.reordered(np.argsort(self._seats)), seats=tuple(sorted(self._seats))
        )
        if self._throng.proven and self._end >= self._taught_at:
            self._teach(conversation)
        self.publish(inertia)

    def _seats_for(self, model: Snapshot, people: Talkers) -> list[int]:
        """The outputs of the people whom the sources resemble, and then free ones."""
        sizes, count = self._sizes, len(self._seats)
        sources = signatures_from(
            model.covariances(sizes.core_bins)[:count], sizes.rate / sizes.size, people.whitening
        )
        likeness = np.zeros((sizes.sources, sizes.sources), np.float32)
        likeness -= (
            1e3 + 1e-2 * np.arange(sizes.sources) * (np.arange(sizes.sources) < count)[:, None]
        )
        likeness[count:] = -1e3
        likeness[:count, list(people.owners)] = np.einsum("nif,pif->np", sources, people.signatures)
        return list(map(int, kernels.assign(likeness)[:count]))

    def _teach(self, conversation: Conversation) -> None:
        if self._model:
            self._taught_at = self._end + TEACH_EVERY_SECONDS * self._sizes.rate
            outputs = self._model.outputs(self._sizes)
            seconds = (self._end - self._throng.since) / self._sizes.rate
            conversation.enrol(
                dict(zip(outputs, self._model.parts(self._sizes.core_bins), strict=False)), seconds
            )

    def publish(self, inertia: float = 0) -> None:
        if learned := self.learned:
            # A saved chain has a fixed count, so with "auto" its sources are saved as people.
            keepsake = self._people.talkers if self._sizes.auto or not self._fitter else learned
            taught = keepsake is self._model or (self.count and not learned.routes)
            self._stage.publish(learned, keepsake if taught else None, inertia)

    def work(self, now: int, late: int, frozen: bool) -> tuple[int, int]:
        """Returns the samples until it wants to work again, and the updates that it has missed."""
        sizes = self._sizes
        if self._fitter:
            missed = 0 if frozen else self._fitter.work(now, self._stage.render_until)
            wait = sizes.tick if frozen else max(self._fitter.due - now, 2 * sizes.hop)
            return min(sizes.tick, wait), missed
        if not frozen:
            self.publish()
        calm = sizes.calm_tick
        # At the start, everybody is about to be new. But the echo is learned worse in short pieces.
        if not self._echo:
            calm = min(calm, max(sizes.keen_tick, now // (STARTING_TICKS * sizes.hop) * sizes.hop))
        tick = sizes.keen_tick if self._people.expectant else calm
        return tick, 0 if frozen else late // sizes.calm_tick

    def polish(self) -> None:
        if self._fitter:
            self._fitter.polish()

    def separate(
        self, positions: np.ndarray, channels: list[int], out: np.ndarray
    ) -> np.ndarray | None:
        """As `Learned.separate`, for the frames that end at `positions`. Returns the plain channels
        without the late reverberation, if that is taken out."""
        start, end = int(positions[0]) - self._sizes.size, int(positions[-1])
        dry, people = self._dry(start, end), self._people.recall(start, end)
        if (learned := self._model if self._fitter else people) and dry.any():
            learned.separate(dry, self._people.audible(positions), channels, self._sizes, out)
        plain = [self.microphones.index(m) for m in self.wiring.plain]
        return dry[:, plain] if self._echo else None
