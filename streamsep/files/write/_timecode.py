"""Carries a Broadcast WAV's time reference, date and originator into the outputs."""

import os
import struct
from dataclasses import dataclass

from ..read._wav_reader import is_w64, is_wav
from ._checked_file import CheckedFile

# Description, originator, its reference, date, time, time reference, version, and the rest.
BEXT = struct.Struct("<256s32s32s10s8sQH254x")
# libsndfile writes no comment of our choosing to FLAC, so it is given one to hold the place.
FLAC_PLACEHOLDER = "streamsep" * 80


@dataclass(frozen=True)
class Timecode:
    bext: bytes

    def _tags(self) -> dict[bytes, bytes]:
        """Under the names that ffmpeg gives them."""
        _, originator, _, date, time, samples, _ = BEXT.unpack(self.bext)
        tags = {b"encoded_by": originator, b"date": date, b"creation_time": time}
        tags = {name: text.partition(b"\0")[0] for name, text in tags.items()}
        return {name: text for name, text in tags.items() if text} | {
            b"time_reference": b"%d" % samples
        }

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


def read_timecode(path: str) -> Timecode | None:
    """The chunk may come before the audio or after it."""
    if path == "-" or not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        w64 = is_w64(start := file.read(12))
        header, padding = struct.Struct("<4s12xQ" if w64 else "<4sI"), 8 if w64 else 2
        position, end = 40 if w64 else 12, file.seek(0, os.SEEK_END)
        audio_size = 0
        for _ in range(1000 * (w64 or is_wav(start))):
            if position + header.size > end:
                break
            file.seek(position)
            tag, size = header.unpack(file.read(header.size))
            size = max(0, size - header.size * w64)
            if tag == b"ds64":
                audio_size = int.from_bytes(file.read(16)[8:], "little")
            elif tag == b"data" and size == 0xFFFFFFFF and audio_size:
                size = audio_size
            elif tag == b"bext":
                fields = BEXT.unpack(file.read(min(size, BEXT.size)).ljust(BEXT.size, b"\0"))
                return Timecode(BEXT.pack(*fields[:-1], 0))  # its loudness is not the outputs'
            position += header.size + size + -size % padding
    return None
