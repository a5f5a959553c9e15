"""The schedule: when to take input, when to learn, and what to hand to the engine."""

import logging
import math
import threading
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._core.engine import EPOCH_SHIFT
from ..bss._stft import FRAMES_AT_ONCE, analyze
from ..learn._pipeline import Room
from ..learn.blind._counter import SECONDS
from ..learn.diarize._turns import TurnList
from ..learn.frontend._framing import RECENT, moment_length
from ..learn.frontend._roles import Wiring
from ..learn.model._spatial_model import Learned, Lesson
from ._blocks import BlockRenderer
from ._guest_delay import Loudspeaker
from ._health import LASTING_SECONDS, Health
from ._hindsight import Hindsight
from ._history import History, sanitized
from ._publisher import Player, Publisher
from ._settings import Settings

logger = logging.getLogger("streamsep")


@dataclass
class Report:
    load: float = 0
    updates: int = 0
    skipped: int = 0
    talkers: int = 0
    speaking: Sequence[int] | None = ()  # None where the engine's gate knows better
    warnings: Sequence[str] = ()
    doubt: str | None = None  # a warning, if the stream ends here
    microphones: Sequence[int] = ()


@dataclass
class Controls:
    """What a separator's owner sets from any thread. It outlives a reset."""

    channel_names: list[int]
    frozen: bool = False
    closing: threading.Event = field(default_factory=threading.Event)
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            logger.warning(message)


