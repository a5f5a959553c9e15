"""Gets a PulseAudio or PipeWire source's own channels through the servers' ALSA devices.

Those ask for loudspeaker positions, and the server mixes the source's channels to suit. A remapping
source in between renames the channels without mixing them.
"""

import contextlib
import logging
import os
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from .._errors import DeviceError
from ._devices import Device, devices

logger = logging.getLogger("streamsep")

PULSE, PIPEWIRE = "PULSE_SOURCE", "PIPEWIRE_NODE"
VARIABLES = {"pulse": PULSE, "pipewire": PIPEWIRE}
POSITIONS = "front-left front-right rear-left rear-right front-center lfe side-left side-right"


def _asked_positions(channels: int) -> list[str]:
    """The largest of ALSA's layouts that fits, and then auxiliary channels."""
    named = max(count for count in (0, 2, 4, 5, 6, 8) if count <= channels)
    return POSITIONS.split()[:named] + [f"aux{n}" for n in range(channels - named)]


def pactl(*arguments: str) -> str:
    env = os.environ | {"LC_ALL": "C"}
    done = subprocess.run(
        ["pactl", *arguments], capture_output=True, env=env, timeout=5, check=True
    )
    return done.stdout.decode(errors="replace")


def _configured() -> str | None:
    """The `default-source` of the first client.conf that libpulse finds, with its drop-ins."""
    home, given = Path(os.path.expanduser("~")), os.environ.get("PULSE_CLIENTCONFIG")
    folder = os.environ.get("PULSE_CONFIG_PATH")
    folders = [Path(folder)] if folder else [home / ".pulse", home / ".config" / "pulse"]
    paths = [Path(given)] if given else [f / "client.conf" for f in (*folders, Path("/etc/pulse"))]
    for path in (path for path in paths if os.access(path, os.R_OK) and os.path.isfile(path)):
        parts = [path, *sorted(Path(f"{path}.d").glob("*.conf"))]
        text = ""
        for part in parts:
            # libpulse passes over what it cannot read, such as Debian's dangling link.
            with contextlib.suppress(OSError):
                text += part.read_text("utf-8-sig", "replace") + "\n"
        return [None, *re.findall(r"(?m)^[ \t]*default-source[ \t]*=[ \t]*([^\s#;]*)", text)][-1]
    return None


def source_named(name: str) -> tuple[str, list[str]]:
    """The server's own name for a source, and its channel map, which is empty if there is none."""
    defaults = dict(re.findall(r"(?m)^Default (Source|Sink): (.*)$", pactl("info")))
    name = {
        "@DEFAULT_SOURCE@": defaults.get("Source", ""),
        **dict.fromkeys(("@DEFAULT_MONITOR@", "@DEFAULT_SINK@"), f"{defaults.get('Sink')}.monitor"),
    }.get(name, name)
    for number, listed in re.findall(
        r"(?ms)^Source #(\d+)(.*?)(?=^Source #|\Z)", pactl("list", "sources")
    ):
        found = re.search(r"(?s)Name: ([^\n]+).*?Channel Map: (\S+)", listed)
        numbers = [number, *re.findall(r'object\.(?:id|serial) = "(\d+)"', listed)]
        # PipeWire records a sink's monitor by the sink's own name.
        if found and (name in numbers or found[1] in (name, f"{name}.monitor")):
            return found[1], found[2].split(",")
    return name, []


def _variable(device: Device) -> str | None:
    """The one that chooses the source, if the device is a sound server's."""
    offered = {each.name for each in devices()}
    if device.name != "default":
        return VARIABLES.get(device.name)
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if "pipewire" in offered and "PipeWire" in pactl("info"):
            return PIPEWIRE
    return PULSE if "pulse" in offered else None


def source_of(device: Device) -> tuple[str, list[str]] | None:
    """As `source_named`, for the one that a sound server's device would record."""
    if not (variable := _variable(device)):
        return None
    chosen = os.environ.get(variable) or (variable == PULSE and _configured())
    return source_named(chosen or "@DEFAULT_SOURCE@")


def width_for(device: Device, channels: int) -> int:
    """To open the device with. PipeWire's releases disagree on the positions of an odd number."""
    odd = channels % 2 and channels < 8
    return channels + bool(odd and _variable(device) == PIPEWIRE)


def _remove_orphans() -> None:
    """The remapping sources of sessions that were killed."""
    modules = re.findall(
        r"(?m)^(\d+)\tmodule-remap-source\t.*source_name=streamsep_(\d+)_",
        pactl("list", "short", "modules"),
    )
    for module, process in modules:
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            _unload(module)
        except (OSError, OverflowError):
            pass


def _remap(name: str, positions: list[str], asked: list[str], cleanup: contextlib.ExitStack) -> str:
    ours, count = f"streamsep_{os.getpid()}_{id(cleanup):x}", len(asked)
    positions = positions + [f"aux{n}" for n in range(32) if f"aux{n}" not in positions]
    maps = f"master_channel_map={','.join(positions[:count])} channel_map={','.join(asked)}"
    layout = f"master={name} source_name={ours} channels={count} {maps} remix=no"
    cleanup.callback(_unload, pactl("load-module", "module-remap-source", layout).strip())
    return ours


@contextlib.contextmanager
def unmixed(device: Device, channels: int, cleanup: contextlib.ExitStack) -> Iterator[None]:
    """The input stream is to be opened inside. `cleanup` removes what was added to the server."""
    asked, variables = _asked_positions(width_for(device, channels)), {}
    try:
        if (variable := _variable(device)) and (source := source_of(device)):
            _remove_orphans()
            name, positions = source
            if 0 < len(positions) < channels:
                raise DeviceError(
                    f"the source {name} has {len(positions)} channels, and {channels} are needed;"
                    f" choose other channels, or another source with {variable}"
                )
            if positions and positions != asked:
                ours = _remap(name, positions, asked, cleanup)
                # Under PipeWire, "default" may lead through either of the two.
                variables = {variable: ours, PULSE: ours}
    except (OSError, subprocess.SubprocessError):
        if device.name != "default" or any(each.name == "pipewire" for each in devices()):
            logger.warning(
                "the sound server may be mixing the channels, as pactl could not be used; install"
                " pulseaudio-utils, with pipewire-pulse for PipeWire, or choose the sound card"
            )
    with choosing(variables):
        yield


def server_source(wanted: int | str) -> tuple[Device, int, dict[str, str]] | None:
    """For a source or a sink by the server's name for it, which PortAudio does not list: the device
    that leads there, the source's channels, and the variables that choose it."""
    servers = [
        each for name in VARIABLES for each in devices() if each.name == name and each.inputs
    ]
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        if servers and not str(wanted).isdecimal():
            name, positions = source_named(str(wanted))
            if positions:
                return (
                    servers[0],
                    len(positions),
                    {PULSE: name, PIPEWIRE: name.removesuffix(".monitor")},
                )
    return None


@contextlib.contextmanager
def choosing(variables: dict[str, str]) -> Iterator[None]:
    """A stream that is opened inside takes its source from those."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            os.environ.update({name: value} if value else {})


def _unload(module: str) -> None:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        pactl("unload-module", module)
