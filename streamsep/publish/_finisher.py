"""Observes a run, and then makes the mix and the transcript that were asked for."""

import contextlib
from pathlib import Path

import numpy as np

from .._atomic import write_atomically
from .._errors import FileError, StreamsepError
from ..files._run import Run
from ..files._setup import Progress
from ..files.write._staging import Staging
from ..files.write._writing import FileWriter
from ..stream._history import sanitized
from ..stream._turns import Turn
from ._config import TranscriptConfig
from ._mix import Mixer
from ._order import Order
from ._recogniser import Recogniser
from ._spool import Spool
from ._subtitles import FORMATS
from ._transcript import Line, Transcriber

DEFAULT_LUFS = -16


class Finisher:
    """Whatever goes wrong while it observes is raised only later, so that it cannot cost the run
    its tracks."""

    def __init__(
        self, run: Run, order: Order, recogniser: Recogniser | None, staging: Staging
    ) -> None:
        self._run, self._order, self._config = run, order, TranscriptConfig()
        self._error: FileError | None = None
        self._recogniser, self._staging = recogniser, staging
        if order.mix:
            self._background = run.follow_background()
        self._tracks = Spool(order.files[0], run.settings.sources)
        self.close = self._tracks.close

    def __call__(self, mixture: np.ndarray, outputs: np.ndarray) -> None:
        if not self._error:
            try:
                tracks = self._run.at_reference(outputs)[:, : self._run.settings.sources]
                self._tracks.append(sanitized(tracks))
            except FileError as error:
                self._error = error
                self.close()  # the tracks may need the room

    def _turns(self) -> list[Turn]:
        if self._error:
            raise self._error
        seconds = self._tracks.frames / self._run.settings.rate
        turns = self._run.separator.turns()
        return [turn._replace(end=min(turn.end, seconds)) for turn in turns if turn.start < seconds]

    def write(self, progress: Progress) -> list[Line]:
        """Once the tracks are written. Returns the transcript."""
        mix, transcript = self._order.mix, self._order.transcript
        try:
            if mix:
                self._write_mix(mix, progress)
            return self._write_transcript(transcript, progress) if transcript else []
        except Exception as error:
            reason = str(error) if isinstance(error, StreamsepError) else repr(error)
            raise StreamsepError(f"{reason}; the tracks are written and whole") from error

    def _write_mix(self, path: Path, progress: Progress) -> None:
        run, rate, format = self._run, self._run.settings.rate, path.suffix[1:].lower()
        noise = self._background.mean[list(run.separator.heard_at)]
        # The channels of a stereo file of music are averaged. What repeats the others stays out.
        files = {n: run.recording.origins[run.separator.heard_at[n]] for n in run.music}
        music = {n: 1 / [*files.values()].count(file) for n, file in files.items()}
        left_out = {*run.separator.left_out} - {*music}
        sounds = self._tracks, self._turns(), music, left_out, rate, noise
        mixer = Mixer(*sounds, run.options.tone_share, run.warn)
        lufs = DEFAULT_LUFS if self._order.loudness is None else self._order.loudness
        sample_type = run.options.sample_type or "float32"
        if format == "flac" and sample_type != "int16":
            sample_type = "int24"
        with (
            self._staging.attempt(path) as draft,
            progress("mixing: ", run.frames / rate) as advance,
        ):
            layout = rate, 1, format, sample_type, run.warn, run.metadata, draft
            with contextlib.closing(FileWriter(path, *layout)) as writer:
                for block in mixer.blocks(lufs, path, advance):
                    writer.write(block)

    def _write_transcript(self, path: Path, progress: Progress) -> list[Line]:
        run = self._run
        assert self._recogniser
        transcriber = Transcriber(
            self._config, self._recogniser, self._tracks.read, run.settings.rate
        )
        passages = transcriber.passages(self._turns())
        with progress("transcribing: ", sum(end - start for start, end, _ in passages)) as advance:
            lines = transcriber.lines(passages, advance)
        text = FORMATS[path.suffix.lower()](self._config, lines, run.names)
        with self._staging.attempt(path) as draft:
            write_atomically(draft, text.encode(errors="replace"))
        return lines
