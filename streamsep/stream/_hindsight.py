"""The first of two passes over a recording. It only finds out who is who."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..bss._stft import analyze
from ..learn._first_pass import FirstPass
from ..learn.diarize._array import FirstPassResult
from ..learn.frontend._framing import Batch
from ..learn.frontend._roles import ChannelRoles
from ..learn.model._spatial_model import SavedState
from ._health import Health
from ._history import History, sanitized
from ._settings import Settings


def _evenly(blocks: Iterable[np.ndarray], length: int, channels: int) -> Iterator[np.ndarray]:
    """So that the cuts leave no trace. Silence fills up the last piece."""
    held = np.zeros((0, channels), np.float32)
    for block in itertools.chain(blocks, [np.zeros((length + length // 8, channels), np.float32)]):
        held = np.concatenate([held, block])
        while len(held) >= length:
            yield held[:length]
            held = held[length:]


class Hindsight(NamedTuple):
    # For the microphones in use at the first words. While one has failed, the rest is a stream.
    results: Mapping[tuple[int, ...], FirstPassResult] = {}
    routes: tuple[int, ...] = ()  # see `ChannelRoles`
    foreign_channels: tuple[int, ...] = ()  # channels that are not the array's microphones


def preview(
    blocks: Callable[[], Iterable[np.ndarray]],
    settings: Settings,
    loaded: SavedState | None,
    foreign_channels: tuple[int, ...] = (),
) -> Hindsight:
    """It starts over if it finds that it has been using a channel that is no microphone."""
    config, hop = settings.config, settings.hop
    step = settings.samples(config.stream.first_pass_seconds) // hop * hop
    history = History(2 * step + settings.size, settings.channels)
    health = Health(settings, lambda _: None, range(settings.channels), (), foreign_channels)
    first_passes: dict[tuple[int, ...], FirstPass] = {}
    for piece in _evenly(blocks(), step, settings.channels):
        start = history.end
        history.append(start, piece)
        raw = history.read(start + hop - settings.size, history.end)
        spectra = analyze(audio := sanitized(raw), settings.size)
        healthy, faults = health.inspect(raw, spectra)
        early = start < settings.samples(config.stream.restart_seconds)
        if early and set(health.foreign_channels) - set(foreign_channels):
            return preview(
                blocks, settings, loaded, tuple({*foreign_channels, *health.foreign_channels})
            )
        if len(usable := health.usable) < 2:
            continue
        if usable not in first_passes:
            read = ChannelRoles(usable).for_array(history.clean, settings.channels)
            first_passes[usable] = FirstPass(settings, usable, read, loaded)
        positions = np.arange(start + hop, history.end + 1, hop)
        first_passes[usable].update(
            Batch(audio, spectra[:, usable[:1]], positions, healthy, positions[faults])
        )
    results = {microphones: first_pass.finish() for microphones, first_pass in first_passes.items()}
    found = [(m, r) for m, r in results.items() if r.diarization.profiles]
    return Hindsight(dict(found[:1]), health.routes, foreign_channels)
