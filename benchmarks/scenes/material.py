"""What scenes are made of: voices, turns and office sounds, from the user's folders or made up."""

import argparse
import codecs
import math
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile as sf
import soxr
from scipy import ndimage, signal

from streamsep._simulation import voice

RATE = 16000
TICK = RATE // 100  # the grid of true turns
ENDINGS = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".sph")
VOICE_SECONDS = 180  # of each speaker; more would only cost memory
MADE_UP_PITCHES = np.geomspace(95, 235, 12)
# The classes of DCASE 2016 task 2. A file's name starts with its class.
VOCAL_SOUNDS = ("laughter", "laughter", "cough", "clearthroat")
TYPING, DESK_SOUNDS = ("keyboard",), ("pageturn", "keysdrop", "drawer")
DOOR_SOUNDS = ("doorslam", "knock")


class MaterialError(SystemExit):
    """Ends a benchmark with its message."""


class Voice(NamedTuple):
    samples: np.ndarray  # of about unit power, with the pauses cut to a fifth of a second
    word_starts: np.ndarray

    def excerpt(self, rng: np.random.Generator, length: int) -> np.ndarray:
        return self.samples.take(rng.choice(self.word_starts) + np.arange(length), mode="wrap")

    def half(self, which: int) -> "Voice":
        """The first or the second, so that two meetings share no words."""
        length = len(self.samples) // 2
        starts = self.word_starts - which * length
        inside = starts[(starts >= 0) & (starts < length)]
        return Voice(self.samples[which * length :][:length], inside)


def recordings_in(path: Path) -> list[Path]:
    paths = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [p for p in paths if p.suffix.lower() in ENDINGS and not p.name.startswith(".")]


def read_mono(path: Path, seconds: float = VOICE_SECONDS) -> np.ndarray:
    try:
        with sf.SoundFile(path) as file:
            audio = file.read(int(seconds * file.samplerate), always_2d=True).mean(axis=1)
            return audio if file.samplerate == RATE else soxr.resample(audio, file.samplerate, RATE)
    except sf.SoundFileError as error:
        raise MaterialError(f"cannot read {path} ({error}); convert or remove it") from error


