"""Argument checks that every layer shares."""

import math
from collections.abc import Collection, Iterable
from numbers import Real
from typing import Any

from ._errors import InputError

MAX_CHANNELS = 8
MAX_TRACKS = 16  # channels, with close microphones
MAX_PLAYBACK = 2
MAX_SOURCES = 8
MAX_THREADS = 8


def number(name: str, value: Any, least: float, most: float = math.inf, unit: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        allowed = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} is {value!r}; give a number {allowed}{unit}")
    if math.isinf(value):
        raise InputError(f"{name} is infinite; give a finite number")
    return float(value)


def whole_number(name: str, value: Any, least: int, most: float = math.inf, unit: str = "") -> int:
    if number(name, value, least, most, unit) % 1:
        raise InputError(f"{name} is {value!r}; give a whole number")
    return int(value)


def most_microphones(close: object) -> int:
    return MAX_TRACKS if close else MAX_CHANNELS


def playback(value: Any) -> tuple[int, ...]:
    if value is None:
        return ()
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"playback is {value!r}; list its channels, e.g. [4]")
    channels = tuple(whole_number("a playback channel", channel, 0) for channel in value)
    if len(channels) > min(MAX_PLAYBACK, len(set(channels))):
        raise InputError("playback is one channel, or two different ones; mix any more down")
    return channels


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} is {value!r}; choose from {', '.join(choices)}")
    return value
