"""Streams one recording through a separator, into files or a pipe."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from .._checks import most_microphones
from .._errors import InputError, cannot_write
from ..stream._separator import HostedSeparator
from ..stream._settings import Settings
from ..stream._talkers import output_names
from ._advice import Advisor
from ._options import RunOptions
from ._reading import Recording
from .write._staging import Staging
from .write._timecode import read_timecode
from .write._turns import NamedTurn, named_turns
from .write._writing import FileWriter, PipeWriter, Tracks, Writer

logger = logging.getLogger("streamsep")

# Told of the next input and the next outputs. Both start at frame 0, and the outputs trail.
Observer = Callable[[np.ndarray, np.ndarray], None]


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
        self.recording = Recording(
            inputs,
            options.channels,
            options.raw,
            self.warn,
            options.parts,
            options.sync,
            options.all_tracks,
            options.separator.get("playback", ()),
        )
        try:
            close = options.separator.get("close_microphones")
            self.recording.check_microphones(most_microphones(close))
            self.separator = HostedSeparator.for_channels(
                self.recording.rate, self.recording.channels, options.reference, **options.separator
            )
        except BaseException:
            self.recording.close()
            raise
        repeats = options.hindsight and self.recording.can_repeat
        self.passes = 1 + (repeats and self.separator.gains_by_hindsight)
        self.names = output_names(self.settings.sources, self.settings.residual)
        # With a file a microphone, each track is named after its own file.
        count = self.recording.microphones
        self._own_stems = self.settings.close and len(set(self.recording.origins[:count])) > 1
        if len(set(self.recording.origins[:count])) > 1 and not self.settings.close:
            self.separator.doubt_clocks()
        if self._own_stems:
            for n, stem in enumerate(self.recording.stems[:count]):
                self.names[n] = f"{stem}_{self.names[n]}"
        self.used = list(range(len(self.names)))  # the outputs that were written

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *exception: object) -> None:
        self.recording.close()
        self.separator.close()

    @property
    def settings(self) -> Settings:
        return self.separator.settings

    @property
    def warnings(self) -> list[str]:
        return [*self._warnings, *self.separator.status().warnings]

    @property
    def _found_nobody(self) -> bool:
        return self.settings.auto and not self.separator.status().talkers

    def warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
            logger.warning(message)

    def targets(self, folder: Path, stem: str) -> list[Path]:
        own = self.settings.sources * self._own_stems
        names = [*self.names[:own], *(f"{stem}_{name}" for name in self.names[own:])]
        return [folder / f"{name}.{self.options.format}" for name in names]

    def write(
        self,
        targets: Sequence[Path] | None,
        staging: Staging,
        observers: Iterable[Observer] = (),
        previewed: Callable[[int], None] = lambda frames: None,
    ) -> None:
        """Writes one file an output, or with no `targets`, all of them to standard output.

        The caller has checked that the targets may be replaced. It drafts the turns and the like in
        the same `staging`, and then calls `commit`.
        """
        began, settings = time.perf_counter(), self.settings
        with contextlib.closing(self._writer(targets, staging)) as writer:
            if self.passes > 1:
                self.separator.preview(lambda: self._first_pass(previewed))
            if isinstance(writer, Tracks):
                writer.require(0)
            for mixture, outputs in self._aligned():
                writer.write(outputs)
                for observer in observers:
                    observer(mixture, outputs)
            if isinstance(writer, Tracks):
                writer.require(self.separator.found * settings.auto)
                self.used = writer.made
        if not self.frames:
            self.warn(f"{self.recording.name} holds no audio")
        elif self._found_nobody:
            self.warn(f"no talker was found in {self.recording.name}; give --sources N")
        else:
            self.separator.conclude()
        self.seconds_taken = time.perf_counter() - began

    def commit(self, targets: Sequence[Path], staging: Staging) -> bool:
        """Puts the new outputs in place, unless they are empty and would erase earlier tracks."""
        empty = not self.frames or self._found_nobody
        earlier = [path for path in targets[: self.settings.sources] if staging.replaces(path)]
        if empty and earlier:
            self.warn(
                f"the earlier outputs in {earlier[0].parent} were kept, and nothing was written"
            )
            return False
        staging.commit(self.warn)
        return True

    def _first_pass(self, previewed: Callable[[int], None]) -> Iterator[np.ndarray]:
        with contextlib.closing(self.recording.again()) as recording:
            for block in recording.blocks():
                yield block
                previewed(len(block))

    def turns(self) -> list[NamedTurn]:
        return named_turns(self.separator.turns(), self.names, self.frames / self.settings.rate)

    def speech_seconds(self) -> list[float]:
        """Of each talker's output that was written."""
        turns, names = self.turns(), [self.names[n] for n in self.used if n < self.settings.sources]
        return [
            round(sum(end - start for start, end, who in turns if who == name), 3) for name in names
        ]

    def _writer(self, targets: Sequence[Path] | None, staging: Staging) -> Writer | Tracks:
        settings, layout = (
            self.settings,
            (self.options.format, self._sample_type, self.warn, read_timecode(self.inputs[0])),
        )
        if targets is None:
            if self.options.format not in ("wav", "raw"):
                raise InputError(f"{layout[0]} cannot be piped; choose --format wav or raw")
            return PipeWriter(settings.rate, len(self.names) * settings.images, *layout)
        try:
            targets[0].parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(targets[0], error.strerror) from error
        drafts = {target: staging.draft(target) for target in targets}
        return Tracks(
            targets,
            settings.sources * settings.auto,
            lambda path: FileWriter(path, settings.rate, settings.images, *layout, drafts[path]),
        )

    def _aligned(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block of input, with the output from which the latency has been taken away."""
        width, to_skip = len(self.names) * self.settings.images, self.separator.latency
        advisor = Advisor(
            self.recording,
            list(self.inputs),
            self.settings.close,
            lambda: self.separator.microphones,
        )
        for message in advisor.of_coding():
            self.warn(message)
        for block in self.recording.blocks():
            for message in advisor.update(block):
                self.warn(message)
            self.frames += len(block)
            outputs = self.separator.process(block).reshape(-1, width)
            yield block, outputs[to_skip:]
            to_skip = max(0, to_skip - len(block))
        for message in advisor.finish():
            self.warn(message)
        silence = np.zeros((1 << 14, self.settings.inputs), np.float32)
        for done in range(0, self.separator.latency, len(silence)):
            outputs = self.separator.process(silence[: self.separator.latency - done])
            yield silence[:0], outputs.reshape(-1, width)[max(0, to_skip - done) :]
