import os
import zlib
from dataclasses import asdict

import numpy as np
import pytest
from support import RATE, ROOT, aligned, gain, main, order, read_sources, scene, span, turn_taking

from streamsep import FileError, InputError, Separator, separate
from streamsep.learn import _state
from streamsep.learn._state import HEADER

# Snapshot from scene(6) in live mode, with a window of 0.064 s. Never regenerate it.
VERSION_1 = ROOT / "tests" / "fixtures" / "version1.state"
# From turn_taking(20, 3, 2) likewise, with "auto" and dereverberation.
VERSION_2 = ROOT / "tests" / "fixtures" / "version2.state"
# From scene(6, talkers=3) likewise, in block mode, so with free covariances.
VERSION_2_DENSE = ROOT / "tests" / "fixtures" / "version2-dense.state"

# From turn_taking(20, 3, 2) likewise, with "auto", so with the speakers' embeddings.
VERSION_3 = ROOT / "tests" / "fixtures" / "version3.state"
# Likewise, with names, so with a roster.
VERSION_4 = ROOT / "tests" / "fixtures" / "version4.state"


@pytest.mark.parametrize(
    ("saver", "loader"), [("live", "live"), ("file", "live"), ("live", "block")]
)
def test_a_loaded_state_starts_separated_and_keeps_the_order(saver, loader, tmp_path):
    mix, sources = scene(6)
    separator = Separator(RATE, 2, mode=saver)
    learned = np.concatenate([separator.process(mix), separator.flush()])[separator.latency :]
    separator.save_state(tmp_path / "room")
    expected = order(sources, learned, span(3))
    mix, sources = scene(12, seed=1)
    output = separate(mix, RATE, mode=loader, state=tmp_path / "room")
    assert gain(sources, output, mix, span(0, 1)) > 8 and gain(sources, output, mix, span(9)) > 10
    assert order(sources, output, span(0, 1)) == order(sources, output, span(9)) == expected


@pytest.mark.parametrize("window", [0.032, 0.512])
def test_a_window_that_was_rounded_loads_again(window, tmp_path):
    separator = Separator(11025, 2, window=window)
    separator.process(scene(2)[0])
    separator.save_state(tmp_path / "room")
    assert Separator(11025, 2, state=tmp_path / "room")._settings.size == separator._settings.size


def frozen(state, mix, rate=RATE):
    separator = Separator(rate, 2, state=state)
    separator.freeze()
    return aligned(separator, mix)


def assert_nothing_is_lost_in_saving(state, mix, folder):
    """A FastMNMF model is saved again as the sources' covariances."""
    Separator(RATE, 2, state=state).save_state(folder / "again")
    np.testing.assert_allclose(frozen(folder / "again", mix), frozen(state, mix), atol=1e-6)


def test_version_1_opens_whole(tmp_path):
    mix, sources = scene(2, seed=1)
    assert gain(sources, separate(mix, RATE, mode="live", state=VERSION_1), mix, span(0, 1)) > 5
    assert_nothing_is_lost_in_saving(VERSION_1, mix, tmp_path)


@pytest.mark.parametrize("state", [VERSION_2, VERSION_3, VERSION_4], ids=lambda path: path.stem)
@pytest.mark.parametrize("sources", [None, "auto", 3])
def test_saved_people_start_a_second_meeting_separated_and_in_order(sources, state):
    mix, truth, _ = (part[span(3.2, 12)] for part in turn_taking(12, 3, 2, seed=1))
    output = separate(mix, RATE, sources, mode="live", state=state)
    assert output.shape[1] == 3 and order(truth, output, span(0)) == [0, 1, 2]
    assert gain(truth, output, mix) > 9


@pytest.mark.parametrize("state", [VERSION_2, VERSION_3, VERSION_4], ids=lambda path: path.stem)
def test_a_state_is_saved_again_whole_in_the_latest_version(state, tmp_path):
    Separator(RATE, 2, dereverberate=True, state=state).save_state(tmp_path / "again")
    then, now = _state.load(state), _state.load(tmp_path / "again")
    assert HEADER.unpack_from(now.content)[1] == _state.VERSION
    np.testing.assert_equal(asdict(now.learned), asdict(then.learned))
    assert now.roster.voices.keys() == then.roster.voices.keys()
    for output, voice in then.roster.voices.items():
        np.testing.assert_array_equal(now.roster.voices[output].embedding, voice.embedding)
    if state == VERSION_2:
        np.testing.assert_array_equal(now.wpe, then.wpe)
    if state == VERSION_4:
        assert now.content == then.content
    with pytest.raises(InputError, match="source count"):
        Separator(RATE, 2, 2, state=state)


