"""Hands what has been learned to the engine."""

from typing import Protocol

import numpy as np

from .._core.engine import UNGUARDED, GateModel
from ..learn.model._spatial_model import SavedState, SpatialModel
from ..render._filters import fit_filters, with_wpe
from ..render._outputs import sharers_of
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

    def __init__(self, settings: Settings, engine: Player, epoch: int) -> None:
        self._settings, self._engine, self._epoch = settings, engine, epoch
        self.savable: SpatialModel | None = None
        self.filters: np.ndarray | None = None
        self.gated = self._gate_set = False
        self._microphones: tuple[int, ...] = ()
        self._wpe: np.ndarray | None = None
        self._separating: np.ndarray | None = None  # the filters, without dereverberation
        self._fitted: SpatialModel | None = None  # what those were made for

    @property
    def saved_state(self) -> SavedState | None:
        savable = self.savable
        return SavedState(savable, self._wpe) if savable else None

    def switch(
        self, microphones: tuple[int, ...], wpe: np.ndarray | None, model: SpatialModel | None
    ) -> None:
        """To another set of microphones, with what is known of those."""
        self._microphones, self._wpe = microphones, wpe
        if not model and self._fitted:
            self._fit(None)
            self._set_gate(None)
        elif not model and self._settings.auto:
            self._engine.set_sharers(1)
        self._fitted = self.savable = None
        if model:
            self.offer(model)

    def offer(self, model: SpatialModel) -> bool:
        """The gate's model is cheap, and the filters dear. Returns whether those were fitted."""
        if outdated := model.needs_refit(self._fitted, self._settings):
            self._fit(model)
        self.savable = model if model.owners and not model.routes else None
        self._set_gate(model.gate_model())
        return outdated

    def offer_wpe(self, filters: np.ndarray | None) -> None:
        if filters is not self._wpe:
            self._wpe = filters
            self._set_filters()

    def _set_gate(self, gate_model: GateModel | None) -> None:
        # The engine may still have the gate's model from an earlier learner.
        if self._settings.uses_filters and (gate_model or self.gated or not self._gate_set):
            self._engine.set_gate_model(gate_model, self._epoch)
            self.gated, self._gate_set = gate_model is not None, True

    def _fit(self, model: SpatialModel | None) -> None:
        settings, self._fitted = self._settings, model
        if settings.uses_filters:
            self._separating = fit_filters(model, settings, self._microphones)
            if settings.stereo:
                self._engine.set_stereo(model.stereo(settings) if model else b"", self._epoch)
            if model and (leaks := model.leaks(settings)):
                self._engine.set_leaks(*leaks)
        unguarded = UNGUARDED * bool(model and model.routes)
        count = len(sharers_of(model, settings)) if settings.auto else settings.sources
        self._engine.set_sharers(count + unguarded)
        self._set_filters()

    def _set_filters(self) -> None:
        if self._separating is not None:
            self.filters = with_wpe(self._separating, self._wpe, self._microphones, self._settings)
            self._engine.set_filters(self.filters, self._epoch)
