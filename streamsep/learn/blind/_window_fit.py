"""Decides what enters the sliding window, what leaves it, and how hard to learn from it."""

import threading
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._core.kernels import ALIGN
from ...bss._model import Model, power
from .._sizes import Sizes
from ._blind_model import BlindModel, fit_activations
from ._cacgmm import Cacgmm
from ._change import Change, ChangeDetector
from ._confidence import trust
from ._ilrma_fastmnmf import IlrmaFastMnmf, Plan
from ._pace import BRISK, THOROUGH, Pace
from ._window import QUIET, STRIDE, Window, frame_levels

SILENCE = 1e-12
LEVEL_MEMORY_SECONDS = 2
# A frame is quiet below this share of the recent peak, or if the level varies less than this.
TAIL_LEVEL, STEADY_RANGE = 0.12, 1.1
# A source that owns less of the window has not sounded yet.
ABSENT_SHARE = 0.06
# A frame in which a source that has moved has more of the energy is out of date.
OUTDATED_SHARE = 0.02
# Past their start, sources that stay put drift less than this, and walking ones up to 0.3.
MOVING_DRIFT = 0.03

# Ages, in seconds of sound since the start or the last change.
COLD_UNTIL = 1.5  # a W fitted to so few frames is a worse start than none
GUIDED_UNTIL = 3
CONFIDENT_FROM = 2
WATCHFUL_FROM = 3
RESTARTS_UNTIL, RESTART_GROWTH = 10, 1.5
SEARCH_EVERY, SEARCH_SHARE = 4, 0.3
# The first models after a move are too rough to say which output is whose.
ANCHORED_UNTIL = 4
# A loaded model stands until the window holds this much of every source.
TAKEOVER_SECONDS = 2.5

# The slopes (sources, channels) of so many sources' directions, if that many have been sighted.
Sighted = Callable[[int], np.ndarray | None]


def _drift(before: np.ndarray, after: np.ndarray, weights: np.ndarray, rows: int) -> float:
    kept = power((before[:, :rows] * after[:, :rows].conj()).sum(axis=2)).mean(axis=1)
    return float(np.average(1 - kept, weights=weights**2))


