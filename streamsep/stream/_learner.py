"""The schedule: when to take input, when to learn, and what to hand to the engine."""

import logging
import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._core.engine import EPOCH_SHIFT
from ..bss._stft import FRAMES_AT_ONCE, OVERLAP, analyze
from ..learn._pipeline import Pipeline
from ..learn.diarize._diarizer import Diarizer
from ..learn.frontend._framing import Batch, short_frame_length
from ..learn.frontend._roles import ChannelRoles
from ..learn.model._roster import Roster
from ..learn.model._spatial_model import SavedState
from ._blocks import BlockRenderer
from ._events import ChangeLog
from ._feeds import FeedTurns
from ._hindsight import Hindsight
from ._history import History, sanitized
from ._playback import GuestCanceller
from ._publisher import Player, Publisher
from ._settings import Settings
from ._talkers import AzimuthTracker
from ._turns import TurnList
from .roles._finder import RoleFinder, describe

logger = logging.getLogger("streamsep")


@dataclass(frozen=True)
class Report:
    load: float = 0
    updates: int = 0
    skipped: int = 0
    talkers: int = 0
    azimuths: Sequence[tuple[int, float]] = ()  # an output, and its degrees
    warnings: Sequence[str] = ()
    doubts: Sequence[str] = ()  # warnings, if the stream ends here
    microphones: Sequence[int] = ()
    roles: str = ""  # see `describe`
    heard_at: Sequence[int] = ()
    feeds: Sequence[int] = ()  # the channels that are direct feeds


@dataclass
class Controls:
    """What a separator's owner sets from any thread. It outlives a reset."""

    channel_names: list[int]
    frozen: bool = False
    one_clock: bool = True  # or a channel may come early for being from another recorder
    closing: threading.Event = field(default_factory=threading.Event)
    warnings: list[str] = field(default_factory=list)

    def set(self, frozen: bool, channel_names: list[int] | None = None) -> None:
        self.frozen = frozen
        self.channel_names[:] = channel_names or self.channel_names

    def doubt_clocks(self) -> None:
        self.one_clock = False

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            logger.warning(message)


