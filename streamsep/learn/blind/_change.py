"""Change detection: notices that a source has moved or joined, by its leakage into other outputs.

A model that fits leaves leakage of random phase. One that is stale leaves the same leakage in
two stretches of time, in bin after bin, and their product stands out from the noise.
"""

import numpy as np

from ..._core import kernels
from ..._core.rows import product
from ...bss._model import power
from .._config import ChangeConfig
from .._sizes import Sizes
from ._window import Window


class _Outputs:
    """Frames as the demixing matrices `q` separate them: arrays are (frames, rows, bins)."""

    def __init__(
        self, config: ChangeConfig, window: Window, slots: np.ndarray, q: np.ndarray, band: slice
    ) -> None:
        q = q[band]
        q = q * np.sqrt(power(kernels.invert(q)).sum(axis=1))[:, :, None]
        columns = np.ascontiguousarray(q.T)
        x = window.get(slots)[:, :, band]
        self.y = product(x, columns)
        energy = power(self.y)
        self.total = energy.sum(axis=1, keepdims=True) + 1e-20
        self.dominant = energy >= energy.max(axis=1, keepdims=True)
        level = window.level[slots, None, None] / window.level[slots].max()
        of_power, of_bin = config.weight_exponents
        self.weight = (power(x).sum(axis=1, keepdims=True) * level**2) ** of_power
        self.weight /= self.weight.mean(axis=(0, 1), keepdims=True) ** of_bin + 1e-20

    def leakage(self, source: int) -> np.ndarray:
        """The other rows' correlation with `source`, where it dominates."""
        own = self.y[:, source, None].conj() * (self.dominant[:, source, None] * self.weight)
        return np.delete(self.y, source, axis=1) * (own / self.total)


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
        band = slice(sizes.lowest_bin, top)
        conflict = self._conflict(_Outputs(config, window, slots, q, band), stretch)
        if self._evidence < config.onset_share * config.threshold:
            # A stream starts over from there at once, so it must not date it too early.
            self._onset = int(window.position[slots[0 if sizes.config.mode.offline else stretch]])
        excess = min(new_share, 1) * (conflict - config.usual_conflict)
        self._evidence = max(0, self._evidence + excess)
        changed = self._evidence > config.threshold * (len(self._sources) - 1)
        return self._onset if changed else None

    def _conflict(self, outputs: _Outputs, stretch: int) -> float:
        """How alike the leakage is in the first and in the last `stretch` frames."""
        early, late = slice(stretch), slice(-stretch, None)
        agreement = sum(
            (leak[early].sum(axis=0) * leak[late].sum(axis=0).conj()).real.sum()
            for leak in map(outputs.leakage, self._sources)
        )
        scale = (outputs.weight[early].sum(axis=0) * outputs.weight[late].sum(axis=0)).sum()
        return float(agreement / (scale + 1e-20))
