"""Decides what enters the sliding window, what leaves it, and how hard to learn from it."""

import threading
from collections import deque
from dataclasses import replace

import numpy as np

from ...bss._model import Model, power
from .._config import Pace
from .._sizes import Sizes
from ..diarize._directions import Directions
from ._blind_model import BlindModel, fit_activations
from ._cacgmm import Cacgmm
from ._change import Change, ChangeDetector
from ._confidence import confidence
from ._ilrma_fastmnmf import IlrmaFastMnmf, Plan
from ._window import QUIET, Window, frame_levels

SILENCE = 1e-12
KEPT_MODELS = 32  # bounds the memory of earlier Qs


def _drift(before: np.ndarray, after: np.ndarray, weights: np.ndarray, rows: int) -> float:
    kept = power((before[:, :rows] * after[:, :rows].conj()).sum(axis=2)).mean(axis=1)
    return float(np.average(1 - kept, weights=weights**2))


class WindowFit:
    """`model` is the latest result. `age` is the seconds of sound since the start or a move.

    Speech is learned from a share of its frames. `music` needs them all, since only a held note's
    onset tells it from its reverberation.
    """

    def __init__(
        self,
        sizes: Sizes,
        microphones: tuple[int, ...],
        loaded: BlindModel | None,
        closing: threading.Event,
    ) -> None:
        self.sizes, self.microphones, self.model = sizes, microphones, loaded
        self._config, self._closing, self.channels = sizes.config.blind, closing, len(microphones)
        self.window = Window(sizes, self.channels, len(loaded.bin_power) if loaded else 0)
        self._method, self._cacgmm = IlrmaFastMnmf(self.window, sizes), Cacgmm(self.window, sizes)
        self.music, self._stride = False, 1  # the hops from one of the latest frames to the next
        self._frame_seconds = sizes.hop / sizes.rate
        self._levels: deque[float] = deque(
            maxlen=round(sizes.config.window.peak_seconds / self._frame_seconds)
        )
        self._earlier: deque[tuple[float, np.ndarray]] = deque(maxlen=KEPT_MODELS)  # (age, Q)
        self._before_move: np.ndarray | None = None  # Q
        self._shares = np.zeros((sizes.sources, self.window.capacity), np.float32)
        self._unfitted = np.zeros(self.window.capacity, bool)
        # A loaded model is held until the window can replace it. A cold start has none.
        self._holding, self._cold = loaded is not None, loaded is None
        self.age = self._next_restart = self._next_search = 0.0
        self.drift = 1.0  # how far the last update turned the rows of Q, from 0 to 1
        self._detector = ChangeDetector(self.window, sizes)

    @property
    def pace(self) -> Pace:
        config = self._config
        moving = self.drift > config.moving_drift and self.age > config.brisk.young_seconds
        moving |= not self._cold and self.age < config.thorough.young_seconds
        easy = max(self.channels, self.sizes.sources) == 2 and not (self.music or moving)
        return config.brisk if easy else config.thorough

    def add_frames(self, spectra: np.ndarray, positions: np.ndarray, music: bool) -> int:
        """Adds frames to the window. Returns in how many a source sounds."""
        self.music, levels = music, frame_levels(spectra, self.sizes)
        audible = levels > SILENCE
        if not audible.any():
            return 0
        owners = np.full(len(levels), QUIET)
        owners[audible] = self._first_owners(levels[audible])
        young = self.age < self.pace.every_frame_seconds and not self._holding
        self._stride = stride = 1 if young or music else self.sizes.config.window.stride
        self.age += int((owners != QUIET).sum()) * self._frame_seconds
        if not (taken := audible & (positions // self.sizes.hop % stride == 0)).any():
            return 0
        levels, owners = levels[taken], owners[taken]
        spectra = spectra[taken, :, : self.sizes.bins] * (1 / levels[:, None, None])
        slots = self.window.add_frames(spectra, levels, positions[taken], owners, stride, music)
        self._shares[:, slots] = 1
        self._unfitted[slots] = True
        if self._holding and self.model:
            model, bin_power = self.model.model, self.model.bin_power
            frames, fitted = fit_activations(
                model, bin_power, spectra, self.sizes, self._config.admitting_iterations
            )
            self._attribute(slots, fitted.energies(frames))
        return int((owners != QUIET).sum())

    def discard_before_fault(self, fault: int) -> None:
        """The frames in which a fault began were too little affected to show it."""
        position = self.window.position
        self.window.forget((position < fault) & (position > fault - self.sizes.size))

    def _first_owners(self, levels: np.ndarray) -> list[int]:
        """Reverberant tails and steady noise are quiet. The next update sorts out the others."""
        sounding = self.window.level[self.window.owner > QUIET]
        typical = float(np.median(sounding)) if len(sounding) else 0
        return [self._first_owner(level, typical) for level in levels.tolist()]

    def _first_owner(self, level: float, typical: float) -> int:
        self._levels.append(level)
        config, recent = self.sizes.config.window, list(self._levels)
        latest = recent[-len(recent) // config.steady_ratio :]
        steady = len(latest) > 2 and max(latest) < config.steady_range * min(latest)
        over_minimum, under_median = config.floor_factors
        at_floor = level < over_minimum * min(recent) and level < under_median * typical
        return QUIET if steady or at_floor or level < config.tail_share * max(recent) else 0

    def _attribute(self, slots: np.ndarray, energy: np.ndarray) -> None:
        energy = energy[: self.sizes.sources]
        self._shares[:, slots] = energy / (energy.sum(axis=0) + 1e-30)
        self.window.assign(slots, energy.argmax(axis=0))

    def _owned_seconds(self, among: np.ndarray) -> np.ndarray:
        window = self.window
        return np.array(
            [window.seconds(among & (window.owner == n)) for n in range(self.sizes.sources)]
        )

    def detect_change(self) -> Change | None:
        if not self.model or self.sizes.sources > self.channels:
            return None
        if self.age < self._config.watchful_age and not self._holding:
            return None
        return self._detector.update(self.model.model.q, self._earlier_q(), self._stride)

    def _earlier_q(self) -> np.ndarray:
        """From before the latest frames, so that it has not begun to follow a change."""
        assert self.model
        return self._earlier[0][1] if self._earlier else self.model.model.q

    def has_joined(self, change: Change) -> bool:
        """If some source had hardly sounded, the newcomer is that one, and nobody has moved."""
        owned = self._owned_seconds(self.window.position < change.position)
        return not self._holding and bool(owned.min() < self._config.absent_share * owned.sum())

    def follow(self, change: Change) -> None:
        """Forgets the frames in which the source was at its old place, and starts young again."""
        window = self.window
        before = window.position < change.position
        if not self.has_joined(change):
            outdated = (self._shares[change.source] > self._config.outdated_share) | (
                window.owner == QUIET
            )
            window.forget(before & outdated)
            if self._before_move is None:
                self._before_move = self._earlier_q()
        self.age = window.seconds(~before)
        self._holding = self._cold = False
        self._next_restart = self._next_search = 0
        self._earlier.clear()

    def update(self, effort: float, anew: bool, directions: Directions | None) -> bool:
        """One pass of ILRMA and FastMNMF. Returns whether there was enough to learn from."""
        window, config = self.window, self._config
        if window.frame_weight.sum() < 2 * self.channels + 2:
            return False
        if self._holding:
            if self._owned_seconds(window.used).min() < config.takeover_seconds:
                return False
            self._holding = False
        self._method.fit_new_frames(np.flatnonzero(self._unfitted))
        self._unfitted[:] = False
        # Young models change the most, and their iterations cost the least.
        effort *= min(
            config.young_effort, max(1, (self.pace.young_seconds / max(self.age, 0.1)) ** 0.5)
        )
        restart = anew or self.age >= self._next_restart
        search = restart or self.age >= self._next_search
        previous = self.model.model if self.model else None
        warm = not (self._cold and self.age < config.cold_age)
        if self.age > config.anchored_age:
            self._before_move = None
        anchor = previous.q if previous and self._before_move is None else self._before_move
        # With rows to spare, a blind start can lose a source among the noise, and never find it.
        steered = restart and self.channels > self.sizes.sources
        steered &= anew or (self._cold and self.age < config.steered_age)
        slopes = self._slopes(directions) if directions and steered else None
        plan = Plan(self.pace, effort, restart, search, previous, warm, anchor, slopes)
        if not (model := self._method.run(plan, self._closing)):
            return False
        if restart:
            self._next_restart = (
                config.restart_growth * self.age if self.age < config.restart_age else np.inf
            )
        if search:
            self._cacgmm.restart()
            self._next_search = self.age + min(
                self.age * config.search_share, config.search_seconds
            )
        if previous and len(previous.q) == len(model.q):
            self.drift = _drift(previous.q, model.q, window.bin_weight, self.sizes.sources)
        self._keep(model)
        self._method.floor_factors()
        return True

    def _slopes(self, directions: Directions) -> np.ndarray | None:
        """(sources, channels) in radians a bin, if speech has come from enough directions."""
        sizes, count = self.sizes, self.sizes.sources
        if directions.shares[count - 1] < sizes.config.directions.steering_share:
            return None
        return directions.arrivals[:count] * (2 * np.pi * sizes.rate / sizes.size)

    def finish(self) -> None:
        """Adds to the latest result what only rendering needs."""
        assert self.model
        model, sizes = self._method.models[1], self.sizes
        rated = replace(self.model, confidence=confidence(self.window, model, sizes))
        # For fixed filters, with a row of Q for each source, the model is as good alone.
        needed = sizes.mode != "live" or sizes.stereo or rated.underdetermined
        self.model = self._cacgmm.added_to(rated, model) if needed else rated

    def _keep(self, model: Model) -> None:
        window = self.window
        assert model.g is not None
        slots = np.flatnonzero(window.used)
        self._attribute(slots, model.energies(window)[:, slots])
        loudness = window.level[slots] / window.level[slots].max()
        mean = (model.v[:, slots] * loudness).sum(axis=1, keepdims=True) / loudness.sum()
        copy = replace(model, q=model.q.copy(), t=model.t.copy(), v=mean, g=model.g.copy())
        maturity = min(1, self.age / self._config.confident_age) if self._cold else 1
        self.model = BlindModel(self.microphones, copy, window.bin_power, maturity)
        self._earlier.append((self.age, copy.q))
        while (
            len(self._earlier) > 1
            and self._earlier[1][0] < self.age - self.sizes.config.change.reference_age
        ):
            self._earlier.popleft()
