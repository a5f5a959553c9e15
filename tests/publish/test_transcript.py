"""Transcripts, with the smallest Whisper and with a recogniser that is scripted."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest
import soundfile as sf
import soxr
from support import main, needs, two_sentences

from streamsep import InputError, Turn
from streamsep.publish._config import TranscriptConfig
from streamsep.publish._recogniser import Heard, Recogniser, Word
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
    recogniser.hear(np.zeros(16000, np.float32), recogniser.language)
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

    def hear(self, sound, language):
        count = round(len(sound) / CONFIG.rate)
        return Heard([Word(n, n + 1, f" w{n}") for n in range(min(count, 10))], count > 10)


def lines_of(recogniser, sound):
    transcriber = Transcriber(CONFIG, recogniser, lambda a, b, _: sound[a:b], CONFIG.rate)
    return transcriber.lines([Turn(0, len(sound) / CONFIG.rate, 0)])


def timed(texts):
    return [Word(n / 4, (n + 1) / 4, text) for n, text in enumerate(texts)]


def spaced(text):
    return timed(f" {word}" for word in text.split())


@pytest.mark.parametrize(
    ("text", "full", "no_speech", "log_probability", "expected"),
    [
        ("Pfff", False, 0.8, -1.1, []),
        ("Yes.", False, 0.8, -0.3, ["Yes."]),
        ("Mumbled.", False, 0.1, -1.5, ["Mumbled."]),
        ("H" + "M" * 800, True, 0.3, -0.05, []),
        ("ha " * 40, False, 0.3, -0.05, []),
        ("Ask 1000000 of them. H" + "-H" * 90, False, 0.1, -0.1, ["Ask 1000000 of them.", "H-"]),
        ("No no no no no!", False, 0.1, -0.2, ["No no no no no!"]),
        (
            "Mr. J. Ng met Dr. Li. So did I. Go",
            False,
            0,
            0,
            ["Mr. J. Ng met Dr. Li.", "So did I.", "Go"],
        ),
    ],
)
def test_what_is_kept_and_where_sentences_end(text, full, no_speech, log_probability, expected):
    recogniser = Scripted()
    recogniser.hear = lambda *_: Heard(spaced(text), full, no_speech, log_probability)
    assert [line.text for line in lines_of(recogniser, np.ones(48000, np.float32))] == expected


def spoken(text, voice):
    subprocess.run(["espeak-ng", "-v", voice, "-w", "said.wav", text], check=True)
    return soxr.resample(*sf.read("said.wav", dtype="float32"), CONFIG.rate)


def test_whisper_gives_no_words_for_a_noise():
    pytest.importorskip("transformers")
    burst = np.random.default_rng(0).standard_normal(12000) * np.hanning(12000) ** 4
    recogniser = Recogniser(CONFIG, MODEL, "en")
    assert recogniser.hear(burst.astype(np.float32) / 8, recogniser.language).no_speech > 0.6
    assert not lines_of(recogniser, burst.astype(np.float32))


@needs("espeak-ng")
def test_a_script_with_no_spaces_has_its_words_timed():
    pytest.importorskip("transformers")
    sound = spoken("你好。我是中国人。谢谢你。", "cmn")
    words = Recogniser(CONFIG, MODEL, "zh").hear(sound, "<|zh|>").words
    assert len(words) >= 4 and np.median([len(word.text) for word in words]) <= 3
    assert len({word.start for word in words}) >= 4


@needs("espeak-ng")
@pytest.mark.parametrize("flaw", ["stale heads", "no generation_config.json"])
def test_a_model_as_people_publish_it(flaw, tmp_path):
    pytest.importorskip("transformers")
    pipeline = Recogniser(CONFIG, MODEL, None)._pipeline
    pipeline.model.half().generation_config.alignment_heads = [[2, 2], [25, 6]]
    for part in (pipeline.model, pipeline.tokenizer, pipeline.feature_extractor):
        part.save_pretrained(tmp_path / "model")
    if flaw != "stale heads":
        (tmp_path / "model" / "generation_config.json").unlink()
    recogniser = Recogniser(CONFIG, str(tmp_path / "model"), "English")
    assert (recogniser.language, str(recogniser._model.dtype)) == ("<|en|>", "torch.float32")
    sound = np.pad(spoken("We meet on Monday morning.", "en"), (0, 8000))
    heard = recogniser.hear(sound, recogniser.language)
    assert re.search("Monday|morning", "".join(word.text for word in heard.words))
    assert heard.no_speech < 0.6 and -1.5 < heard.log_probability < 0
    assert 0.7 < heard.words[-1].start < 2


def test_a_model_that_cannot_be_loaded_is_not_advised(tmp_path):
    pytest.importorskip("transformers")
    with pytest.raises(InputError, match="that Hugging Face can be reached") as error:
        Recogniser(CONFIG, str(tmp_path), None)
    assert "openai/whisper" not in str(error.value)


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


@pytest.mark.parametrize("length", [3, 25, 60])
def test_subtitles_cut_no_word_and_tell_long_names_apart(length):
    words = timed([" Probably", " the", " well", "-known", " 3", ".5", "%", " rise"] * 9)
    names = ["N" * length + side for side in "LR"]
    text = FORMATS[".srt"](CONFIG, [Line(0, tuple(words)), Line(1, (Word(30, 31, " So"),))], names)
    cues = re.findall(r"--> \S+\n(.*?):\s(.*?)\n\n", text, re.S)
    assert " ".join(rows for _, rows in cues[:-1]).split() == Line(0, tuple(words)).text.split()
    assert len({label for label, _ in cues}) == 2 and max(map(len, text.split("\n"))) <= 42


def test_the_formats():
    lines = [Line(1, (Word(3599.9996, 3601, " a <b> -->"),)), Line(1, (Word(3602, 3604, " c"),))]
    srt, vtt, text, listed = (write(CONFIG, lines, ["A", "B&C"]) for write in FORMATS.values())
    assert srt.startswith("1\n01:00:00,000 --> 01:00:01,000\nB&C: a ‹b› --›\n\n2\n")
    assert vtt.startswith(
        "WEBVTT\n\n01:00:00.000 --> 01:00:01.000\n<v B&amp;C>a &lt;b&gt; --&gt;\n"
    )
    assert text == "B&C: a <b> --> c\n"
    assert json.loads(listed)[1] == {"start": 3602, "end": 3604, "talker": "B&C", "text": "c"}
