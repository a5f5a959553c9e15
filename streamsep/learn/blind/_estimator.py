"""The schedule of blind separation: when ILRMA and FastMNMF run, and with how much effort."""

import time
from collections.abc import Callable
from dataclasses import replace
from threading import Event

import numpy as np

from ...bss._model import Model, power
from .._config import Pace
from .._sizes import Sizes
from ..diarize._directions import Directions
from ..model._covariance import Proposals
from ._cacgmm import Cacgmm
from ._change import ChangeDetector
from ._confidence import confidence
from ._ilrma_fastmnmf import IlrmaFastMnmf, Plan
from ._proposals import proposals_of
from ._window import Window


class BlindEstimator:
    """Finds `count` sources that stay in their places. The next update is `due` at that position.

    It takes `add_frames` for each batch, and `propose` now and then. Offline, `refine` comes before
    its proposals are rendered.
    """

    def __init__(
        self,
        sizes: Sizes,
        channels: int,
        count: int,
        directions: Callable[[], Directions],
        thrift: float,
        closing: Event,
    ) -> None:
        """Its updates are rarer and shorter by the factor `thrift`. Once `closing` is set it gives
        up its work, so that a program can end."""
        self._sizes = sizes = replace(sizes, sources=count)
        self._config, self._directions, self._closing = sizes.config.blind, directions, closing
        self.count, self.due, self._thrift = count, 0, thrift
        self.window = window = Window(sizes, channels)
        self._method, self._cacgmm = IlrmaFastMnmf(window, sizes), Cacgmm(window, sizes)
        self._detector = ChangeDetector(window, sizes)
        self.model: Model | None = None  # with one column of v: each basis's mean activation
        # In the background the effort adapts to the machine, but the first updates cannot wait.
        effort = sizes.bulk**self._config.first_effort_exponent
        self._effort = max(self._config.least_effort, effort) if sizes.background else 1.0
        self._music, self._rough = False, sizes.config.mode.offline
        self.latest: Proposals | None = None
        self._updated_age = self._next_restart = self._next_search = 0.0
        self._drift = 1.0  # how far the last update turned the rows of Q, from 0 to 1
        self._rest = 1.0  # the factor by which that lengthens the wait

    @property
    def _pace(self) -> Pace:
        config = self._config
        moving = self._drift > config.moving_drift and self.window.age > config.brisk.young_seconds
        easy = max(self.window.channels, self.count) == 2 and not (self._music or moving)
        return config.brisk if easy else config.thorough

    def add_frames(self, spectra: np.ndarray, positions: np.ndarray, music: bool) -> None:
        """Speech is learned from a share of its frames. `music` needs them all, since only a held
        note's onset tells it from its reverberation."""
        self._music, young = music, self.window.age < self._pace.every_frame_seconds
        stride = 1 if young or music else self._sizes.config.window.stride
        self.window.add_frames(spectra, positions, stride, music)

    def detect_move(self) -> int | None:
        """The position from which a source is in a new place, if one is."""
        # In music, a new note looks the same.
        young = self.window.age <= max(self._updated_age, self._config.watchful_age)
        if self._music or young or not self.model or self.count > self.window.channels:
            return None
        return self._detector.update(self.model.q)

    def propose(self, now: int) -> bool:
        """Fits the window again, if that is due. Returns whether there is a new `latest`."""
        sizes, config, began = self._sizes, self._config, time.perf_counter()
        if self.window.age == self._updated_age:
            self.due = max(self.due, now + sizes.hop)
        if now < self.due:
            return False
        interval, self._updated_age = self._interval(), self.window.age
        self.due = now + interval
        if not self._update(self._effort / self._thrift, anew=False):
            return False
        if not self._music or self.window.age >= config.music_age:
            self.due = now + self._rested(interval)
        self.latest = self._proposals()
        if sizes.background:
            load = (time.perf_counter() - began) * sizes.rate / interval
            effort = self._effort * (config.load_share / load) ** 0.5
            self._effort = float(np.clip(effort, config.least_effort, 1))
        return True

    def refine(self) -> bool:
        """A thorough fit, once, where there is time for it."""
        rough, self._rough, pace = self._rough, False, self._pace
        passes = (self._update(pace.refining_effort, anew) for anew in pace.refining_restarts)
        if refined := rough and all(passes):
            self.latest = self._proposals()
        return refined

    def _interval(self) -> int:
        """The samples from one update to the next, which grow with the model's age."""
        sizes, (least, most) = self._sizes, self._sizes.config.mode.update_seconds
        seconds = min(self.window.age / self._config.update_age_ratio, most)
        seconds = self._thrift * sizes.bulk * max(self._pace.patience * seconds, least)
        return max(1, round(seconds * sizes.rate / sizes.hop)) * sizes.hop

    def _rested(self, interval: int) -> int:
        """The interval, lengthened if the last updates have hardly changed the model."""
        config = self._config
        self._rest *= config.rest_growth ** (1 if self._drift < config.settled_drift else -2)
        longest = min(self.window.age * config.rest_share, config.longest_rest_seconds)
        self._rest = max(1, min(self._rest, longest * self._sizes.rate / interval))
        return round(self._rest * interval)

    def _update(self, effort: float, anew: bool) -> bool:
        """One pass of ILRMA and FastMNMF. Returns whether there was enough to learn from."""
        window, config, age, previous = self.window, self._config, self.window.age, self.model
        if window.frame_weight.sum() < 2 * window.channels + 2:
            return False
        # Young models change the most, and their iterations cost the least.
        youth = (self._pace.young_seconds / max(age, 0.1)) ** 0.5
        effort *= min(config.young_effort, max(1, youth))
        restart = anew or age >= self._next_restart
        search = restart or age >= self._next_search
        # With a row for each source, a refit does better to go on from the W that it has.
        young = restart and age < config.steered_age
        steered = young or (anew and window.channels > self.count)
        slopes = self._slopes() if steered else None
        if previous:
            previous.widen(window.bins)
        plan = Plan(self._pace, effort, restart, search, previous, slopes)
        if not (model := self._method.run(plan, self._closing)):
            return False
        if restart:
            self._next_restart = config.restart_growth * age if age < config.restart_age else np.inf
        if search:
            self._cacgmm.restart()
            self._next_search = age + min(age * config.search_share, config.search_seconds)
        if previous:
            kept = power((previous.q * model.q.conj())[:, : self.count].sum(axis=2)).mean(axis=1)
            self._drift = float(np.average(1 - kept, weights=window.bin_weight**2))
        self._keep(model)
        self._method.floor_factors()
        return True

    def _slopes(self) -> np.ndarray | None:
        """(sources, channels) in radians a bin, if speech has come from enough directions.

        With more than two rows, or in music, a blind start can lose a source for good.
        """
        sizes, count = self._sizes, self.count
        if count > self.window.channels or (self.window.channels == 2 and not self._music):
            return None
        directions = self._directions()
        if directions.shares[count - 1] < sizes.config.directions.steering_share:
            return None
        return directions.arrivals[:count] * (2 * np.pi * sizes.rate / sizes.size)

    def _keep(self, model: Model) -> None:
        window, slots = self.window, np.flatnonzero(self.window.frame_weight)
        assert model.g is not None
        window.assign(slots, model.energies(window)[: self.count, slots].argmax(axis=0))
        levels = window.level[slots] / (peak := window.level[slots].max())
        mean = model.v[:, slots] @ levels[:, None] / levels.sum()
        mean *= np.mean(levels**2) * peak**2  # the frames are stored at unit level
        self.model = replace(model, q=model.q.copy(), t=model.t.copy(), v=mean, g=model.g.copy())

    def _proposals(self) -> Proposals:
        """Rough ones only serve to find who is active."""
        assert self.model
        model, sizes, window, free = self._method.models[1], self._sizes, self.window, None
        # For fixed filters, with a row of Q for each source, the model is as good alone.
        fixed = sizes.mode == "live" and not sizes.stereo and self.count <= window.channels
        if not (self._rough or fixed):
            free, order = self._cacgmm.refined(model)
            self.model = self.model.with_sources(order)
        trust = confidence(window, model, sizes)
        if sizes.mode == "live":  # a young model suits only its past
            trust *= min(1, window.age / self._config.confident_age)
        frames = min(window.age * sizes.rate / sizes.hop, sizes.capacity)
        young = window.age < self._config.watchful_age
        earlier = None if young or sizes.config.mode.offline else self.latest
        return proposals_of(self.model, free, sizes, frames, trust, earlier)
