"""Runs the learner in a helper process. No Python thread stands between it and the engine."""

import json
from dataclasses import replace

import numpy as np

from .._core.link import Kind, Link
from .._errors import StreamsepError
from .._platform import helper_command
from ..learn import _state
from ..learn.model._spatial_model import SavedState
from ._driver import Driver
from ._events import Change, Log
from ._learner import Report
from ._settings import Settings
from ._turns import Turn

GOODBYE_SECONDS, HOPELESS_FAILURES = 2, 4


class ProcessDriver(Driver):
    def __init__(self, settings: Settings, loaded: SavedState | None) -> None:
        super().__init__(settings)
        self._link, self._complained = Link(self.engine, helper_command()), False
        self._log = b"", Log()  # as it came, and parsed
        hello = settings.arguments() | {"taps": settings.all_taps, "block": settings.block}
        self._link.put(Kind.HELLO, json.dumps(hello).encode())
        for kind in (Kind.LOADED, Kind.STATE):
            self._link.put(kind, _state.encode(loaded, settings) if loaded else b"")
        self._link.start()

    def control(self, frozen: bool, channel_names: list[int] | None = None) -> None:
        super().control(frozen, channel_names)
        controls = {"frozen": frozen, "names": self.controls.channel_names}
        self._link.put(Kind.CONTROLS, json.dumps(controls).encode())

    def reset(self) -> None:
        super().reset()
        self._link.put(Kind.TURNS, b"")

    def close(self) -> None:
        self._link.stop(GOODBYE_SECONDS * self._link.status().alive)
        self.report()

    def report(self) -> Report:
        """The helper's warnings and failures reach this process's log only here."""
        report = Report(**json.loads(self._link.get(Kind.REPORT) or b"{}"))
        for warning in report.warnings:
            self.controls.warn(warning)
        if self._link.status().failures > HOPELESS_FAILURES and not self._complained:
            self._complained = True
            self.error = StreamsepError("its process keeps ending; see its standard error")
        return replace(report, warnings=tuple(self.controls.warnings))

    def log(self) -> Log:
        content, (known, log) = self._link.get(Kind.EVENTS), self._log
        if content != known:
            epoch, author, count, changes = json.loads(content)
            log = Log(epoch, author, count, [Change(*change) for change in changes])
            self._log = content, log
        return log

    def turns(self) -> list[Turn]:
        return [Turn(*turn) for turn in json.loads(self._link.get(Kind.TURNS) or b"[]")]

    def saved_state(self) -> SavedState | None:
        content = self._link.get(Kind.STATE)
        return _state.parse(content, "the state").checked_for(self.settings) if content else None

    def filters(self) -> np.ndarray | None:
        taps = np.frombuffer(self._link.get(Kind.FILTERS), np.float32)
        return taps.reshape(self.settings.all_taps, -1) if len(taps) else None
