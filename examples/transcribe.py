"""Who said what: python transcribe.py meeting.wav meeting.srt (or .vtt, or .txt).

Needs torch and transformers. Whisper hears only each talker's turns, so silence yields no words.
"""

import argparse
import html
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import soundfile as sf
import soxr
from transformers import pipeline

RATE, MARGIN, PAUSE, LONGEST = 16000, 0.2, 1.0, 28  # Hz, and seconds
Line = tuple[float, float, int, str]


def passages(turns: Iterable[tuple[float, float, int]]) -> Iterator[tuple[float, float, int]]:
    """Joins each talker's turns across short pauses, and cuts them to what Whisper takes."""
    joined: list[tuple[float, float, int]] = []
    for start, end, talker in sorted(turns, key=lambda turn: (turn[2], turn[0])):
        if joined and joined[-1][2] == talker and start < joined[-1][1] + PAUSE:
            start = joined.pop()[0]
        joined.append((start, end, talker))
    for start, end, talker in sorted(joined):
        edges = np.linspace(start, end, int((end - start) // LONGEST) + 2).tolist()
        yield from zip(edges[:-1], edges[1:], [talker] * len(edges), strict=False)


def transcribe(
    recogniser: Callable, tracks: np.ndarray, turns: Iterable, language: str | None
) -> list[Line]:
    """`tracks` are (frames, talkers) at RATE."""
    lines = []
    for start, end, talker in passages(turns):
        sound = tracks[max(0, int((start - MARGIN) * RATE)) : int((end + MARGIN) * RATE), talker]
        # The limit stops Whisper where it would repeat a word without end.
        options = {"language": language, "max_new_tokens": 12 + int(8 * (end - start))}
        if sound.any():
            text = recogniser(sound * (0.5 / np.abs(sound).max()), generate_kwargs=options)["text"]
            lines += [(start, end, talker, " ".join(text.split()))] if text.strip() else []
    return lines


def formatted(lines: list[Line], suffix: str) -> str:
    def clock(seconds: float) -> str:
        minutes, rest = divmod(round(1000 * seconds), 60000)
        stamp = f"{minutes // 60:02}:{minutes % 60:02}:{rest / 1000:06.3f}"
        return stamp.replace(".", ",") if suffix == ".srt" else stamp

    parts = ["WEBVTT\n\n"] if suffix == ".vtt" else []
    for number, (start, end, talker, text) in enumerate(lines, 1):
        span, name = f"{clock(start)} --> {clock(end)}", f"Talker {talker + 1}"
        if suffix == ".vtt":
            parts.append(f"{span}\n<v {name}>{html.escape(text, quote=False)}\n\n")
        else:
            parts.append(
                f"{number}\n{span}\n{name}: {text}\n\n" if suffix == ".srt" else f"{name}: {text}\n"
            )
    return "".join(parts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    parser.add_argument("transcript", type=Path)
    parser.add_argument("--model", default="openai/whisper-small", help="a name, or a folder")
    parser.add_argument("--language", help="such as en; by default, Whisper guesses")
    parser.add_argument("--close-microphones", action="store_true")
    flags = parser.parse_args()
    if (suffix := flags.transcript.suffix.lower()) not in (".srt", ".vtt", ".txt"):
        parser.error("end the transcript's name with .srt, .vtt or .txt")
    whisper = pipeline("automatic-speech-recognition", flags.model)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "streamsep", "separate", flags.recording, "-o", folder]
        command += ["--sources", "auto", "--turns", f"{folder}/turns.json"]
        if subprocess.run(command + ["--close-microphones"] * flags.close_microphones).returncode:
            sys.exit(1)
        listed = json.loads(Path(folder, "turns.json").read_text())
        names = sorted({turn["talker"] for turn in listed})
        files = [next(Path(folder).glob(f"*{name}.wav")) for name in names]
        sounds = [soxr.resample(*sf.read(file, dtype="float32"), RATE) for file in files]
    turns = [(turn["start"], turn["end"], names.index(turn["talker"])) for turn in listed]
    lines = transcribe(whisper, np.transpose(sounds), turns, flags.language)
    flags.transcript.write_text(formatted(lines, suffix), "utf-8")