class WindowFit:
    """Learns from one set of microphones. `learned` is its latest result."""

    def __init__(
        self,
        sizes: Sizes,
        microphones: tuple[int, ...],
        loaded: BlindModel | None,
        observed: Sighted,
    ) -> None:
        self._observed = observed
        self.sizes, self.microphones, self.learned = sizes, microphones, loaded
        self.channels = len(microphones)
        self.window = Window(sizes, self.channels, len(loaded.bin_power) if loaded else 0)
        self._chain = IlrmaFastMnmf(self.window, sizes.sources, sizes.bases)
        self._clusters = Cacgmm(self.window, sizes.bank_bins, thorough=sizes.mode == "file")
        self._frame_seconds = sizes.hop / sizes.rate
        self._levels: deque[float] = deque(maxlen=round(LEVEL_MEMORY_SECONDS / self._frame_seconds))
        self._earlier: deque[tuple[float, np.ndarray]] = deque(maxlen=32)  # (age, Q)
        self._before_move: np.ndarray | None = None  # Q
        self._shares = np.zeros((sizes.sources, self.window.capacity), np.float32)
        self._unfitted = np.zeros(self.window.capacity, bool)
        self._holding, self._cold = loaded is not None, loaded is None
        self.age = self._next_restart = self._next_search = 0.0
        self.drift = 1.0  # how far the last update turned the rows of Q, from 0 to 1
        self._detector = ChangeDetector(self.window, sizes)

    @property
    def pace(self) -> Pace:
        moving = self.drift > MOVING_DRIFT and self.age > BRISK.young
        moving |= not self._cold and self.age < THOROUGH.young
        easy = max(self.channels, self.sizes.sources) == 2 and not (self.window.music or moving)
        return BRISK if easy else THOROUGH

    def admit(self, spectra: np.ndarray, positions: np.ndarray) -> int:
        """Adds frames to the window. Returns in how many a source sounds."""
        levels = frame_levels(spectra, self.sizes)
        audible = levels > SILENCE
        if not audible.any():
            return 0
        owners = np.full(len(levels), QUIET)
        owners[audible] = self._first_owners(levels[audible])
        young = self.age < self.pace.hungry and not self._holding
        self.window.stride = stride = 1 if young or self.window.music else STRIDE
        self.age += int((owners != QUIET).sum()) * self._frame_seconds
        if not (taken := audible & (positions // self.sizes.hop % stride == 0)).any():
            return 0
        levels, owners = levels[taken], owners[taken]
        spectra = spectra[taken, :, : self.sizes.bins] * (1 / levels[:, None, None])
        slots = self.window.admit(spectra, levels, positions[taken], owners)
        self._shares[:, slots] = 1
        self._unfitted[slots] = True
        if self._holding and self.learned:
            model, bin_power = self.learned.model, self.learned.bin_power
            frames, fitted = fit_activations(model, bin_power, spectra, self.sizes, 4)
            self._attribute(slots, fitted.energies(frames))
        return int((owners != QUIET).sum())

    def forget_lead_up(self, fault: int) -> None:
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
        recent = list(self._levels)
        latest = recent[-len(recent) // 3 :]
        steady = len(latest) > 2 and max(latest) < STEADY_RANGE * min(latest)
        at_floor = level < 1.15 * min(recent) and level < 0.5 * typical
        return QUIET if steady or at_floor or level < TAIL_LEVEL * max(recent) else 0

    def _attribute(self, slots: np.ndarray, energy: np.ndarray) -> None:
        energy = energy[: self.sizes.sources]
        self._shares[:, slots] = energy / (energy.sum(axis=0) + 1e-30)
        sounding = self.window.owner[slots] > QUIET
        self.window.owner[slots[sounding]] = energy.argmax(axis=0)[sounding]

    def _owned_seconds(self, among: np.ndarray) -> np.ndarray:
        window = self.window
        return np.array(
            [window.seconds(among & (window.owner == n)) for n in range(self.sizes.sources)]
        )

    def find_change(self) -> Change | None:
        if not self.learned or self.sizes.sources > self.channels:
            return None
        if self.age < WATCHFUL_FROM and not self._holding:
            return None
        return self._detector.check(self.learned.model.q, self._earlier_q())

    def _earlier_q(self) -> np.ndarray:
        """From before the latest frames, so that it has not begun to follow a change."""
        assert self.learned
        return self._earlier[0][1] if self._earlier else self.learned.model.q

    def has_joined(self, change: Change) -> bool:
        """If some source had hardly sounded, the newcomer is that one, and nobody has moved."""
        owned = self._owned_seconds(self.window.position < change.position)
        return not self._holding and bool(owned.min() < ABSENT_SHARE * owned.sum())

    def follow(self, change: Change) -> None:
        """Forgets the frames in which the source was at its old place, and starts young again."""
        window = self.window
        before = window.position < change.position
        if not self.has_joined(change):
            outdated = (self._shares[change.source] > OUTDATED_SHARE) | (window.owner == QUIET)
            window.forget(before & outdated)
            if self._before_move is None:
                self._before_move = self._earlier_q()
        self.age = window.seconds(~before)
        self._holding = self._cold = False
        self._next_restart = self._next_search = 0
        self._earlier.clear()

    def update(self, effort: float, anew: bool, closing: threading.Event) -> bool:
        """Runs the chain once, if there is enough to learn from."""
        window = self.window
        if window.frame_weight.sum() < 2 * self.channels + 2:
            return False
        if self._holding:
            if self._owned_seconds(window.used).min() < TAKEOVER_SECONDS:
                return False
            self._holding = False
        self._fit_new_frames()
        # Young models change the most, and their iterations cost the least.
        effort *= min(3, max(1, (self.pace.young / max(self.age, 0.1)) ** 0.5))
        restart = anew or self.age >= self._next_restart
        search = restart or self.age >= self._next_search
        previous = self.learned.model if self.learned else None
        warm = not (self._cold and self.age < COLD_UNTIL)
        if self.age > ANCHORED_UNTIL:
            self._before_move = None
        anchor = previous.q if previous and self._before_move is None else self._before_move
        # With rows to spare, a blind start can lose a source among the noise, and never find it.
        guided = restart and self.channels > self.sizes.sources
        guided &= anew or (self._cold and self.age < GUIDED_UNTIL)
        slopes = self._observed(self.sizes.sources) if guided else None
        plan = Plan(self.pace, effort, restart, search, previous, warm, anchor, slopes)
        if not (model := self._chain.run(plan, closing)):
            return False
        if restart:
            self._next_restart = RESTART_GROWTH * self.age if self.age < RESTARTS_UNTIL else np.inf
        if search:
            self._clusters.doubt()
            self._next_search = self.age + min(self.age * SEARCH_SHARE, SEARCH_EVERY)
        if previous and len(previous.q) == len(model.q):
            self.drift = _drift(previous.q, model.q, window.bin_weight, self.sizes.sources)
        self._publish(model)
        self._chain.keep_plastic()
        return True

    def _fit_new_frames(self) -> None:
        """Not as they come, since a few cost the kernels as much as a dozen."""
        window, new = self.window, np.flatnonzero(self._unfitted)
        self._unfitted[:] = False
        for model in self._chain.models:
            model.widen(window.bins)
            for first in range(0, len(new), ALIGN):
                slots = new[first : first + ALIGN]
                given = window.bin_power, window.get(slots), self.sizes, 4
                model.v[:, slots] = fit_activations(model, *given)[1].v[:, : len(slots)]

    def finish(self) -> None:
        """Adds to the latest result what only rendering needs."""
        assert self.learned
        model, sizes = self._chain.models[1], self.sizes
        learned = replace(self.learned, trust=trust(self.window, model, sizes))
        # For fixed filters, with a row of Q for each source, the model is as good alone.
        needed = sizes.mode != "live" or sizes.stereo or learned.outnumbered
        self.learned = self._clusters.added_to(learned, model) if needed else learned

    def _publish(self, model: Model) -> None:
        window = self.window
        assert model.g is not None
        slots = np.flatnonzero(window.used)
        self._attribute(slots, model.energies(window)[:, slots])
        loudness = window.level[slots] / window.level[slots].max()
        mean = (model.v[:, slots] * loudness).sum(axis=1, keepdims=True) / loudness.sum()
        copy = replace(model, q=model.q.copy(), t=model.t.copy(), v=mean, g=model.g.copy())
        maturity = min(1, self.age / CONFIDENT_FROM) if self._cold else 1
        self.learned = BlindModel(self.microphones, copy, window.bin_power, maturity)
        self._earlier.append((self.age, copy.q))
        while len(self._earlier) > 1 and self._earlier[1][0] < self.age - 1.5:
            self._earlier.popleft()
