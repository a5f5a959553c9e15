"""Carries a Broadcast WAV's time reference, date, originator and iXML into the outputs."""

import os
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from .._ixml import RATE_TAGS, STAMP_TAGS, Ixml, read_ixml
from ..read._chunks import read_chunk
from ._checked_file import CheckedFile

# Description, originator, its reference, date, time, time reference, version, and the rest.
BEXT = struct.Struct("<256s32s32s10s8sQH254x")
DAY_SECONDS = 86400  # a time reference counts from midnight
# Recorders list the tracks' and the file's names in the description, each maker under its letter.
NAMING_LINE = re.compile(rb"(?m)^[a-z]?(TRK\d+|FILENAME)=.*\n?")


def _moved(samples: int, rates: tuple[int, int], seconds: float) -> int:
    """A time reference at the second of the `rates`, so many `seconds` earlier."""
    samples = samples * rates[1] // rates[0] - round(seconds * rates[1])
    return samples % (DAY_SECONDS * rates[1] if samples < 0 else 1 << 64)


def _moved_speed(speed: Mapping[str, str], rates: tuple[int, int], start: float) -> dict[str, str]:
    moved = dict(speed)
    for tag in speed.keys() & RATE_TAGS:
        moved[tag] = str(int(speed[tag]) * rates[1] // rates[0])
    if speed.keys() & STAMP_TAGS:
        high, low = (int(speed.get(tag, 0)) for tag in STAMP_TAGS)
        samples = _moved((high << 32) + low, rates, start)
        moved |= zip(STAMP_TAGS, map(str, divmod(samples, 1 << 32)), strict=True)
    return moved


@dataclass(frozen=True)
class Metadata:
    bext: bytes = b""
    ixml: Ixml = Ixml()  # noqa: RUF009

    @classmethod
    def of(cls, path: str, rates: tuple[int, int] = (1, 1), start: float = 0) -> "Metadata":
        """Without what holds only for the file itself: its loudness, and its tracks' names.

        `rates` are the file's and the outputs', in which it begins so many seconds after the start.
        """
        bext = b""
        if (found := read_chunk(path, b"bext")) is not None:
            text, *texts, samples, _ = BEXT.unpack(found[: BEXT.size].ljust(BEXT.size, b"\0"))
            description = NAMING_LINE.sub(b"", text.partition(b"\0")[0])
            bext = BEXT.pack(description, *texts, _moved(samples, rates, start), 0)
        ixml = read_ixml(path)
        return cls(bext, Ixml(ixml.slate, speed=_moved_speed(ixml.speed, rates, start)))

    def __bool__(self) -> bool:
        return bool(self.bext or any(self.ixml))

    @cached_property
    def chunks(self) -> dict[bytes, bytes]:
        """They are needed again whenever a header is brought up to date."""
        chunks = {b"bext": self.bext, b"iXML": self.ixml.encoded() if any(self.ixml) else b""}
        return {tag: body for tag, body in chunks.items() if body}

    def _tags(self) -> dict[bytes, bytes]:
        """Under the names that ffmpeg gives them."""
        tags = {tag.lower().encode(): text.encode() for tag, text in self.ixml.slate.items()}
        tags[b"title"] = self.ixml.tracks.get(0, "").encode()
        tags[b"file_uid"] = self.ixml.file_uid.encode()
        if self.bext:
            _, originator, _, date, time, samples, _ = BEXT.unpack(self.bext)
            tags |= {b"encoded_by": originator, b"date": date, b"creation_time": time}
            tags[b"time_reference"] = b"%d" % samples
        return {name: own for name, text in tags.items() if (own := text.partition(b"\0")[0])}

    def flac_placeholder(self) -> str:
        """libsndfile writes no comment of our choosing to FLAC, so this one holds the place."""
        return "-" * sum(len(name + text) + 9 for name, text in self._tags().items())

    def add_to(self, file: CheckedFile, format: str) -> None:
        """To a finished file that libsndfile wrote."""
        tags = self._tags()
        if format == "caf":
            text = b"".join(name + b"\0" + value + b"\0" for name, value in tags.items())
            text += b"\0" * (len(text) % 2)  # libsndfile reads on to an even length
            # libsndfile pads odd audio with a byte that its size leaves out, which CAF does not do.
            file.truncate(file.seek(_end_of_caf(file)))
            file.write(b"info" + struct.pack(">QI", 4 + len(text), len(tags)) + text)
        elif format == "flac":
            self._replace_comments(file, [b"%s=%s" % tag for tag in tags.items()])

    @staticmethod
    def _replace_comments(file: CheckedFile, comments: list[bytes]) -> None:
        file.seek(4)
        while len(header := file.read(4)) == 4 and header[0] & 127 != 4:
            if header[0] & 128:
                return
            file.seek(int.from_bytes(header[1:], "big"), os.SEEK_CUR)
        block = struct.pack("<II", 0, len(comments))
        block += b"".join(struct.pack("<I", len(comment)) + comment for comment in comments)
        if len(header) == 4 and (spare := int.from_bytes(header[1:], "big") - len(block) - 4) >= 0:
            file.seek(-4, os.SEEK_CUR)
            file.write(b"\4" + len(block).to_bytes(3, "big") + block)
            file.write(bytes([header[0] & 128 | 1]) + spare.to_bytes(3, "big") + bytes(spare))


def _end_of_caf(file: CheckedFile) -> int:
    position, end = 8, file.seek(0, os.SEEK_END)
    while position + 12 <= end:
        file.seek(position + 4)
        position += 12 + int.from_bytes(file.read(8), "big")
    return min(position, end)