class Takeover(NamedTuple):
    """A stream that began without this learner."""

    position: int
    turns: Sequence[Sequence[float]]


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
        takeover: Takeover | None = None,
    ) -> None:
        self._settings, self._engine, self._controls = settings, engine, controls
        self.epoch, self._first_pass_results = epoch, hindsight.results
        margin = 2 * (settings.backlog + settings.size) + settings.wpe_length
        margin += settings.config.guided.context_frames * settings.hop
        self.history = History(settings.reach + margin, settings)
        self._finder = RoleFinder(
            settings, self.history.clean, controls.warn, controls.channel_names, hindsight.channels
        )
        self._aside = hindsight.channels.aside
        self._feeds: FeedTurns | None = None
        self._guests: GuestCanceller | None = None
        self._pipelines: dict[ChannelRoles, Pipeline] = {}
        self._pipeline: Pipeline | None = None
        self.published = Publisher(settings, engine, epoch, loaded.roster if loaded else Roster())
        if hindsight.results and not settings.close:
            loaded = None  # a first pass has found who is where today

        position, turns = takeover or (0, ())
        self.due = self._whole_blocks(position + settings.hop)
        self._analyzed = position = position - position % math.lcm(settings.hop, settings.block)
        self._short_frame = short_frame_length(settings.rate)
        self.turns = TurnList(
            self._short_frame / settings.rate, position // self._short_frame, turns
        )
        self._renderer = None if settings.mode == "live" else BlockRenderer(settings, position)
        self._unsent = np.zeros((0, settings.outputs * settings.images), np.float32)
        self._sent_blocks = position // settings.block
        self.changes = ChangeLog(epoch, self._short_frame / settings.rate, self.turns.final)
        self._azimuths = AzimuthTracker(settings, controls.warn)
        self.talkers = self.updates = self.skipped = 0
        self.load = 0.0
        self._roles = ChannelRoles(())
        # A survey knows better than a state which channels are microphones.
        surveyed = self._aside or (settings.close and hindsight.channels.feeds)
        saved = loaded and not surveyed and ChannelRoles(loaded.model.microphones)
        self._use(saved or self._finder.roles(), loaded)

    def report(self) -> Report:
        settings, roles, published = self._settings, self._roles, self.published
        return Report(
            self.load,
            self.updates,
            self.skipped,
            self.talkers,
            self._azimuths.latest,
            tuple(self._controls.warnings),
            self._pipeline.doubts if self._pipeline else (),
            roles.microphones,
            describe(
                roles, published.routing.homes, self._aside, settings, self._controls.channel_names
            ),
            published.routing.heard_at(settings),
            tuple(dict(roles.feeds).values()),
        )

    def _whole_blocks(self, position: int) -> int:
        return position + -position % self._settings.block

    def step(self) -> None:
        """Works through all input so far, and sets `due`."""
        settings, began, before = self._settings, time.perf_counter(), self._analyzed
        now = self.history.end - self.history.end % settings.hop
        if self._guests:
            self._guests.update()
        self._analyzed = max(self._analyzed, now - settings.backlog // settings.hop * settings.hop)
        while self._analyzed < now:
            self._analyze(min(now, self._analyzed + FRAMES_AT_ONCE * settings.hop))
        pipeline, frozen = self._pipeline, self._controls.frozen
        if pipeline and not frozen:
            self._learn(pipeline, now)
        wait = pipeline.wait(now, frozen) if pipeline else settings.tick
        if self._feeds and not pipeline:  # whose turns are cheap, and may be awaited
            wait = settings.alert_tick
        self.due = self._whole_blocks(now + wait)
        if settings.background:
            self._render_until(now)
        else:
            # As late as can be, so that the model has heard as much as possible of what follows.
            needed = self.due - settings.latency + settings.block + settings.size - settings.hop
            if self._renderer and self._renderer.position < needed:
                self._render_until(
                    min(now, needed + -needed % settings.hop + settings.render_ahead)
                )
        self._send()
        self._note_turns(pipeline, now)
        if pipeline:
            self._azimuths.update(pipeline, now)
        if pipeline and pipeline.outnumbered:
            self._controls.warn(settings.too_few_outputs)
        seconds = max(now - before, settings.hop) / settings.rate
        self.load += min(1, seconds / 3) * ((time.perf_counter() - began) / seconds - self.load)

    def _analyze(self, end: int) -> None:
        """Takes the frames up to that position through the checks and the pipeline."""
        settings = self._settings
        raw = self.history.read(self._analyzed + settings.hop - settings.size, end)
        positions = np.arange(self._analyzed + settings.hop, end + 1, settings.hop)
        self._analyzed = end
        spectra = analyze(audio := sanitized(raw), settings.size)
        healthy, faults, overloaded = self._finder.update(raw, spectra, end)
        healthy &= ~self.history.under_echo(end, len(healthy), settings.hop, OVERLAP)
        for warning in self._finder.playback_warnings * self._controls.one_clock:
            self._controls.warn(warning)
        if (offsets := self._finder.health.offsets).any():
            self.history.set_offsets(offsets)
            self.published.offer_offsets(offsets != 0)
            spectra = analyze(audio := self.history.clean(end - len(raw), end), settings.size)
        known = self.published.savable
        learning, roles = (
            not self._controls.frozen,
            self._finder.roles(known.owners if known else ()),
        )
        # The channels of a loaded model stand until the input has had time to show otherwise.
        may_change = learning and (self._finder.health.settled or not known)
        if roles != self._roles and may_change:
            if roles.guests != self._roles.guests:
                since = end - settings.reach
                self._guests = GuestCanceller(settings, self.history, roles.guests, since)
            self._change_roles(roles, int(positions[0]), end)
        if self._pipeline:
            batch = Batch(audio, spectra, positions, healthy, positions[faults], overloaded)
            self._feed(self._pipeline, batch)
        if self._feeds:
            self._feeds.update(end)

    def _feed(self, pipeline: Pipeline, batch: Batch) -> None:
        if numbers := pipeline.update(batch, self._controls.frozen):
            self.turns.renumber(numbers)
            self.changes.renumber(numbers)
        self.published.offer_wpe(pipeline.wpe_filters)

    def _learn(self, pipeline: Pipeline, now: int) -> None:
        self.skipped += max(0, now - self.due) // self._settings.calm_tick
        pipeline.learn(now)
        if model := pipeline.model:
            self.updates += self.published.offer(model) and bool(self.published.savable)

    def _change_roles(self, roles: ChannelRoles, first: int, end: int) -> None:
        """They were found in the frames that end from one position to the other."""
        settings = self._settings
        # A failure dates from when it was noticed, but what the tracks are was always so.
        since = first - settings.reach
        if not settings.close and (roles.microphones or not roles.feeds):
            since = end - settings.samples(settings.config.channels.lasting_seconds)
            self._leave_pipeline(since)
        self._use(roles)
        if self._pipeline:
            self._catch_up(self._pipeline, max(since, self._pipeline.end + 1), first)

    def _leave_pipeline(self, position: int) -> None:
        """Renders the audio and settles the turns before that position, which only it can do."""
        self._render_until(position)
        if self._pipeline:
            first, end = self.turns.final, position // self._short_frame
            self.turns.update(self._speaking(first, end), end, self._pipeline.diarizer.mergers)
            self.turns.keep_mergers()

    def _catch_up(self, pipeline: Pipeline, since: int, before: int) -> None:
        """Gives it the frames that end from one position up to the other."""
        settings, hop = self._settings, self._settings.hop
        reach = (before - since) // hop
        for first in range(-reach, 0, FRAMES_AT_ONCE):
            positions = before + hop * np.arange(first, min(0, first + FRAMES_AT_ONCE))
            audio = self.history.clean(positions[0] - settings.size, positions[-1])
            spectra = analyze(audio, settings.size)
            self._feed(pipeline, Batch(audio, spectra, positions, positions > 0, positions[:0]))

    def _use(self, roles: ChannelRoles, loaded: SavedState | None = None) -> None:
        """The pipeline of all the microphones is kept, for when a failed one comes back."""
        settings, microphones = self._settings, roles.microphones
        keep = (roles, ChannelRoles(tuple(range(settings.channels))))
        self._pipelines = {key: value for key, value in self._pipelines.items() if key in keep}
        if (len(microphones) > 1 or settings.close) and roles not in self._pipelines:
            sizes, known = replace(settings, fed=tuple(dict(roles.feeds))), self.published.savable
            if known and not {*known.owners} & {*sizes.fed}:
                fewer = known.restricted_to(microphones)
                loaded = SavedState(fewer) if fewer else loaded
            result, read = self._first_pass_results.get(microphones), self.history.clean
            self._pipelines[roles] = Pipeline(
                sizes, roles, read, self._controls.closing, loaded, result, self.published.roster
            )
        if roles.feeds != self._roles.feeds:
            feeds = [(output, m) for output, m in roles.feeds if m not in self._aside]
            self._feeds = FeedTurns(settings, feeds, self.history) if feeds else None
        self._roles, self._pipeline = roles, self._pipelines.get(roles)
        if pipeline := self._pipeline:
            self.published.switch(roles, pipeline.wpe_filters, pipeline.model)
        else:
            self.published.switch(roles, None, None)

    @property
    def _diarizers(self) -> list[Diarizer | FeedTurns]:
        return [each for each in (self._pipeline and self._pipeline.diarizer, self._feeds) if each]

    def _speaking(self, first: int, end: int) -> np.ndarray:
        """(short frames, outputs), in the room and on the feeds."""
        parts = [diarizer.speaking(first, max(first, end)) for diarizer in self._diarizers]
        speaking = np.asarray(np.any(parts, axis=0))
        # Those in doubt are rendered, since a word may be at stake, but have no turns yet.
        if self._pipeline and self._pipeline.diarization:
            speaking[:, sorted(self._pipeline.diarization.doubted)] = False
        return speaking

    def _note_turns(self, pipeline: Pipeline | None, now: int) -> None:
        settings, first = self._settings, self.turns.final
        # Events are made for all that will have been played by the next step.
        played, coming = ((at - settings.latency) // self._short_frame for at in (now, self.due))
        if pipeline and pipeline.diarization:
            self.changes.note_speakers(
                set(pipeline.diarization.profiles), pipeline.diarizer.mergers
            )
        settled = self.changes.next_short_frame, min(first, coming)
        if settled[0] < settled[1]:  # by microphones that are no longer in use
            self.changes.note_turns(settled[0], self.turns.rows(*settled, settings.sources), set())
        if not self._diarizers:
            silence = np.zeros((int(played >= first), settings.sources), bool)
            self.changes.note_turns(played, silence, set())
            return
        heard = min(diarizer.short_frames for diarizer in self._diarizers)
        played, revisable = min(played, heard - 1), settings.config.activity.revisable_short_frames
        speaking = self._speaking(first, min(heard, played + revisable))
        mergers = pipeline.diarizer.mergers if pipeline else ()
        self.turns.update(speaking, min(heard - revisable, played), mergers)
        gates = settings.mode == "live" and self.published.gated
        gated = {*range(settings.sources * gates)} - dict(self._roles.feeds).keys()
        self.changes.note_turns(first, speaking[: max(0, coming - first)], gated)
        callers = len(self._feeds.spoken) if self._feeds else 0
        self.talkers = callers + (pipeline.speaker_count if pipeline else 0)

    def _render_until(self, end: int | None) -> None:
        """Renders the frames that end by that position, after the model has been refined."""
        settings, renderer, pipeline = self._settings, self._renderer, self._pipeline
        if end is None or not renderer or renderer.position + settings.hop > end:
            return
        frozen = self._controls.frozen
        if pipeline and not frozen:
            pipeline.refine()
        while len(positions := renderer.next_positions(end)):
            # Audio that has already been played need not be separated.
            late = renderer.position + settings.backlog < end - settings.latency
            plan = pipeline.prepare(positions, frozen) if pipeline and not late else None
            rendered = renderer.render(positions, self.history, plan, self.published.routing)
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
