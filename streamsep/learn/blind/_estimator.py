"""The schedule of blind separation: when ILRMA and FastMNMF run, and with how much effort."""

import contextlib
import time
from dataclasses import replace
from threading import Event
from typing import NamedTuple

import numpy as np

from .._sizes import Sizes
from ..diarize._directions import Directions
from ._blind_model import BlindModel
from ._change import Change
from ._window_fit import WindowFit


class Estimate(NamedTuple):
    model: BlindModel
    inertia: float  # the share of the old FIR filters that should stay


class BlindEstimator:
    """Finds `count` sources in dense sound. The next update is `due` at that position.

    The pipeline calls `add_frames` for each batch, and `detect_change` before each `update`.
    """

    def __init__(
        self,
        sizes: Sizes,
        microphones: tuple[int, ...],
        count: int,
        loaded: BlindModel | None,
        closing: Event,
    ) -> None:
        """Once `closing` is set it gives up its work, so that a program can end promptly."""
        self._sizes, self._config = replace(sizes, sources=count), sizes.config.blind
        self.count, self.due = count, 0
        self._fit = WindowFit(self._sizes, microphones, loaded, closing)
        self._offline = sizes.config.mode.offline
        # In the background the effort adapts to the machine, but the first updates cannot wait.
        effort = sizes.bulk**self._config.first_effort_exponent
        self._effort = max(self._config.least_effort, effort) if sizes.background else 1.0
        self._new_frames, self._refined, self._rest, self._began = 0, False, 1.0, 0.0
        self._change: Change | None = None  # that has been detected, and not yet followed

    @property
    def age(self) -> float:
        return self._fit.age

    @property
    def needs_refining(self) -> bool:
        return self._offline and not self._refined

    @property
    def wants_directions(self) -> bool:
        """Only with microphones to spare can the sources start from them."""
        return self._fit.channels > self.count

    def add_frames(
        self, spectra: np.ndarray, positions: np.ndarray, faults: np.ndarray, music: bool
    ) -> None:
        self._new_frames += self._fit.add_frames(spectra, positions, music)
        for position in faults:
            self._fit.discard_before_fault(position)

    def detect_change(self) -> int | None:
        """The position of a move, if the audio before it should be rendered before the update."""
        self._began = time.perf_counter()
        self._change = change = self._fit.detect_change() if self._new_frames else None
        if not change or not self._offline or self._fit.has_joined(change):
            return None
        self._refined = False
        return change.position

    def missed_updates(self, now: int) -> int:
        """Those that a learner in the background has been too late for."""
        sizes = self._sizes
        if self._change or not (sizes.background and self._new_frames and self._fit.model):
            return 0
        return max(0, now - self.due - sizes.tick) // self._interval()

    def update(self, now: int, directions: Directions | None) -> Estimate | None:
        """Fits the window again, if that is due. The sources may start from the `directions`."""
        sizes, config, fit = self._sizes, self._config, self._fit
        change, self._change = self._change, None
        if not self._new_frames:
            self.due = max(self.due, now + sizes.hop)
            return None
        if change:
            fit.follow(change)
            self._refined = False
        elif now < self.due:
            return None
        interval = self._interval()
        self._new_frames, self.due = 0, now + interval
        if not fit.update(self._effort, False, directions):
            return None
        if not fit.music or fit.age >= config.music_age:
            self.due = now + self._rested(interval)
        estimate = self._estimate(0 if change else config.filter_inertia)
        if sizes.background:
            load = (time.perf_counter() - self._began) * sizes.rate / interval
            effort = self._effort * (config.load_share / load) ** 0.5
            self._effort = float(np.clip(effort, config.least_effort, 1))
        return estimate

    def refine(self, directions: Directions | None) -> Estimate | None:
        """A thorough fit for offline use. After a move, it takes only the frames before that."""
        self._refined, fit, change = True, self._fit, self._change
        with fit.window.only_before(change.position) if change else contextlib.nullcontext():
            effort, restarts = fit.pace.refining_effort, fit.pace.refining_restarts
            if all(fit.update(effort, restart, directions) for restart in restarts):
                return self._estimate(0)
        return None

    def _estimate(self, inertia: float) -> Estimate:
        if not self.needs_refining:
            self._fit.finish()
        assert self._fit.model
        return Estimate(self._fit.model, inertia)

    def _interval(self) -> int:
        """The samples from one update to the next, which grow with the model's age."""
        sizes, fit = self._sizes, self._fit
        least, most = sizes.config.mode.update_seconds
        seconds = min(fit.age / self._config.update_age_ratio, most)
        seconds = sizes.bulk * max(fit.pace.patience * seconds, least)
        return max(1, round(seconds * sizes.rate / sizes.hop)) * sizes.hop

    def _rested(self, interval: int) -> int:
        """The interval, lengthened if the last updates have hardly changed the model."""
        config, fit = self._config, self._fit
        self._rest *= (
            config.rest_growth if fit.drift < config.settled_drift else config.rest_growth**-2
        )
        longest = min(fit.age * config.rest_share, config.longest_rest_seconds) * self._sizes.rate
        self._rest = max(1, min(self._rest, longest / interval))
        return round(self._rest * interval)