class Learner:
    """Serves one stream, from one reset to the next. It has work once the input reaches `due`."""

    def __init__(
        self,
        settings: Settings,
        engine: Player,
        controls: Controls,
        loaded: Lesson | None,
        epoch: int,
        hindsight: Hindsight,
    ) -> None:
        self._settings, self._engine, self._controls = settings, engine, controls
        self.epoch, self._scripts = epoch, hindsight.scripts
        self.closing = controls.closing
        reach = max(settings.latency, settings.samples(SECONDS))
        reach += 2 * (settings.backlog + settings.size) + settings.echo_length
        self.history = History(reach, settings.channels)
        self._health = Health(
            settings, controls.warn, controls.channel_names, hindsight.routes, hindsight.aliens
        )
        self._loudspeaker = Loudspeaker(settings.rate, self.history.clean)
        self._rooms: dict[Wiring, Room] = {}
        self._room: Room | None = None
        self.turns = TurnList(moment_length(settings.rate) / settings.rate)
        self.speaking: tuple[int, ...] = ()
        self.talkers = 0
        self.published = Publisher(settings, engine, epoch)
        self._renderer = None if settings.mode == "live" else BlockRenderer(settings)
        self._unsent = np.zeros((0, settings.outputs * settings.images), np.float32)
        self._sent_blocks = self._analyzed = 0
        self.updates = self.skipped = 0
        self.load = 0.0
        self.due = self._whole_blocks(settings.hop)
        self._use(Wiring(loaded.learned.microphones) if loaded else self._found_wiring(), loaded)

    def join_at(self, position: int) -> None:
        """For a stream that began without this learner."""
        settings = self._settings
        self.due = self._whole_blocks(position + settings.hop)
        position -= position % math.lcm(settings.hop, settings.block)
        self._analyzed = position
        self.turns.final = position // moment_length(settings.rate)
        if self._renderer and position:
            self._renderer.position = position + settings.size - settings.hop
            self._sent_blocks = position // settings.block

    def report(self) -> Report:
        settings, warnings = self._settings, tuple(self._controls.warnings)
        speaking = None if settings.mode == "live" and self.published.gated else self.speaking
        doubt, wiring = self._room.doubt if self._room else None, self._wiring
        counts, microphones = (self.updates, self.skipped, self.talkers), wiring.microphones
        return Report(
            self.load, *counts, speaking, warnings, doubt, () if wiring.routes else microphones
        )

    def _whole_blocks(self, position: int) -> int:
        return position + -position % self._settings.block

    def step(self) -> None:
        """Works through all input so far, and sets `due`."""
        settings, began, before = self._settings, time.perf_counter(), self._analyzed
        now = self.history.end - self.history.end % settings.hop
        self._analyzed = max(self._analyzed, now - settings.backlog // settings.hop * settings.hop)
        while self._analyzed < now:
            self._listen(min(now, self._analyzed + FRAMES_AT_ONCE * settings.hop))
        room = self._room
        tick = settings.tick
        if room:
            tick, missed = room.work(now, max(0, now - self.due), self._controls.frozen)
            self.skipped += missed
        self.due = self._whole_blocks(now + tick)
        if settings.background:
            self.render_until(now)
        else:
            # As late as can be, so that the model has heard as much as possible of what follows.
            needed = self.due - settings.latency + settings.block + settings.size - settings.hop
            if self._renderer and self._renderer.position < needed:
                self.render_until(min(now, needed + -needed % settings.hop + settings.render_ahead))
        self._send()
        self._note_turns(room, now)
        if room and room.outnumbered:
            self._controls.warn(settings.too_few_outputs)
        seconds = max(now - before, settings.hop) / settings.rate
        self.load += min(1, seconds / 3) * ((time.perf_counter() - began) / seconds - self.load)

    def _listen(self, end: int) -> None:
        settings = self._settings
        raw = self.history.read(self._analyzed + settings.hop - settings.size, end)
        positions = np.arange(self._analyzed + settings.hop, end + 1, settings.hop)
        self._analyzed = end
        spectra = analyze(audio := sanitized(raw), settings.size)
        fit, onsets = self._health.inspect(raw, spectra)
        if settings.close and settings.mode != "live":
            self._loudspeaker.hear(end, self._health.usable)
        frozen, wiring = self._controls.frozen, self._found_wiring()
        free = self._health.settled or not self.published.lesson
        if wiring != self._wiring and free and not frozen:
            # A failure dates from when it was noticed, but what the tracks are was always so.
            since = int(positions[0]) - max(settings.latency, settings.samples(SECONDS))
            if not (settings.close or wiring.routes):
                since = end - settings.samples(LASTING_SECONDS)
                self._leave_room(since)
            self._use(wiring)
            if self._room:
                self._catch_up(self._room, max(since, self._room.end + 1), int(positions[0]))
        if room := self._room:
            room.hear(
                audio, spectra, positions, fit & (not frozen), positions[onsets & (not frozen)]
            )

    def _found_wiring(self) -> Wiring:
        if routes := self._health.routes:
            return Wiring(tuple(sorted(routes)), (), routes)
        return Wiring(self._health.usable, self._loudspeaker.delays)

    def _leave_room(self, position: int) -> None:
        """Only it knows the audio and the turns that still wait from before that position."""
        self.render_until(position)
        if room := self._room:
            first, end = self.turns.final, position // moment_length(self._settings.rate)
            self.turns.update(room.speaking(first, max(first, end)), end, room.mergers)
            self.turns.keep_mergers()

    def _catch_up(self, room: Room, since: int, before: int) -> None:
        """Gives it the frames that end from one position up to the other."""
        settings, hop = self._settings, self._settings.hop
        reach = (before - since) // hop
        for first in range(-reach, 0, FRAMES_AT_ONCE):
            positions = before + hop * np.arange(first, min(0, first + FRAMES_AT_ONCE))
            audio = self.history.clean(positions[0] - settings.size, positions[-1])
            room.hear(audio, analyze(audio, settings.size), positions, positions > 0, positions[:0])

    def _use(self, wiring: Wiring, loaded: Lesson | None = None) -> None:
        """What all the microphones had taught is kept for when a failed one comes back."""
        settings, microphones = self._settings, wiring.microphones
        keep = (wiring, Wiring(tuple(range(settings.channels))))
        self._rooms = {key: value for key, value in self._rooms.items() if key in keep}
        if (len(microphones) > 1 or settings.close) and wiring not in self._rooms:
            if (known := self.published.keepsake) and (fewer := known.heard_by(microphones)):
                loaded = Lesson(fewer)
            script = self._scripts.get(microphones)
            # A cycle of references would keep the memory until the garbage collector runs.
            stage = weakref.proxy(self)
            self._rooms[wiring] = Room(settings, wiring, self.history.clean, stage, loaded, script)
        self._wiring = wiring
        self._room = room = self._rooms.get(wiring)
        echo, taught = room.echo_filters if room else None, room and room.learned
        self.published.switch(room.microphones if room else microphones, echo, not taught)
        if room:
            updates = self.updates
            room.publish()
            self.updates = updates

    def publish(self, learned: Learned, keepsake: Learned | None, inertia: float = 0) -> None:
        self.updates += self.published.offer(learned, keepsake, inertia) and bool(keepsake)

    def publish_echo(self, filters: np.ndarray | None) -> None:
        self.published.echo(filters)

    def _note_turns(self, room: Room | None, now: int) -> None:
        settings, first = self._settings, self.turns.final
        played = (now - settings.latency) // moment_length(settings.rate)
        if not room:
            self.speaking = self.turns.talkers_at(played) if played < first else ()
            return
        heard = room.moments
        played = min(played, heard - 1)
        speaking = room.speaking(first, max(first, min(heard, played + RECENT)))
        self.turns.update(speaking, min(heard - RECENT, played), room.mergers)
        if 0 <= played - first < len(speaking):
            self.speaking = tuple(np.flatnonzero(speaking[played - first]).tolist())
        elif played < first:
            self.speaking = self.turns.talkers_at(played)
        self.talkers = room.count

    def render_until(self, end: int) -> None:
        settings = self._settings
        if not self._renderer or self._renderer.position + settings.hop > end:
            return
        if self._room and not self._controls.frozen:
            self._room.polish()
        while self._renderer.position + settings.hop <= end:
            # Audio that has already been played need not be separated.
            late = self._renderer.position + settings.backlog < end - settings.latency
            rendered = self._renderer.render(
                self.history, None if late else self._room, self._wiring.microphones, end
            )
            self._unsent = np.concatenate([self._unsent, rendered])
            self._send()

    def _send(self) -> None:
        settings = self._settings
        # Two blocks less than the engine has room for, in case one is still being played.
        fitting = (self.history.end - settings.latency + settings.lead) // settings.block - 2
        if (blocks := min(len(self._unsent) // settings.block, fitting - self._sent_blocks)) > 0:
            ready, self._unsent = np.split(self._unsent, [blocks * settings.block])
            self._engine.play((self.epoch << EPOCH_SHIFT) + self._sent_blocks, ready)
            self._sent_blocks += blocks
