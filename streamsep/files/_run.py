"""Streams one recording through a separator, into files or a pipe."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .._errors import InputError
from ..stream._separator import HostedSeparator
from ._options import RunOptions
from ._reading import Recording
from ._writing import FileWriter, PipeWriter, Writer, check_targets

logger = logging.getLogger("streamsep")

# Told of the next input and the next outputs. Both start at frame 0, and the outputs trail.
Observer = Callable[[np.ndarray, np.ndarray], None]


def output_names(sources: int, residual: bool) -> list[str]:
    return [f"source{number + 1}" for number in range(sources)] + ["residual"] * residual


class Run:
    """Everything is checked as it is made; nothing is written until `write`."""

    def __init__(self, inputs: Sequence[str], options: RunOptions) -> None:
        self.inputs, self.options = inputs, options
        self.protected = list(inputs)  # files that no output may replace
        self._warnings: list[str] = []
        self.frames, self.seconds_taken = 0, 0.0
        self._sample_type = options.sample_type or (
            "int24" if options.format == "flac" else "float32"
        )
        if options.format == "flac" and self._sample_type not in ("int16", "int24"):
            raise InputError(f"FLAC cannot hold {self._sample_type}; choose int16 or int24")
        self.recording = Recording(inputs, options.channels, options.raw, self.warn)
        try:
            self.recording.check_microphones()
            self.separator = HostedSeparator.for_channels(
                self.recording.rate, self.recording.channels, options.reference, **options.separator
            )
        except BaseException:
            self.recording.close()
            raise
        self.settings = self.separator.settings
        self.names = output_names(self.settings.sources, self.settings.residual)

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *exception: object) -> None:
        self.recording.close()
        self.separator.close()

    @property
    def warnings(self) -> list[str]:
        return [*self._warnings, *self.separator.status().warnings]

    def warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
            logger.warning(message)

    def targets(self, folder: Path, stem: str) -> list[Path]:
        return [folder / f"{stem}_{name}.{self.options.format}" for name in self.names]

    def write(self, targets: Sequence[Path] | None, observers: Iterable[Observer] = ()) -> None:
        """Writes one file an output, or with no `targets`, all of them to standard output."""
        began = time.perf_counter()
        with contextlib.ExitStack() as cleanup:
            writers = [cleanup.enter_context(contextlib.closing(w)) for w in self._writers(targets)]
            for mixture, outputs in self._aligned():
                parts = np.split(outputs, len(writers), axis=1)
                for writer, part in zip(writers, parts, strict=True):
                    writer.write(part)
                for observer in observers:
                    observer(mixture, outputs)
        if not self.frames:
            self.warn(f"{self.recording.name} holds no audio")
        self.seconds_taken = time.perf_counter() - began

    def _writers(self, targets: Sequence[Path] | None) -> Iterator[Writer]:
        rate, images, format = self.settings.rate, self.settings.images, self.options.format
        if targets is None:
            if format not in ("wav", "raw"):
                raise InputError(f"{format} cannot be piped; choose --format wav or raw")
            yield PipeWriter(rate, len(self.names) * images, format, self._sample_type, self.warn)
            return
        check_targets(targets, self.protected, self.options.force)
        for target in targets:
            yield FileWriter(target, rate, images, format, self._sample_type, self.warn)

    def _aligned(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block of input, with the output from which the latency has been taken away."""
        width, to_skip = len(self.names) * self.settings.images, self.separator.latency
        for block in self.recording.blocks():
            self.frames += len(block)
            outputs = self.separator.process(block).reshape(-1, width)
            yield block, outputs[to_skip:]
            to_skip = max(0, to_skip - len(block))
        silence = np.zeros((1 << 14, self.settings.channels), np.float32)
        for done in range(0, self.separator.latency, len(silence)):
            outputs = self.separator.process(silence[: self.separator.latency - done])
            yield silence[:0], outputs.reshape(-1, width)[max(0, to_skip - done) :]
