"""Opens a recording as what it proves to be: its files lined up, and its separator made."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._checks import MAX_TRACKS
from .._errors import InputError
from ..stream.roles._health import listed
from ..stream.whole._preparing import Prepared, Whole, prepare, too_many_channels
from . import _advice as advice
from ._options import RunOptions
from ._reading import Recording
from .read._reader import Warn
from .sync._sync import Alignment, align
from .write._metadata import Metadata

# Opens a progress bar for a label and so many seconds. The bar is told how many are done.
Progress = Callable[[str, float | None], contextlib.AbstractContextManager[Callable[[float], None]]]


@contextlib.contextmanager
def no_progress(label: str, seconds: float | None) -> Iterator[Callable[[float], None]]:
    yield lambda done: None


class Setup(NamedTuple):
    recording: Recording
    prepared: Prepared
    metadata: Metadata
    findings: list[str]


def _lines_up(paths: Sequence[str], options: RunOptions, repeats: bool) -> bool:
    """By default, not where that would undo the delay of an echo or of a direction."""
    if options.sync and options.parts:
        raise InputError("--parts and --sync exclude each other; join each take's parts first")
    if options.sync and not (repeats and len(paths) > 1):
        raise InputError("--sync reads its inputs more than once; give two or more files, no pipe")
    if options.sync is not None:
        return options.sync
    timed = any(options.separator.get(name) for name in ("playback", "geometry"))
    return repeats and options.hindsight and len(paths) > 1 and not (options.parts or timed)


def set_up(paths: Sequence[str], options: RunOptions, warn: Warn, progress: Progress) -> Setup:
    repeats = not any(p == "-" or (os.path.exists(p) and not os.path.isfile(p)) for p in paths)
    lines_up, alignment = _lines_up(paths, options, repeats), Alignment([], [])
    playback = options.separator.get("playback") or ()
    opened = partial(
        Recording,
        paths,
        raw=options.raw,
        parts=options.parts,
        all_tracks=options.all_tracks,
        playback=playback,
    )

    def read(purpose: str) -> Iterator[np.ndarray]:
        again = opened(options.channels, warn=lambda _: None, clocks=alignment.clocks)
        seconds, frames = again.frames and again.frames / again.rate, 0
        with contextlib.closing(again), progress(f"{purpose}: ", seconds) as advance:
            for block in again.blocks():
                yield block
                advance((frames := frames + len(block)) / again.rate)

    with contextlib.ExitStack() as cleanup:
        recording = cleanup.enter_context(contextlib.closing(opened(options.channels, warn=warn)))
        origins = recording.origins[: recording.microphones]
        tracks = [recording.readers.index(each) for each in recording.readers[: len(origins)]]
        heard_whole = read if repeats and options.hindsight else None
        whole = Whole(
            recording.name,
            recording.rate,
            recording.channels,
            tracks,
            heard_whole,
            len(set(origins)) > 1,
        )
        # A person's own file may be stereo, and count as one channel.
        if sum(tracks.count(n) - (tracks.count(n) == 2) for n in set(tracks)) > MAX_TRACKS:
            raise too_many_channels(whole, MAX_TRACKS)
        if not origins:
            raise InputError("every channel is named as playback; leave at least one microphone")
        if lines_up:
            with progress("lining up the files: ", None):
                alignment = align(paths, options.raw, warn, bool(options.sync))

        keywords = options.separator | {"reference": options.reference}
        if keywords.get("names") == "auto":
            del keywords["names"]
        prepared = prepare(whole, keywords, options.piped)
        separator, columns, layout, *_ = prepared
        cleanup.callback(separator.close)
        if lines_up or len(columns) < len(recording.channels):
            recording.close()
            channels = [recording.channels[column] for column in columns]
            recording = opened(channels, warn=warn, clocks=alignment.clocks)
        cleanup.pop_all()

    findings = list(advice.of_clocks(paths, alignment.clocks))
    decided = layout.close and options.separator.get("close_microphones") is None
    if decided or layout.music:
        findings.append(layout.describe(recording.microphones, partial(_named, recording, paths)))
    if not layout.close:
        for message in (
            *advice.of_coding(recording),
            *advice.of_strays(recording, paths, alignment.strays),
        ):
            warn(message)
        if len(set(origins)) > 1 and not lines_up:
            separator.doubt_clocks()
    start = alignment.clocks[0].start if lines_up else 0
    metadata = Metadata.of(paths[0], (recording.first_rate, recording.rate), start)
    return Setup(recording, prepared, metadata, findings)


def _named(recording: Recording, paths: Sequence[str], columns: Sequence[int]) -> str:
    """By their files, if there are several and those hold no other."""
    origins, files = recording.origins, [recording.origins[m] for m in columns]
    if len(set(origins)) > 1 and all(files.count(n) == origins.count(n) for n in files):
        return ", ".join(paths[n] for n in dict.fromkeys(files))
    return listed([recording.channels[m] + 1 for m in columns])
