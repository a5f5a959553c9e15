"""Separates many recordings, on local processes or a Dask cluster."""

import contextlib
import filecmp
import json
import os
from collections import Counter
from collections.abc import Generator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ..._atomic import write_atomically
from ..._errors import FileError, InputError, StreamsepError, cannot_write
from ..._names import checked_names, output_names
from .._options import RunOptions
from ..write._staging import Staging, drafts_folder
from ..write._track_set import TrackSet
from ..write._turns import write_turns
from ._origins import is_origin, origin_of
from ._workers import locally, on_cluster

SUFFIXES = {
    *(".wav", ".wave", ".bwf", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".aifc", ".caf"),
    *(".ogg", ".oga", ".opus", ".mp3", ".m4a", ".mp4", ".mov", ".mkv", ".mka", ".webm"),
    *(".aac", ".m4v", ".3gp", ".wv", ".au", ".m2ts", ".mpg"),
}
SUMMARY = "summary.jsonl"
Record = dict[str, Any]


@dataclass(frozen=True)
class Task:
    source: Path
    folder: Path
    stem: str
    earlier: Record = field(default_factory=dict)  # its line in the summary so far


def plan(paths: Sequence[Path], root: Path) -> list[Task]:
    """Mirrors each folder in `root`; several folders each get one of their own name."""
    places: dict[Path, Path] = {}
    for path in map(Path.absolute, paths):
        if not path.is_dir():
            places.setdefault(path, root)
            continue
        if path.resolve() == root:
            raise InputError(f"{path} is both input and output; choose another folder with -o")
        base = root / path.resolve().name if len(paths) > 1 else root
        for file in sorted(path.rglob("*")):
            inside = file.relative_to(path)
            hidden = any(part.startswith(".") for part in inside.parts)
            ours = root in file.resolve().parents and root not in path.resolve().parents
            if file.suffix.lower() in SUFFIXES and not (hidden or ours or file.is_dir()):
                places.setdefault(file, base / inside.parent)
    if not places:
        raise InputError("no audio files were found; give files, or folders that hold some")
    uses = Counter((folder, file.stem) for file, folder in places.items())
    tasks: dict[tuple[Path, str], Task] = {}
    for file, folder in places.items():
        stem = file.stem if uses[folder, file.stem] == 1 else f"{file.stem}_{file.suffix[1:]}"
        if other := tasks.get((folder, stem)):
            raise InputError(f"{file} and {other.source} share a name; give their common folder")
        tasks[folder, stem] = Task(file, folder, stem)
    return list(tasks.values())


def _failed(task: Task, error: BaseException) -> Record:
    reason = str(error) if isinstance(error, StreamsepError) else repr(error)
    return {"input": str(task.source), "status": "failed", "error": reason}


def _turns_file(task: Task, options: RunOptions) -> list[Path]:
    return [task.folder / f"{task.stem}_turns.{options.turns}"] if options.turns else []


def _is_finished(task: Task, options: RunOptions) -> bool:
    earlier, outputs = task.earlier, task.earlier.get("outputs")
    if not (isinstance(outputs, list) and all(isinstance(each, str) for each in outputs)):
        return False
    paths = list(map(Path, outputs))
    if not all(path.parent == task.folder and path.name.startswith(task.stem) for path in paths):
        return False
    if not all(earlier.get("turns") == str(t) and t.exists() for t in _turns_file(task, options)):
        return False
    if "origin" in earlier:
        return is_origin(earlier["origin"], task.source, options, paths)
    # A summary from before there were digests tells only who made the outputs, and when.
    settings, changed = options.separator, task.source.stat().st_mtime
    count = len(paths) - bool(settings.get("residual"))
    names = output_names(checked_names(None, count), bool(settings.get("residual")))
    return (
        "seconds" in earlier
        and settings.get("sources") in (None, count)
        and not settings.get("names")
        and [path.name for path in paths] == [f"{task.stem}_{n}.{options.format}" for n in names]
        and all(path.exists() and path.stat().st_mtime >= changed for path in paths)
    )


