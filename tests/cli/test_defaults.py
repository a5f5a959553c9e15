"""With no flags, a recording is taken for what it is."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
import soxr
from scipy import ndimage
from support import (
    CORPUS,
    RATE,
    aligned,
    decibels,
    gain,
    main,
    needs_corpus,
    podcast,
    read_sources,
    run,
    scene,
    si_sdr,
    span,
    talker,
    turn_taking,
)

from streamsep import Separator, separate


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tracks_of(files, *flags):
    """The outputs by their stems, from the inputs by theirs."""
    for stem, audio in files.items():
        sf.write(f"{stem}.wav", audio, RATE, "FLOAT")
    assert not main("separate", *(f"{stem}.wav" for stem in files), "-o", "out", *flags)
    return {path.stem: sf.read(path)[0] for path in sorted(Path("out").glob("*.wav"))}


def assert_bleed_is_gone(mix, own, *tracks):
    assert (decibels(mix - own, np.column_stack(tracks) - own) > 10).all()


def notes(seconds):
    """Chords that change each second."""
    keys = np.random.default_rng(0).integers(24, size=(seconds, 3)).repeat(RATE, axis=0)
    phases = 2 * np.pi * np.cumsum(196 * 2 ** (keys / 12), axis=0) / RATE
    music = sum(np.sin(k * phases) / k for k in (1, 2, 3)).sum(axis=1)
    return music / music.std()


def compressed(audio):
    level = np.sqrt(ndimage.uniform_filter1d(audio**2, RATE // 10).clip(0))
    return audio * np.maximum(level / (0.3 * audio.std()), 1) ** (-2 / 3)


def talkers_in(turns):
    return {turn["talker"] for turn in json.loads(Path(turns).read_text())}


# ---- The count


@pytest.mark.parametrize(("talkers", "channels"), [(3, 2), (2, 4)])
def test_the_count_is_found(talkers, channels, capsys):
    mix, sources, _ = turn_taking(14, talkers, channels)
    Path("in").mkdir()
    sf.write("in/talk.wav", mix, RATE, "FLOAT")
    assert not main("batch", "in", "--jobs", 1) and not main("separate", "in/talk.wav")
    assert str(Path("in/talk_tracks")) in capsys.readouterr().err
    outputs = separate(mix, RATE)
    assert outputs.shape[1] == talkers and gain(sources, outputs, mix) > 10
    for folder in ("in/talk_tracks", "in_tracks"):
        np.testing.assert_array_equal(read_sources(folder), outputs)


def test_a_stream_keeps_its_width_and_fills_it_as_auto_does():
    mix = turn_taking(10, 2, 4)[0]
    separator = Separator(RATE, 4, mode="live")
    outputs = aligned(separator, mix)
    assert outputs.any(axis=0).tolist() == [True, True, False, False]
    auto = Separator(RATE, 4, "auto", mode="live", max_sources=4)
    np.testing.assert_array_equal(outputs, aligned(auto, mix))
    separator.save_state("room")
    assert Separator(RATE, 4, state="room").sources == 4
    flags = "--raw", f"float32:{RATE}:4", "--format", "raw", "--mode", "live"
    piped = run("separate", "-", "-o", "-", *flags, input=mix.tobytes()).stdout
    np.testing.assert_array_equal(np.frombuffer(piped, np.float32).reshape(-1, 4), outputs)


@pytest.mark.parametrize("mode", ["block", "file"])
def test_a_pair_keeps_two_sources_in_a_brief_clip_and_one_talker_stays_one(mode):
    mix, sources = scene(3)
    assert gain(sources, separate(mix, RATE, mode=mode), mix) > 5
    assert separate(0.1 * talker(6, 60, 120), RATE, mode=mode).shape[1] == 1


# ---- Close microphones


def test_a_file_each_gives_each_their_own_microphone(capsys):
    mix, own = (each * [0.2, 1] for each in podcast(20))
    tracks = tracks_of({"ann": mix[:, 0], "bob": mix[:, 1]})
    assert list(tracks) == ["ann_source1", "bob_source2"]
    assert capsys.readouterr().err == "ann.wav, bob.wav: a close microphone each\n"
    assert_bleed_is_gone(mix, own, *tracks.values())
    assert_bleed_is_gone(mix, own, separate(mix, RATE, mode="block"))


def test_flags_overrule_the_decision_either_way():
    close, array = podcast(12)[0], turn_taking(12, 2, 2)[0]
    for mix, flag, second in (
        (close, "--no-close-microphones", "a"),
        (array, "--close-microphones", "b"),
    ):
        tracks = tracks_of({"a": mix[:, 0], "b": mix[:, 1]}, flag, "--force")
        assert list(tracks) == ["a_source1", f"{second}_source2"]


def test_somebody_without_a_microphone_still_gets_a_track():
    mix, own = podcast(30, 3)
    tracks = separate(mix[:, :2], RATE)
    assert tracks.shape[1] == 3 and si_sdr(own[:, :2], tracks).max(axis=1).min() > 10


@pytest.mark.parametrize("fault", ["knob", "late", "dropout"])
def test_an_array_with_a_faulty_microphone_is_still_an_array(fault):
    mix = turn_taking(30, 3, 2)[0]
    during = {"knob": span(14), "late": span(0, 12), "dropout": span(12, 18)}[fault]
    mix[during, 1] *= 0.2 * (fault == "knob")
    np.testing.assert_array_equal(separate(mix, RATE), separate(mix, RATE, close_microphones=False))


@pytest.mark.parametrize("bleed", [0.02, 0.05, 0.1])
def test_faint_bleed_costs_no_own_speech(bleed):
    mix, own = podcast(30)
    assert decibels(own, separate(own + bleed * (mix - own), RATE) - own).min() > 30


def test_a_track_that_lacks_the_highs_keeps_its_talker():
    mix, own = podcast(20, rate=16000)
    for each in (mix, own):
        each[:, 0] = soxr.resample(soxr.resample(each[:, 0], 16000, 8000), 8000, 16000)
    assert_bleed_is_gone(mix, own, separate(mix, 16000))


@pytest.mark.parametrize("mode", ["live", "block", "file"])
@pytest.mark.parametrize("hindsight", [False, True])
def test_a_microphone_beside_a_call_is_unchanged(mode, hindsight):
    audio = podcast(30)[1].astype(np.float32)
    audio[:, 0] += 0.005 * audio[:, 0].std() * np.random.default_rng(0).standard_normal(len(audio))
    outputs = separate(audio, RATE, mode=mode, close_microphones=True, hindsight=hindsight)
    np.testing.assert_allclose(outputs, audio, atol=1e-5)


@needs_corpus
def test_real_headsets_each_give_their_own_track():
    shutil.copy(CORPUS.parent / "talks" / "headsets-EN2002b.flac", "headsets.flac")
    assert not main("separate", "headsets.flac")
    tracks = read_sources("headsets_tracks")
    assert (
        tracks.shape[1] == 2 and si_sdr(sf.read("headsets.flac")[0], tracks).diagonal().min() > 20
    )


# ---- Channels that are no person


@pytest.mark.parametrize("other", [1, 0.25, 0], ids=["twice", "safety", "unused"])
def test_a_stereo_file_of_one_sound_is_one_person(other):
    mix, own = podcast(20)
    files = {"a": mix[:, [0, 0]] * [1, other], "b": mix[:, [1, 1]] * [other, 1]}
    tracks = tracks_of(files, "--names", "Ann,Bob")
    assert list(tracks) == ["a_Ann", "b_Bob"]
    assert_bleed_is_gone(mix, own, *tracks.values())


@pytest.mark.parametrize("flags", [(), ("--close-microphones",)])
def test_a_recorders_compressed_mix_takes_no_voice_or_name(flags):
    mix, own = podcast(20)
    files = {"mix": compressed(mix @ [0.7, 1.2]), "a": mix[:, 0], "b": mix[:, 1]}
    extras = "--names", "Ann,Bob", "--turns", "turns.json", "--mix", "episode.wav"
    tracks = tracks_of(files, *flags, *extras)
    assert_bleed_is_gone(mix, own, tracks["a_Ann"], tracks["b_Bob"])
    assert talkers_in("turns.json") == {"Ann", "Bob"}
    episode = sf.read("episode.wav")[0]
    tracks_of({"a": mix[:, 0], "b": mix[:, 1]}, "--mix", "plain.wav", "--force")
    assert decibels(episode, sf.read("plain.wav")[0] - episode) > 25


@pytest.mark.parametrize("people", [["ann"], ["ann", "bob"]])
def test_a_calls_backup_leaves_the_local_tracks_whole(people):
    own = podcast(30)[1]
    own = own + 1e-4 * np.random.default_rng(0).standard_normal(own.shape)
    files = dict(zip(people, own.T, strict=False)) | {"call": compressed(own.sum(axis=1))[RATE:]}
    tracks = tracks_of(files, "--sync", "--close-microphones")
    assert decibels(own[:, 0], tracks["ann_source1"][: len(own)] - own[:, 0]) > 60


@pytest.mark.parametrize(("seconds", "channels"), [(20, 1), (6, 2)], ids=["bed", "jingle"])
def test_music_is_no_person(seconds, channels):
    mix, own = podcast(20)
    music = notes(seconds) * own.std() / 10
    sides = np.column_stack([music, music + 0.3 * music[::-1]][:channels])
    extras = "--names", "Ann,Bob", "--turns", "turns.json", "--mix", "episode.wav", "--room-tone=6"
    tracks = tracks_of({"music": sides, "a": mix[:, 0], "b": mix[:, 1]}, *extras)
    assert talkers_in("turns.json") == {"Ann", "Bob"}
    assert_bleed_is_gone(mix, own, tracks["a_Ann"], tracks["b_Bob"])
    np.testing.assert_allclose(tracks["music_source1"][: len(music)], music, atol=1e-5)
    parts = np.c_[own, np.pad(music, (0, len(own) - len(music)))]
    gains = np.linalg.lstsq(parts, sf.read("episode.wav")[0], rcond=None)[0]
    assert abs(20 * np.log10(gains[2] / gains[:2].mean())) < 3


def test_a_sound_that_no_microphone_hears_does_not_keep_their_bleed():
    mix, own = podcast(20)
    radio = talker(20, 0, 190)[:, 0]
    outputs = separate(np.c_[mix, radio * own.std() / radio.std()], RATE)
    assert_bleed_is_gone(mix, own, outputs[:, :2])


def test_music_beside_an_array_follows_the_talkers():
    mix = turn_taking(14, 2, 2)[0]
    music = notes(14) * mix.std() / 10
    tracks = tracks_of({"room": mix, "bed": music}, "--turns", "turns.json")
    assert talkers_in("turns.json") == {"source1", "source2"}
    np.testing.assert_allclose(tracks["room_source3"], music, atol=1e-5)


# ---- Mono


@pytest.mark.parametrize("gains", [[1], [1, 1], [0, 1]], ids=["one", "twice", "one of two"])
@pytest.mark.parametrize("mode", ["live", "file"])
def test_mono_comes_out_whole_with_its_turns(gains, mode, capsys):
    mix, _, speaking = turn_taking(10, 2, 2)
    extras = "--turns", "turns.json", "--mix", "episode.wav", "--mode", mode
    (track,) = tracks_of({"memo": mix[:, :1] * gains}, *extras).values()
    np.testing.assert_allclose(track, mix[:, 0], atol=1e-5)
    said = capsys.readouterr().err
    assert said.count("\n") == 1 and "one microphone cannot tell people apart" in said
    spoken = sum(turn["end"] - turn["start"] for turn in json.loads(Path("turns.json").read_text()))
    assert spoken > 0.8 * speaking.any(axis=1).sum() / RATE
    assert si_sdr(mix[:, :1], sf.read("episode.wav", always_2d=True)[0]) > 15


def test_mono_is_no_error_whatever_is_asked_for(capsys):
    mono = turn_taking(6, 2, 2)[0][:, 0]
    flags = "--sources=2", "--names=Ann,Bob", "--dereverberate", "--close-microphones"
    assert list(tracks_of({"memo": mono}, *flags, "--report", "--save-state=team")) == [
        "memo_source1"
    ]
    assert "without --dereverberate, --names" in capsys.readouterr().err
    np.testing.assert_allclose(separate(mono, RATE), mono[:, None], atol=1e-5)


@pytest.mark.parametrize("channels", [1, 2])
def test_a_mono_stream_has_turns(channels):
    mono, separator = turn_taking(10, 2, 2)[0][:, [0] * channels], Separator(RATE, channels)
    outputs = aligned(separator, mono)
    assert decibels(mono[:, 0], outputs[:, 0] - mono[:, 0]) > 30 and not outputs[:, 1:].any()
    assert sum(end - start for start, end, _ in separator.turns()) > 7


def test_a_recorders_unused_inputs_give_no_track():
    mix, own = podcast(20)
    hiss = 1e-5 * np.random.default_rng(0).standard_normal(len(mix))
    poly = np.c_[hiss, mix, 0 * hiss]
    assert list(tracks_of({"poly": poly}, "--names", "Ann,Bob")) == ["poly_Ann", "poly_Bob"]
    assert_bleed_is_gone(mix, own, separate(poly, RATE))
    assert separate(poly, RATE, close_microphones=True).shape == poly.shape


def test_too_many_files_are_refused_before_they_are_aligned(monkeypatch, capsys):
    monkeypatch.delattr("streamsep.files._setup.align")
    for number in range(33):
        sf.write(f"{number}.wav", scene(1)[0][:, 0], RATE)
    assert main("separate", *Path().glob("[0-9]*.wav"), "--sync")
    assert "has 33 channels; choose up to" in capsys.readouterr().err
