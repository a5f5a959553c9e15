"""Hands what has been learned to the engine."""

from typing import Protocol

import numpy as np

from .._core.engine import Seating
from ..learn._room import Learned, Lesson
from ..learn.people._talkers import Talkers
from ..render._filters import fit_filters, with_echo
from ..render._outputs import sharers_of
from ..render._stereo import stereo_model
from ..render._tracks import leaks_of
from ._settings import Settings

# Filters are fitted again when a voice has been heard this many times as long, or seconds longer.
REFIT_GROWTH, REFIT_SECONDS = 1.5, 6


class Player(Protocol):
    """The engine, or the way to one in another process."""

    def play(self, first_stamp: int, samples: np.ndarray) -> None: ...
    def set_filters(self, filters: np.ndarray, epoch: int) -> None: ...
    def set_seating(self, seating: Seating | None, epoch: int) -> None: ...
    def set_stereo(self, model: bytes, epoch: int) -> None: ...
    def set_leaks(self, leaks: np.ndarray, floors: np.ndarray) -> None: ...
    def set_sharers(self, count: int) -> None: ...


class Publisher:
    """`learned`, `lesson` and `filters` may be read from any thread."""

    def __init__(self, settings: Settings, engine: Player, epoch: int) -> None:
        self._settings, self._engine, self._epoch = settings, engine, epoch
        self.learned: Learned | None = None
        self.filters: np.ndarray | None = None
        self._microphones: tuple[int, ...] = ()
        self._echo: np.ndarray | None = None
        self._separating: np.ndarray | None = None  # the filters, but for the echo
        self._fitted: Talkers | None = None  # whom those were made for
        if settings.auto:
            engine.set_sharers(1)

    @property
    def lesson(self) -> Lesson | None:
        learned = self.learned
        if not learned or (isinstance(learned, Talkers) and not learned.count):
            return None
        return Lesson(learned, self._echo)

    def switch(
        self, microphones: tuple[int, ...], learned: Learned | None, echo: np.ndarray | None
    ) -> None:
        """To another set of microphones."""
        self._microphones, self._echo, self._fitted = microphones, echo, None
        if isinstance(learned, Talkers):
            self.talkers(learned)
        elif learned or self.learned:
            self.model(learned, inertia=0)

    def talkers(self, talkers: Talkers) -> bool:
        """The signatures are cheap, and the filters dear. Returns whether those were fitted."""
        settings = self._settings
        if outdated := self._has_outgrown_filters(talkers):
            self.model(talkers, inertia=0)
            if settings.uses_filters and settings.close:
                self._engine.set_leaks(*leaks_of(talkers, settings))
        self.learned = talkers
        if settings.uses_filters and not settings.close:
            self._engine.set_seating(talkers.seating(), self._epoch)
        return outdated

    def _has_outgrown_filters(self, talkers: Talkers) -> bool:
        fitted, longer = self._fitted, REFIT_SECONDS * self._settings.rate / self._settings.hop
        if not fitted or fitted.owners != talkers.owners:
            return True
        return (talkers.bled is not None and (talkers.bled != fitted.bled).any()) or any(
            new.heard > min(old.heard * REFIT_GROWTH + 2, old.heard + longer)
            for old, new in zip(fitted.voices, talkers.voices, strict=True)
        )

    def model(self, learned: Learned | None, inertia: float) -> None:
        settings = self._settings
        self.learned, self._fitted = learned, learned if isinstance(learned, Talkers) else None
        if settings.uses_filters:
            filters = fit_filters(learned, settings, self._microphones)
            if self._separating is not None:
                filters += inertia * (self._separating - filters)
            self._separating = filters
            if settings.stereo:
                self._engine.set_stereo(stereo_model(learned, settings), self._epoch)
            if not self._fitted:
                self._engine.set_seating(None, self._epoch)
        if settings.auto:
            self._engine.set_sharers(len(sharers_of(learned, settings)))
        self.echo(self._echo)

    def echo(self, filters: np.ndarray | None) -> None:
        self._echo = filters
        if self._separating is not None:
            self.filters = with_echo(self._separating, filters, self._microphones, self._settings)
            self._engine.set_filters(self.filters, self._epoch)
