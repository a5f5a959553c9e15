"""Which audio tracks a file holds, by what ffmpeg says of it."""

import re
from typing import NamedTuple

from ._mp4 import alternate_groups
from ._reader import LOSSY

STREAM = re.compile(r"(?m)^ {2,4}Stream #0:(\d+)\S*: (Audio|Video): (\w+)(.*)$")
# These put all of a file's audio tracks in one group, whatever they hold.
CARELESS_MUXERS = re.compile(r"(?m)^ {4}encoder +: (Lavf|OBS)")


class Stream(NamedTuple):
    number: int  # among those of any kind
    audio: bool
    codec: str
    kilobits: float | None  # a second
    label: str  # the codec, or the container's tag for one that ffmpeg does not know


def streams_in(log: str) -> list[Stream]:
    """One that several programs list is taken once."""
    found = {}
    for number, kind, codec, rest in STREAM.findall(log):
        rate = re.search(r", (\d+) kb/s", rest)
        tag = re.match(r" \((\w+) / 0x", rest) if codec == "none" else None
        label = (tag[1] if tag else codec.replace("none", "unknown")).upper()
        found[int(number)] = Stream(
            int(number), kind == "Audio", codec, float(rate[1]) if rate else None, label
        )
    if len(found) == 1 and (whole := re.search(r"(?m)^  Duration: .* bitrate: (\d+) kb/s", log)):
        found = {n: s._replace(kilobits=s.kilobits or float(whole[1])) for n, s in found.items()}
    return [found[number] for number in sorted(found)]


def holds_iamf(path: str, log: str) -> bool:
    """Alone or in a container. ffmpeg 7 and later list it as groups, and hide their streams."""
    with open(path, "rb") as file:
        alone = file.read(6)[2:] == b"iamf"
    return alone or bool(re.search(r"(?m)^  Stream group #\S+ IAMF", log))


def alternatives(path: str, log: str, tracks: list[Stream]) -> list[list[Stream]]:
    """The tracks that hold the same sound, the preferred one first."""
    marks = dict(enumerate(alternate_groups(path) if "Input #0, mov," in log else []))
    groups: dict[int, list[Stream]] = {}
    for track in tracks:
        groups.setdefault(marks.get(track.number, (0,))[0] or -1 - track.number, []).append(track)
    careless = groups.get(1, []) if CARELESS_MUXERS.search(log) else []
    codecs = {track.codec for track in careless}
    # There, only the same sound in several lossy codecs is likely to be meant as a choice.
    if careless and not (len(codecs) == len(careless) and codecs <= LOSSY.keys()):
        del groups[1]
        groups |= {-1 - track.number: [track] for track in careless}
    for group in groups.values():
        group.sort(key=lambda track: not marks.get(track.number, (0, True))[1])
    return sorted(groups.values(), key=min)
