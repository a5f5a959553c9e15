"""One pass of ILRMA, alignment and regularized FastMNMF over the window, warm from the last."""

import threading
from dataclasses import dataclass, replace

import numpy as np

from ..._core import kernels
from ...bss._align import Cues
from ...bss._delays import steered_g
from ...bss._frames import Frames
from ...bss._model import Model, near_one_hot
from ...bss._starts import steered
from .._config import Pace
from .._sizes import Sizes
from ._window import Window


@dataclass(frozen=True)
class Plan:
    pace: Pace
    effort: float  # scales the iterations
    restart: bool  # draw new bases
    search: bool  # look for whole bands that are swapped
    previous: Model | None  # the last pass's result, with all of the window's bins
    slopes: np.ndarray | None  # of the sources' directions, if W is to start from those

    def iterations(self, count: int) -> int:
        return max(1, round(self.effort * count))


class IlrmaFastMnmf:
    """`models` holds ILRMA and FastMNMF, once a pass has run. The first must be a restart."""

    def __init__(self, window: Window, sizes: Sizes) -> None:
        self._window, self._talkers, self._config = window, sizes.sources, sizes.config.blind
        self._sizes, self._most_bases = sizes, sizes.config.mode.bases
        # With microphones to spare, one more source takes the noise.
        self._sources = sizes.sources + (sizes.sources < window.channels)
        self._rng = np.random.default_rng(0)
        self._slopes: np.ndarray | None = None  # of the sources, if they outnumber the channels
        self.models: list[Model] = []

    def run(self, plan: Plan, closing: threading.Event) -> Model | None:
        """Gives up between stages once `closing` is set, so that a program can end promptly."""
        window = self._window
        self._fit_new_frames(np.flatnonzero(window.take_new()))
        ilrma = self._fresh_ilrma(plan) if plan.restart else self.models[0]
        ilrma.iterate(window, plan.iterations(plan.pace.ilrma[plan.restart]))
        if closing.is_set():
            return None
        changed = self._align(ilrma, plan)
        ilrma.iterate(window, 1, "t")
        ilrma.iterate(window, plan.iterations(1))
        ilrma.normalize()
        if closing.is_set():
            return None
        model = self._full_rank(ilrma) if plan.restart else self._carried_over(ilrma, changed)
        count = plan.iterations(plan.pace.fastmnmf[plan.restart])
        model.iterate_towards(window, ilrma.q, np.geomspace(*self._config.prior_weights, count))
        model.normalize()
        self.models = [ilrma, model]
        return model

    def _fit_new_frames(self, new: np.ndarray) -> None:
        """The activations of those slots, all at once, since a few cost as much as a dozen."""
        window, iterations = self._window, self._config.admitting_iterations
        floor = self._sizes.config.window.noise_floor_share * window.bin_power
        for model in self.models:
            model.widen(window.bins)
            for first in range(0, len(new), kernels.ALIGN):
                slots = new[first : first + kernels.ALIGN]
                frames = Frames.of(window.get(slots), window.bin_weight, floor, window.threads)
                fitted = replace(model, v=np.ones((len(model.t), frames.capacity), np.float32))
                fitted.iterate(frames, iterations, "v")
                model.v[:, slots] = fitted.v[:, : len(slots)]

    def floor_factors(self) -> None:
        """Multiplicative updates cannot lift a factor off zero when new frames call for it."""
        for model in self.models:
            t = model.bases_by_source()
            np.maximum(t, 1e-4 * t.mean(axis=1, keepdims=True), out=t)
            np.maximum(model.v, 1e-5, out=model.v)
            if model.g is not None:
                np.maximum(model.g, 1e-4, out=model.g)

    def _fresh_ilrma(self, plan: Plan) -> Model:
        """New bases, as many as the frames can support. Old ones would keep W where it is."""
        window = self._window
        bases = int(np.clip(window.used.sum() // self._config.frames_a_basis, 2, self._most_bases))
        rank = min(self._sources, window.channels)
        ilrma = Model.random(window, rank, bases, self._rng, window.bin_power)
        if plan.slopes is not None:
            ilrma.q = steered(window, plan.slopes, *self._config.steering_loadings)
        elif plan.previous and window.age >= self._config.cold_age:
            ilrma.q = plan.previous.q.copy()
        else:
            ilrma.q = window.principal_axes()
        ilrma.iterate(window, self._config.first_iterations[0], "tv")
        return ilrma

    def _align(self, ilrma: Model, plan: Plan) -> np.ndarray:
        """Returns the bins whose order changed."""
        window = self._window
        ilrma.normalize()
        cues = Cues.of_rows(window, ilrma, min(self._talkers, window.channels))
        order = cues.best_order(plan.search)
        if plan.restart and self._talkers > window.channels:
            changed = ilrma.reorder(order)
            delays = Cues.of_rows(window, ilrma, window.channels).delays
            self._slopes = delays.cluster(self._talkers, window.bin_weight)
            return changed
        if plan.previous:
            order = cues.following(order, plan.previous.q)
        return ilrma.reorder(order)

    def _first_g(self, q: np.ndarray, bins: np.ndarray | None = None) -> np.ndarray:
        bins = np.arange(len(q)) if bins is None else bins
        if self._slopes is None:
            return near_one_hot(self._sources, self._window.channels, len(bins))
        return steered_g(q, self._slopes, bins)

    def _full_rank(self, ilrma: Model) -> Model:
        window, bases = self._window, len(ilrma.t) // ilrma.sources
        model = Model.random(window, self._sources, bases, self._rng, ilrma.t.mean(axis=0))
        model.q, model.g = ilrma.q.copy(), self._first_g(ilrma.q)
        if self._slopes is not None:
            model.iterate(window, self._config.first_iterations[1], "tv")
            return model
        model.t, model.v = ilrma.t.copy(), ilrma.v.copy()
        if self._sources > self._talkers:
            # Noise starts steady, so that the talkers claim their own reverberation.
            floor = np.quantile(window.level[window.used], self._config.noise_quantile)
            share = floor / (window.level + 1e-30)
            model.v[-bases:] = np.maximum(np.minimum(share, 1) ** 2, 1e-5)
            model.iterate(window, self._config.first_iterations[2], "g")
        return model

    def _carried_over(self, ilrma: Model, changed: np.ndarray) -> Model:
        """Bins whose order changed start afresh, and each row takes the phase of its prior."""
        model = self.models[1]
        assert model.g is not None
        model.q[changed] = ilrma.q[changed]
        model.g[:, :, changed] = self._first_g(model.q, changed)
        if self._slopes is None:
            levels = ilrma.bases_by_source()[:, :, changed].mean(axis=1, keepdims=True)
            model.bases_by_source()[:, :, changed] = levels
        phase = (ilrma.q * model.q.conj()).sum(axis=2, keepdims=True) + np.float32(1e-12)
        model.q *= phase / np.abs(phase)
        model.iterate(self._window, 1, "gt")
        return model
