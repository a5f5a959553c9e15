"""Reads a piece of a file through libsndfile."""

import re

import numpy as np
import soundfile as sf

from ..._platform import uninterrupted
from ._pieces import Piece, PieceFile, means_unknown
from ._reader import Warn, lossy_coding, truncation

# Where Vorbis and Opus keep each channel of a WAV file.
VORBIS_ORDERS = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}


class Unreadable(Exception):
    """libsndfile refuses the piece, or is known to get it wrong."""


class _ForwardFile(sf.SoundFile):
    """soundfile seeks after every read, which glitches MP3 and fails where no length is known."""

    def seekable(self) -> bool:
        return False


class LibraryReader:
    def __init__(self, path: str, piece: Piece, warn: Warn) -> None:
        self.name, self._piece, self._warn = path, piece, warn
        self._source = PieceFile(path, piece)
        start = self._source.read(256) or b""
        self._source.seek(0)
        try:
            with uninterrupted():
                self._file = file = _ForwardFile(self._source)
        except (sf.LibsndfileError, TypeError) as error:
            self._source.close()
            raise Unreadable from error
        self.rate, self.channels = file.samplerate, file.channels
        known = file.frames < 2**60 and not piece.apparent_size
        self.frames: int | None = piece.frames or (file.frames if known else None)
        self._count, self._ended = 0, False
        kilobits = self.frames and (piece.end - piece.start) * self.rate / self.frames / 125
        self.lossy = lossy_coding(file.subtype, kilobits)
        # Opus's mapping family 255 keeps the channels as they were given.
        in_order = file.subtype == "OPUS" and start.partition(b"OpusHead")[2][10:11] != b"\1"
        reordered = file.subtype in ("VORBIS", "OPUS") and not in_order
        self._order = VORBIS_ORDERS.get(self.channels) if reordered else None
        # Its ALAC has an order of its own, and it guesses the length of MPEG layers I and II.
        self.doubtful = (
            piece.tracks > 1
            or (file.subtype.startswith(("ALAC", "MPEG_LAYER_I")) and piece.truncated is None)
            or (file.subtype.startswith("ALAC") and self.channels > 2)
        )

    def read(self, most: int) -> np.ndarray:
        block = np.zeros((0, self.channels), np.float32)
        if self._ended:
            return block
        buffer = np.full((most, self.channels), np.nan, np.float32)
        try:
            with uninterrupted():
                block = self._file.read(out=buffer)
            broken = not len(block) and self._falls_short()
        except sf.LibsndfileError:
            # What was decoded before the error is good.
            block, self._ended = buffer[: np.isfinite(buffer[:, 0]).sum()], True
            promised = self._piece.frames
            broken = self._count + len(block) != promised and self._piece.truncated is not False
        if broken:
            self._warn(truncation(self.name))
        self._count, self._ended = self._count + len(block), self._ended or not len(block)
        return block[:, self._order] if self._order else block

    def _falls_short(self) -> bool:
        """libsndfile mends a short file's length as it opens it, and only its log tells."""
        if self._piece.truncated is not None:
            return self._piece.truncated
        sizes = re.findall(r"(?:data|riff) *: (\d+) \(should be (\d+)\)", self._file.extra_info)
        if any(
            int(said) > int(found) + 8 and not means_unknown(int(said)) for said, found in sizes
        ):
            return True
        return self._piece.frames is not None and self._count < self._piece.frames

    def close(self) -> None:
        self._file.close()
        self._source.close()
