"""Separates many recordings, on local processes or a Dask cluster."""

import contextlib
import filecmp
import json
import multiprocessing
import os
import signal
import tempfile
import threading
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._atomic import write_atomically
from .._errors import FileError, InputError, StreamsepError
from ._drafts import drafts_folder
from ._options import RunOptions

# Containers that libsndfile cannot read are listed too, so that the summary says how to.
SUFFIXES = {
    *(".wav", ".wave", ".bwf", ".rf64", ".w64", ".flac", ".aif", ".aiff", ".aifc", ".caf"),
    *(".ogg", ".oga", ".opus", ".mp3", ".m4a", ".mp4"),
}
SUMMARY = "summary.jsonl"
Record = dict[str, Any]


@dataclass(frozen=True)
class Task:
    source: Path
    folder: Path
    stem: str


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


def run_task(task: Task, options: RunOptions, drafts_root: Path) -> Record:
    """Outputs get their names only once they are whole, so any that exist are finished."""
    # The process that only hands out the tasks need not wait for these.
    from ._run import Run
    from ._writing import check_targets

    try:
        with Run([str(task.source)], options) as run:
            targets = run.targets(task.folder, task.stem)
            record: Record = {"input": str(task.source), "outputs": list(map(str, targets))}
            changed = task.source.stat().st_mtime
            if not options.force and all(
                t.exists() and t.stat().st_mtime >= changed for t in targets
            ):
                return record | {"status": "skipped"}
            check_targets(targets, run.inputs, force=True)
            with tempfile.TemporaryDirectory(dir=drafts_root) as scratch:
                drafts = run.targets(Path(scratch), task.stem)
                run.write(drafts)
                for draft, target in zip(drafts, targets, strict=True):
                    if target.exists() and not filecmp.cmp(draft, target, shallow=False):
                        check_targets([target], run.inputs, options.force)
                task.folder.mkdir(parents=True, exist_ok=True)
                for draft, target in zip(drafts, targets, strict=True):
                    os.replace(draft, target)
            return record | {
                "status": "done",
                "seconds": run.frames / run.settings.rate,
                "seconds_taken": round(run.seconds_taken, 3),
                "warnings": [text.replace(scratch, str(task.folder)) for text in run.warnings],
            }
    except Exception as error:
        return _failed(task, error)


def _results(finished: Any, futures: dict[Any, Task]) -> Iterator[Record]:
    for future in finished(futures):
        try:
            yield future.result()
        except Exception as error:  # the worker itself was lost
            yield _failed(futures[future], error)


def _prepare_worker() -> None:
    """The parent handles Ctrl-C. If it is killed, its workers must not wait for it for ever."""

    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _locally(tasks: list[Task], jobs: int, *arguments: Any) -> Generator[Record, None, None]:
    if min(jobs, len(tasks)) == 1:
        yield from (run_task(task, *arguments) for task in tasks)
        return
    context = multiprocessing.get_context("spawn")
    others = set(context.active_children())
    with ProcessPoolExecutor(jobs, context, _prepare_worker) as pool:
        try:
            futures = {pool.submit(run_task, task, *arguments): task for task in tasks}
            yield from _results(as_completed, futures)
        except BaseException:
            for worker in set(context.active_children()) - others:
                worker.terminate()
            raise


def _on_cluster(
    tasks: list[Task], scheduler: str, *arguments: Any
) -> Generator[Record, None, None]:
    try:
        import distributed
    except ImportError as error:
        raise StreamsepError("--scheduler needs Dask; install streamsep[cluster]") from error
    try:
        client = distributed.Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise StreamsepError(f"no Dask scheduler answers at {scheduler}; check it runs") from error
    with client:
        futures = {client.submit(run_task, task, *arguments, pure=False): task for task in tasks}
        yield from _results(distributed.as_completed, futures)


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
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(rewrite)
        drafts_root = cleanup.enter_context(drafts_folder(root))
        if scheduler:
            results = _on_cluster(tasks, scheduler, options, drafts_root)
        else:
            results = _locally(tasks, jobs, options, drafts_root)
        cleanup.callback(results.close)
        summary = cleanup.enter_context(open(root / SUMMARY, "a", buffering=1))
        for record in results:
            earlier = records.get(record["input"], {})
            if record["status"] == "skipped" and earlier.get("status") != "failed":
                record = earlier | record
            records[record["input"]] = record
            summary.write(json.dumps(record) + "\n")
            yield record
