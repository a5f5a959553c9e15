"""Streams one recording through a separator, into files or a pipe."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._checks import most_microphones
from .._errors import InputError, cannot_write
from .._names import for_file, output_names
from ..render._room_tone import Background, room_tone
from ..stream._history import sanitized
from ..stream._separator import HostedSeparator
from ..stream._settings import Settings
from ._advice import Advisor
from ._options import RunOptions
from ._reading import Recording
from .write._metadata import Metadata
from .write._staging import Staging
from .write._turns import NamedTurn, named_turns
from .write._writing import FileWriter, PipeWriter, TonedWriter, Tracks, Writer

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
            keywords, self._track_names = dict(options.separator), self.recording.track_names()
            if keywords.get("names") == "auto":
                keywords["names"] = self._own_names(bool(close))
            self.separator = HostedSeparator.for_channels(
                self.recording.rate, self.recording.channels, options.reference, **keywords
            )
        except BaseException:
            self.recording.close()
            raise
        repeats = options.hindsight and self.recording.can_repeat
        self.passes = 1 + (repeats and self.separator.gains_by_hindsight)
        self.metadata = Metadata.of(inputs[0])
        self._background: Background | None = None
        if options.room_tone is not None:
            self.follow_background()
        self.names = output_names(self.separator.names, self.settings.residual)
        self._file_names = [for_file(name) for name in self.names]
        # With a file a microphone, each track is named after its own file.
        count = self.recording.microphones
        self._own_stems = self.settings.close and len(set(self.recording.origins[:count])) > 1
        if len(set(self.recording.origins[:count])) > 1 and not self.settings.close:
            self.separator.doubt_clocks()
        if self._own_stems:
            for n, stem in enumerate(self.recording.stems[:count]):
                self._file_names[n] = f"{stem}_{self._file_names[n]}"
                self.names[n] = self.separator.names[n] or self._file_names[n]
        self.used = list(range(len(self.names)))  # the outputs that were written

    def _own_names(self, close: bool) -> list[str]:
        """Each track's name in iXML, or else that of a file which holds it alone."""
        origins, stems = self.recording.origins, self.recording.stems
        names = [
            name or stems[n] * (origins[: self.recording.microphones].count(origins[n]) == 1)
            for n, name in enumerate(self._track_names)
        ]
        if not close:
            self.warn("--names auto needs --close-microphones, since only then is a track a talker")
        elif not any(names):
            self.warn(f"{self.recording.name} has no track names; list them, as --names Host,Guest")
        return names if close else []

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
        names = [*self._file_names[:own], *(f"{stem}_{name}" for name in self._file_names[own:])]
        return [folder / f"{name}.{self.options.format}" for name in names]

    def follow_background(self) -> Background:
        """Before `write`. It then learns the microphones' steady noise."""
        settings = self.settings
        if not self._background:
            layout = settings.rate, settings.channels, settings.latency
            self._background = Background(settings.config.room_tone, *layout)
        return self._background

    def at_reference(self, outputs: np.ndarray) -> np.ndarray:
        """One column an output, where each has one a microphone."""
        images = self.settings.images
        return outputs[:, self.settings.reference % images :: images]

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
                if self._background:
                    self._background.update(sanitized(mixture[:, : settings.channels]))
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
        settings, layout = self.settings, (self.options.format, self._sample_type, self.warn)
        if targets is None:
            if self.options.format not in ("wav", "raw"):
                raise InputError(f"{layout[0]} cannot be piped; choose --format wav or raw")
            pipe = PipeWriter(
                settings.rate, len(self.names) * settings.images, *layout, self.metadata
            )
            return self._toned(pipe, range(len(self.names)))
        try:
            targets[0].parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(targets[0], error.strerror) from error
        drafts = {target: staging.draft(target) for target in targets}

        def file(path: Path) -> Writer:
            output = targets.index(path)
            named = self._metadata_of(output), drafts[path]
            writer = FileWriter(path, settings.rate, settings.images, *layout, *named)
            return self._toned(writer, [output])

        return Tracks(targets, settings.sources * settings.auto, file)

    def _metadata_of(self, output: int) -> Metadata:
        """With the talker's name, or else that of their track."""
        if output == self.settings.sources:
            return self.metadata
        name = self.separator.names[output] or (
            self._track_names[output] if self.settings.close else ""
        )
        tracks = dict.fromkeys(range(self.settings.images * bool(name)), name)
        return replace(self.metadata, ixml=self.metadata.ixml._replace(tracks=tracks))

    def _toned(self, writer: Writer, outputs: Sequence[int]) -> Writer:
        """The residual holds the background already."""
        settings = self.settings
        if self.options.room_tone is None or outputs[0] == settings.sources:
            return writer

        def heard_at() -> list[int | None]:
            own = self.separator.heard_at
            return [
                None if n == settings.sources else m if settings.all_microphones else own[n]
                for n in outputs
                for m in range(settings.images)
            ]

        toner = room_tone(self.follow_background(), self.options.tone_share, heard_at, outputs[0])
        return TonedWriter(writer, toner)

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