def as_voice(samples: np.ndarray, name: object) -> Voice:
    """Takes out the rumble, and the long pauses."""
    if len(samples) < RATE or not samples.any():
        raise MaterialError(f"{name} holds less than a second of sound; remove it")
    high_pass = signal.butter(4, 70, "high", fs=RATE, output="sos")
    samples = signal.sosfilt(high_pass, samples).astype(np.float32)
    ticks = samples[: len(samples) // TICK * TICK].reshape(-1, TICK) / samples.std()
    power = (ticks**2).mean(axis=1)
    kept = ndimage.maximum_filter1d(power > 0.02, 21)
    # A breath or a click is not followed by a fifth of a second of loud sound.
    loud, lasting = power[kept] > 0.02, ndimage.uniform_filter1d(power[kept], 20, origin=-10) > 0.3
    starts = np.flatnonzero(loud[1:] & ~loud[:-1] & lasting[1:]) * TICK
    return Voice(ticks[kept].ravel(), starts if len(starts) else np.zeros(1, int))


@cache
def recorded_voice(speaker: Path) -> Voice:
    parts: list[np.ndarray] = []
    for path in recordings_in(speaker):
        if (left := VOICE_SECONDS - sum(map(len, parts)) / RATE) > 0:
            parts.append(read_mono(path, left))
    return as_voice(np.concatenate(parts), speaker)


@cache
def made_up_voice(pitch: float) -> Voice:
    return as_voice(voice(np.random.default_rng(int(pitch)), RATE, 60 * RATE, pitch), pitch)


def speakers_in(folder: Path) -> list[Path]:
    """Each file or subfolder is one speaker. A folder that only wraps another is passed through."""
    if not folder.is_dir():
        raise MaterialError(f"{folder} is not a folder; give one of single-speaker recordings")
    speakers = [path for path in sorted(folder.iterdir()) if recordings_in(path)]
    return speakers_in(speakers[0]) if len(speakers) == 1 and speakers[0].is_dir() else speakers


def read_rttm(path: Path) -> list[np.ndarray]:
    """For each recording that it names, rows of start, duration and speaker, by their starts."""
    content, meetings = path.read_bytes(), defaultdict(list)
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    for number, fields in enumerate(map(str.split, text.splitlines()), 1):
        if not fields or fields[0].upper() != "SPEAKER":
            continue
        try:
            start, seconds, speaker = float(fields[3]), float(fields[4]), fields[7]
            if not (0 <= start < math.inf and 0 <= seconds < math.inf):
                raise ValueError
        except (IndexError, ValueError):
            raise MaterialError(
                f"line {number} of {path} is not a turn; it should be like"
                " 'SPEAKER meeting 1 12.5 3.2 <NA> <NA> name <NA> <NA>'"
            ) from None
        meetings[fields[1]].append((start, seconds, speaker))
    if not meetings:
        raise MaterialError(f"{path} has no SPEAKER lines; give turns in RTTM")
    tables = []
    for turns in meetings.values():
        starts, seconds, names = zip(*sorted(turns, key=lambda turn: turn[0]), strict=True)
        tables.append(np.column_stack([starts, seconds, np.unique(names, return_inverse=True)[1]]))
    return tables


def made_up_meeting(seed: int) -> np.ndarray:
    """Half an hour of four people who interrupt one another and make short remarks."""
    rng, turns, now, talker = np.random.default_rng(seed), [], 0.0, 0
    interrupting = rng.uniform(0.2, 0.8)
    while now < 1800:
        seconds = float(np.clip(rng.lognormal(1.1, 0.7), 1, 15))
        talker = (talker + rng.integers(1, 4)) % 4
        turns.append((now, seconds, talker))
        if seconds > 3 and rng.random() < interrupting:
            other = (talker + rng.integers(1, 4)) % 4
            turns.append((now + rng.uniform(0.3, 0.4) * seconds, rng.uniform(0.3, 0.6), other))
        early = rng.random() < interrupting
        now += seconds + (-rng.uniform(0.1, 0.4) * seconds if early else rng.uniform(0.1, 1))
    return np.array(turns)


class Material:
    """Voices and turns that are not given are made up."""

    def __init__(
        self, voices: Path | None = None, turns: Path | None = None, sounds: Path | None = None
    ) -> None:
        self._voices: list[Callable[[], Voice]] = (
            [partial(recorded_voice, speaker) for speaker in speakers_in(voices)]
            if voices
            else [partial(made_up_voice, pitch) for pitch in MADE_UP_PITCHES]
        )
        self.meetings = _meetings_in(turns) if turns else list(map(made_up_meeting, range(12)))
        self._sounds = _sounds_in(sounds) if sounds else {}

    @property
    def has_sounds(self) -> bool:
        return bool(self._sounds)

    def voices(self, rng: np.random.Generator, count: int) -> list[Voice]:
        if count > len(self._voices):
            raise MaterialError(
                f"a scene needs {count} speakers, and --voices has {len(self._voices)}; give a"
                " folder with a file or a subfolder for each"
            )
        return [self._voices[n]() for n in rng.permutation(len(self._voices))[:count]]

    def sound(self, rng: np.random.Generator, classes: Sequence[str]) -> np.ndarray:
        """One of those classes, with unit power in its loudest quarter second."""
        paths = self._sounds[rng.choice(classes)]
        samples = read_mono(paths[rng.integers(len(paths))], 9).astype(np.float32)
        return samples / np.sqrt(ndimage.uniform_filter1d(samples**2, RATE // 4).max() + 1e-30)


def _meetings_in(path: Path) -> list[np.ndarray]:
    paths = sorted(p for p in path.rglob("*") if p.suffix.lower() == ".rttm")
    if not (paths := [path] if path.is_file() else paths):
        raise MaterialError(f"{path} holds no .rttm file; check the path")
    return [meeting for each in paths for meeting in read_rttm(each)]


def _sounds_in(folder: Path) -> dict[str, list[Path]]:
    paths, classes = recordings_in(folder), {*VOCAL_SOUNDS, *TYPING, *DESK_SOUNDS, *DOOR_SOUNDS}
    found = {
        name: [p for p in paths if p.name.lower().startswith(name)] for name in sorted(classes)
    }
    if missing := [name for name, own in found.items() if not own]:
        raise MaterialError(f"no file in {folder} starts with {', '.join(missing)}; add some")
    return found


def add_flags(parser: argparse.ArgumentParser, turns: bool = True) -> None:
    add = partial(parser.add_argument, type=Path, metavar="FOLDER")
    add("--voices", help="a file or a subfolder for each speaker, as in LibriSpeech")
    if turns:
        add("--turns", help="RTTM files of meetings, such as AMI's")
        add("--sounds", help="office sounds, named as in DCASE 2016 task 2")


def material_for(flags: argparse.Namespace) -> Material:
    """It says what is made up."""
    given = {name: getattr(flags, name) for name in ("voices", "turns", "sounds") if name in flags}
    for name in (name for name, path in given.items() if not path):
        lack = (
            "There are no office sounds but a fan"
            if name == "sounds"
            else f"The {name} are made up"
        )
        print(f"{lack}, so the figures are not those of the docs; give --{name}.", file=sys.stderr)
    return Material(**given)


def parse(
    parser: argparse.ArgumentParser, turns: bool = True
) -> tuple[argparse.Namespace, Material]:
    add_flags(parser, turns)
    return (flags := parser.parse_args()), material_for(flags)
