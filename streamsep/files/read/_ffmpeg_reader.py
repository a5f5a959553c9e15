"""Reads the audio tracks of phone and camera files through the ffmpeg on the PATH."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import tempfile
from typing import cast

import numpy as np

from ..._errors import InputError
from ._matroska import PacketStream
from ._reader import Reader, Warn, lossy_coding
from ._streams import Stream, alternatives, probe
from ._timestamps import Layout

# No format that names other files or addresses is here: no playlist, concat list or session.
FORMATS = (
    "mov,matroska,flac,ogg,mp3,aac,wav,w64,aiff,caf,au,wv,ape,tta,ac3,eac3,dts,amr,asf,avi,flv,"
    "mpeg,mpegts,mxf,nut"
)
MOST_TRACKS = 64
# Matroska's ticks are milliseconds. Slowed a thousand times, they place every sample.
RESTAMP, TICK_SECONDS = "asetpts='max(PTS,0)*1000'", 1e-6
NO_DECODER = re.compile("(?i)decoder .*not found|no decoder found|not implemented|not supported")
HOW_TO_GET = "install ffmpeg and ffprobe, e.g. with `apt install ffmpeg` or `brew install ffmpeg`"


def has_ffmpeg() -> bool:
    return all(map(shutil.which, ("ffmpeg", "ffprobe")))


def _opening(path: str) -> list[str]:
    """The prefix keeps any name from being taken for an option or a protocol."""
    limits = ["-protocol_whitelist", "file", "-format_whitelist", FORMATS]
    return [*limits, "-i", f"file:{os.path.abspath(path)}"]


def _unsupported(name: str, codec: str) -> InputError:
    return InputError(
        f"{name} is coded as {codec}, which is unsupported; export it as WAV or FLAC from the"
        " program that made it"
    )


class FfmpegReader:
    def __init__(
        self, path: str, track: Stream, name: str, copied: list[Stream], layout: Layout, warn: Warn
    ) -> None:
        """ffmpeg counts a transport stream's time from the first track that it reads, so it is
        given the `copied` ones too."""
        self.name, self._warn, self.lossy = name, warn, lossy_coding(track.codec, track.kilobits)
        # By default it closes a transport stream's gaps of over 10 s.
        command = ["ffmpeg", "-nostdin", "-dts_delta_threshold", "1e6", *_opening(path)]
        command += ["-v", "error", "-map", f"0:{track.number}"]
        command += ["-map_metadata", "-1", "-map_chapters", "-1", "-af", RESTAMP]
        command += ["-c:a", "pcm_f32le", "-f", "matroska", "pipe:1"]
        if copied:
            command += [part for other in copied for part in ("-map", f"0:{other.number}")]
            command += ["-c", "copy", "-f", "null", "-"]
        with contextlib.ExitStack() as cleanup:
            self._log = cleanup.enter_context(tempfile.TemporaryFile())
            self._process = cleanup.enter_context(
                subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=self._log
                )
            )
            cleanup.callback(self._process.kill)
            stream = PacketStream(cast(io.BufferedIOBase, self._process.stdout))
            if not (stream.rate and stream.channels):
                if NO_DECODER.search(complaint := self._complaint()) or track.codec == "none":
                    raise _unsupported(name, track.label)
                raise InputError(f"ffmpeg cannot decode {name} ({complaint}); convert it")
            self._cleanup = cleanup.pop_all()
        self.rate, self.channels = stream.rate, stream.channels
        packets = ((stamp * TICK_SECONDS, samples) for stamp, samples in stream.packets())
        self._blocks = layout.blocks(packets, self.rate)
        self._pending = np.zeros((0, self.channels), np.float32)
        self.frames: int | None = None

    def _complaint(self) -> str:
        status = self._process.wait()
        self._log.seek(0)
        first = self._log.readline(200).decode(errors="replace").strip()
        return re.sub(r"^\[.*?\] *", "", first) or (f"status {status}" if status else "")

    def read(self, most: int) -> np.ndarray:
        parts, count = [self._pending], len(self._pending)
        while count < most and (part := next(self._blocks, None)) is not None:
            parts.append(part)
            count += len(part)
        block, self._pending = np.split(np.concatenate(parts), [most])
        if not count and (complaint := self._complaint()):
            self._warn(
                f"{self.name} is truncated or damaged ({complaint}); it was separated as far as"
                " it goes"
            )
        return block

    def close(self) -> None:
        self._cleanup.close()


def open_tracks(path: str, all_tracks: bool, warn: Warn) -> list[Reader]:
    """Of those that are marked as alternatives, one is taken, unless `all_tracks` are wanted."""
    if not has_ffmpeg():
        raise InputError(f"{path} is damaged, or in a format that needs ffmpeg; {HOW_TO_GET}")
    contents = probe(path, _opening(path))
    streams = contents.streams
    tracks = [stream for stream in streams if stream.audio]
    if contents.iamf:
        if not tracks:
            raise _unsupported(path, "IAMF")
        warn(f"{path} also holds IAMF, which is unsupported, so it is left out")
    if not (count := len(tracks)):
        raise InputError(
            f"{path} is damaged, or holds no audio in a supported format; give a recording, not a"
            " playlist"
        )
    if count > MOST_TRACKS:
        raise InputError(f"{path} has {count} audio tracks; extract up to {MOST_TRACKS} of them")
    with contextlib.ExitStack() as cleanup:
        readers: list[Reader] = []
        failures, transport = [], contents.format.startswith("mpeg")
        layout = Layout(path, sum(track.codec != "none" for track in tracks) > 1, transport, warn)
        for group in [[t] for t in tracks] if all_tracks else alternatives(path, contents, tracks):
            for track in group:
                name = f"{path} (track {tracks.index(track) + 1})" if count > 1 else path
                copied = [s for s in streams if transport and s != track and s.codec != "none"]
                try:
                    reader = FfmpegReader(path, track, name, copied, layout, warn)
                except InputError as error:
                    failures.append((name, error))
                    continue
                readers.append(cleanup.enter_context(contextlib.closing(reader)))
                if len(group) > 1:
                    warn(
                        f"{name} was taken, of {len(group)} that are marked as alternatives; if"
                        " each is a microphone, add --all-tracks"
                    )
                break
        if not readers:
            raise failures[0][1]
        for name, _ in failures:
            warn(
                f"ffmpeg cannot decode {name}, so it is left out; if its codec is unsupported, a"
                " newer ffmpeg may read it"
            )
        cleanup.pop_all()
        return readers
