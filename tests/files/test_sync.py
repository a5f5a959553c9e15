"""Tracks from separate recorders, and their names."""

import contextlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import soxr
from scipy import signal
from support import RATE, decibels, loudspeaker, main, podcast, read_sources, talker, turn_taking

from streamsep.files.write._metadata import BEXT, Metadata
from streamsep.files.write._writing import FileWriter


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record(mix, late=0.0, ppm=0, rate=RATE):
    sf.write("Ann.wav", mix[:, 0], RATE, "FLOAT")
    other = mix[int(max(late, 0) * RATE) :, 1]
    other = np.concatenate(
        [np.random.default_rng(0).normal(0, 1e-4, int(max(-late, 0) * RATE)), other]
    )
    sf.write("Bob B.wav", soxr.resample(other, RATE, rate * (1 + ppm / 1e6)), rate, "FLOAT")
    return "separate", "Ann.wav", "Bob B.wav", "-o", "out"


@pytest.mark.parametrize(
    ("late", "ppm", "rate"), [(7, 0, RATE), (0.05, 85, 11025), (-590, -200, RATE)]
)
def test_offset_and_drift_are_found_and_undone(late, ppm, rate, capsys):
    mix, own = podcast(30)
    command = record(mix, late, ppm, rate)
    assert not main(*command, "--turns", "turns.json")
    seconds, side, drift, pace = re.search(
        r"starts (\S+) s (\w+).* (\S+) ppm (\w+)", capsys.readouterr().err
    ).groups()
    assert float(seconds) * (1 if side == "after" else -1) == pytest.approx(late, abs=0.003)
    assert float(drift) * (1 if pace == "fast" else -1) == pytest.approx(ppm, abs=1)
    # The outputs have the higher rate, and begin with the earlier recorder.
    ann = soxr.resample(*sf.read("out/Ann_source1.wav"), RATE)
    assert sf.info("out/Bob B_source2.wav").samplerate == rate
    assert len(ann) == pytest.approx(len(mix) - min(late, 0) * RATE, abs=40)
    ann = np.resize(ann[signal.correlate(ann, mix[:-99, 0], "valid").argmax() :], len(mix))
    after = slice(8 * RATE, None)
    assert decibels(mix[after, 0] - own[after, 0], ann[after] - own[after, 0]) > 10
    with open("turns.json") as file:
        assert {turn["talker"] for turn in json.load(file)} == {"Ann_source1", "Bob B_source2"}


def test_an_array_can_be_synchronized():
    mix, sources, _ = turn_taking(20, 2, 2)
    assert not main(*record(mix, 0.2, -60), "--sync", "--sources", "auto")
    output = read_sources("out")[: len(mix)]
    assert (decibels(sources[RATE:], (output - sources)[RATE:]) > 12).all()


def test_a_file_that_shares_no_sound_is_named(capsys):
    command = record(podcast(30)[0])
    sf.write("stray.wav", turn_taking(20, seed=3)[0][:, 0], RATE)
    assert main(*command[:3], "stray.wav", *command[3:], "--sync") == 1
    assert "stray.wav shares no sound" in capsys.readouterr().err


@pytest.mark.parametrize("close", [False, True])
@pytest.mark.parametrize(
    ("late", "ppm", "flags", "moved"),
    [
        (0, 0, (), False),
        (0.013, 0, (), True),
        (-0.089, 0, (), True),
        (0, 100, (), True),
        (0, 0, ("--sync",), True),
        (0.013, 0, ("--no-sync",), False),
    ],
)
def test_the_files_decide_whether_they_are_in_step(close, late, ppm, flags, moved, capsys):
    mix = podcast(20)[0] if close else turn_taking(20, 2, 2)[0]
    assert not main(*record(mix, late, ppm), *flags)
    said = capsys.readouterr().err
    assert ("Bob B.wav starts" in said) == moved and "playback" not in said and "add --" not in said
    second = "Bob B_source2.wav" if close else "Ann_source2.wav"
    assert {path.name for path in Path("out").iterdir()} == {"Ann_source1.wav", second}


def test_an_array_in_several_files_gives_what_it_does_in_one():
    mix = turn_taking(12)[0]
    sf.write("all.wav", mix, RATE, "FLOAT")
    for number, channel in enumerate(mix.T):
        sf.write(f"{number}.wav", channel, RATE, "FLOAT")
    assert not main("separate", "all.wav") and not main("separate", *(f"{n}.wav" for n in range(4)))
    np.testing.assert_array_equal(read_sources("0_tracks"), read_sources("all_tracks"))


def test_a_loudspeakers_track_is_no_recorder(capsys):
    played, echo = loudspeaker(24, 1, delay=0.15)
    host, on = (
        talker(24, 40, 110, ((6, 11), (17, 22)))[:, 0],
        np.arange(len(played)) / RATE % 11 < 5,
    )
    mix = np.c_[0.1 * host / host.std() + echo[:, 0] * np.roll(on, 1200), played * on]
    assert not main(*record(mix), "--close-microphones")
    assert "starts" not in capsys.readouterr().err
    np.testing.assert_allclose(sf.read("out/Bob B_source2.wav")[0], mix[:, 1], atol=1e-4)


