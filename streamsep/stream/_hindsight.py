"""The first of two passes over a recording. It only finds out who is who."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..bss._stft import OVERLAP, analyze
from ..learn._first_pass import FirstPass, identified
from ..learn.diarize._array import FirstPassResult
from ..learn.frontend._framing import Batch
from ..learn.model._spatial_model import SavedState
from ._history import History, evenly, sanitized
from ._settings import Settings
from .roles._channels import KnownChannels
from .roles._finder import RoleFinder


class Hindsight(NamedTuple):
    # For the microphones in use at the first words. While one has failed, the rest is a stream.
    results: Mapping[tuple[int, ...], FirstPassResult] = {}
    channels: KnownChannels = KnownChannels()
    found_far: bool = False  # see `FirstPass`


def preview(
    blocks: Callable[[], Iterable[np.ndarray]],
    settings: Settings,
    loaded: SavedState | None,
    known: KnownChannels,
) -> Hindsight:
    """It starts over if it finds that it has been using a channel that is no microphone.

    It hears an array as if no state were `loaded`, and only then looks for the people of that. If
    nobody is heard alone, no voice can be known, and the saved places serve better than its result.
    """
    fresh = settings if settings.close else settings.without_state()
    while isinstance(found := _first_pass(blocks(), fresh, known), KnownChannels):
        known = found
    if not found.results:
        return found
    ((microphones, result),), feeds = found.results.items(), found.channels.feeds
    taken = [*result.diarization.profiles]
    if loaded and not settings.close:
        if not result.diarization.established:
            return Hindsight({}, known)
        sizes = replace(settings, fed=tuple(dict(feeds)))
        result = identified(result, microphones, loaded, sizes)
        taken = [*result.diarization.profiles, *{*loaded.roster.voices} & {*sizes.unfed}]
    if settings.auto:  # the feeds follow the room's talkers, with no gap
        feeds = tuple(enumerate(dict(feeds).values(), max(taken) + 1))
    return found._replace(
        results={microphones: result}, channels=found.channels._replace(feeds=feeds)
    )


def _first_pass(
    blocks: Iterable[np.ndarray], settings: Settings, known: KnownChannels
) -> Hindsight | KnownChannels:
    config, hop = settings.config, settings.hop
    step = settings.samples(config.stream.first_pass_seconds) // hop * hop
    kept = 2 * step + settings.samples(config.playback.window_seconds)
    history = History(kept, settings)
    finder = RoleFinder(settings, history.clean, lambda _: None, range(settings.channels), known)
    sizes = replace(settings, fed=tuple(dict(known.feeds)))
    first_passes: dict[tuple[int, ...], FirstPass] = {}
    for piece in evenly(blocks, step, settings.width):
        start = history.end
        history.append(start, piece)
        raw = history.read(start + hop - settings.size, history.end)
        spectra = analyze(audio := sanitized(raw), settings.size)
        healthy, faults, _ = finder.update(raw, spectra, history.end)
        healthy &= ~history.under_echo(history.end, len(healthy), hop, OVERLAP)
        roles = finder.roles(taken=range(settings.sources))
        early = start < settings.samples(config.stream.restart_seconds)
        if early and finder.found.foreign != known.foreign:
            return known._replace(foreign=finder.found.foreign)
        if roles.guests:  # their echo is not cancelled here, and would seem to be a speaker
            return Hindsight({}, known)
        if len(usable := roles.microphones) < 2:
            continue
        # As in the second pass, a microphone that comes after the first words stays out.
        begun = (own for own, each in first_passes.items() if each.has_heard_speech)
        if (
            usable := next((own for own in begun if {*own} <= {*usable}), usable)
        ) not in first_passes:
            read = roles.for_array(history.clean, settings.channels)
            first_passes[usable] = FirstPass(sizes, usable, read)
        positions = np.arange(start + hop, history.end + 1, hop)
        first_passes[usable].update(
            Batch(audio, spectra[:, usable[:1]], positions, healthy, positions[faults])
        )
    if (found := finder.found._replace(foreign=known.foreign)) != known:
        return found
    for microphones, first_pass in first_passes.items():
        if result := first_pass.finish():
            known = known._replace(microphones=microphones)
            return Hindsight({microphones: result}, known, first_pass.found_far)
    return Hindsight({}, known, any(each.found_far for each in first_passes.values()))
