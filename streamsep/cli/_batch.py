"""Separate many recordings, one a file."""

import argparse
import contextlib
from collections import Counter
from dataclasses import replace
from pathlib import Path

from .._platform import cores
from . import _flags
from ._terminal import progress, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="FILE_OR_DIR")
    add("-o", "--output", type=Path, metavar="DIR", help="default: NAME_tracks, beside the first")
    add("--jobs", type=_flags.count, metavar="N", help="local processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster that shares the files")
    add("--turns", type=str.lower, choices=("rttm", "txt", "json"), help="write who spoke when")
    _flags.add_file_flags(parser)


def run(flags: argparse.Namespace) -> int:
    from ..files.batch._batch import SUMMARY, plan, run_batch

    folder = flags.output or _flags.beside(flags.inputs[0])
    root = folder.resolve()
    tasks, counts = plan(flags.inputs, root), Counter[str]()
    jobs = flags.jobs or max(1, cores() // flags.threads)
    options = replace(_flags.file_options(flags), turns=flags.turns)
    records = run_batch(tasks, root, options, jobs, flags.scheduler)
    with progress(len(tasks), "files") as bar, contextlib.closing(records):
        for record in records:
            counts[record["status"]] += 1
            counts["warned"] += bool(record.get("warnings"))
            if record["status"] == "failed":
                say(f"streamsep: error: {record['input']}: {record['error']}")
            bar.update()
    say(
        f"{counts['done']} done, {counts['skipped']} skipped, {counts['failed']} failed,"
        f" {counts['warned']} with warnings; see {folder / SUMMARY}"
    )
    return 1 if counts["failed"] else 0
