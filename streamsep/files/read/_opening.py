"""Chooses the reader for a file or a pipe."""

import contextlib
import io
import sys
from collections.abc import Sequence
from functools import partial

from ..._errors import FileError, InputError
from ..._platform import binary, reason_for
from .._options import RawFormat
from ._ffmpeg_reader import HOW_TO_GET, has_ffmpeg, open_tracks
from ._library_reader import LibraryReader, Unreadable
from ._pieces import Piece, PieceFile, pieces_of
from ._reader import Chain, Reader, Warn
from ._wav_reader import PcmReader, UnusualEncoding, is_w64, is_wav, open_wav


def _open_piece(path: str, piece: Piece, warn: Warn) -> Reader:
    with contextlib.ExitStack() as cleanup, contextlib.suppress(UnusualEncoding):
        stream = cleanup.enter_context(io.BufferedReader(PieceFile(path, piece), 1 << 16))
        if is_wav(start := stream.read(12)) or is_w64(start):
            pcm = open_wav(stream, path, warn, is_w64(start))
            cleanup.pop_all()
            return pcm
    reader = LibraryReader(path, piece, warn)
    if reader.doubtful and has_ffmpeg():
        reader.close()
        raise Unreadable
    if reader.doubtful:
        warn(f"part of {path} may be missing or in another order; to be sure, {HOW_TO_GET}")
    return reader


def _open_file(path: str, pieces: list[Piece], all_tracks: bool, warn: Warn) -> list[Reader]:
    try:
        return [Chain([partial(_open_piece, path, piece, warn) for piece in pieces])]
    except Unreadable:
        if len(pieces) > 1:
            warn(f"{path} is several files joined, of which ffmpeg may read only some; split it")
        return open_tracks(path, all_tracks, warn)


def open_input(path: str, raw: RawFormat | None, all_tracks: bool, warn: Warn) -> list[Reader]:
    """A reader for each of its audio tracks."""
    name = "standard input" if path == "-" else path
    with contextlib.ExitStack() as cleanup:
        try:
            source = binary(sys.stdin.fileno()) if path == "-" else path
            stream = cleanup.enter_context(open(source, "rb", closefd=path != "-"))
            if stream.isatty():
                raise InputError(f"{name} is a terminal; pipe audio in, or name a file")
            start, piped = b"" if raw else stream.read(12), path == "-" or not stream.seekable()
            is_ours = is_wav(start) or is_w64(start)
            if raw:
                reader = PcmReader(stream, name, raw.rate, raw.channels, raw.sample_type, warn)
            elif not start:
                raise InputError(f"{name} is empty; check the program that made it")
            elif not is_ours and (piped or path.lower().endswith((".raw", ".pcm"))):
                raise InputError(
                    f"{name} has no WAV header; send WAV, or describe raw PCM with"
                    " --raw TYPE:RATE:CHANNELS, e.g. --raw int16:16000:2"
                )
            elif piped:
                reader = open_wav(stream, name, warn, is_w64(start))
            else:
                return _open_file(path, pieces_of(stream, name), all_tracks, warn)
        except OSError as error:
            raise FileError(
                f"cannot read {name}: {reason_for(error, path)}; check the path"
            ) from error
        cleanup.pop_all()
        return [reader]


def open_parts(
    paths: Sequence[str], raw: RawFormat | None, all_tracks: bool, warn: Warn
) -> list[Reader]:
    """The same, for files that follow one another in time."""
    if "-" in paths:
        raise InputError("--parts needs files; join piped parts before the pipe")

    def open_track(path: str, track: int, count: int) -> Reader:
        readers = open_input(path, raw, all_tracks, warn)
        for other in readers[:track] + readers[track + (len(readers) == count) :]:
            other.close()
        if len(readers) != count:
            raise InputError(
                f"{path} and {paths[0]} differ in their tracks; give parts of one take"
            )
        return readers[track]

    for reader in (first := open_input(paths[0], raw, all_tracks, warn)):
        reader.close()
    return [
        Chain([partial(open_track, path, track, len(first)) for path in paths])
        for track in range(len(first))
    ]
