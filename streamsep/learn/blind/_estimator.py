"""When the chain runs, and how hard."""

import copy
import time
from collections.abc import Callable
from threading import Event

import numpy as np

from .._sizes import Sizes
from ._blind_model import BlindModel
from ._window_fit import Sighted, WindowFit

# New filters are mixed with the old, which averages out bins that waver between two orders.
FILTER_INERTIA = 0.4
# Sources that stay put settle under this drift, and walking ones stay above 0.01. Rests are in
# seconds, and as a share of the model's age. A move is still looked for meanwhile.
SETTLED_DRIFT, PATIENCE_GROWTH, REST_SHARE, LONGEST_REST = 0.005, 1.5, 0.2, 10
MUSIC_SETTLES = 30  # seconds; until then, new notes keep bringing new bins
LEAST_EFFORT = 0.2


class BlindEstimator:
    """Finds `count` sources in dense sound. Each new model and its inertia go to `publish`."""

    def __init__(
        self,
        sizes: Sizes,
        microphones: tuple[int, ...],
        count: int,
        loaded: BlindModel | None,
        observed: Sighted,
        publish: Callable[[BlindModel, float], None],
        closing: Event,
    ) -> None:
        self._sizes = sizes = copy.copy(sizes)
        sizes.sources = self.count = count
        self._window_fit, self._publish, self._closing = (
            WindowFit(sizes, microphones, loaded, observed),
            publish,
            closing,
        )
        # In the background the effort adapts to the machine, but the first updates cannot wait.
        self._effort = max(LEAST_EFFORT, sizes.bulk**-3) if sizes.background else 1.0
        self._unlearned, self._polished = 0, False
        self.due, self._patience = 0, 1.0

    @property
    def age(self) -> float:
        return self._window_fit.age

    def admit(
        self, spectra: np.ndarray, positions: np.ndarray, faults: np.ndarray, music: bool
    ) -> None:
        self._window_fit.window.music = music
        self._unlearned += self._window_fit.admit(spectra, positions)
        for position in faults:
            self._window_fit.forget_lead_up(position)

    def work(self, now: int, render_until: Callable[[int], None]) -> int:
        """Returns the updates that it was too late for."""
        sizes, window_fit, began = self._sizes, self._window_fit, time.perf_counter()
        if not self._unlearned:
            self.due = max(self.due, now + sizes.hop)
            return 0
        if change := window_fit.find_change():
            if sizes.mode == "file" and not window_fit.has_joined(change):
                # What still waits from before the change needs a model of then.
                with window_fit.window.only_before(change.position):
                    self._polished = False
                    render_until(change.position)
            window_fit.follow(change)
            self._polished = False
        elif now < self.due:
            return 0
        interval, skipped = sizes.update_interval(window_fit.age, window_fit.pace.patience), 0
        if sizes.background and window_fit.learned and not change:
            skipped = max(0, now - self.due - sizes.tick) // interval
        self._unlearned, self.due = 0, now + interval
        if window_fit.update(self._effort, False, self._closing):
            self.due = now + (
                interval
                if window_fit.window.music and window_fit.age < MUSIC_SETTLES
                else self._rest(interval)
            )
            self._hand_over(0 if change else FILTER_INERTIA)
            if sizes.background:
                share = (time.perf_counter() - began) * sizes.rate / interval
                self._effort = float(np.clip(self._effort * (0.6 / share) ** 0.5, LEAST_EFFORT, 1))
        return skipped

    def _rest(self, interval: int) -> int:
        """Until the next update. A model that the last one hardly changed can wait longer."""
        window_fit = self._window_fit
        self._patience *= (
            PATIENCE_GROWTH if window_fit.drift < SETTLED_DRIFT else PATIENCE_GROWTH**-2
        )
        longest = min(window_fit.age * REST_SHARE, LONGEST_REST) * self._sizes.rate
        self._patience = max(1, min(self._patience, longest / interval))
        return round(self._patience * interval)

    def polish(self) -> None:
        """File mode can afford a thorough fit, once a model is about to be used."""
        if self._sizes.mode == "file" and not self._polished:
            self._polished, update, pace = True, self._window_fit.update, self._window_fit.pace
            if all(update(pace.polish_effort, anew, self._closing) for anew in pace.polish):
                self._hand_over(0)

    def _hand_over(self, inertia: float) -> None:
        if self._polished or self._sizes.mode != "file":
            self._window_fit.finish()
        assert self._window_fit.learned
        self._publish(self._window_fit.learned, inertia)
