"""Keeps a stream of playback on the monitor that was asked for.

When a loudspeaker is unplugged, the sound server moves its monitor's streams to the default source,
which is the microphone. It moves none when the default sink changes.
"""

import contextlib
import os
import re
import subprocess
import threading
from collections.abc import Callable

from ._devices import Device
from ._pulse import pactl, source_named, source_of

LABEL = "streamsep.playback"


class MonitorFollower:
    """The stream is to be opened with the environment's `variables`, by which it is found again."""

    def __init__(
        self,
        wanted: str,
        microphones: Device,
        mute: Callable[[bool], None],
        warn: Callable[[str], None],
    ) -> None:
        self._wanted, self._mute, self._warn = wanted, mute, warn
        self._microphones, self._label = None, f"{os.getpid()}x{id(self):x}"
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            self._microphones = (source_of(microphones) or [None])[0]
        # The servers remember a move. Under a name of its own, that is not the microphones' too.
        self.variables = {
            "PULSE_PROP": f"{LABEL}={self._label} module-stream-restore.id={LABEL}",
            "PIPEWIRE_PROPS": f'{{ {LABEL} = "{self._label}" application.name = "{LABEL}" }}',
        }

    def start(self, cleanup: contextlib.ExitStack) -> None:
        """Once the stream is open. `cleanup` ends it."""
        events = cleanup.enter_context(
            subprocess.Popen(
                ["pactl", "subscribe"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"LC_ALL": "C"},
            )
        )
        self._settle()
        thread = threading.Thread(
            target=self._run, args=(events,), name="streamsep-monitor", daemon=True
        )
        thread.start()
        cleanup.callback(thread.join, 1)
        cleanup.callback(events.kill)

    def _run(self, events: "subprocess.Popen[bytes]") -> None:
        assert events.stdout
        # All the events that have come are taken at once. Each call of pactl is a client's event.
        while lines := os.read(events.stdout.fileno(), 1 << 16):
            if re.search(rb"on server|on source-output|'(new|remove)' on source ", lines):
                self._settle()

    def _settle(self) -> None:
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            name, positions = source_named(self._wanted)
            if not positions or name == self._microphones:
                self._mute(True)
                self._warn(
                    f"the playback input {self._wanted} has gone, or is the microphones' own"
                    " source, so no echo is cancelled; plug the loudspeaker in, or name another"
                )
                return
            numbers = dict(re.findall(r"(?m)^(\d+)\t(\S+)", pactl("list", "short", "sources")))
            for listed in pactl("list", "source-outputs").split("Source Output #")[1:]:
                stream = re.match(rf'(?s)(\d+).*?Source: (\d+).*{LABEL} = "{self._label}"', listed)
                if stream and numbers.get(stream[2]) != name:
                    pactl("move-source-output", stream[1], name)
            self._mute(False)