def test_what_the_first_recorder_dropped_is_not_cut_from_the_other(capsys):
    mix, own = podcast(30)
    command = record(mix)
    sf.write("Ann.wav", np.delete(mix[:, 0], np.s_[14 * RATE : 16 * RATE]), RATE, "FLOAT")
    assert not main(*command) and "Ann.wav lost 2.000 s" in capsys.readouterr().err
    bob = sf.read("out/Bob B_source2.wav")[0]
    assert len(bob) == pytest.approx(len(mix), abs=40)
    assert signal.correlate(bob, own[:, 1]).max() > 0.9 * own[:, 1] @ own[:, 1]


def test_the_timecode_is_that_of_the_earliest_recorders_start():
    mix = podcast(20)[0]
    command, stamped = record(mix), Metadata(BEXT.pack(b"", b"", b"", b"", b"", 100 * RATE, 0))
    with contextlib.closing(
        FileWriter(Path("Ann.wav"), RATE, 1, "wav", "float32", print, stamped)
    ) as writer:
        writer.write(mix[3 * RATE :, :1])
    sf.write("Bob B.wav", soxr.resample(mix[:, 1], RATE, 2 * RATE), 2 * RATE, "FLOAT")
    assert not main(*command)
    samples = BEXT.unpack(Metadata.of("out/Ann_source1.wav").bext)[5]
    assert samples / (2 * RATE) == pytest.approx(97, abs=0.003)


def test_parts_of_one_take_are_named(capsys):
    for name, part in zip("ab", np.split(turn_taking(20, 2, 2)[0], 2), strict=True):
        sf.write(f"{name}.wav", part, RATE)
    assert not main("separate", "a.wav", "b.wav") and "add --parts" in capsys.readouterr().err


def test_only_the_talkers_found_are_written_with_their_turns(tmp_path):
    sf.write("my talk.wav", turn_taking(20)[0], RATE)
    command = ("separate", "my talk.wav", "-o", "out", "--sources", "auto", "--force", "--turns")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "my talk_source4.wav").write_text("of an earlier run")
    assert not main(*command, "turns.rttm") and not main(*command, "turns.txt")
    assert read_sources("out").shape == (20 * RATE, 3)
    rttm = [line.split() for line in (tmp_path / "turns.rttm").read_text().splitlines()]
    labels = [line.split("\t") for line in (tmp_path / "turns.txt").read_text().splitlines()]
    assert rttm[0][:3] == ["SPEAKER", "my_talk", "1"] and {len(row) for row in rttm} == {10}
    assert [(row[3], row[7]) for row in rttm] == [(row[0], row[2]) for row in labels]
    assert [row[2] for row in labels[:3]] == ["source1", "source2", "source3"]
    assert main(*command, "turns.csv") == 1


@pytest.mark.parametrize("jumps", [[(14, 0.3)], [(10, -2), (20, 4)], [(15, 0.012)], [(13, -0.004)]])
def test_dropped_and_inserted_stretches_are_followed_and_told(jumps, capsys):
    mix, own = podcast(30)
    command, track, heard = record(mix), mix[:, 1], np.ones(len(mix), bool)
    for at, lost in jumps[::-1]:
        gone, added = (round(max(0, seconds) * RATE) for seconds in (lost, -lost))
        track = np.concatenate([track[: at * RATE], np.zeros(added), track[at * RATE + gone :]])
        heard[(at - 1) * RATE : (at + 1) * RATE + gone] = False
    sf.write("Bob B.wav", track, RATE, "FLOAT")
    assert not main(*command, "--close-microphones", "--sync")
    told = re.findall(r"(lost|gained) (\S+) s at (\S+) s", capsys.readouterr().err)
    assert len(told) == len(jumps)
    for (what, seconds, time), (at, lost) in zip(told, jumps, strict=True):
        assert float(seconds) * (1 if what == "lost" else -1) == pytest.approx(lost, abs=5e-4)
        assert float(time) == pytest.approx(at, abs=0.7)
    ann, bob = (sf.read(f"out/{name}.wav")[0] for name in ("Ann_source1", "Bob B_source2"))
    assert decibels((mix - own)[heard, 0], (ann[: len(mix)] - own[:, 0])[heard]) > 10
    late = np.flatnonzero(heard)[:-40]
    assert max(np.corrcoef(own[late, 1], bob[late + n])[0, 1] for n in range(-4, 5)) > 0.85


def test_a_change_of_talker_is_no_jump_where_a_wall_is_the_strongest_path(capsys):
    mix, own = podcast(30)
    bleed = mix - own
    mix = own + 0.5 * bleed + np.roll(bleed, round(0.02 * RATE), axis=0) * [1, 0.2]
    mix[:, 1] += np.roll(bleed[:, 1], round(0.028 * RATE))
    assert not main(*record(mix, 3), "--close-microphones", "--sync")
    error = capsys.readouterr().err
    assert "lost" not in error and "gained" not in error
    assert float(re.search(r"starts (\S+) s after", error)[1]) == pytest.approx(3, abs=0.005)
