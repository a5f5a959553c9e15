"""Which audio tracks a file holds, by what ffprobe says of it."""

import functools
import json
import subprocess
from collections.abc import Sequence
from typing import Any, NamedTuple

from ._mp4 import alternate_groups
from ._reader import LOSSY

PROBE_SECONDS = 60
# These put all of a file's audio tracks in one group, whatever they hold.
CARELESS_MUXERS = "Lavf", "OBS"


class Stream(NamedTuple):
    number: int  # among those of any kind
    audio: bool
    codec: str
    kilobits: float | None  # a second
    label: str  # the codec, or the container's tag for one that ffmpeg does not know


class Contents(NamedTuple):
    format: str  # ffmpeg's first name for it
    encoder: str
    streams: list[Stream]  # of audio and video, but for those that are parts of IAMF
    iamf: bool


def _ffprobe(*arguments: str) -> bytes:
    command = ["ffprobe", "-v", "quiet", *arguments]
    return subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, timeout=PROBE_SECONDS
    ).stdout


@functools.cache
def _sections() -> list[str]:
    """Stream groups came with ffmpeg 7, and an earlier one refuses to be asked for them."""
    groups = b"stream_groups" in _ffprobe("-sections")
    return ["-show_format", "-show_streams", *["-show_stream_groups"] * groups]


def _stream(entry: dict[str, Any], usual_rate: str | None) -> Stream:
    codec, tag = entry.get("codec_name", "none"), entry.get("codec_tag_string", "")
    label = codec if codec != "none" else tag if tag.isalnum() else "unknown"
    kilobits = float(entry.get("bit_rate") or usual_rate or 0) // 1000 or None
    return Stream(entry["index"], entry["codec_type"] == "audio", codec, kilobits, label.upper())


def probe(path: str, arguments: Sequence[str]) -> Contents:
    """`arguments` open the file. One that ffprobe cannot read has no streams."""
    try:
        text = _ffprobe("-of", "json", *_sections(), *arguments).decode(errors="replace")
        found = json.loads(text)
    except (subprocess.TimeoutExpired, json.JSONDecodeError):
        found = {}
    groups = [group for group in found.get("stream_groups", []) if "IAMF" in group.get("type", "")]
    parts = {entry["index"] for group in groups for entry in group.get("streams", [])}
    entries = [
        entry
        for entry in found.get("streams", [])
        if entry.get("codec_type") in ("audio", "video") and entry["index"] not in parts
    ]
    whole = found.get("format", {})
    with open(path, "rb") as file:
        bare_iamf = file.read(6)[2:] == b"iamf"
    return Contents(
        whole.get("format_name", "").partition(",")[0],
        whole.get("tags", {}).get("encoder", ""),
        [_stream(entry, whole.get("bit_rate") if len(entries) == 1 else None) for entry in entries],
        bare_iamf or bool(groups),
    )


def alternatives(path: str, contents: Contents, tracks: list[Stream]) -> list[list[Stream]]:
    """The tracks that hold the same sound, the preferred one first."""
    marks = dict(enumerate(alternate_groups(path) if contents.format == "mov" else []))
    groups: dict[int, list[Stream]] = {}
    for track in tracks:
        groups.setdefault(marks.get(track.number, (0,))[0] or -1 - track.number, []).append(track)
    careless = groups.get(1, []) if contents.encoder.startswith(CARELESS_MUXERS) else []
    codecs = {track.codec for track in careless}
    # There, only the same sound in several lossy codecs is likely to be meant as a choice.
    if careless and not (len(codecs) == len(careless) and codecs <= LOSSY.keys()):
        del groups[1]
        groups |= {-1 - track.number: [track] for track in careless}
    for group in groups.values():
        group.sort(key=lambda track: not marks.get(track.number, (0, True))[1])
    return sorted(groups.values(), key=min)
