"""The benchmarks run without any recordings, read the public ones' layouts, and score rightly."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile as sf
from measures import diarization_error, score_meeting, sdr_improvement, sir_improvement
from scenes.clips import clip
from scenes.material import RATE, Material, MaterialError, read_rttm
from scenes.meetings import meetings
from support import ROOT, loudspeaker, scene

from streamsep._simulation import voice

TURNS = "".join(
    f"SPEAKER ES2002a 1 {2.5 * n} 3 <NA> <NA> {name} <NA> <NA>\n"
    for n, name in enumerate(["MEE006", "FEE005", "MEE007"] * 10)
)


def benchmark(script, *arguments):
    command = [sys.executable, ROOT / "benchmarks" / script, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    mean = next(line for line in result.stdout.splitlines() if line.startswith("mean"))
    return [float(word) for word in mean.split() if word[-1].isdigit()], result.stderr


def test_meetings_run_on_made_up_material_and_say_so():
    flags = "--only", "table-spread4", "--seconds", 40, "--modes", "file"
    (si_sdr, _, gain, talkers, found, *_), notes = benchmark("meetings.py", *flags)
    assert si_sdr > 3 and gain > 6 and talkers == found == 4
    assert "voices are made up" in notes and "turns are made up" in notes


def test_clips_run_on_made_up_voices_and_say_so():
    (gain,), notes = benchmark("clips.py", "--count", 2, "--modes", "block")
    assert gain > 5 and "voices are made up" in notes and "turns" not in notes


def test_recordings_are_scored_from_a_folder(tmp_path):
    (tmp_path / "two").mkdir()
    for name, audio in zip(("mix.wav", "sources.flac"), scene(5), strict=True):
        sf.write(tmp_path / "two" / name, audio, 8000)
    assert benchmark("recordings.py", tmp_path, "--told", "--modes", "block")[0][0] > 8


def test_echoes_are_scored_from_a_folder(tmp_path):
    played, echo = loudspeaker(8, 1, rate=16000)
    sf.write(tmp_path / "laptop.wav", np.c_[echo, played], 16000, "FLOAT")
    (removed, kept), _ = benchmark("playback.py", "--echoes", tmp_path, "--methods", "live")
    assert removed > 20 and kept > 10


def test_events_are_scored():
    flags = "--only", "table-ring4", "--seconds", 40
    (error, false, start, *_, azimuth), _ = benchmark("events.py", *flags)
    assert error < 40 and false < 30 and start < 0.3 and azimuth < 12


def test_librispeech_and_rttm_make_a_meeting(tmp_path):
    pitches = {"19": 100, "163": 150, "669": 225}
    for reader, pitch in pitches.items():
        chapter = tmp_path / "LibriSpeech" / "dev-clean" / reader / "1"
        chapter.mkdir(parents=True)
        (chapter / f"{reader}-1.trans.txt").write_text("WORDS")
        for n in range(2):
            sound = voice(np.random.default_rng(n), 22050, 3 * 22050, pitch)
            sf.write(chapter / f"{reader}-1-{n}.flac", sound / 10, 22050)
    (tmp_path / "LibriSpeech" / "README.TXT").write_text("About")
    (tmp_path / "ES2002a.rttm").write_text(TURNS)
    material, rng = Material(tmp_path / "LibriSpeech", tmp_path), np.random.default_rng(0)
    assert all(5 < len(each.samples) / RATE <= 6 for each in material.voices(rng, 3))
    meeting = next(meetings("table-xy", material, 0, 20))
    assert meeting.mix.shape == (20 * RATE, 2) and meeting.speaking.any(axis=0).all()
    assert (meeting.speaking.sum(axis=1) > 1).mean() == pytest.approx(0.17, abs=0.03)
    with pytest.raises(MaterialError, match="needs 4 speakers"):
        next(meetings("table-ring4", material, 0, 20))
    with pytest.raises(MaterialError, match="no 100 s"):
        next(meetings("table-xy", material, 0, 100))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_rttm_as_other_tools_write_it(encoding, tmp_path):
    lines = [
        "SPEAKER\tb\t1\t4.5\t1\t<NA>\t<NA>\tZoë\t<NA>\t<NA>",
        ";; a comment",
        "SPKR-INFO b 1 <NA> <NA> <NA> unknown Al <NA>",
        "",
        "SPEAKER a 1 1 2 <NA> <NA> Al <NA>",
        "SPEAKER  b  1  0.25  3e0  <NA> <NA> Al <NA> <NA>",
    ]
    (path := tmp_path / "two.rttm").write_bytes("\r\n".join(lines).encode(encoding))
    assert [each.tolist() for each in read_rttm(path)] == [[[0.25, 3, 0], [4.5, 1, 1]], [[1, 2, 0]]]


@pytest.mark.parametrize("times", ["1,5 2", "1 nan", "-1 2", "1"])
def test_a_bad_turn_is_named(times, tmp_path):
    (path := tmp_path / "bad.rttm").write_text(f"{TURNS}SPEAKER a 1 {times} <NA> <NA> Al <NA> <NA>")
    with pytest.raises(MaterialError, match="line 31 of"):
        read_rttm(path)


def test_the_diarization_error_counts_missed_false_and_confused_speech():
    speaking, everything = np.zeros((1000, 2), bool), np.ones(1000, bool)
    speaking[:500, 0] = speaking[400:900, 1] = True
    assert diarization_error(speaking, [(0, 5, 7), (4, 9, 2)], everything) == 0
    assert diarization_error(speaking, [], everything) == 1
    # A second is missed in the overlap, one is confused, and half a second is false.
    assert diarization_error(speaking, [(0, 6, 0), (6, 9.5, 1)], everything) == 0.25


def test_the_truth_scores_well_and_the_mixture_gains_nothing():
    material = Material()
    meeting = next(meetings("table-laptop", material, 0, 20))
    mix, sources = meeting.mix, meeting.sources
    truth, passed = (score_meeting(meeting, x, []) for x in (sources[:, ::-1], mix[:, [0] * 3] / 3))
    assert truth.worst > 60 and truth.lost == 0
    assert passed.gain == pytest.approx(0, abs=1e-3) and passed.lost > 90
    assert score_meeting(meeting, sources[:, :2], []).worst == pytest.approx(-30)
    _, mix, sources, _ = clip(0, material, 0)
    for measure in (sdr_improvement, sir_improvement):
        assert measure(sources, mix, mix[:, [0, 0]]) == pytest.approx(0, abs=0.01)
        assert measure(sources, mix, sources[:, ::-1] + 0.01 * mix[:, :1]) > 10
