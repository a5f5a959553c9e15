"""Runs the echo canceller outside the engine: for a first pass, and for a remote guest's track."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from .._core.canceller import Canceller
from ._history import History, evenly, sanitized
from ._settings import CEILING, Settings


def _canceller(
    settings: Settings, columns: Sequence[int], loudspeakers: int, lag: int, handle: Any = None
) -> Canceller:
    return Canceller(
        handle,
        rate=settings.rate,
        microphones=len(columns) - loudspeakers,
        loudspeakers=loudspeakers,
        columns=list(columns),
        block=settings.block,
        lag=lag,
        ceiling=CEILING,
    )


class Rehearsal:
    """A recording's first playback. A canceller that has heard it is right from the start."""

    def __init__(self, blocks: Iterable[np.ndarray], settings: Settings) -> None:
        config, second = settings.config.playback, settings.rate - settings.rate % settings.block
        pieces: list[np.ndarray] = []
        powers = [0.0]
        for piece in evenly(blocks, second, settings.inputs):
            power = float(sanitized(piece[:, settings.playback]).var(axis=0).sum())
            if config.faint_share * power > max(powers):  # what came before was only its noise
                pieces = pieces[-1:]
            powers.append(power)
            # The echo of one second may come in the next.
            if max(powers[-2:]) > config.faint_share * max(powers):
                pieces.append(piece)
            if len(pieces) >= config.rehearsal_seconds[0]:
                break
        self._settings = settings
        self._takes = [np.concatenate(pieces[:n]) for n in config.rehearsal_seconds if pieces]

    def canceller(self, handle: Any = None) -> Canceller:
        """A new one, or the engine's own, once it has rehearsed."""
        settings = self._settings
        how = settings.columns, len(settings.playback), settings.echo_lag
        canceller = _canceller(settings, *how, handle)
        canceller.rehearse(self._takes)
        return canceller

    def cancelled(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """What the engine will give the learner."""
        settings, canceller = self._settings, self.canceller()
        skipped = settings.echo_lag
        for piece in evenly(blocks, 4 * settings.echo_lag + 4 * settings.block, settings.inputs):
            yield canceller.process(piece)[skipped:]
            skipped = 0


class GuestCanceller:
    """Takes the guests' echo off the other tracks, in the history and before it is played."""

    def __init__(
        self, settings: Settings, history: History, guests: Sequence[int], since: int
    ) -> None:
        self._history, self._block = history, settings.block
        self._tracks = [m for m in range(settings.channels) if m not in guests]
        self._canceller = _canceller(settings, [*self._tracks, *guests], len(guests), lag=0)
        self._end = max(since, history.start)
        self._end += -self._end % self._block
        self._canceller.rehearse([history.read(self._end, history.end)] * 2)
        self.update()

    def update(self) -> None:
        """Up to the history's end."""
        history = self._history
        start, self._end = max(self._end, history.start + -history.start % self._block), history.end
        audio = history.read(start, self._end)
        audio[:, self._tracks] = self._canceller.process(audio)[:, :-1]
        history.append(start, audio)
