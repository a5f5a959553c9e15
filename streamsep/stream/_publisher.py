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
    """Any thread may read `saved_state` and `filters`. If `gated`, the engine hears who speaks."""

    def __init__(self, settings: Settings, engine: Player, epoch: int) -> None:
        self._settings, self._engine, self._epoch = settings, engine, epoch
        self.savable: SpatialModel | None = None
        self.filters: np.ndarray | None = None
        self.gated = self._seated = False
        self._microphones: tuple[int, ...] = ()
        self._wpe: np.ndarray | None = None
        self._separating: np.ndarray | None = None  # the filters, but for the echo
        self._fitted: SpatialModel | None = None  # what those were made for

    @property
    def saved_state(self) -> SavedState | None:
        savable = self.savable
        return SavedState(savable, self._wpe) if savable else None

    def switch(self, microphones: tuple[int, ...], wpe: np.ndarray | None, untaught: bool) -> None:
        """To another set of microphones. If those are `untaught`, no offer will follow for now."""
        self._microphones, self._wpe = microphones, wpe
        if untaught and self._fitted:
            self._fit(None, 0)
            self._seat(None)
        elif untaught and self._settings.auto:
            self._engine.set_sharers(1)
        self._fitted = self.savable = None

    def offer(self, learned: SpatialModel, savable: SpatialModel | None, inertia: float) -> bool:
        """The seating is cheap, and the filters dear. Returns whether those were fitted."""
        if outdated := learned.needs_refit(self._fitted, self._settings):
            self._fit(learned, inertia)
        self.savable = savable
        self._seat(learned.gate_model())
        return outdated

    def _seat(self, gate_model: GateModel | None) -> None:
        # The engine may still have the seating of an earlier learner.
        if self._settings.uses_filters and (gate_model or self.gated or not self._seated):
            self._engine.set_gate_model(gate_model, self._epoch)
            self.gated, self._seated = gate_model is not None, True

    def _fit(self, learned: SpatialModel | None, inertia: float) -> None:
        settings, self._fitted = self._settings, learned
        if settings.uses_filters:
            filters = fit_filters(learned, settings, self._microphones)
            if self._separating is not None:
                filters += inertia * (self._separating - filters)
            self._separating = filters
            if settings.stereo:
                self._engine.set_stereo(learned.stereo(settings) if learned else b"", self._epoch)
            if learned and (leaks := learned.leaks(settings)):
                self._engine.set_leaks(*leaks)
        unguarded = UNGUARDED * bool(learned and learned.routes)
        count = len(sharers_of(learned, settings)) if settings.auto else settings.sources
        self._engine.set_sharers(count + unguarded)
        self.wpe(self._wpe)

    def wpe(self, filters: np.ndarray | None) -> None:
        self._wpe = filters
        if self._separating is not None:
            self.filters = with_wpe(self._separating, filters, self._microphones, self._settings)
            self._engine.set_filters(self.filters, self._epoch)
