"""Hands what has been learned to the engine."""

from typing import Protocol

import numpy as np

from .._core.engine import UNGATED, UNGUARDED, GateModel
from ..learn.frontend._roles import ChannelRoles
from ..learn.model._roster import Roster
from ..learn.model._spatial_model import SavedState, SpatialModel
from ..render._filters import block_dc, fit_filters, with_wpe
from ..render._homes import homes_of
from ..render._outputs import Routing
from ._settings import Settings


class Player(Protocol):
    """The engine, or the way to one in another process."""

    def play(self, first_stamp: int, samples: np.ndarray) -> None: ...
    def set_filters(self, filters: np.ndarray, epoch: int) -> None: ...
    def set_gate_model(self, gate_model: GateModel | None, epoch: int) -> None: ...
    def set_stereo(self, model: bytes, epoch: int) -> None: ...
    def set_leaks(self, leaks: np.ndarray, floors: np.ndarray) -> None: ...
    def set_sharers(self, count: int) -> None: ...


class Publisher:
    """Any thread may read `saved_state` and `filters`. If `gated`, the engine finds who speaks."""

    def __init__(self, settings: Settings, engine: Player, epoch: int, roster: Roster) -> None:
        self._settings, self._engine, self._epoch, self.roster = settings, engine, epoch, roster
        self.savable: SpatialModel | None = None
        self.filters: np.ndarray | None = None
        self.gated = self._gate_set = False
        self.routing = Routing(())
        self._offset = np.zeros(settings.channels, bool)
        self._wpe: np.ndarray | None = None
        self._separating: np.ndarray | None = None  # the filters, without dereverberation
        self._fitted: SpatialModel | None = None  # what those were made for

    @property
    def saved_state(self) -> SavedState | None:
        if not (savable := self.savable):
            return None
        roster = self.roster.with_voices(savable.sure_voices(), self._settings.config.identity)
        return SavedState(savable, self._wpe, roster)

    def switch(
        self, roles: ChannelRoles, wpe: np.ndarray | None, model: SpatialModel | None
    ) -> None:
        """To another set of microphones, with what is known of those."""
        rerouted = roles.feeds != self.routing.feeds
        self.routing, self._wpe = Routing(roles.microphones, roles.feeds), wpe
        if not model and (self._fitted or rerouted):
            self._fit(None)
            self._set_gate(None)
        elif not model and self._settings.auto and not roles.feeds:
            self._engine.set_sharers(1)
        self._fitted = self.savable = None
        if model:
            self.offer(model)

    def offer(self, model: SpatialModel) -> bool:
        """The gate's model is cheap, and the filters dear. Returns whether those were fitted."""
        if outdated := model.needs_refit(self._fitted, self._settings):
            homes = homes_of(model, self._settings, self.routing.homes)
            self.routing = self.routing._replace(homes=homes)
            self._fit(model)
        self.savable = model if model.owners else None
        self._set_gate(model.gate_model())
        return outdated

    def offer_wpe(self, filters: np.ndarray | None) -> None:
        if filters is not self._wpe:
            self._wpe = filters
            self._set_filters()

    def offer_offsets(self, channels: np.ndarray) -> None:
        """The mask of those that have a DC offset."""
        if (channels != self._offset).any():
            self._offset = channels
            self._fit(self._fitted)

    def _set_gate(self, gate_model: GateModel | None) -> None:
        # The engine may still have the gate's model from an earlier learner.
        if self._settings.uses_filters and (gate_model or self.gated or not self._gate_set):
            self._engine.set_gate_model(gate_model, self._epoch)
            self.gated, self._gate_set = gate_model is not None, True

    def _fit(self, model: SpatialModel | None) -> None:
        settings, self._fitted = self._settings, model
        if settings.uses_filters:
            self._separating = fit_filters(model, settings, self.routing)
            block_dc(self._separating, self._offset)
            if settings.stereo:
                self._engine.set_stereo(model.stereo(settings) if model else b"", self._epoch)
            if model and (leaks := model.leaks(settings)):
                self._engine.set_leaks(*leaks)
        microphones, feeds, homes = self.routing
        # The guard holds the outputs to the reference's level, so it must be what they come from.
        elsewhere = feeds or homes or settings.reference not in microphones
        in_use = {*self.routing.sharers(model, settings), *dict(feeds)}
        flags = UNGUARDED * bool(elsewhere) + sum(UNGATED << output for output, _ in feeds)
        self._engine.set_sharers((len(in_use) if settings.auto else settings.sources) + flags)
        self._set_filters()

    def _set_filters(self) -> None:
        if self._separating is not None:
            close = self._settings.close
            microphones = range(self._settings.channels) if close else self.routing.microphones
            self.filters = with_wpe(self._separating, self._wpe, tuple(microphones), self._settings)
            self._engine.set_filters(self.filters, self._epoch)