def test_the_seats_of_a_speaker_in_version_2_are_joined(tmp_path):
    saved, content = _state.load(VERSION_2), VERSION_2.read_bytes()
    owners = len(content) - 4 - saved.wpe.nbytes - 12
    seated = content[:owners] + np.float32([0, 1, 0]).tobytes() + content[owners + 12 :]
    (tmp_path / "seats").write_bytes(resealed(seated))
    model = _state.load(tmp_path / "seats").learned
    first, second, third = saved.learned.covariances
    assert model.owners == (0, 1)
    assert model.covariances[0].all_frames == first.all_frames + third.all_frames
    np.testing.assert_array_equal(model.covariances[1].matrix, second.matrix)
    mix, truth, _ = (part[span(3.2, 12)] for part in turn_taking(12, 3, 2, seed=1))
    assert order(truth, frozen(tmp_path / "seats", mix), span(0))[:2] == [0, 1]


def test_version_2_keeps_the_free_covariances_of_dense_sound(tmp_path):
    mix, sources = scene(2, talkers=3, seed=1)
    assert gain(sources, separate(mix, RATE, mode="block", state=VERSION_2_DENSE), mix) > 6
    assert_nothing_is_lost_in_saving(VERSION_2_DENSE, mix, tmp_path)


def test_sources_that_were_never_alone_are_saved_with_the_band_above_the_banks(tmp_path):
    mix, sources = scene(4, rate=32000)
    separator = Separator(32000, 2, mode="live")
    separator.process(mix)
    separator.save_state(tmp_path / "room")
    learned, loaded = separator._saved_state().model, _state.load(tmp_path / "room").learned
    assert loaded.bins == learned.bins > separator._settings.bank_bins
    assert gain(sources, frozen(tmp_path / "room", mix, 32000), mix) > 8


def test_the_command_saves_and_loads(clip, tmp_path):
    state, filters = tmp_path / "room", tmp_path / "filters.wav"
    assert not main("separate", clip, "-o", tmp_path / "a", "--save-state", state)
    again = ("--load-state", state, "--mode", "live", "--export-filters", filters)
    assert not main("separate", clip, "-o", tmp_path / "b", *again)
    mix, sources = scene(2)
    assert gain(sources, read_sources(tmp_path / "b"), mix, span(0, 1)) > 8 and filters.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((16000, 2), "rate of 8000"),
        ((RATE, 3), "channel count of 2"),
        ((RATE, 2, 1), "source count"),
    ],
)
def test_a_state_for_another_setup_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Separator(*arguments, state=VERSION_1)


def resealed(content):
    return content[:-4] + zlib.crc32(content[:-4]).to_bytes(4, "little")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: b"", "not a streamsep state"),
        (lambda c: c[:20], "damaged"),
        (lambda c: c[:-1], "damaged"),
        (lambda c: c[:99] + bytes([c[99] ^ 1]) + c[100:], "damaged"),
        (lambda c: resealed(c[:16] + b"\5" + c[17:]), "version 5; upgrade"),
        (lambda c: resealed(c[:-8] + b"\xff" * 8), "damaged"),
    ],
)
def test_a_damaged_state_is_refused(change, message, tmp_path):
    (tmp_path / "bad").write_bytes(change(VERSION_1.read_bytes()))
    with pytest.raises(InputError, match=message):
        Separator(RATE, 2, state=tmp_path / "bad")


@pytest.mark.parametrize(
    "fixture",
    [VERSION_1, VERSION_2, VERSION_2_DENSE, VERSION_3, VERSION_4],
    ids=lambda path: path.stem,
)
def test_fuzzed_states_are_refused_or_harmless(fixture, tmp_path):
    rng, original = np.random.default_rng(0), fixture.read_bytes()
    for _ in range(int(os.environ.get("STREAMSEP_FUZZ_RUNS", 150))):
        content = bytearray(original)
        for _ in range(rng.integers(1, 4)):
            place = rng.integers(16, rng.choice([HEADER.size, len(content) - 64])) // 4 * 4
            word = rng.choice([bytes(4), rng.bytes(4), bytes([rng.integers(20), 0, 0, 0])])
            content[place : place + 4] = bytes(word).ljust(4, b"\0")
        (tmp_path / "fuzzed").write_bytes(resealed(bytes(content)))
        try:
            separator = Separator(
                RATE, 2, mode="live", dereverberate=True, state=tmp_path / "fuzzed"
            )
        except InputError:
            continue
        assert np.abs(separator.process(scene(2)[0][:1500])).max() < 2


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "room").write_bytes(b"old")
    with pytest.raises(InputError, match="nothing has been learned"):
        Separator(RATE, 2).save_state(tmp_path / "room")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(FileError, match="No space"):
        Separator(RATE, 2, state=VERSION_1).save_state(tmp_path / "room")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
