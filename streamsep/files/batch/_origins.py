"""A summary line's origin: a digest of the input, of the settings, and of the outputs."""

import contextlib
import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from ...stream._keywords import AllKeywords, table
from .._options import RunOptions

VERSION = 2


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _stamp(path: Path) -> list[int] | None:
    with contextlib.suppress(OSError):
        return [(status := path.stat()).st_size, status.st_mtime_ns]
    return None


def _stamps(source: Path, options: RunOptions, outputs: Sequence[Path]) -> list[list[int] | None]:
    return list(map(_stamp, [source, *outputs, *filter(None, [options.separator.get("state")])]))


def origin_of(source: Path, options: RunOptions, outputs: Sequence[Path]) -> str:
    """Settings that are at their defaults are left out, so that a new one changes no digest."""
    defaults = asdict(RunOptions()) | {name: s.default for name, s in table(AllKeywords).items()}
    settings = {
        name: value
        for name, value in (asdict(options) | options.separator).items()
        if name not in ("separator", "threads", "force", "turns") and value != defaults.get(name)
    }
    described = {"settings": settings, "files": _stamps(source, options, outputs)}
    return f"{VERSION}:{_digest(json.dumps(described, sort_keys=True, default=str))}"


def is_origin(origin: object, source: Path, options: RunOptions, outputs: Sequence[Path]) -> bool:
    return origin in (origin_of(source, options, outputs), _version_1(source, options, outputs))


def _version_1(source: Path, options: RunOptions, outputs: Sequence[Path]) -> str:
    """It has no number before it, and is the digest of this text."""
    given = options.separator | {"close_microphones": bool(options.separator["close_microphones"])}
    always = "all_microphones close_microphones dereverberate max_sources memory mode residual"
    names = [*always.split(), "sources", "state", "window"]
    names += [name for name in ("geometry", "names", "playback") if given[name] is not None]
    return _digest(
        f"(RunOptions(separator={ {name: given[name] for name in sorted(names)}!r},"
        f" channels={options.channels!r}, reference={options.reference!r}, raw=None,"
        f" format={options.format!r}, sample_type={options.sample_type!r}, force=False,"
        f" parts=False, sync=False), {_stamps(source, options, outputs)!r})"
        + "one pass" * (not options.hindsight)
        + "all tracks" * options.all_tracks
        + f"room tone {options.room_tone}" * (options.room_tone is not None)
    )
