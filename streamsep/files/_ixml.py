"""iXML, in which field recorders note the scene, the take and the names of the tracks."""

from collections.abc import Mapping
from typing import NamedTuple
from xml.etree import ElementTree

from .._names import cleaned
from .read._chunks import read_chunk

SLATE_TAGS = "PROJECT", "SCENE", "TAKE", "TAPE"
SPEED_TAGS = "NOTE", "MASTER_SPEED", "CURRENT_SPEED", "TIMECODE_RATE", "TIMECODE_FLAG"
RATE_TAGS = "FILE_SAMPLE_RATE", "DIGITIZER_SAMPLE_RATE", "TIMESTAMP_SAMPLE_RATE"
STAMP_TAGS = "TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_HI", "TIMESTAMP_SAMPLES_SINCE_MIDNIGHT_LO"
MAX_CHARACTERS = 200


class Ixml(NamedTuple):
    slate: Mapping[str, str] = {}  # by tag
    tracks: Mapping[int, str] = {}  # the names of the file's channels, from 0
    file_uid: str = ""  # which is only written
    speed: Mapping[str, str] = {}  # by tag: the timecode's rate, and the time of the first sample

    def encoded(self) -> bytes:
        """As a chunk's body, whose length is even."""
        root = ElementTree.Element("BWFXML")
        for tag, text in self.slate.items():
            ElementTree.SubElement(root, tag).text = text
        if self.file_uid:
            ElementTree.SubElement(root, "FILE_UID").text = self.file_uid
        if self.speed:
            speed = ElementTree.SubElement(root, "SPEED")
            for tag, text in self.speed.items():
                ElementTree.SubElement(speed, tag).text = text
        if self.tracks:
            listed = ElementTree.SubElement(root, "TRACK_LIST")
            ElementTree.SubElement(listed, "TRACK_COUNT").text = str(len(self.tracks))
            for channel, name in self.tracks.items():
                track = ElementTree.SubElement(listed, "TRACK")
                for tag in ("CHANNEL_INDEX", "INTERLEAVE_INDEX"):
                    ElementTree.SubElement(track, tag).text = str(channel + 1)
                ElementTree.SubElement(track, "NAME").text = name
        content: bytes = ElementTree.tostring(root, "UTF-8", xml_declaration=True)
        return content + b" " * (len(content) % 2)


def _text(parent: ElementTree.Element, tag: str) -> str:
    return cleaned(parent.findtext(tag, ""))[:MAX_CHARACTERS]


def read_ixml(path: str) -> Ixml:
    """Empty if it is missing or damaged, which is no reason to refuse the audio."""
    content = read_chunk(path, b"iXML") or b""
    if not content.startswith((b"\xff\xfe", b"\xfe\xff")):  # in UTF-16 a zero is no padding
        content = content.partition(b"\0")[0].strip()
    try:
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, ValueError, LookupError):
        return Ixml()
    tracks = {}
    for place, track in enumerate(root.iterfind("TRACK_LIST/TRACK"), 1):
        # CHANNEL_INDEX is the recorder's input, which need not be the file's channel.
        index = _text(track, "INTERLEAVE_INDEX")
        if name := _text(track, "NAME"):
            tracks[(int(index) if index.isdecimal() else place) - 1] = name
    speed = {tag: text for tag in SPEED_TAGS if (text := _text(root, f"SPEED/{tag}"))}
    for tag in (*RATE_TAGS, *STAMP_TAGS):
        if (text := _text(root, f"SPEED/{tag}")).isdecimal():
            speed[tag] = text
    slate = {tag: text for tag in SLATE_TAGS if (text := _text(root, tag))}
    return Ixml(slate, tracks, speed=speed)
