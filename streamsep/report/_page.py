"""One HTML page on which to review a separation."""

import base64
import contextlib
import html
import importlib
import io
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy import signal

from .._atomic import write_atomically
from .._errors import FileError, InputError, StreamsepError
from ..files._pcm import encode
from ..files._reading import Recording
from ..files._run import Run
from ..files.write._headers import wav_header
from ..files.write._staging import Staging
from ..files.write._writing import FileWriter, check_targets
from ..publish._transcript import Line
from ..stream._history import sanitized
from ._overview import EXCERPT_SECONDS, Overview
from ._review import Said, Track, asset, review, url_of

PLAYER_RATE = 16000
PLAYABLE = (".wav", ".flac")


def check_extras_installed(scoring: bool) -> None:
    try:
        for name in ("matplotlib", "fast_bss_eval")[: 1 + scoring]:
            importlib.import_module(name)
    except ImportError as error:
        raise StreamsepError(f"--report needs {error.name}; install streamsep[report]") from error


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _is_rf64(path: Path) -> bool:
    return path.is_file() and path.stat().st_size >= 1 << 32


def _table(rows: Iterable[Sequence[object]]) -> str:
    """The first cell of each row is its heading."""
    escaped = ([html.escape(str(cell)) for cell in row] for row in rows)
    lines = (f"<tr><th>{row[0]}<td>{'<td>'.join(row[1:])}" for row in escaped)
    return f"<table>{''.join(lines)}</table>"


