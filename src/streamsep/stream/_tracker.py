"""Keeps ILRMA and regularized FastMNMF fitted to the sliding window."""

import threading
from collections import deque
from dataclasses import replace

import numpy as np

from .._core import kernels
from ..bss._align import Cues
from ..bss._delays import steered_g
from ..bss._model import Model, identity, near_one_hot
from ._change import Change, ChangeDetector
from ._learned import Learned, fit_activations
from ._settings import Settings
from ._window import QUIET, Window, frame_levels

SILENCE = 1e-12
LEVEL_MEMORY_SECONDS = 2
PRIOR_WEIGHTS = (0.1, 0.001)
# An update, without and with a restart.
ILRMA_ITERATIONS, FASTMNMF_ITERATIONS = (2, 10), (4, 6)

# Ages, in seconds of sound since the start or the last change.
COLD_UNTIL = 1.5  # a W fitted to so few frames is a worse start than none
CONFIDENT_FROM = 2
WATCHFUL_FROM = 3
RESTARTS_UNTIL = 10
SEARCH_EVERY = 4
# A loaded model stands until the window holds this much of every source.
TAKEOVER_SECONDS = 2.5


class Tracker:
    """Learns from one set of microphones. `learned` is its latest result."""

    def __init__(
        self, settings: Settings, microphones: tuple[int, ...], loaded: Learned | None = None
    ) -> None:
        self.settings, self.microphones, self.learned = settings, microphones, loaded
        self.channels = len(microphones)
        self.window = Window(settings, self.channels, len(loaded.bin_power) if loaded else 0)
        # With microphones to spare, one more source takes the noise.
        self._sources = settings.sources + (settings.sources < self.channels)
        self._rng = np.random.default_rng(0)
        self._models: tuple[Model, Model] | None = None  # ILRMA, FastMNMF
        self._frame_seconds = settings.hop / settings.rate
        self._levels: deque[float] = deque(maxlen=round(LEVEL_MEMORY_SECONDS / self._frame_seconds))
        self._earlier: deque[tuple[float, np.ndarray]] = deque(maxlen=32)  # (age, Q)
        self._shares = np.zeros((settings.sources, self.window.capacity), np.float32)
        self._holding, self._cold = loaded is not None, loaded is None
        self.age = self._next_restart = self._next_search = 0.0
        self._slopes: np.ndarray | None = None  # of the sources, if they outnumber the channels
        self._detector = ChangeDetector(self.window, settings)

    def admit(self, spectra: np.ndarray, positions: np.ndarray) -> int:
        """Adds frames of all channels to the window. Returns in how many a source sounds."""
        spectra = spectra[:, self.microphones]
        levels = frame_levels(spectra, self.settings)
        audible = levels > SILENCE
        if not audible.any():
            return 0
        levels = levels[audible]
        spectra = spectra[audible] / levels[:, None, None]
        owners = np.array([self._first_owner(level) for level in levels])
        slots = self.window.admit(spectra, levels, positions[audible], owners)
        sounding = int((owners != QUIET).sum())
        self.age += sounding * self._frame_seconds
        self._shares[:, slots] = 1
        for model in self._models or ():
            model.widen(self.window.bins)
            fitted = fit_activations(model, self.window.bin_power, spectra, self.settings, 4)[1]
            model.v[:, slots] = fitted.v[:, : len(slots)]
        if self._holding and self.learned:
            model, bin_power = self.learned.model, self.learned.bin_power
            frames, fitted = fit_activations(model, bin_power, spectra, self.settings, 4)
            self._attribute(slots, fitted.energies(frames))
        return sounding

    def _first_owner(self, level: float) -> int:
        """Reverberant tails and steady noise are quiet. The next update sorts out the others."""
        self._levels.append(level)
        recent, sounding = list(self._levels), self.window.level[self.window.owner > QUIET]
        latest = recent[-len(recent) // 3 :]
        steady = len(latest) > 2 and max(latest) < 1.1 * min(latest)
        at_floor = (
            level < 1.15 * min(recent) and len(sounding) and level < 0.5 * np.median(sounding)
        )
        return QUIET if steady or at_floor or level < 0.12 * max(recent) else 0

    def _attribute(self, slots: np.ndarray, energy: np.ndarray) -> None:
        energy = energy[: self.settings.sources]
        self._shares[:, slots] = energy / (energy.sum(axis=0) + 1e-30)
        sounding = self.window.owner[slots] > QUIET
        self.window.owner[slots[sounding]] = energy.argmax(axis=0)[sounding]

    def _owned_frames(self, among: np.ndarray) -> np.ndarray:
        owners = self.window.owner[among]
        return np.bincount(owners[owners > QUIET], minlength=self.settings.sources)

    def find_change(self) -> Change | None:
        if not self.learned or self.settings.sources > self.channels:
            return None
        if self.age < WATCHFUL_FROM and not self._holding:
            return None
        q = self.learned.model.q
        earlier = self._earlier[0][1] if self._earlier else q
        return self._detector.check(q, earlier)

    def has_joined(self, change: Change) -> bool:
        """If some source had hardly sounded, the newcomer is that one, and nobody has moved."""
        owned = self._owned_frames(self.window.position < change.position)
        return not self._holding and bool(owned.min() < 0.06 * owned.sum())

    def follow(self, change: Change) -> None:
        """Forgets the frames in which the source was at its old place, and starts young again."""
        window = self.window
        before = window.position < change.position
        if not self.has_joined(change):
            outdated = (self._shares[change.source] > 0.02) | (window.owner == QUIET)
            window.forget(before & outdated)
        self.age = float((window.used & ~before).sum()) * self._frame_seconds
        self._holding = self._cold = False
        self._next_restart = self._next_search = 0
        self._earlier.clear()

    def update(self, effort: float, restart: bool, closing: threading.Event) -> bool:
        """Runs the chain once, if there is enough to learn from. `effort` scales its iterations.

        It gives up between stages once `closing` is set, so that a program can end promptly.
        """
        window = self.window
        if window.frame_weight.sum() < 2 * self.channels + 2:
            return False
        if self._holding:
            if self._owned_frames(window.used).min() * self._frame_seconds < TAKEOVER_SECONDS:
                return False
            self._holding = False
        # Young models change the most, and their iterations cost the least.
        effort *= min(3, max(1, (8 / max(self.age, 0.1)) ** 0.5))
        restart = restart or self.age >= self._next_restart

        def iterations(count: float) -> int:
            return max(1, round(effort * count))

        if restart or not self._models:
            self._next_restart = 1.5 * self.age if self.age < RESTARTS_UNTIL else np.inf
            ilrma, model = self._fresh_ilrma(), None
        else:
            ilrma, model = self._models
        ilrma.iterate(window, iterations(ILRMA_ITERATIONS[restart]))
        if closing.is_set():
            return False
        changed = self._align(ilrma, restart)
        ilrma.iterate(window, 1, "t")
        ilrma.iterate(window, iterations(1))
        ilrma.normalize()
        if closing.is_set():
            return False
        model = self._carried_over(model, ilrma, changed) if model else self._full_rank(ilrma)
        weights = np.geomspace(*PRIOR_WEIGHTS, iterations(FASTMNMF_ITERATIONS[restart]))
        model.iterate_towards(window, ilrma.q, weights)
        model.normalize()
        self._models = ilrma, model
        self._publish(model)
        for fitted in self._models:
            _keep_plastic(fitted)
        return True

    def _fresh_ilrma(self) -> Model:
        """New bases, as many as the frames can support. Old ones would keep W where it is."""
        window = self.window
        bases = int(np.clip(window.used.sum() // 2, 2, self.settings.bases))
        rank = min(self._sources, self.channels)
        ilrma = Model.random(window, rank, bases, self._rng, window.bin_power)
        if self.learned and not (self._cold and self.age < COLD_UNTIL):
            ilrma.q = self._widened(self.learned.model.q)
            ilrma.iterate(window, 3, "tv")
        return ilrma

    def _widened(self, q: np.ndarray) -> np.ndarray:
        return np.concatenate([q, identity(self.window.bins - len(q), self.channels)])

    def _align(self, ilrma: Model, restart: bool) -> np.ndarray:
        ilrma.normalize()
        search = restart or self.age >= self._next_search
        if search:
            self._next_search = self.age + min(self.age * 0.3, SEARCH_EVERY)
        cues = Cues(self.window, ilrma, min(self.settings.sources, self.channels))
        order = cues.best_order(search)
        if restart and self._sources > self.channels:
            ilrma.reorder(order)
            self._slopes = Cues(self.window, ilrma, self.channels).delays.cluster(
                self._sources, cues.weight
            )
            return np.arange(self.window.bins)
        if self.learned:
            order = cues.following(order, self._widened(self.learned.model.q))
        return ilrma.reorder(order)

    def _full_rank(self, ilrma: Model) -> Model:
        window, bases = self.window, len(ilrma.t) // ilrma.sources
        model = Model.random(window, self._sources, bases, self._rng, ilrma.t.mean(axis=0))
        model.q = ilrma.q.copy()
        model.g = self._first_g(model.q, np.arange(window.bins))
        if self._slopes is None:
            model.t, model.v = ilrma.t.copy(), ilrma.v.copy()
            if self._sources > self.settings.sources:
                # Noise starts steady, so that the talkers claim their own reverberation.
                quietness = (
                    np.quantile(window.level[window.used], 0.2) / (window.level + 1e-30)
                ).clip(0, 1) ** 2
                model.v[-bases:] = np.maximum(quietness, 1e-5)
                model.iterate(window, 4, "g")
            return model
        if self.learned:
            # Each output keeps the direction that it had.
            before = self.learned.model
            overlap = np.einsum(
                "nri,sri->ns",
                _unit_g(before.g),
                _unit_g(self._first_g(before.q, np.arange(len(before.q)))),
            )
            order = kernels.assign(overlap[None])[0]
            self._slopes, model.g = self._slopes[order], model.g[order]
        model.iterate(window, 10, "tv")
        return model

    def _first_g(self, q: np.ndarray, bins: np.ndarray) -> np.ndarray:
        if self._slopes is None:
            return near_one_hot(self._sources, self.channels, len(bins))
        return steered_g(q, self._slopes, bins)

    def _carried_over(self, model: Model, ilrma: Model, changed: np.ndarray) -> Model:
        """Bins whose order changed start afresh, and each row takes the phase of its prior."""
        assert model.g is not None
        model.q[changed] = ilrma.q[changed]
        model.g[:, :, changed] = self._first_g(model.q, changed)
        if self._slopes is None:
            levels = ilrma.bases_by_source()[:, :, changed].mean(axis=1, keepdims=True)
            model.bases_by_source()[:, :, changed] = levels
        phase = (ilrma.q * model.q.conj()).sum(axis=2, keepdims=True) + np.float32(1e-12)
        model.q *= phase / np.abs(phase)
        model.iterate(self.window, 1, "gt")
        return model

    def _publish(self, model: Model) -> None:
        window = self.window
        assert model.g is not None
        slots = np.flatnonzero(window.used)
        self._attribute(slots, model.energies(window)[:, slots])
        loudness = window.level[slots] / window.level[slots].max()
        mean = (model.v[:, slots] * loudness).sum(axis=1, keepdims=True) / loudness.sum()
        copy = replace(model, q=model.q.copy(), t=model.t.copy(), v=mean, g=model.g.copy())
        confidence = min(1, self.age / CONFIDENT_FROM) if self._cold else 1
        self.learned = Learned(self.microphones, copy, window.bin_power, confidence)
        self._earlier.append((self.age, copy.q))
        while len(self._earlier) > 1 and self._earlier[1][0] < self.age - 1.5:
            self._earlier.popleft()


def _unit_g(g: np.ndarray | None) -> np.ndarray:
    """The direction of each source's g in each bin, whatever the scale of the rows."""
    assert g is not None
    shares = g / g.sum(axis=1, keepdims=True)
    shares = shares / shares.sum(axis=0)
    return np.sqrt(shares / shares.sum(axis=1, keepdims=True))


def _keep_plastic(model: Model) -> None:
    """Multiplicative updates cannot lift a factor off zero when new frames call for it."""
    t = model.bases_by_source()
    np.maximum(t, 1e-4 * t.mean(axis=1, keepdims=True), out=t)
    np.maximum(model.v, 1e-5, out=model.v)
    if model.g is not None:
        np.maximum(model.g, 1e-4, out=model.g)
