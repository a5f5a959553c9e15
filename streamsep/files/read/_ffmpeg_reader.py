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
from ._reader import Reader, Warn, lossy_coding
from ._streams import Stream, alternatives, streams_in
from ._wav_reader import is_wav, open_wav

# No format that names other files or addresses is here: no playlist, concat list or session.
FORMATS = (
    "mov,matroska,flac,ogg,mp3,aac,wav,w64,aiff,caf,au,wv,ape,tta,ac3,eac3,dts,amr,asf,avi,flv,"
    "mpeg,mpegts,mxf,nut"
)
MOST_TRACKS, PROBE_SECONDS = 64, 60
# Seconds. A lost packet leaves 10 ms or more, and containers round their timestamps to 1 ms.
LEAST_GAP, MOST_EARLY = 0.008, 0.1
HOW_TO_GET = "install ffmpeg, e.g. with `apt install ffmpeg` or `brew install ffmpeg`"


def has_ffmpeg() -> bool:
    return shutil.which("ffmpeg") is not None


def _command(path: str) -> list[str]:
    """The prefix keeps any name from being taken for an option or a protocol."""
    limits = ["-protocol_whitelist", "file", "-format_whitelist", FORMATS]
    return ["ffmpeg", "-nostdin", "-hide_banner", *limits, "-i", f"file:{os.path.abspath(path)}"]


def _timing(among_others: bool) -> str:
    """Filters that put silence where the timestamps leave a gap, or start late.

    A packet that comes early only waits for the one before it, so that jitter costs no samples.
    Among other tracks, one that is far too early is dropped, or it would shift all that follows.
    """
    waiting = "max(PTS,ld(1))"
    if among_others:
        waiting = f"if(lt(PTS,ld(1)-{MOST_EARLY}/TB),PTS,{waiting})"
    stamps = f"st(0,{waiting});st(1,max(ld(1),ld(0)+NB_SAMPLES/SR/TB));ld(0)"
    late = 0.001 if among_others else LEAST_GAP  # Opus's own lead-in is no late start
    return f"asetpts='{stamps}',aresample=first_pts=0:min_comp={late}:min_hard_comp={LEAST_GAP}"


class FfmpegReader:
    def __init__(
        self, path: str, track: Stream, name: str, others: list[Stream], transport: bool, warn: Warn
    ) -> None:
        self.name, self._warn, self.lossy = name, warn, lossy_coding(track.codec, track.kilobits)
        command = [*_command(path), "-v", "error", "-map", f"0:{track.number}"]
        command += ["-map_metadata", "-1", "-af", _timing(any(other.audio for other in others))]
        command += ["-c:a", "pcm_f32le", "-f", "wav", "pipe:1"]
        if others and transport:
            # ffmpeg counts the time of a transport stream from the first track that it is to read.
            command += [part for other in others for part in ("-map", f"0:{other.number}")]
            command += ["-c", "copy", "-f", "null", "-"]
        with contextlib.ExitStack() as cleanup:
            self._log = cleanup.enter_context(tempfile.TemporaryFile())
            self._process = cleanup.enter_context(
                subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=self._log
                )
            )
            cleanup.callback(self._process.kill)
            pipe = cast(io.BufferedIOBase, self._process.stdout)
            if not is_wav(pipe.read(12)):
                raise InputError(f"ffmpeg cannot decode {name} ({self._complaint()}); convert it")
            self._samples = open_wav(pipe, name, lambda _: None)
            self._cleanup = cleanup.pop_all()
        self.rate, self.channels = self._samples.rate, self._samples.channels
        self.frames: int | None = None

    def _complaint(self) -> str:
        status = self._process.wait()
        self._log.seek(0)
        first = self._log.readline(200).decode(errors="replace").strip()
        return re.sub(r"^\[.*?\] *", "", first) or (f"status {status}" if status else "")

    def read(self, most: int) -> np.ndarray:
        if not len(block := self._samples.read(most)) and (complaint := self._complaint()):
            self._warn(
                f"{self.name} is truncated or damaged ({complaint}); it was separated as far as"
                " it goes"
            )
        return block

    def close(self) -> None:
        self._cleanup.close()


def open_tracks(path: str, warn: Warn) -> list[Reader]:
    if not has_ffmpeg():
        raise InputError(f"{path} is damaged, or in a format that needs ffmpeg; {HOW_TO_GET}")
    try:
        log = subprocess.run(
            _command(path), stdin=subprocess.DEVNULL, capture_output=True, timeout=PROBE_SECONDS
        ).stderr.decode(errors="replace")
    except subprocess.TimeoutExpired:
        log = ""
    streams = streams_in(log)
    tracks = [stream for stream in streams if stream.audio]
    if not (count := len(tracks)):
        raise InputError(
            f"{path} is damaged, or holds no audio that libsndfile or ffmpeg can read; give a"
            " recording, not a playlist"
        )
    if count > MOST_TRACKS:
        raise InputError(f"{path} has {count} audio tracks; extract up to {MOST_TRACKS} of them")
    with contextlib.ExitStack() as cleanup:
        readers: list[Reader] = []
        failures, timed = [], re.search("(?m)^Input #0, mpeg", log)
        for group in alternatives(path, log, tracks):
            for track in group:
                name = f"{path} (track {tracks.index(track) + 1})" if count > 1 else path
                others = [s for s in streams if s != track and s.codec != "none"]
                try:
                    reader = FfmpegReader(path, track, name, others, bool(timed), warn)
                except InputError as error:
                    failures.append((name, error))
                    continue
                readers.append(cleanup.enter_context(contextlib.closing(reader)))
                if len(group) > 1:
                    warn(f"{name} was taken, of {len(group)} that are marked as alternatives")
                break
        if not readers:
            raise failures[0][1]
        for name, _ in failures:
            warn(f"ffmpeg cannot decode {name}, so it is left out; a newer ffmpeg may read it")
        cleanup.pop_all()
        return readers