class Report:
    """Observes a run. `references` are files that hold the true sources.

    A short recording's page holds its sound. A long one's refers to the `targets`, and to the
    reference microphone, which it writes beside the page. Whatever goes wrong here is raised only
    by `write`, so that it cannot cost the run its tracks.
    """

    def __init__(
        self,
        run: Run,
        page: Path,
        targets: Sequence[Path],
        references: Sequence[str],
        staging: Staging,
    ) -> None:
        self._page, self._mixture_file = page, page.with_name(f"{page.stem}_mixture.wav")
        self._targets = targets if targets and targets[0].suffix in PLAYABLE else None
        self._writer: FileWriter | None = None
        self._staging = staging
        self._refers = False  # to the files, since the recording is too long for the page
        self._error: FileError | None = None
        if self._targets:
            check_targets([self._mixture_file], [*run.inputs, *references], run.options.force)
        self._run, self._rate = run, run.settings.rate
        self._mixture, self._outputs = Overview(self._rate, 1), Overview(self._rate, len(run.names))
        self._truth = self._read_truth(references) if references else None

    def close(self) -> None:
        with contextlib.suppress(FileError):
            self._close_writer()

    @property
    def _names(self) -> list[str]:
        return ["mixture", *(self._run.names[n] for n in self._run.used)]

    def _read_truth(self, paths: Sequence[str]) -> np.ndarray:
        recording, settings = Recording(paths, None, None, self._run.warn), self._run.settings
        sources = (
            min(len(recording.channels), settings.sources) if settings.auto else settings.sources
        )
        try:
            if (recording.rate, len(recording.channels)) != (self._rate, sources):
                raise InputError(
                    f"the references hold {len(recording.channels)} signals at {recording.rate} Hz;"
                    f" give {sources} at {self._rate} Hz, one a source"
                )
            overview = Overview(self._rate, sources)
            for block in recording.blocks():
                overview.add(block)
                if overview.frames >= EXCERPT_SECONDS * self._rate:
                    break
            return overview.excerpt
        finally:
            recording.close()

    def __call__(self, mixture: np.ndarray, outputs: np.ndarray) -> None:
        settings = self._run.settings
        heard = sanitized(mixture[:, [settings.reference]])
        if self._targets and not self._error:
            try:
                self._record(heard)
            except FileError as error:
                self._error = error
        self._mixture.add(heard)
        self._outputs.add(self._run.at_reference(outputs))

    def _record(self, heard: np.ndarray) -> None:
        held, path = self._mixture.excerpt, self._mixture_file
        if not self._refers and len(held) + len(heard) > EXCERPT_SECONDS * self._rate:
            self._refers, draft = True, self._staging.draft(path)
            self._writer = FileWriter(
                path, self._rate, 1, "wav", "float32", self._run.warn, None, draft
            )
            self._writer.write(held)
        if self._writer:
            self._writer.write(heard)

    def _close_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            writer.close()

    def _attempt_mixture(self) -> contextlib.AbstractContextManager[object]:
        return (
            self._staging.attempt(self._mixture_file) if self._refers else contextlib.nullcontext()
        )

    def write(self, transcript: Sequence[Line] = ()) -> None:
        try:
            with self._staging.attempt(self._page) as draft, self._attempt_mixture():
                if self._error:
                    raise self._error
                self._close_writer()
                write_atomically(draft, self._html(transcript))
        except Exception as error:
            reason = str(error) if isinstance(error, StreamsepError) else repr(error)
            raise StreamsepError(
                f"the report failed ({reason}); the other outputs are written and whole"
            ) from error

    def _html(self, transcript: Sequence[Line]) -> bytes:
        title = html.escape(", ".join(Path(name).name for name in self._run.inputs))
        picture = _data_url("image/png", self._picture())
        scores = self._scores()
        notes = "".join(f"<li>{html.escape(text)}" for text in self._run.warnings)
        page = (
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
            f'<meta name="viewport" content="width=device-width"><style>{asset("page.css")}</style>'
            f"<h1>{title}</h1>"
            + (f"<h2>Warnings</h2><ul>{notes}</ul>" if notes else "")
            + f"<h2>Who speaks when</h2>{self._review(transcript)}{self._directions()}"
            f'<h2>Spectrograms</h2><img src="{picture}" alt="Spectrograms">{scores}'
            f"<h2>Settings and speed</h2>{self._facts()}</html>"
        )
        return page.encode(errors="replace")

    def _picture(self) -> bytes:
        import matplotlib

        # A name is text, whatever it holds, and the page shows the letters that the font lacks.
        plain = matplotlib.rc_context({"text.parse_math": False, "text.usetex": False})
        with plain, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            return self._draw()

    def _draw(self) -> bytes:
        from matplotlib.figure import Figure

        names = self._names
        labels = [name.encode(errors="replace").decode() for name in names]
        power = np.concatenate([self._mixture.power, self._outputs.power[self._run.used]])
        decibels = 10 * np.log10(power / (power.max() + 1e-30) + 1e-12)
        seconds = max(self._mixture.frames, 1) / self._rate
        figure = Figure((10, 1.5 * len(names) + 0.6), layout="constrained")
        axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for panel, name, image in zip(axes, labels, decibels, strict=False):
            extent = (0, seconds, 0, self._rate / 2000)
            panel.imshow(
                image, "magma", vmin=-65, vmax=0, origin="lower", aspect="auto", extent=extent
            )
            panel.set(ylabel=f"{name}\nkHz", ylim=(0, min(8, extent[3])))
        axes[-1].set(xlabel="seconds")
        content = io.BytesIO()
        figure.savefig(content, format="png", dpi=100)
        return content.getvalue()

    def _review(self, transcript: Sequence[Line]) -> str:
        run, turns, note = self._run, self._run.turns(), ""
        seconds = run.frames / self._rate
        if self._targets and self._refers:
            files = (self._mixture_file, *(self._targets[n] for n in run.used))
            urls = [url_of(file, self._page) for file in files]
            if any(
                file.suffix == ".wav" and _is_rf64(self._staging.draft(file)) for file in files[1:]
            ):
                note = "<p>Firefox cannot play WAV files of over 4 GiB. For it, use --format flac."
        else:
            urls = self._excerpts()
            if seconds > EXCERPT_SECONDS:
                note = (
                    f"<p>Only the first {EXCERPT_SECONDS} s play. For all, write WAV or FLAC files."
                )
        tracks = [
            Track(name, url, [t[:2] for t in turns if number and t[2] == name], mixture=not number)
            for number, (name, url) in enumerate(zip(self._names, urls, strict=True))
        ]
        said = [
            Said(line.start, line.end, 1 + run.used.index(line.talker), line.text)
            for line in transcript
        ]
        return review(tracks, seconds, said) + note

    def _excerpts(self) -> list[str]:
        tracks = np.hstack([self._mixture.excerpt, self._outputs.excerpt[:, self._run.used]])
        rate = min(self._rate, PLAYER_RATE if tracks.shape[1] < 7 else PLAYER_RATE // 2)
        if len(tracks):
            tracks = signal.resample_poly(tracks, rate, self._rate)
            tracks *= 0.9 / (np.abs(tracks).max() + 1e-30)
        sounds = (encode(track, "int16") for track in tracks.T)
        return [_data_url("audio/wav", wav_header(rate, 1, "int16", len(s)) + s) for s in sounds]

    def _directions(self) -> str:
        rows = [
            (self._run.names[talker.output], f"{talker.azimuth:.0f}°", f"{talker.seconds:.1f} s")
            for talker in self._run.separator.talkers()
            if talker.azimuth is not None
        ]
        return f"<h2>Directions</h2>{_table([('talker', 'azimuth', 'speech'), *rows])}" * bool(rows)

    def _scores(self) -> str:
        if self._truth is None:
            return ""
        import fast_bss_eval.numpy as bss_eval

        length, count = min(len(self._truth), self._outputs.frames), self._truth.shape[1]
        truth = self._truth[:length].T.astype(float)
        found = self._outputs.excerpt[:length, :count].T.astype(float)
        if length < self._rate // 2 or not (truth.any(axis=1).all() and found.any(axis=1).all()):
            self._run.warn("no scores: they need half a second of sound in every signal")
            return ""
        mixture = np.tile(self._mixture.excerpt[:length, 0].astype(float), (count, 1))
        try:
            sdr, sir, sar, order = bss_eval.bss_eval_sources(truth, found, clamp_db=100)
            gain = sdr - bss_eval.sdr(truth, mixture, clamp_db=100)
        except np.linalg.LinAlgError:
            self._run.warn("no scores: the references are not independent of each other")
            return ""
        rows = [["reference", "output", "SDR", "SIR", "SAR", "SDR improvement"]]
        for n, figures in enumerate(zip(sdr, sir, sar, gain, strict=True)):
            rows.append([str(n + 1), self._run.names[order[n]], *(f"{x:.1f} dB" for x in figures)])
        return f"<h2>Scores (first {length / self._rate:.0f} s)</h2>{_table(rows)}"

    def _facts(self) -> str:
        run, settings = self._run, self._run.settings
        seconds = run.frames / self._rate
        return _table(
            {
                "mode": f"{settings.mode}, {run.separator.latency / self._rate:.3g} s of latency",
                "channels": ", ".join(str(channel + 1) for channel in run.recording.channels),
                "sources": f"{run.separator.status().talkers}, found"
                if settings.auto
                else settings.sources,
                "audio": f"{seconds:.1f} s at {self._rate} Hz",
                "window": f"{settings.size / self._rate:.3f} s",
                "memory": f"{settings.capacity * settings.hop / self._rate:.0f} s",
                "speed": f"{seconds / run.seconds_taken:.1f} times real time",
                "threads": settings.threads,
            }.items()
        )