def run_task(task: Task, options: RunOptions, drafts_root: Path) -> Record:
    """Outputs get their names only once they are whole, so any that exist are finished."""
    # The process that only hands out the tasks need not wait for these.
    from .._run import Run
    from ..write._writing import check_targets

    try:
        if not options.force and _is_finished(task, options):
            return task.earlier | {"status": "skipped"}
        with Run([str(task.source)], options) as run:
            tracks, turns = run.targets(task.folder, task.stem), _turns_file(task, options)
            track_set = TrackSet(task.folder, f"{task.stem}_", options.format, run.inputs)
            replaced = [*tracks, *turns, *track_set.earlier]
            check_targets(replaced, run.inputs, force=True)
            with Staging(replaced, within=drafts_root) as staging:
                run.write(tracks, staging, mark=track_set.mark)
                for path in turns:
                    write_turns(staging.draft(path), run.turns(), task.stem)
                for target in () if options.force else filter(os.path.lexists, replaced):
                    draft = staging.draft(target)
                    if not (
                        draft.exists() and target.exists() and filecmp.cmp(draft, target, False)
                    ):
                        raise FileError(
                            f"{target} exists, and is not what this input gives with these"
                            " settings; replace it with --force, or choose another folder"
                        )
                written = run.commit(staging)
            outputs = [tracks[n] for n in run.used] if written else []
            speech = run.speech_seconds()
            extras = {"turns": str(turns[0])} if turns and written else {}
            if found := [*run.findings, *filter(None, [run.separator.roles])]:
                extras["found"] = "; ".join(found)
            return {
                "input": str(task.source),
                "outputs": list(map(str, outputs)),
                "talkers": sum(seconds > 0 for seconds in speech),
                "speech_seconds": speech,
                "status": "done",
                "seconds": run.frames / run.settings.rate,
                "seconds_taken": round(run.seconds_taken, 3),
                "warnings": run.warnings,
                "origin": origin_of(task.source, options, outputs),
            } | extras
    except Exception as error:
        return _failed(task, error)


def _size(task: Task) -> int:
    try:
        return task.source.stat().st_size
    except OSError:
        return 0  # the task itself will say what is wrong


def _earlier_records(summary: Path) -> dict[str, Record]:
    if not summary.exists():
        return {}
    records = {}
    lines = summary.read_text("utf-8-sig", "replace").splitlines(keepends=True)
    for line in filter(str.strip, lines):
        try:
            record = json.loads(line)
            records[record["input"]] = record
        except (ValueError, KeyError, TypeError) as error:
            if line.endswith("\n"):  # only the last line can have been cut short by a crash
                raise FileError(f"{summary} is not a streamsep summary; move it away") from error
    return records


def run_batch(
    tasks: list[Task], root: Path, options: RunOptions, jobs: int, scheduler: str | None
) -> Generator[Record, None, None]:
    """Yields a record a task. The summary ends with one line an input, earlier runs' included."""
    root.mkdir(parents=True, exist_ok=True)
    records = _earlier_records(root / SUMMARY)

    def rewrite() -> None:
        lines = (json.dumps(records[name]) + "\n" for name in sorted(records))
        write_atomically(root / SUMMARY, "".join(lines).encode())

    rewrite()
    # With the longest last, one worker would go on alone.
    tasks = sorted(tasks, key=_size, reverse=True)
    makers = Counter(str(r.get("outputs")) for r in records.values() if "seconds" in r)
    for number, task in enumerate(tasks):
        earlier = records.get(str(task.source), {})
        if "origin" in earlier or makers[str(earlier.get("outputs"))] == 1:
            tasks[number] = replace(task, earlier=earlier)
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(rewrite)
        drafts_root = cleanup.enter_context(drafts_folder(root))
        work = partial(run_task, options=options, drafts_root=drafts_root)
        results = on_cluster(work, tasks, scheduler) if scheduler else locally(work, tasks, jobs)
        cleanup.callback(results.close)
        for task, result in results:
            record = _failed(task, result) if isinstance(result, Exception) else result
            records[record["input"]] = record
            # Not kept open, or on Windows no other batch could replace it.
            try:
                with open(root / SUMMARY, "a", newline="\n") as summary:
                    summary.write(json.dumps(record) + "\n")
            except OSError as error:
                raise cannot_write(root / SUMMARY, error.strerror) from error
            yield record
