"""The concatenated minimum-permutation word error rate (cpWER), by meeteval and Whisper.

Each row is transcribed as examples/transcribe.py does it. In the rooms of conversations.py,
the turns are whole utterances, whose words are known. In meetings the reference is model-labelled:
Whisper's own transcript of each true source.
"""

import argparse
import re
import sys
from pathlib import Path
from unittest import mock

from common import CORPUS, yardstick

import numpy as np
import soundfile as sf
from meeteval.wer import cp_word_error_rate
from transformers import logging, pipeline

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from transcribe import RATE, transcribe

ROWS = ("microphone", "live", "block", "file", "dereverberated", "sources")
conversations, meetings = yardstick(), yardstick("meetings")


def true_turns(speaking: np.ndarray, seconds: float) -> list[tuple[float, float, int]]:
    edges = np.diff(speaking.T.astype(int), prepend=0, append=0)
    starts, ends = np.argwhere(edges > 0), np.argwhere(edges < 0)
    return [(a * seconds, b * seconds, int(n)) for (n, a), (_, b) in zip(starts, ends, strict=True)]


def separated(scene, row: str, turns: list) -> tuple[np.ndarray, list]:
    if row == "microphone":
        return scene.mix[:, scene.own or [0] * scene.sources.shape[1]], turns
    if row == "sources":
        return scene.sources, turns
    if row == "dereverberated":
        how = "--close-microphones" if scene.own else "--sources=auto"
        return meetings.run_command(scene.mix, RATE, how, "--dereverberate")
    return meetings.run(scene, row)


def words_of(lines: list) -> dict[int, str]:
    said: dict[int, str] = {}
    for *_, talker, text in lines:
        said[talker] = said.get(talker, "") + " " + re.sub(r"[^a-z0-9' ]", " ", text.lower())
    return said


def with_words(name: str, seed: int):
    """A scene of conversations.py whose turns are whole utterances, and each talker's words."""
    said: dict[int, str] = {}
    lists = {
        sf.info(p).frames: p.with_suffix(".tsv") for p in CORPUS.glob("conversations/voices/*.flac")
    }

    def take_turns(rng, voices, joins, frames):
        dry, now = np.zeros((len(voices), frames), np.float32), RATE // 2
        rows = [
            [line.split("\t") for line in lists[len(v)].read_text().splitlines()] for v in voices
        ]
        left = [[row for row in own if row[0].isdigit()] for own in rows]
        for turn in range(len(voices) * min(map(len, left))):
            first, last, words = left[talker := turn % len(voices)].pop(
                rng.integers(len(left[talker]))
            )
            sound = voices[talker][int(first) : int(last)]
            if now + len(sound) > frames:
                break
            dry[talker, now : now + len(sound)] += sound
            said[talker] = f"{said.get(talker, '')} {words.lower()}"
            now += len(sound) + int(RATE * (rng.uniform(-3, -0.3) if rng.random() < 0.4 else 0.5))
        return dry

    with mock.patch.object(conversations, "take_turns", take_turns):
        return next(conversations.scenes(name, seed, seconds=90)), said


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="+", help="names from meetings.py or conversations.py")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--seed", type=int, default=10)
    parser.add_argument("--seconds", type=float, help="of a meeting")
    parser.add_argument("--model", default="openai/whisper-base", help="a name, or a folder")
    flags = parser.parse_args()
    logging.set_verbosity_error()
    whisper = pipeline("automatic-speech-recognition", flags.model)
    for name in flags.scenes:
        if name in meetings.PLANS:
            scene = next(meetings.scenes(name, flags.seed, seconds=flags.seconds))
            turns = true_turns(scene.speaking, 0.01)
            reference = words_of(transcribe(whisper, scene.sources, turns, "en"))
        else:
            scene, reference = with_words(name, flags.seed)
            turns = true_turns(scene.speaking, 0.25)
        print(name, end=":")
        for row in (row for row in flags.rows if row != "sources" or name not in meetings.PLANS):
            heard = words_of(transcribe(whisper, *separated(scene, row, turns), "en"))
            print(
                f" {row} {cp_word_error_rate(reference, heard).error_rate:.1%}", end="", flush=True
            )
        print()
