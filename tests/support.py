"""Scenes, measures and commands that the tests share."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import soxr
from scipy import signal

from streamsep import cli
from streamsep._simulation import (
    conversation,
    improvement,
    meeting,
    room_response,
    seat_images,
    voice,
)
from streamsep.bss._stft import analyze
from streamsep.files._reading import Recording
from streamsep.learn.frontend._framing import Batch
from streamsep.stream._keywords import AllKeywords, with_defaults
from streamsep.stream._settings import checked_settings

RATE = 8000
ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
CORPUS = ROOT.parent / "shared" / "corpus" / "scenes"
STREAMSEP = [sys.executable, "-m", "streamsep"]

needs_corpus = pytest.mark.skipif(
    not CORPUS.is_dir(), reason="the corpus is not beside the checkout"
)
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="it needs a POSIX system")


def needs(*programs):
    missing = [name for name in programs if not shutil.which(name)]
    return pytest.mark.skipif(bool(missing), reason=f"not installed: {', '.join(missing)}")


@cache
def _images(*arguments):
    return conversation(*arguments)


def scene(seconds, talkers=2, channels=2, rate=RATE, seed=0):
    """The mixture, and the sources at the first microphone."""
    images = _images(rate, seconds, talkers, channels, seed)
    return images.sum(axis=0).astype(np.float32), images[:, :, 0].T.copy()


@cache
def _meeting(*arguments):
    return meeting(*arguments)


def turn_taking(seconds, talkers=3, channels=4, rate=RATE, seed=0, t60=0.3, noise=0.03):
    """The mixture, the sources at the first microphone, and when each speaks."""
    images, speaking = _meeting(rate, seconds, talkers, channels, seed, t60)
    return *mixed(*images, noise=noise), speaking.T


@cache
def _desk(seconds, tracks, rate):
    room, angles = np.array([5.0, 4.2, 2.7]), np.linspace(0, 2 * np.pi, tracks + 1)[:-1]
    around = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    speaking, rng = _meeting(RATE, seconds, tracks, 2, 0, 0.3)[1], np.random.default_rng(5)
    speaking = speaking[:, np.arange(seconds * rate) * RATE // rate]
    images = []
    for n, on in enumerate(speaking):
        dry = voice(rng, rate, len(on), 110 + 40 * n) * on
        mouth = room / 2.1 + 0.75 * around[n]
        paths = (room_response(rate, room, mouth, room / 2.1 + 0.55 * to, 0.25) for to in around)
        images.append(np.stack([signal.oaconvolve(dry, h)[: len(dry)] for h in paths], axis=1))
    return np.array(images)


def podcast(seconds, tracks=2, rate=RATE, speakers=None):
    """The tracks of a microphone each, and each one's own talker alone."""
    images = _desk(seconds, tracks, rate)[:speakers]
    mix = mixed(*images, noise=5e-3)[0]
    own = np.stack([image[:, n] for n, image in enumerate(images)], axis=1)
    return mix, own * 0.5 / np.abs(images.sum(axis=0)).max()


def decibels(wanted, error):
    return 10 * np.log10((wanted**2).sum(axis=0) / ((error**2).sum(axis=0) + 1e-30))


def si_sdr(sources, tracks):
    """(sources, tracks), in dB."""
    energies = np.outer((sources**2).sum(axis=0), (tracks**2).sum(axis=0, dtype=float)) + 1e-30
    likeness = np.clip((sources.T @ tracks) ** 2 / energies, 1e-12, 1 - 1e-12)
    return 10 * np.log10(likeness / (1 - likeness))


def two_sentences():
    """Three microphones at 16 kHz hear two of espeak-ng's voices, from seconds 1 and 9."""
    dry = np.zeros((2, 16 * 16000))
    sentences = {
        "en-us": "The meeting will start on Monday morning.",
        "en-us+f3": "Please bring the yellow paper with you.",
    }
    with tempfile.TemporaryDirectory() as folder:
        for n, (name, sentence) in enumerate(sentences.items()):
            path = Path(folder, "voice.wav")
            subprocess.run(["espeak-ng", "-s", "130", "-v", name, "-w", path, sentence], check=True)
            sound = soxr.resample(*sf.read(path), 16000)
            dry[n, (1 + 8 * n) * 16000 :][: len(sound)] = sound
    return mixed(*(seat_images(16000, sound, 40 + 90 * n, 3) for n, sound in enumerate(dry)))[0]


def talker(seconds, degrees, pitch, active=((0, np.inf),), channels=2, t60=0.2):
    """(frames, channels) of one voice, which speaks during the `active` spans."""
    dry = voice(np.random.default_rng(pitch), RATE, seconds * RATE, pitch)
    clock = np.arange(len(dry)) / RATE
    dry *= sum((clock >= start) & (clock < end) for start, end in active)
    return seat_images(RATE, dry, degrees, channels, t60)


