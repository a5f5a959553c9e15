"""The first of two passes over a recording. It only finds out who is who."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ..bss._stft import analyze
from ..learn._learned import Lesson
from ..learn._scout import Scout
from ..learn._throng import SECONDS
from ..learn.people._script import Script
from ._health import Health
from ._history import History, sanitized
from ._settings import Settings

STEP_SECONDS = 2


def _evenly(blocks: Iterable[np.ndarray], length: int, channels: int) -> Iterator[np.ndarray]:
    """So that the cuts leave no trace. Silence fills up the last piece."""
    held = np.zeros((0, channels), np.float32)
    for block in itertools.chain(blocks, [np.zeros((length + length // 8, channels), np.float32)]):
        held = np.concatenate([held, block])
        while len(held) >= length:
            yield held[:length]
            held = held[length:]


def scripts_of(
    blocks: Iterable[np.ndarray], settings: Settings, loaded: Lesson | None
) -> dict[tuple[int, ...], Script]:
    """For the microphones in use at the first words. While one has failed, the rest is a stream."""
    hop, step = settings.hop, settings.samples(STEP_SECONDS) // settings.hop * settings.hop
    history = History(settings.samples(SECONDS) + 2 * step + settings.size, settings.channels)
    health = Health(settings, lambda _: None, range(settings.channels))
    scouts: dict[tuple[int, ...], Scout] = {}
    for piece in _evenly(blocks, step, settings.channels):
        start = history.end
        history.append(start, piece)
        raw = history.read(start + hop - settings.size, history.end)
        spectra = analyze(audio := sanitized(raw), settings.size)
        fit, _ = health.inspect(raw, spectra)
        if len(usable := health.usable) < 2:
            continue
        if usable not in scouts:
            scouts[usable] = Scout(settings, usable, history.reader(usable), loaded)
        positions = np.arange(start + hop, history.end + 1, hop)
        scouts[usable].hear(audio, spectra[:, usable[:1]], positions, fit)
    scripts = ((microphones, scout.close()) for microphones, scout in scouts.items())
    return dict([pair for pair in scripts if pair[1].people or pair[1].episodes[-1].sources][:1])
