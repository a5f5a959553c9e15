"""The schedule: when to take input, when to learn, and what to hand to the engine."""

import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._core.engine import EPOCH_SHIFT
from ..bss._stft import FRAMES_AT_ONCE, analyze, whole_frames
from ..learn._room import Lesson, Room
from ..learn.people._moments import moment_length
from ..learn.people._places import RECENT
from ..learn.people._talkers import Talkers
from ..learn.people._timeline import TurnList
from ..learn.people._voices import trace
from ..learn.sources._change import Change
from ..learn.sources._tracker import Tracker
from ._blocks import BlockRenderer
from ._health import LASTING_SECONDS, Health
from ._history import History, sanitized
from ._publisher import Player, Publisher
from ._settings import Settings

# New filters are mixed with the old, which averages out bins that waver between two orders.
FILTER_INERTIA = 0.4
LEAST_EFFORT, POLISH_EFFORT = 0.2, 5
NOTICE_SECONDS = 6  # about as long as it takes to notice that the sound has changed its kind


@dataclass
class Report:
    load: float = 0
    updates: int = 0
    skipped: int = 0
    talkers: int = 0
    speaking: Sequence[int] | None = ()  # None where the engine's gate knows better
    warnings: Sequence[str] = ()


@dataclass
class Controls:
    """What a separator's owner sets from any thread. It outlives a reset."""

    channel_names: list[int]
    frozen: bool = False
    closing: threading.Event = field(default_factory=threading.Event)
    warnings: list[str] = field(default_factory=list)


