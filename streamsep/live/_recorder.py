"""Writes a live session to disk, from a thread of its own."""

import contextlib
import logging
import threading
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._core.engine import Ring
from .._errors import StreamsepError
from ..files._ixml import Ixml
from ..files.write._metadata import Metadata
from ..files.write._staging import Staging
from ..files.write._track_set import TrackSet
from ..files.write._writing import FileWriter, Tracks

logger = logging.getLogger("streamsep")

BACKLOG_SECONDS = 10
POLL_SECONDS = 0.1


class Recorder:
    """`paths` are the input's file, then one an output. All end up time-aligned.

    An earlier recording is replaced only as the session ends. The new one cannot be made again
    either, so if that never happens, it stays in a folder of its own.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        track_set: TrackSet,
        optional: int,
        rate: int,
        channels: int,
        latency: int,
        block: int,
    ) -> None:
        self._paths, self._rate, self._channels, self._to_skip = paths, rate, channels, latency
        self.ring = Ring(BACKLOG_SECONDS * rate // block, block, channels + len(paths) - 1)
        self.error: StreamsepError | None = None
        self._frames = 0
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="streamsep-recorder", daemon=True)
        self._files = contextlib.ExitStack()
        self._staging = Staging([*paths, *track_set.earlier], precious=True)
        self._outputs = Tracks(
            paths[1:], optional, lambda path: self._file(path, 1, track_set.mark(path))
        )

    def _file(self, path: Path, width: int, mark: str = "") -> FileWriter:
        marked = Metadata(ixml=Ixml(file_uid=mark)), self._staging.draft(path)
        return FileWriter(path, self._rate, width, "wav", "float32", logger.warning, *marked)

    def start(self) -> None:
        self._input = self._file(self._paths[0], self._channels)
        self._files.callback(self._input.close)
        self._files.callback(self._outputs.close)
        self._outputs.require(0)
        self._thread.start()

    def _run(self) -> None:
        try:
            while not self._stop.wait(POLL_SECONDS):
                self._drain()
        except StreamsepError as error:
            self.error = error

    def _drain(self) -> None:
        for stamp, frames in self.ring.read(self.ring.packets):
            # What a slow disk lost becomes silence, so that the time line holds.
            frames = np.pad(frames, ((stamp * self.ring.block - self._frames, 0), (0, 0)))
            self._frames += len(frames)
            self._input.write(frames[:, : self._channels])
            self._write_outputs(frames[:, self._channels :])

    def _write_outputs(self, outputs: np.ndarray) -> None:
        self._outputs.write(outputs[self._to_skip :])
        self._to_skip = max(0, self._to_skip - len(outputs))

    def finish(self, tail: np.ndarray) -> None:
        """`tail` is what the separator still held."""
        with self._staging:
            with self._files:
                if self._thread.ident:
                    self._stop.set()
                    self._thread.join()
                if self._thread.ident and not self.error:
                    self._drain()
                    self._write_outputs(tail)
            if not self._frames:
                self._staging.discard()
            elif not self.error:
                self._staging.commit(logger.warning)