def loudspeaker(seconds, channels, delay=0.05, degrees=250, pitch=175, rate=RATE):
    """What is played (frames,), and its echo (frames, channels), which is a little distorted."""
    played = voice(np.random.default_rng(pitch), rate, seconds * rate, pitch)
    played *= 0.08 / played.std()
    cone = np.pad(np.tanh(played), (round(delay * rate), 0))[: len(played)]
    echo = seat_images(rate, cone, degrees, max(2, channels), 0.2)[:, :channels]
    return played, echo * 0.1 / echo.std()


def mixed(*images, noise=3e-3):
    mix = sum(images)
    mix = mix + noise * mix.std() * np.random.default_rng(0).standard_normal(mix.shape)
    gain = 0.5 / np.abs(mix).max()
    return (gain * mix).astype(np.float32), gain * np.stack([i[:, 0] for i in images], axis=1)


def recorded(name):
    return sf.read(CORPUS / name / "mix.flac")[0], sf.read(CORPUS / name / "sources.flac")[0]


def span(start, end=None, rate=RATE):
    return slice(int(start * rate), end and int(end * rate))


def gain(sources, outputs, mix, during=slice(None)):
    """The improvement in SI-SDR, in dB."""
    return improvement(sources[during], outputs[during], mix[during, 0])


def order(sources, outputs, during):
    """The output that each source is on."""
    return list(np.argmax(sources[during].T @ outputs[during], axis=1))


def aligned(separator, mix):
    return np.concatenate([separator.process(mix), separator.flush()])[separator.latency :]


def in_blocks(separator, audio, sizes):
    edges = np.cumsum(np.resize(sizes, len(audio)))
    blocks = np.split(audio, edges[edges < len(audio)])
    return np.concatenate([*map(separator.process, blocks), separator.flush()])


def run(*arguments, **keywords):
    command = [*STREAMSEP, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, timeout=120, check=False, **keywords)


def main(*arguments):
    """The command, in this process."""
    try:
        return cli.main(list(map(str, arguments)))
    except SystemExit as exit:
        return exit.code


def read(*paths):
    """The audio as the commands read it, and their warnings."""
    warnings = []
    recording = Recording(list(map(str, paths)), None, None, warnings.append)
    audio = np.concatenate(list(recording.blocks()))
    recording.close()
    return audio, set(warnings)


def read_sources(folder, pattern="*source?.*"):
    return np.column_stack([sf.read(path)[0] for path in sorted(Path(folder).glob(pattern))])


def separated(audio, flag="--sources=auto", rate=RATE, mode="file"):
    """The command's tracks, and for each sample which of them have a turn."""
    with tempfile.TemporaryDirectory() as folder:
        mix, turns = Path(folder, "mix.wav"), Path(folder, "turns.json")
        sf.write(mix, audio, rate, "FLOAT")
        assert not main("separate", mix, "-o", folder, "--turns", turns, "--mode", mode, flag)
        tracks = read_sources(folder)
        said = np.zeros(tracks.shape, bool)
        for turn in json.loads(turns.read_text()):
            said[span(turn["start"], turn["end"], rate), int(turn["talker"][-1]) - 1] = True
    return tracks, said


def helpers(parent=0):
    """The helper processes of this process, of another, or with None, of any."""
    found, parent = [], os.getpid() if parent == 0 else parent
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            its_parent = int((folder / "stat").read_text().rpartition(")")[2].split()[1])
            is_helper = b"stream._helper" in (folder / "cmdline").read_bytes()
            found += [int(folder.name)] * (is_helper and parent in (None, its_parent))
    return found


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen"
        time.sleep(0.005)


def sizes_for(channels, sources="auto", mode="block", rate=RATE, **keywords):
    """The settings that the learner's stages are made with."""
    given = with_defaults(keywords, AllKeywords, "Separator")
    return checked_settings(rate, channels, sources, mode, False, 0, given)


def reader(audio):
    """Reads between any two positions, with silence outside the audio."""

    def read(start, end):
        index = np.arange(start, end)
        inside = (index >= 0) & (index < len(audio))
        return (audio.take(index, axis=0, mode="clip") * inside[:, None]).astype(np.float32)

    return read


def batches(audio, sizes, frames=8):
    """The audio as the stages get it."""
    read, ends = reader(audio), np.arange(sizes.hop, len(audio) + 1, sizes.hop)
    for positions in np.split(ends, range(frames, len(ends), frames)):
        part = read(positions[0] - sizes.size, positions[-1])
        yield Batch(part, analyze(part, sizes.size), positions, positions > 0, positions[:0])
