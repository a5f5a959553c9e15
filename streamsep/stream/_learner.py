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
from ..learn._pipeline import Pipeline
from ..learn.blind._counter import SECONDS
from ..learn.diarize._turns import TurnList
from ..learn.frontend._framing import RECENT, short_frame_length
from ..learn.frontend._roles import ChannelRoles
from ..learn.model._spatial_model import SavedState, SpatialModel
from ._blocks import BlockRenderer
from ._guest_delay import GuestDelayEstimator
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
        loaded: SavedState | None,
        epoch: int,
        hindsight: Hindsight,
    ) -> None:
        self._settings, self._engine, self._controls = settings, engine, controls
        self.epoch, self._diarizations = epoch, hindsight.diarizations
        self.closing = controls.closing
        reach = max(settings.latency, settings.samples(SECONDS))
        reach += 2 * (settings.backlog + settings.size) + settings.wpe_length
        self.history = History(reach, settings.channels)
        self._health = Health(
            settings,
            controls.warn,
            controls.channel_names,
            hindsight.routes,
            hindsight.foreign_channels,
        )
        self._guest_delay = GuestDelayEstimator(settings.rate, self.history.clean)
        self._pipelines: dict[ChannelRoles, Pipeline] = {}
        self._pipeline: Pipeline | None = None
        self.turns = TurnList(short_frame_length(settings.rate) / settings.rate)
        self.speaking: tuple[int, ...] = ()
        self.talkers = 0
        self.published = Publisher(settings, engine, epoch)
        self._renderer = None if settings.mode == "live" else BlockRenderer(settings)
        self._unsent = np.zeros((0, settings.outputs * settings.images), np.float32)
        self._sent_blocks = self._analyzed = 0
        self.updates = self.skipped = 0
        self.load = 0.0
        self.due = self._whole_blocks(settings.hop)
        self._use(
            ChannelRoles(loaded.learned.microphones) if loaded else self._found_roles(), loaded
        )

    def join_at(self, position: int) -> None:
        """For a stream that began without this learner."""
        settings = self._settings
        self.due = self._whole_blocks(position + settings.hop)
        position -= position % math.lcm(settings.hop, settings.block)
        self._analyzed = position
        self.turns.final = position // short_frame_length(settings.rate)
        if self._renderer and position:
            self._renderer.position = position + settings.size - settings.hop
            self._sent_blocks = position // settings.block

    def report(self) -> Report:
        settings, warnings = self._settings, tuple(self._controls.warnings)
        speaking = None if settings.mode == "live" and self.published.gated else self.speaking
        doubt, roles = self._pipeline.doubt if self._pipeline else None, self._roles
        counts, microphones = (self.updates, self.skipped, self.talkers), roles.microphones
        return Report(
            self.load, *counts, speaking, warnings, doubt, () if roles.routes else microphones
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
        pipeline = self._pipeline
        tick = settings.tick
        if pipeline:
            tick, missed = pipeline.work(now, max(0, now - self.due), self._controls.frozen)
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
        self._note_turns(pipeline, now)
        if pipeline and pipeline.outnumbered:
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
            self._guest_delay.update(end, self._health.usable)
        frozen, roles = self._controls.frozen, self._found_roles()
        free = self._health.settled or not self.published.saved_state
        if roles != self._roles and free and not frozen:
            # A failure dates from when it was noticed, but what the tracks are was always so.
            since = int(positions[0]) - max(settings.latency, settings.samples(SECONDS))
            if not (settings.close or roles.routes):
                since = end - settings.samples(LASTING_SECONDS)
                self._leave_pipeline(since)
            self._use(roles)
            if self._pipeline:
                self._catch_up(
                    self._pipeline, max(since, self._pipeline.end + 1), int(positions[0])
                )
        if pipeline := self._pipeline:
            pipeline.update(
                audio, spectra, positions, fit & (not frozen), positions[onsets & (not frozen)]
            )

    def _found_roles(self) -> ChannelRoles:
        if routes := self._health.routes:
            return ChannelRoles(tuple(sorted(routes)), (), routes)
        return ChannelRoles(self._health.usable, self._guest_delay.delays)

    def _leave_pipeline(self, position: int) -> None:
        """Only it knows the audio and the turns that still wait from before that position."""
        self.render_until(position)
        if pipeline := self._pipeline:
            first, end = self.turns.final, position // short_frame_length(self._settings.rate)
            self.turns.update(pipeline.speaking(first, max(first, end)), end, pipeline.mergers)
            self.turns.keep_mergers()

    def _catch_up(self, pipeline: Pipeline, since: int, before: int) -> None:
        """Gives it the frames that end from one position up to the other."""
        settings, hop = self._settings, self._settings.hop
        reach = (before - since) // hop
        for first in range(-reach, 0, FRAMES_AT_ONCE):
            positions = before + hop * np.arange(first, min(0, first + FRAMES_AT_ONCE))
            audio = self.history.clean(positions[0] - settings.size, positions[-1])
            pipeline.update(
                audio, analyze(audio, settings.size), positions, positions > 0, positions[:0]
            )

    def _use(self, roles: ChannelRoles, loaded: SavedState | None = None) -> None:
        """What all the microphones had taught is kept for when a failed one comes back."""
        settings, microphones = self._settings, roles.microphones
        keep = (roles, ChannelRoles(tuple(range(settings.channels))))
        self._pipelines = {key: value for key, value in self._pipelines.items() if key in keep}
        if (len(microphones) > 1 or settings.close) and roles not in self._pipelines:
            if (known := self.published.savable) and (fewer := known.restricted_to(microphones)):
                loaded = SavedState(fewer)
            diarization = self._diarizations.get(microphones)
            # A cycle of references would keep the memory until the garbage collector runs.
            stage = weakref.proxy(self)
            self._pipelines[roles] = Pipeline(
                settings, roles, self.history.clean, stage, loaded, diarization
            )
        self._roles = roles
        self._pipeline = pipeline = self._pipelines.get(roles)
        wpe, taught = pipeline.wpe_filters if pipeline else None, pipeline and pipeline.learned
        self.published.switch(pipeline.microphones if pipeline else microphones, wpe, not taught)
        if pipeline:
            updates = self.updates
            pipeline.publish()
            self.updates = updates

    def publish(
        self, learned: SpatialModel, savable: SpatialModel | None, inertia: float = 0
    ) -> None:
        self.updates += self.published.offer(learned, savable, inertia) and bool(savable)

    def publish_wpe(self, filters: np.ndarray | None) -> None:
        self.published.wpe(filters)

    def _note_turns(self, pipeline: Pipeline | None, now: int) -> None:
        settings, first = self._settings, self.turns.final
        played = (now - settings.latency) // short_frame_length(settings.rate)
        if not pipeline:
            self.speaking = self.turns.talkers_at(played) if played < first else ()
            return
        heard = pipeline.short_frames
        played = min(played, heard - 1)
        speaking = pipeline.speaking(first, max(first, min(heard, played + RECENT)))
        self.turns.update(speaking, min(heard - RECENT, played), pipeline.mergers)
        if 0 <= played - first < len(speaking):
            self.speaking = tuple(np.flatnonzero(speaking[played - first]).tolist())
        elif played < first:
            self.speaking = self.turns.talkers_at(played)
        self.talkers = pipeline.count

    def render_until(self, end: int) -> None:
        settings = self._settings
        if not self._renderer or self._renderer.position + settings.hop > end:
            return
        if self._pipeline and not self._controls.frozen:
            self._pipeline.polish()
        while self._renderer.position + settings.hop <= end:
            # Audio that has already been played need not be separated.
            late = self._renderer.position + settings.backlog < end - settings.latency
            rendered = self._renderer.render(
                self.history, None if late else self._pipeline, self._roles.microphones, end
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
