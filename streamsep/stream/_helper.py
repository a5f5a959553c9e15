"""The learner as a process of its own, which talks to an `ss_link` on its standard streams."""

import contextlib
import json
import queue
import threading
import time
from dataclasses import asdict, replace
from typing import BinaryIO

import numpy as np

from .. import _platform
from .._core.engine import EPOCH_SHIFT, GateModel, packed_gate_model
from .._core.link import HEADER, Kind
from .._errors import InputError
from ..learn import _state
from ..learn.model._array_model import ArrayModel
from ..learn.model._roster import NO_VOICE
from ..learn.model._spatial_model import SavedState
from ._events import Log
from ._hindsight import Hindsight
from ._keywords import AllKeywords, with_defaults
from ._learner import Controls, Learner, Takeover
from ._settings import checked_settings

Message = tuple[Kind, int, bytes]
HEARTBEAT_SECONDS, SAVABLE_SECONDS = 0.5, 1


class _Host:
    """Stands in for the engine."""

    def __init__(self, stream: BinaryIO, taps: int) -> None:
        self._stream, self._taps = stream, taps

    def send(self, kind: Kind, stamp: int = 0, content: bytes | bytearray = b"") -> None:
        self._stream.write(HEADER.pack(kind, len(content), stamp) + content)
        self._stream.flush()

    def play(self, first_stamp: int, samples: np.ndarray) -> None:
        self.send(Kind.AUDIO, first_stamp, samples.astype(np.float32).tobytes())

    def set_filters(self, filters: np.ndarray, epoch: int) -> None:
        self.send(
            Kind.FILTERS,
            epoch,
            filters[: self._taps].tobytes().ljust(self._taps * filters[0].nbytes, b"\0"),
        )

    def set_gate_model(self, gate_model: GateModel | None, epoch: int) -> None:
        self.send(Kind.GATE_MODEL, epoch, packed_gate_model(gate_model))

    def set_stereo(self, model: bytes, epoch: int) -> None:
        self.send(Kind.STEREO, epoch, model)

    def set_leaks(self, leaks: np.ndarray, floors: np.ndarray) -> None:
        self.send(Kind.LEAKS, 0, leaks.tobytes() + floors.tobytes())

    def set_sharers(self, count: int) -> None:
        self.send(Kind.SHARERS, count)


class _Helper:
    def __init__(self, inbox: "queue.SimpleQueue[Message]", stream: BinaryIO) -> None:
        self._inbox = inbox
        hello, loaded, controls, state, turns = (inbox.get() for _ in range(5))
        asked = json.loads(hello[2])
        keywords = with_defaults(asked["keywords"], AllKeywords, "Separator")
        settings = checked_settings(
            asked["rate"],
            asked["channels"],
            asked["sources"],
            asked["mode"],
            asked["background"],
            asked["reference"],
            keywords,
        )
        assert settings.block == asked["block"]
        self._settings, self._sent_log = settings, Log()
        self._host = _Host(stream, asked["taps"])
        self._controls = Controls([column + 1 for column in settings.columns[: settings.channels]])
        self._loaded, self._kept_at = self._saved_state(loaded[2]), 0.0
        self._control(controls[2])
        epoch, block = divmod(hello[1], 1 << EPOCH_SHIFT)
        resumed = self._saved_state(state[2]) if state[1] == epoch else None
        if resumed and isinstance(model := resumed.model, ArrayModel):
            # They were heard in this stream, so their places are no mere guess.
            voices = {n: resumed.roster.voices.get(n, NO_VOICE) for n in model.owners}
            resumed = resumed._replace(model=replace(model, voices=voices))
        earlier = json.loads(turns[2] or b"[]") if turns[1] == epoch else ()
        takeover = Takeover(block * settings.block, earlier)
        self._learner = self._new_learner(resumed or self._loaded, epoch, takeover)

    def _saved_state(self, content: bytes) -> SavedState | None:
        """A plugin's state may be of other settings, and learning then starts afresh."""
        with contextlib.suppress(InputError):
            return _state.parse(content, "the state").checked_for(self._settings)
        return None

    def _new_learner(
        self, saved_state: SavedState | None, epoch: int, takeover: Takeover | None = None
    ) -> Learner:
        self._kept_at, self._kept_position = 0, 0
        return Learner(
            self._settings, self._host, self._controls, saved_state, epoch, Hindsight(), takeover
        )

    def _control(self, content: bytes) -> None:
        asked = json.loads(content or b"{}")
        self._controls.set(asked.get("frozen", False), asked.get("names"))
        self._kept_at = 0

    def _take_audio(self, stamp: int, content: bytes) -> None:
        epoch, block = divmod(stamp, 1 << EPOCH_SHIFT)
        if epoch > self._learner.epoch:
            self._learner = self._new_learner(self._loaded, epoch)
        audio = np.frombuffer(content, np.float32).reshape(-1, self._settings.width)
        self._learner.history.append(block * self._settings.block, audio)

    def _send_status(self) -> None:
        learner, host = self._learner, self._host
        # Offline, much is learned within a second. The first seconds are the dearest to lose.
        grown = learner.history.end > 2 * self._kept_position + self._settings.rate
        if grown or time.monotonic() > self._kept_at + SAVABLE_SECONDS:
            self._kept_position = learner.history.end
            self._kept_at, saved_state = time.monotonic(), learner.published.saved_state
            host.send(
                Kind.STATE,
                learner.epoch,
                _state.encode(saved_state, self._settings) if saved_state else b"",
            )
            host.send(Kind.TURNS, learner.epoch, json.dumps(learner.turns.turns()).encode())
        if (log := learner.changes.log) is not self._sent_log:
            self._sent_log = log
            host.send(Kind.EVENTS, 0, json.dumps(log).encode())
        host.send(Kind.REPORT, 0, json.dumps(asdict(learner.report())).encode())
        host.send(Kind.TALKERS, learner.talkers)
        host.send(Kind.DUE, (learner.epoch << EPOCH_SHIFT) + learner.due // self._settings.block)

    def serve(self) -> None:
        kind, sent_at = Kind.HELLO, -np.inf
        while kind != Kind.BYE:
            if time.monotonic() > sent_at + HEARTBEAT_SECONDS:
                self._send_status()
                sent_at = time.monotonic()
            with contextlib.suppress(queue.Empty):
                kind, stamp, content = self._inbox.get(timeout=HEARTBEAT_SECONDS)
                if kind == Kind.AUDIO:
                    self._take_audio(stamp, content)
                elif kind == Kind.CONTROLS:
                    self._control(content)
                    sent_at = -np.inf
            if self._inbox.empty() and self._learner.history.end >= self._learner.due:
                self._learner.step()
                sent_at = -np.inf
        self._kept_at = 0
        self._send_status()


def main() -> None:
    incoming, outgoing = _platform.become_helper()
    inbox: queue.SimpleQueue[Message] = queue.SimpleQueue()

    def receive() -> None:
        with contextlib.suppress(OSError):
            while len(header := incoming.read(HEADER.size)) == HEADER.size:
                kind, size, stamp = HEADER.unpack(header)
                if len(content := incoming.read(size)) == size:
                    inbox.put((Kind(kind), stamp, content))
        _platform.exit_now()

    threading.Thread(target=receive, daemon=True).start()
    with contextlib.suppress(ConnectionError):
        _Helper(inbox, outgoing).serve()
    _platform.exit_now()
