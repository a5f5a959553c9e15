"""Private audio servers, for the tests and the benchmarks."""

import contextlib
import os
import subprocess
import tempfile
import time
import uuid
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Server:
    process: subprocess.Popen
    env: dict


@contextlib.contextmanager
def _serve(command, probe):
    with tempfile.TemporaryDirectory() as home:
        # As on a user's machine, no variable chooses a source.
        env = {name: text for name, text in os.environ.items() if not name.startswith("PULSE_")} | {
            "HOME": home,
            "XDG_RUNTIME_DIR": home,
            "PULSE_SERVER": f"unix:{home}/pulse/native",
            "JACK_DEFAULT_SERVER": uuid.uuid4().hex[:8],
            "JACK_NO_START_SERVER": "1",
            "JACK_NO_AUDIO_RESERVATION": "1",
        }
        quiet = {"env": env, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command, **quiet)
        try:
            deadline = time.monotonic() + 20
            while subprocess.run(probe, check=False, **quiet).returncode:
                assert time.monotonic() < deadline and process.poll() is None, "no server started"
                time.sleep(0.1)
            yield Server(process, env)
        finally:
            process.terminate()  # a killed JACK server would keep its place in JACK's registry
            process.wait(20)


def alsa_order(channels):
    """The channel map that the device "pulse" asks for."""
    return ",".join(["front-left", "front-right", "rear-left", "rear-right"][:channels])


@contextlib.contextmanager
def pulseaudio(channels=2, positions=None):
    """What is played to `mic` is heard on the input device "pulse", which plays to `speakers`."""
    command = ["pulseaudio", "-n", "--exit-idle-time=-1", "-L", "module-native-protocol-unix"]
    for name, width in (("mic", channels), ("speakers", 2)):
        order = positions if positions and name == "mic" else alsa_order(width)
        layout = f"rate=16000 channels={width} channel_map={order} norewinds=1"
        command += ["-L", f"module-null-sink sink_name={name} {layout}"]
    with _serve(command, ["pactl", "info"]) as server:
        for role, name in (("source", "mic.monitor"), ("sink", "speakers")):
            subprocess.run(["pactl", f"set-default-{role}", name], env=server.env, check=True)
        yield server


def jack():
    """The device "system" has four inputs and four outputs at 48 kHz."""
    command = ["jackd", "-r", "-d", "dummy", "-r", "48000", "-p", "512", "-C", "4", "-P", "4"]
    return _serve(command, ["jack_lsp"])


@contextlib.contextmanager
def pipewire(channels, positions):
    """As `pulseaudio`, with the devices "pipewire" and "default" too."""
    script = """
        trap 'kill $(jobs -p)' TERM
        export DBUS_SESSION_BUS_ADDRESS=unix:path=$HOME/bus
        dbus-daemon --session --address=$DBUS_SESSION_BUS_ADDRESS &
        pipewire &
        until [ -S $HOME/bus -a -S $HOME/pipewire-0 ]; do sleep 0.05; done
        wireplumber &
        pipewire-pulse &
        wait
    """
    layout = f"sink_name=mic rate=16000 channels={channels} channel_map={positions}"
    with _serve(["bash", "-c", script], ["pactl", "info"]) as server:
        subprocess.run(
            ["pactl", "load-module", "module-null-sink", layout], env=server.env, check=True
        )
        devices = (
            f"pcm.!{name} {{ type pipewire hint.show on }}\n" for name in ("pipewire", "default")
        )
        Path(server.env["HOME"], ".asoundrc").write_text("".join(devices))
        deadline = time.monotonic() + 20
        while b"mic" not in subprocess.check_output(["pactl", "info"], env=server.env):
            assert time.monotonic() < deadline, "no session manager started"
            time.sleep(0.1)
        yield server
