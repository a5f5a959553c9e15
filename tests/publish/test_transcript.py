"""Transcripts, with the smallest Whisper and with a recogniser that is scripted."""

import json
import re
import sys

import numpy as np
import pytest
import soundfile as sf
from support import main, needs, two_sentences

from streamsep import Turn
from streamsep.publish._config import TranscriptConfig
from streamsep.publish._recogniser import Recogniser, Word
from streamsep.publish._subtitles import FORMATS
from streamsep.publish._transcript import Line, Transcriber

CONFIG, MODEL = TranscriptConfig(), "openai/whisper-tiny"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@needs("espeak-ng")
def test_who_said_what_reaches_the_file_and_the_report(tmp_path):
    pytest.importorskip("transformers")
    for number, track in enumerate(np.tile(two_sentences(), (2, 1)).T):
        sf.write(f"mic{number}.wav", track, 16000)
    flags = "--sources=auto", "--names=Ann,Bob", "--model", MODEL, "--language=en", "--report"
    inputs = sorted(tmp_path.glob("mic*"))
    assert not main("separate", *inputs, "-o", "out", "--transcript", "said.json", *flags)
    first, second = json.loads((tmp_path / "said.json").read_text())[:2]
    assert first["talker"] == "Ann" and re.search("Monday|morning", first["text"])
    assert second["talker"] == "Bob" and re.search("yellow|paper", second["text"])
    assert (first["start"], second["start"]) == pytest.approx((1, 9), abs=0.5)
    assert re.search("yellow|paper", (tmp_path / "out" / "mic0_report.html").read_text())


def test_the_model_may_use_all_its_tokens_and_knows_its_languages(monkeypatch):
    pytest.importorskip("transformers")
    recogniser, asked = Recogniser(CONFIG, MODEL, "Hindi"), {}

    def pipeline(self, sound, **options):
        asked.update(options["generate_kwargs"])
        return {"text": ""}

    monkeypatch.setattr(type(recogniser._pipeline), "__call__", pipeline)
    recogniser.words(np.zeros(16000, np.float32), recogniser.language)
    assert (asked["language"], asked["max_new_tokens"]) == ("<|hi|>", 444)


def test_without_the_extra_it_fails_before_any_work(clip, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delattr("streamsep.files._run.set_up")  # whose --sync may take minutes
    assert main("separate", clip, "-o", "out", "--transcript", "said.srt")
    assert "pip install 'streamsep[transcribe]'" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [clip]


class Scripted:
    """It says a word a second, and runs out of tokens after ten."""

    language = "en"

    def language_of(self, sound):
        return self.language

    def words(self, sound, language):
        count = round(len(sound) / CONFIG.rate)
        return [Word(n, n + 1, f" w{n}") for n in range(min(count, 10))], count > 10


def test_a_long_turn_in_a_costly_script_loses_no_words():
    def read(start, end, talker):
        return np.random.default_rng(start).standard_normal(end - start).astype(np.float32)

    transcriber = Transcriber(CONFIG, Scripted(), read, 8000)
    passages = transcriber.passages([Turn(1, 40, 0), Turn(40.5, 71, 0)])
    assert max(end - start for start, end, _ in passages) <= CONFIG.longest_seconds
    words = [word for line in transcriber.lines(passages) for word in line.words]
    assert len(words) == pytest.approx(70, abs=3) and words[-1].end == pytest.approx(71, abs=1)


def seconds(clock):
    return np.polyval([float(part) for part in clock.replace(",", ".").split(":")], 60)


@pytest.mark.parametrize("ending", [".srt", ".vtt"])
@pytest.mark.parametrize("seed", range(8))
def test_subtitles_keep_to_two_short_lines_and_seven_seconds(ending, seed):
    rng, words, now = np.random.default_rng(seed), [], 3590.0
    for _ in range(80):
        length = rng.choice([0.05, 0.3, 9], p=[0.3, 0.68, 0.02])
        words.append(Word(now, now := now + length, " " + "x" * rng.choice([1, 4, 9, 60])))
    name = "N" * rng.choice([3, 60])
    text = FORMATS[ending](CONFIG, [Line(0, tuple(words))], [name])
    cues = re.findall(r"(\S+) --> (\S+)\n(.*?)\n\n", text, re.S)
    assert text.count("x") == sum(word.text.count("x") for word in words)
    for start, end, rows in cues:
        assert 0 < seconds(end) - seconds(start) <= 7
        assert len(rows.split("\n")) <= 2 and max(map(len, rows.split("\n"))) <= 42


def test_the_formats():
    lines = [Line(1, (Word(3599.9996, 3601, " a <b> -->"),)), Line(1, (Word(3602, 3604, " c"),))]
    srt, vtt, text, listed = (write(CONFIG, lines, ["A", "B&C"]) for write in FORMATS.values())
    assert srt.startswith("1\n01:00:00,000 --> 01:00:01,000\nB&C: a ‹b› --›\n\n2\n")
    assert vtt.startswith(
        "WEBVTT\n\n01:00:00.000 --> 01:00:01.000\n<v B&amp;C>a &lt;b&gt; --&gt;\n"
    )
    assert text == "B&C: a <b> --> c\n"
    assert json.loads(listed)[1] == {"start": 3602, "end": 3604, "talker": "B&C", "text": "c"}