class Learner:
    """Serves one stream, from one reset to the next. It has work once the input reaches `due`."""

    def __init__(
        self,
        settings: Settings,
        engine: Player,
        controls: Controls,
        loaded: Lesson | None,
        epoch: int,
    ) -> None:
        self._settings, self._engine, self._controls = settings, engine, controls
        self.epoch = epoch
        reach = settings.latency + settings.backlog + 2 * settings.size + settings.echo_length
        self.history = History(reach, settings.channels)
        self._health = Health(settings, controls.warnings, controls.channel_names)
        self._rooms: dict[tuple[int, ...], Room] = {}
        self._room: Room | None = None
        self.turns = TurnList(moment_length(settings.rate) / settings.rate)
        self.speaking: tuple[int, ...] = ()
        self.talkers = 0
        self.published = Publisher(settings, engine, epoch)
        self._renderer = None if settings.mode == "live" else BlockRenderer(settings)
        self._unsent = np.zeros((0, settings.outputs * settings.images), np.float32)
        self._sent_blocks = self._analyzed = self._next_update = self._unlearned = 0
        self._polished = False
        # In the background the effort adapts to the machine, but the first updates cannot wait.
        self._effort = max(LEAST_EFFORT, settings.bulk**-3) if settings.background else 1.0
        self.updates = self.skipped = 0
        self.load = 0.0
        self.due = self._whole_blocks(settings.hop)
        self._use(loaded.learned.microphones if loaded else self._health.usable, loaded)

    def join_at(self, position: int) -> None:
        """For a stream that began without this learner."""
        settings = self._settings
        self.due = self._whole_blocks(position + settings.hop)
        position -= position % math.lcm(settings.hop, settings.block)
        self._analyzed = self._next_update = position
        self.turns.final = position // moment_length(settings.rate)
        if self._renderer and position:
            self._renderer.position = position + settings.size - settings.hop
            self._sent_blocks = position // settings.block

    def report(self) -> Report:
        settings, warnings = self._settings, tuple(self._controls.warnings)
        gated = (
            settings.mode == "live"
            and isinstance(self.published.learned, Talkers)
            and not settings.close
        )
        speaking = None if gated else self.speaking
        return Report(self.load, self.updates, self.skipped, self.talkers, speaking, warnings)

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
        if (
            room
            and room.chain_runs
            and room.tracker
            and self._unlearned
            and not self._controls.frozen
        ):
            self._learn(room, room.tracker, now)
        else:
            self._next_update = max(self._next_update, now + settings.hop)
        tick = min(settings.tick, max(self._next_update - now, settings.hop * 2))
        if room and not room.dense:
            keen = room.follower.expectant or room.chain_runs
            tick = settings.keen_tick if keen else settings.calm_tick
            if not self._controls.frozen:
                talkers = room.follower.talkers
                self.updates += self.published.talkers(talkers) and talkers.count > 0
                self.skipped += max(0, now - self.due) // settings.calm_tick
        self.due = self._whole_blocks(now + tick)
        if settings.background:
            self._render(now)
        else:
            # As late as can be, so that the model has heard as much as possible of what follows.
            needed = self.due - settings.latency + settings.block + settings.size - settings.hop
            if self._renderer and self._renderer.position < needed:
                self._render(min(now, needed + -needed % settings.hop + settings.render_ahead))
        if room:
            self._note_turns(room, now)
        seconds = max(now - before, settings.hop) / settings.rate
        self.load += min(1, seconds / 3) * ((time.perf_counter() - began) / seconds - self.load)

    def _listen(self, end: int) -> None:
        settings = self._settings
        raw = self.history.read(self._analyzed + settings.hop - settings.size, end)
        positions = np.arange(self._analyzed + settings.hop, end + 1, settings.hop)
        self._analyzed = end
        spectra = analyze(sanitized(raw), settings.size)
        fit, onsets = self._health.inspect(raw, spectra)
        frozen, usable = self._controls.frozen, self._health.usable
        if (
            usable != self._microphones
            and (self._health.settled or not self.published.lesson)
            and not frozen
        ):
            self._render(end - settings.samples(LASTING_SECONDS))
            self._use(usable)
        if not (room := self._room):
            return
        fit, read = fit & (not frozen), self.history.reader(room.microphones)
        if len(room.microphones) < settings.channels:
            spectra = spectra[:, room.microphones]
        if room.echo or not settings.auto:
            room.sustain.hear(spectra)
            room.follower.held_notes = settings.close and room.sustain.held
        if room.echo:
            noise = trace(room.follower.talkers.noise)
            start, held = positions[0] - settings.hop, room.sustain.held
            if fit.all() and room.echo.hear(read, start, end, held, noise):
                self.published.echo(room.echo_filters)
            spectra = analyze(room.echo.dry(read, end - len(raw), end), settings.size)
        if room.tracker and not frozen:
            self._unlearned += room.tracker.admit(spectra[fit], positions[fit], room.chain_runs)
        for onset in positions[onsets]:
            room.follower.distrust(onset - settings.size)
            if room.tracker and not frozen:
                room.tracker.forget_lead_up(onset)
        whole = whole_frames(raw, settings.size)
        # Overlaps are costly to learn from, and of no use while the chain separates them.
        room.follower.hear(read, positions, spectra, fit, whole, from_overlaps=not room.dense)
        if not frozen and room.judge():
            if room.crowding.seconds > 2 * NOTICE_SECONDS:
                # What still waits from before the change needs the model of then.
                room.dense = not room.dense
                self._render(end - max(settings.samples(NOTICE_SECONDS), settings.size))
                room.dense = not room.dense
            self._polished, self._next_update = False, 0

    def _use(self, microphones: tuple[int, ...], loaded: Lesson | None = None) -> None:
        """What all the microphones had taught is kept for when a failed one comes back."""
        keep = (microphones, tuple(range(self._settings.channels)))
        self._rooms = {key: value for key, value in self._rooms.items() if key in keep}
        if len(microphones) > 1 and microphones not in self._rooms:
            known = self.published.learned
            if (
                isinstance(known, Talkers)
                and known.owners
                and {*microphones} < {*known.microphones}
            ):
                loaded = Lesson(known.heard_by(microphones))
            self._rooms[microphones] = Room(self._settings, microphones, loaded)
        self._microphones, self._room = microphones, self._rooms.get(microphones)
        self._polished, self._next_update = False, 0
        room = self._room
        self.published.switch(
            microphones, room.learned if room else None, room.echo_filters if room else None
        )

    def _note_turns(self, room: Room, now: int) -> None:
        conversation, settings = room.follower, self._settings
        timeline, first = conversation.timeline, self.turns.final
        played = min((now - settings.latency) // conversation.step, timeline.count - 1)
        end = max(first, min(timeline.count, played + RECENT))
        speaking = timeline.speaking(first, end, conversation.ownership())
        self.turns.update(speaking, min(timeline.count - RECENT, played))
        if 0 <= played - first < len(speaking):
            self.speaking = tuple(np.flatnonzero(speaking[played - first]).tolist())
        self.talkers = max(self.talkers, conversation.talkers.count)

    def _learn(self, room: Room, tracker: Tracker, now: int) -> None:
        settings, began = self._settings, time.perf_counter()
        change = tracker.find_change()
        if change:
            self._finish_before(tracker, change)
            tracker.follow(change)
            self._polished = False
        elif now < self._next_update:
            return
        interval = settings.update_interval(tracker.age)
        if settings.background and self.published.learned and not change:
            self.skipped += max(0, now - self._next_update - settings.tick) // interval
        self._unlearned, self._next_update = 0, now + interval
        if not tracker.update(self._effort, False, self._controls.closing):
            return
        if room.dense and not self._controls.frozen:
            self._publish(room, tracker, 0 if change else FILTER_INERTIA)
        if settings.background:
            share = (time.perf_counter() - began) * settings.rate / interval
            self._effort = float(np.clip(self._effort * (0.6 / share) ** 0.5, LEAST_EFFORT, 1))

    def _publish(self, room: Room, tracker: Tracker, inertia: float) -> None:
        self.updates += 1
        if self._polished or self._settings.mode != "file":
            tracker.finish()
        room.match()
        self.published.model(room.learned, inertia)

    def _finish_before(self, tracker: Tracker, change: Change) -> None:
        """Renders the audio that is still waiting from before a change, with a model of then."""
        if self._settings.mode != "file" or tracker.has_joined(change):
            return
        after = tracker.window.used & (tracker.window.position >= change.position)
        tracker.window.frame_weight[after] = 0
        self._polished = False
        self._render(change.position)
        tracker.window.frame_weight[after] = 1

    def _polish(self) -> None:
        """File mode can afford a thorough fit, once a model is about to be used."""
        self._polished = True
        if not (room := self._room) or not (room.dense and room.tracker):
            return
        closing = self._controls.closing
        if all(room.tracker.update(POLISH_EFFORT, anew, closing) for anew in (True, False, False)):
            self._publish(room, room.tracker, inertia=0)

    def _render(self, end: int) -> None:
        settings = self._settings
        if not self._renderer or self._renderer.position + settings.hop > end:
            return
        if settings.mode == "file" and not self._polished and not self._controls.frozen:
            self._polish()
        while self._renderer.position + settings.hop <= end:
            # Audio that has already been played need not be separated.
            late = self._renderer.position + settings.backlog < end - settings.latency
            rendered = self._renderer.render(
                self.history, None if late else self._room, self._microphones, end
            )
            self._unsent = np.concatenate([self._unsent, rendered])
            blocks = len(self._unsent) // settings.block
            ready, self._unsent = np.split(self._unsent, [blocks * settings.block])
            self._engine.play((self.epoch << EPOCH_SHIFT) + self._sent_blocks, ready)
            self._sent_blocks += blocks
