"""Gets a PulseAudio or PipeWire source's own channels through ALSA's "pulse" device.

That device asks for loudspeaker positions, and the server mixes the source's channels to suit.
A remapping source in between renames the channels without mixing them.
"""

import contextlib
import logging
import os
import re
import subprocess
from collections.abc import Iterator

from .._errors import DeviceError
from ._devices import Device, devices

logger = logging.getLogger("streamsep")

POSITIONS = "front-left front-right rear-left rear-right front-center lfe side-left side-right"


def _asked_positions(channels: int) -> list[str]:
    """The largest of ALSA's layouts that fits, and then auxiliary channels."""
    named = max(count for count in (0, 2, 4, 5, 6, 8) if count <= channels)
    return POSITIONS.split()[:named] + [f"aux{n}" for n in range(channels - named)]


def _pactl(*arguments: str) -> str:
    env = os.environ | {"LC_ALL": "C"}
    done = subprocess.run(
        ["pactl", *arguments], capture_output=True, env=env, timeout=5, check=True
    )
    return done.stdout.decode(errors="replace")


def _source() -> tuple[str, list[str]]:
    """The name and the channel map of the source that the device would open."""
    default = re.findall(r"(?m)^Default Source: (.*)$", _pactl("info"))
    name = os.environ.get("PULSE_SOURCE") or "".join(default)
    listed = r"(?s)Source #(\d+).*?Name: (\S+).*?Channel Map: (\S+)"
    for number, found, positions in re.findall(listed, _pactl("list", "sources")):
        if name in (number, found):
            return found, positions.split(",")
    return name, []


@contextlib.contextmanager
def unmixed(device: Device, channels: int, cleanup: contextlib.ExitStack) -> Iterator[None]:
    """The input stream is to be opened inside. `cleanup` removes what was added to the server."""
    before, asked = os.environ.get("PULSE_SOURCE"), _asked_positions(channels)
    try:
        by_default = device.name == "default" and any(d.name == "pulse" for d in devices())
        name, positions = _source() if device.name == "pulse" or by_default else ("", [])
        if 0 < len(positions) < channels:
            raise DeviceError(
                f"the source {name} has {len(positions)} channels, and {channels} are needed;"
                " choose other channels, or another source with PULSE_SOURCE"
            )
        if positions and positions != asked:
            ours = f"streamsep_{os.getpid()}_{id(cleanup):x}"
            maps = (
                f"master_channel_map={','.join(positions[:channels])} channel_map={','.join(asked)}"
            )
            layout = f"master={name} source_name={ours} channels={channels} {maps} remix=no"
            cleanup.callback(_unload, _pactl("load-module", "module-remap-source", layout).strip())
            os.environ["PULSE_SOURCE"] = ours
    except (OSError, subprocess.SubprocessError):
        if device.name == "pulse":
            logger.warning(
                "the sound server may be mixing the channels, as pactl could not be used; install"
                " pulseaudio-utils, or choose the ALSA device itself"
            )
    try:
        yield
    finally:
        os.environ.pop("PULSE_SOURCE", None)
        os.environ.update({"PULSE_SOURCE": before} if before else {})


def _unload(module: str) -> None:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        _pactl("unload-module", module)
