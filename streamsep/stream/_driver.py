"""Runs the learner: in line with the audio, or on a thread of its own."""

import threading
import weakref
from abc import ABC, abstractmethod
from typing import Any, NoReturn

import numpy as np

from .._core.engine import EPOCH_SHIFT, Engine, Ring
from .._errors import StreamsepError
from ..learn.model._spatial_model import SavedState
from ._events import EventQueue, Log
from ._hindsight import Hindsight
from ._learner import Controls, Learner, Report
from ._settings import CEILING, Settings
from ._turns import Turn

POLL_SECONDS = 0.01
CLOSED = "this separator is closed; create a new one"


class _NotPicklable(StreamsepError, TypeError):
    """Data loaders catch TypeError."""


def _make_engine(settings: Settings) -> Engine:
    block = settings.block
    rendered = None
    if settings.mode != "live":
        packets = settings.lead // block
        rendered = Ring(packets, block, settings.outputs * settings.images)
    return Engine(
        Ring(settings.backlog // block, block, settings.width),
        rendered,
        rate=settings.rate,
        channels=settings.channels,
        sources=settings.outputs,
        talkers=settings.sources,
        images=settings.images,
        reference=settings.reference,
        block=block,
        delay=settings.latency - block,
        taps=settings.all_taps if settings.uses_filters else 0,
        lookahead=settings.lookahead,
        keeps_noise=settings.keeps_noise,
        close=settings.close,
        sharers=1 if settings.auto else settings.sources,
        ceiling=CEILING,
        loudspeakers=len(settings.playback),
        columns=list(settings.columns),
        echo_lag=settings.echo_lag,
    )


class Driver(ABC):
    """`error` is the exception that stopped the learner, until the separator has raised it."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.engine = settings, _make_engine(settings)
        self.controls = Controls([column + 1 for column in settings.columns[: settings.channels]])
        self.error: Exception | None = None
        self._events = EventQueue(settings)

    def __reduce__(self) -> NoReturn:
        raise _NotPicklable(
            "a Separator holds a running stream, and cannot be pickled or copied; create one in"
            " each process, and hand on what it has learned with save_state and state="
        )

    def process(self, samples: np.ndarray, out: np.ndarray) -> None:
        self.engine.process(samples, out)

    def try_process(self, block: Any, out: Any, frame_shape: tuple[int, ...]) -> bool:
        """A shortcut for an audio callback's usual block. If it declines, nothing has happened."""
        return self.engine.try_process(block, out, frame_shape)

    def reset(self) -> None:
        self.engine.reset()

    def control(self, frozen: bool, channel_names: list[int] | None = None) -> None:
        self.controls.set(frozen, channel_names)
        self.engine.set_linear(frozen)

    def bypass(self, enabled: bool) -> None:
        self.engine.set_bypass(enabled)

    def engine_status(self) -> Any:
        return self.engine.status()

    def events(self) -> EventQueue:
        """Brought up to date."""
        self._events.update(self.engine, self.log())
        return self._events

    def speaking(self) -> tuple[int, ...]:
        return self.events().speaking

    def close(self) -> None:
        self.controls.closing.set()

    def take_error(self) -> Exception | None:
        """Each is given only once."""
        if error := self.error:
            self.error = None
        return error

    @abstractmethod
    def report(self) -> Report: ...

    @abstractmethod
    def log(self) -> Log: ...

    @abstractmethod
    def turns(self) -> list[Turn]: ...

    @abstractmethod
    def saved_state(self) -> SavedState | None: ...

    @abstractmethod
    def filters(self) -> np.ndarray | None:
        """Those that the engine has, if any."""


class ClosedDriver(Driver):
    """What is still asked of a driver once it is closed. It has no engine and no learner."""

    def __init__(self, driver: Driver) -> None:
        self._report, self._turns = driver.report(), driver.turns()
        self._saved_state, self._filters = driver.saved_state(), driver.filters()
        self._engine_status, self._events = driver.engine_status(), driver.events()
        self._speaking = driver.speaking()
        self._events.finish()
        self.settings, self.controls, self.error = driver.settings, driver.controls, driver.error

    def process(self, samples: np.ndarray, out: np.ndarray) -> None:
        raise StreamsepError(CLOSED)

    def try_process(self, block: Any, out: Any, frame_shape: tuple[int, ...]) -> bool:
        return False  # so that `process` says why

    def reset(self) -> None:
        """It would take effect with the next input, and none will come."""

    def control(self, frozen: bool, channel_names: list[int] | None = None) -> None:
        self.controls.set(frozen)

    def bypass(self, enabled: bool) -> None:
        """Nothing is played any more."""

    def engine_status(self) -> Any:
        return self._engine_status

    def events(self) -> EventQueue:
        return self._events

    def speaking(self) -> tuple[int, ...]:
        return self._speaking

    def log(self) -> Log:
        return Log()

    def report(self) -> Report:
        return self._report

    def turns(self) -> list[Turn]:
        return list(self._turns)

    def saved_state(self) -> SavedState | None:
        return self._saved_state

    def filters(self) -> np.ndarray | None:
        return self._filters


class _LocalDriver(Driver):
    def __init__(self, settings: Settings, loaded: SavedState | None) -> None:
        super().__init__(settings)
        self._loaded = loaded
        self._hindsight = Hindsight()
        self.learner = self._new_learner(0)

    def _new_learner(self, epoch: int) -> Learner:
        return Learner(
            self.settings, self.engine, self.controls, self._loaded, epoch, self._hindsight
        )

    def _take_input(self) -> None:
        ring = self.engine.to_learner
        for stamp, audio in ring.read(ring.packets):
            epoch, block = divmod(stamp, 1 << EPOCH_SHIFT)
            if epoch > self.learner.epoch:
                self.learner = self._new_learner(epoch)
            if epoch == self.learner.epoch:
                self.learner.history.append(block * ring.block, audio)

    def report(self) -> Report:
        return self.learner.report()

    def log(self) -> Log:
        return self.learner.changes.log

    def turns(self) -> list[Turn]:
        return self.learner.turns.turns()

    def saved_state(self) -> SavedState | None:
        return self.learner.published.saved_state

    def filters(self) -> np.ndarray | None:
        return self.learner.published.filters


class InlineDriver(_LocalDriver):
    """The learner runs at fixed positions in the stream, so cuts between blocks leave no trace."""

    def __init__(self, settings: Settings, loaded: SavedState | None) -> None:
        super().__init__(settings, loaded)
        self._position = -settings.echo_lag  # of the canceller's output
        self._reset_wanted = False

    def start_over(self, settings: Settings, hindsight: Hindsight) -> None:
        """Before any input. The engine does not depend on the window, so it stays."""
        self.settings, self._hindsight = settings, hindsight
        alone = sum(len(result.diarization.established) for result in hindsight.results.values())
        if hindsight.results and not self.settings.close:
            fresh = self.settings.without_state()
            self.settings = fresh.for_conversation() if alone > 1 else fresh
        self.learner = self._new_learner(self.learner.epoch)

    def reset(self) -> None:
        # Left to the thread that processes, so that the engine and the learner restart together.
        self._reset_wanted = True

    def try_process(self, block: Any, out: Any, frame_shape: tuple[int, ...]) -> bool:
        return False  # the learner may be due within the block

    def process(self, samples: np.ndarray, out: np.ndarray) -> None:
        if self._reset_wanted:
            self._reset_wanted = False
            self._take_input()
            self.engine.reset()
            self.learner = self._new_learner(self.learner.epoch + 1)
            self._position = -self.settings.echo_lag
        done = 0
        while done < len(samples):
            count = min(len(samples) - done, self.learner.due - self._position)
            self.engine.process(samples[done : done + count], out[done : done + count])
            done, self._position = done + count, self._position + count
            if self._position == self.learner.due:
                self._take_input()
                self.learner.step()


class ThreadDriver(_LocalDriver):
    """The thread polls, because waking it would cost the audio thread a system call."""

    def __init__(self, settings: Settings, loaded: SavedState | None) -> None:
        super().__init__(settings, loaded)
        self._stop = self.controls.closing
        self._thread = threading.Thread(
            target=_run, args=(weakref.ref(self), self._stop), name="streamsep-learner", daemon=True
        )
        self._thread.start()

    def poll(self) -> None:
        try:
            if (epoch := self.engine.status().epoch) > self.learner.epoch:
                self.learner = self._new_learner(epoch)
            self._take_input()
            if self.learner.history.end >= self.learner.due:
                self.learner.step()
        except Exception as error:
            self.error = error
            self._stop.set()

    def close(self) -> None:
        self._stop.set()
        self._thread.join()


def _run(reference: "weakref.ref[ThreadDriver]", stop: threading.Event) -> None:
    """Holds the driver only while it works, so that one that was never closed can be freed."""
    while not stop.wait(POLL_SECONDS) and (driver := reference()):
        driver.poll()
        del driver
