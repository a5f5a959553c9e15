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
from ._reader import Reader, Warn
from ._wav_reader import is_wav, open_wav

# No format that names other files or addresses is here: no playlist, concat list or session.
FORMATS = (
    "mov,matroska,flac,ogg,mp3,aac,wav,w64,aiff,caf,au,wv,ape,tta,ac3,eac3,dts,amr,asf,avi,flv,"
    "mpeg,mpegts,mxf,nut"
)
MOST_TRACKS, PROBE_SECONDS = 64, 60
HOW_TO_GET = "install ffmpeg, e.g. with `apt install ffmpeg` or `brew install ffmpeg`"


def has_ffmpeg() -> bool:
    return shutil.which("ffmpeg") is not None


def _command(path: str) -> list[str]:
    """The prefix keeps any name from being taken for an option or a protocol."""
    limits = ["-protocol_whitelist", "file", "-format_whitelist", FORMATS]
    return ["ffmpeg", "-nostdin", "-hide_banner", *limits, "-i", f"file:{os.path.abspath(path)}"]


class FfmpegReader:
    def __init__(self, path: str, track: int, name: str, among_others: bool, warn: Warn) -> None:
        self.name, self._warn = name, warn
        command = [*_command(path), "-v", "error", "-map", f"0:a:{track}", "-map_metadata", "-1"]
        # Tracks may start at different times, which must not shift them against each other.
        command += ["-af", "aresample=first_pts=0:min_comp=0.001:min_hard_comp=0.1"] * among_others
        command += ["-c:a", "pcm_f32le", "-f", "wav", "pipe:1"]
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
        ).stderr
    except subprocess.TimeoutExpired:
        log = b""
    count = len(re.findall(rb"(?m)^ {2,4}Stream #0:\d+\S*: Audio:", log))
    if not count:
        raise InputError(
            f"{path} is damaged, or holds no audio that libsndfile or ffmpeg can read; give a"
            " recording, not a playlist"
        )
    if count > MOST_TRACKS:
        raise InputError(f"{path} has {count} audio tracks; extract up to {MOST_TRACKS} of them")
    with contextlib.ExitStack() as cleanup:
        readers: list[Reader] = []
        for track in range(count):
            name = f"{path} (track {track + 1})" if count > 1 else path
            readers.append(FfmpegReader(path, track, name, count > 1, warn))
            cleanup.callback(readers[-1].close)
        cleanup.pop_all()
        return readers
