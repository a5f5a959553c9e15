"""Streams one recording through a separator, into files or a pipe."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from .._errors import InputError, cannot_write
from .._names import output_names
from ..render._room_tone import Background, room_tone
from ..stream._history import sanitized
from ..stream._settings import Settings
from ._naming import file_stems, for_people, own_names
from ._options import RunOptions
from ._setup import Progress, no_progress, set_up
from .write._metadata import Metadata
from .write._staging import Staging
from .write._turns import NamedTurn, named_turns
from .write._writing import FileWriter, PipeWriter, TonedWriter, Tracks, Writer

logger = logging.getLogger("streamsep")

# Told of the next input and the next outputs. Both start at frame 0, and the outputs trail.
Observer = Callable[[np.ndarray, np.ndarray], None]


class Run:
    """It hears the recording and checks the options as it is made, and writes nothing until
    `write`. `findings` are lines on what the recording proved to be."""

    def __init__(
        self, inputs: Sequence[str], options: RunOptions, progress: Progress = no_progress
    ) -> None:
        self._progress, began = progress, time.perf_counter()
        self.inputs, self.options = inputs, options
        self._warnings: list[str] = []
        self.frames = 0
        self._sample_type = options.sample_type or (
            "int24" if options.format == "flac" else "float32"
        )
        if options.format == "flac" and self._sample_type not in ("int16", "int24"):
            raise InputError(f"FLAC cannot hold {self._sample_type}; choose int16 or int24")
        setup = set_up(inputs, options, self.warn, progress)
        self.recording, self.findings, self.metadata = (
            setup.recording,
            setup.findings,
            setup.metadata,
        )
        self.separator, _, layout, self._lifeless, self._unused = setup.prepared
        self.music = self.separator.outputs_of(layout.music)  # the outputs that hold only that
        self._track_names = self.recording.track_names()
        try:
            self._give_names(
                options.separator.get("names"), self.separator.outputs_of(layout.aside)
            )
        except BaseException:
            self.__exit__()
            raise
        self._background: Background | None = None
        if options.room_tone is not None:
            self.follow_background()
        self.names = output_names(self.separator.names, self.settings.residual)
        # With a file a microphone, each track is named after its own file.
        count = self.recording.microphones
        own_files = self.settings.close and len(set(self.recording.origins[:count])) > 1
        self._own_stems = self.recording.stems[: count * own_files]
        for n, stem in enumerate(self._own_stems):
            self.names[n] = self.separator.names[n] or f"{stem}_{self.names[n]}"
        self.used = list(range(len(self.names)))  # the outputs that were written
        self.seconds_taken = time.perf_counter() - began

    def _give_names(self, names: Sequence[str] | None, nobodys: list[int]) -> None:
        if names != "auto":
            if self.settings.inputs > 1 or len(names or ()) == 1:
                self.separator.name(for_people(names or (), self.settings.sources, nobodys))
        elif not self.settings.close and self.settings.channels > 1:
            self.warn("--names auto was not used, since these microphones are no talker's own")
        elif any(own := own_names(self.recording, self.inputs)):
            self.separator.name(own)
        else:
            self.warn(f"{self.recording.name} has no track names; list them, as --names Host,Guest")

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
        talkers = self.separator.status().talkers
        return (self.settings.auto or self._lifeless) and not (talkers or self.music)

    def warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.append(message)
            logger.warning(message)

    def targets(self, folder: Path, stem: str) -> list[Path]:
        stems = file_stems(self.separator.names, self.settings.residual, stem, self._own_stems)
        return [folder / f"{each}.{self.options.format}" for each in stems]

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
        mark: Callable[[Path], str] = lambda track: "",
    ) -> None:
        """Writes one file an output, or with no `targets`, all of them to standard output.

        The caller has checked that the targets may be replaced. It drafts the turns and the like in
        the same `staging`, and then calls `commit`. For `mark`, see `TrackSet`.
        """
        began, settings = time.perf_counter(), self.settings
        seconds = self.recording.frames and self.recording.frames / settings.rate
        with (
            contextlib.closing(self._writer(targets, staging, mark)) as writer,
            self._progress("separating: ", seconds) as advance,
        ):
            if isinstance(writer, Tracks):
                writer.require(0)
            for mixture, outputs in self._aligned():
                if self._background:
                    self._background.update(sanitized(mixture[:, : settings.channels]))
                writer.write(outputs)
                for observer in observers:
                    observer(mixture, outputs)
                advance(self.frames / settings.rate)
            if isinstance(writer, Tracks):
                writer.require(self.separator.found * settings.auto)
                self.used = writer.made
        if not self.frames:
            self.warn(f"{self.recording.name} holds no audio")
        elif self._found_nobody:
            remedy = "; give --sources N" * settings.auto
            self.warn(f"no talker was found in {self.recording.name}{remedy}")
        else:
            self.separator.conclude()
        self.seconds_taken += time.perf_counter() - began

    def commit(self, staging: Staging) -> bool:
        """Puts the new outputs in place, unless they are empty and would erase earlier ones."""
        if staging.replaced and (not self.frames or self._found_nobody):
            folder = staging.replaced[0].parent
            self.warn(f"the earlier outputs in {folder} were kept, and nothing was written")
            return False
        staging.commit(self.warn)
        return True

    def turns(self) -> list[NamedTurn]:
        return named_turns(self.separator.turns(), self.names, self.frames / self.settings.rate)

    def speech_seconds(self) -> list[float]:
        """Of each talker's output that was written."""
        turns, names = self.turns(), [self.names[n] for n in self.used if n < self.settings.sources]
        return [
            round(sum(end - start for start, end, who in turns if who == name), 3) for name in names
        ]

    def _writer(
        self, targets: Sequence[Path] | None, staging: Staging, mark: Callable[[Path], str]
    ) -> Writer | Tracks:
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
            named = self._metadata_of(output, mark(path)), drafts[path]
            writer = FileWriter(path, settings.rate, settings.images, *layout, *named)
            return self._toned(writer, [output])

        return Tracks(targets, settings.sources * settings.auto, file, self._unused)

    def _metadata_of(self, output: int, mark: str) -> Metadata:
        """With the talker's name, or else that of their track. The residual has none."""
        names = self.separator.names
        tracks = self._track_names if self.settings.close else [""] * len(names)
        name = names[output] or tracks[output] if output < len(names) else ""
        named = dict.fromkeys(range(self.settings.images * bool(name)), name)
        return replace(self.metadata, ixml=self.metadata.ixml._replace(tracks=named, file_uid=mark))

    def _toned(self, writer: Writer, outputs: Sequence[int]) -> Writer:
        """The residual holds the background already, and music has none."""
        settings, plain = self.settings, {self.settings.sources, *self.music}
        if self.options.room_tone is None or plain.issuperset(outputs):
            return writer

        def heard_at() -> list[int | None]:
            own = self.separator.heard_at
            return [
                None if n in plain else m if settings.all_microphones else own[n]
                for n in outputs
                for m in range(settings.images)
            ]

        toner = room_tone(self.follow_background(), self.options.tone_share, heard_at, outputs[0])
        return TonedWriter(writer, toner)

    def _aligned(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each block of input, with the output from which the latency has been taken away."""
        width, to_skip = len(self.names) * self.settings.images, self.separator.latency
        for block in self.recording.blocks():
            self.frames += len(block)
            outputs = self.separator.process(block).reshape(-1, width)
            yield block, outputs[to_skip:]
            to_skip = max(0, to_skip - len(block))
        silence = np.zeros((1 << 14, self.settings.inputs), np.float32)
        for done in range(0, self.separator.latency, len(silence)):
            outputs = self.separator.process(silence[: self.separator.latency - done])
            yield silence[:0], outputs.reshape(-1, width)[max(0, to_skip - done) :]
