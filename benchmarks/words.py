"""The concatenated minimum-permutation word error rate (cpWER), by meeteval and Whisper.

Each row is transcribed as --transcript does it. The reference is model-labelled:
Whisper's own transcript of each true source.
"""

import argparse
import re

import common  # noqa: F401

import numpy as np
from measures import Turns
from meeteval.wer import cp_word_error_rate
from runs import MODES, run
from scenes.material import RATE, TICK, parse
from scenes.meetings import Meeting, meetings

from streamsep import Turn
from streamsep.publish._config import TranscriptConfig
from streamsep.publish._recogniser import Recogniser
from streamsep.publish._transcript import Transcriber

ROWS = ("microphone", *MODES, "dereverberated")


def true_turns(meeting: Meeting) -> Turns:
    edges = np.diff(meeting.speaking.T.astype(int), prepend=0, append=0)
    pairs = zip(np.argwhere(edges > 0), np.argwhere(edges < 0), strict=True)
    return [(a * TICK / RATE, b * TICK / RATE, int(n)) for (n, a), (_, b) in pairs]


def separated(meeting: Meeting, row: str) -> tuple[np.ndarray, Turns]:
    if row == "microphone":
        tracks = meeting.mix if meeting.close else meeting.mix[:, [0] * meeting.sources.shape[1]]
        return tracks, true_turns(meeting)
    mode, dry = (row, False) if row in MODES else ("file", True)
    return run(meeting.mix, RATE, mode, close_microphones=meeting.close, dereverberate=dry)


def words_of(whisper: Recogniser, tracks: np.ndarray, turns: Turns) -> dict[int, str]:
    def read(start: int, end: int, talker: int) -> np.ndarray:
        sound = tracks[start:end, talker]
        return np.pad(sound, (0, end - start - len(sound)))

    transcriber, said = Transcriber(TranscriptConfig(), whisper, read, RATE), dict[int, str]()
    for line in transcriber.lines(transcriber.passages(Turn(*turn) for turn in turns)):
        words = re.sub(r"[^a-z0-9' ]", " ", line.text.lower())
        said[line.talker] = f"{said.get(line.talker, '')} {words}"
    return said


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", help="starts of the meetings' names, with commas")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--seed", type=int, default=10)
    parser.add_argument("--seconds", type=float, help="of a meeting")
    parser.add_argument("--model", default="openai/whisper-base", help="a name, or a folder")
    flags, material = parse(parser)
    whisper = Recogniser(TranscriptConfig(), flags.model, "en")
    for meeting in meetings(flags.scenes, material, flags.seed, flags.seconds):
        reference = words_of(whisper, meeting.sources, true_turns(meeting))
        print(meeting.name, end=":")
        for row in flags.rows:
            found = words_of(whisper, *separated(meeting, row))
            errors = cp_word_error_rate(
                reference, found, reference_sort=False, hypothesis_sort=False
            )
            print(f" {row} {errors.error_rate:.1%}", end="", flush=True)
        print()
