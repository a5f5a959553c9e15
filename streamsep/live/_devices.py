"""Finds audio devices. PortAudio is loaded only here, and only when it is needed."""

from dataclasses import dataclass
from typing import Any

from .._errors import DeviceError

COMMON_RATES = (8000, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 192000)
# The best first. WASAPI has little latency, and unlike the last two it shares the device.
WINDOWS_HOSTS = ("Windows WASAPI", "Windows DirectSound", "MME", "ASIO", "Windows WDM-KS")


@dataclass(frozen=True)
class Device:
    index: int
    name: str
    host: str
    inputs: int
    outputs: int
    sample_rate: int

    def __str__(self) -> str:
        return f"device {self.index} '{self.name}'"


def portaudio() -> Any:
    try:
        import sounddevice
    except (OSError, ImportError) as error:
        raise DeviceError(
            "live audio needs PortAudio; install it with `apt install libportaudio2` or"
            " `brew install portaudio`"
        ) from error
    except Exception as error:
        raise DeviceError(f"PortAudio did not start ({error}); check the audio server") from error
    return sounddevice


def devices() -> list[Device]:
    """The audio devices that were present when PortAudio was loaded."""
    sd = portaudio()
    return [
        Device(
            index,
            info["name"],
            sd.query_hostapis(info["hostapi"])["name"],
            info["max_input_channels"],
            info["max_output_channels"],
            round(info["default_samplerate"]),
        )
        for index, info in enumerate(sd.query_devices())
    ]


def _named(offered: list[Device], text: str) -> list[Device]:
    """Windows lists a device once for each host API. One is chosen, unless `text` ends in @API."""
    name, marked, host = text.rpartition("@")
    if marked and (hosted := [d for d in offered if host.strip() in d.host.casefold()]):
        offered, text = hosted, name.strip()
    found = [device for device in offered if text == device.name.casefold()]
    found = found or [device for device in offered if text in device.name.casefold()]
    for host in WINDOWS_HOSTS:
        if preferred := [device for device in found if device.host == host]:
            return preferred
    return found


def find_device(wanted: int | str | None, kind: str) -> Device:
    """By number, by name or part of it, or the default, for `kind` "input" or "output"."""
    offered = [device for device in devices() if getattr(device, f"{kind}s")]
    if not offered:
        raise DeviceError(
            f"there is no audio {kind} device; plug one in, or start the audio server"
        )
    if wanted is None:
        default = portaudio().default.device[kind]
        return next((device for device in offered if device.index == default), offered[0])
    text = str(wanted).casefold()
    if text.isdecimal():
        found = [device for device in offered if device.index == int(text)]
    else:
        found = _named(offered, text)
    if len(found) == 1:
        return found[0]
    problem = f"several {kind} devices match" if found else f"no {kind} device matches"
    raise DeviceError(f"{problem} {wanted!r}; choose from {', '.join(map(str, found or offered))}")


def check_device(device: Device, kind: str, channels: int, rate: int) -> None:
    offered = getattr(device, f"{kind}s")
    if channels > offered:
        raise DeviceError(
            f"{device} offers {offered} {kind} channels, and {channels} are needed;"
            " choose other channels or another device"
        )
    sd = portaudio()

    def accepts(rate: int) -> bool:
        try:
            getattr(sd, f"check_{kind}_settings")(device.index, channels, "float32", None, rate)
        except sd.PortAudioError:
            return False
        return True

    if accepts(rate):
        return
    if rates := [str(r) for r in sorted({*COMMON_RATES, device.sample_rate}) if accepts(r)]:
        raise DeviceError(f"{device} does not run at {rate} Hz; it offers {', '.join(rates)} Hz")
    raise DeviceError(f"{device} does not open with {channels} channels; is it in use?")
