"""Streaming blind source separation for two to eight microphones."""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from ._errors import DeviceError, FileError, InputError, StreamsepError

if TYPE_CHECKING:
    from . import bss
    from .live._devices import Device, devices
    from .live._session import LiveSession
    from .stream._events import Event
    from .stream._separator import Separator, Status
    from .stream._talkers import Talker
    from .stream._turns import Turn
    from .stream.whole._separate import separate

__version__ = "0.1.0"
__all__ = [
    "Device",
    "DeviceError",
    "Event",
    "FileError",
    "InputError",
    "LiveSession",
    "Separator",
    "Status",
    "StreamsepError",
    "Talker",
    "Turn",
    "bss",
    "devices",
    "separate",
]

# Loaded on first use, so that `streamsep --help` needs neither SciPy nor PortAudio.
_HOMES = {
    "Separator": ".stream._separator",
    "Status": ".stream._separator",
    "separate": ".stream.whole._separate",
    "Event": ".stream._events",
    "Talker": ".stream._talkers",
    "Turn": ".stream._turns",
    "Device": ".live._devices",
    "devices": ".live._devices",
    "LiveSession": ".live._session",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name == "bss":
        return importlib.import_module(".bss", __name__)
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
