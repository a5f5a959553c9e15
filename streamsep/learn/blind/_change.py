"""Change detection: notices that a source has moved or joined, by its leakage into other outputs.

A model that fits leaves leakage of random phase. One that is stale leaves the same leakage in
two stretches of time, in bin after bin, and their product stands out from the noise.
"""

import numpy as np

from ..._core import kernels
from ..._core.rows import product
from ...bss._model import power
from .._sizes import Sizes
from ._window import Window


class ChangeDetector:
    """A jump is found at once. A small move is found when the evidence has added up."""

    def __init__(self, window: Window, sizes: Sizes) -> None:
        self._window, self._sizes, self._config = window, sizes, sizes.config.change
        self._sources = range(min(sizes.sources, window.channels))
        self._evidence, self._checked, self._onset = 0.0, 0, 0

    def update(self, q: np.ndarray) -> int | None:
        """If the latest frames no longer fit `q`, returns about the position of the change."""
        window, sizes, config, stride = self._window, self._sizes, self._config, self._window.stride
        stretch = round(config.stretch_seconds * sizes.rate / (stride * sizes.hop))
        stretch = max(config.least_stretch_frames, stretch)
        gap = 2 // stride  # frames between two stretches, so that they share almost no samples
        slots = window.newest(2 * stretch + gap)
        top = min(len(q), sizes.config.stream.speech_hz * sizes.size // sizes.rate)
        if len(slots) < 2 * stretch + gap or top <= sizes.lowest_bin:
            return None
        new_share = float((window.position[slots] > self._checked).sum()) / stretch
        if new_share < config.least_new_share:
            return None
        self._checked = int(window.position[slots[-1]])
        conflict = self._conflict(slots, q, slice(sizes.lowest_bin, top), stretch)
        if self._evidence < config.onset_share * config.threshold:
            # A stream starts over from there at once, so it must not date it too early.
            self._onset = int(window.position[slots[0 if sizes.config.mode.offline else stretch]])
        excess = min(new_share, 1) * (conflict - config.usual_conflict)
        self._evidence = max(0, self._evidence + excess)
        changed = self._evidence > config.threshold * (len(self._sources) - 1)
        return self._onset if changed else None

    def _conflict(self, slots: np.ndarray, q: np.ndarray, band: slice, stretch: int) -> float:
        """How alike the leakage is in the first and in the last `stretch` of those frames."""
        window, (of_power, of_bin), q = self._window, self._config.weight_exponents, q[band]
        q = q * np.sqrt(power(kernels.invert(q)).sum(axis=1))[:, :, None]
        x = window.get(slots)[:, :, band]
        energy = power(y := product(x, np.ascontiguousarray(q.T)))  # (frames, rows, bins)
        level = window.level[slots, None, None] / window.level[slots].max()
        weight = (power(x).sum(axis=1, keepdims=True) * level**2) ** of_power
        weight /= weight.mean(axis=(0, 1), keepdims=True) ** of_bin + 1e-20
        dominant = y.conj() * (energy >= energy.max(axis=1, keepdims=True))
        dominant *= weight / (energy.sum(axis=1, keepdims=True) + 1e-20)

        def agreement(frames: np.ndarray) -> float:
            early, late = frames[:stretch].sum(axis=0), frames[-stretch:].sum(axis=0)
            return float((early * late.conj()).real.sum())

        # The other rows' correlation with each source, where that dominates.
        leaks = (np.delete(y, n, axis=1) * dominant[:, n, None] for n in self._sources)
        return sum(map(agreement, leaks)) / (agreement(weight) + 1e-20)
