"""Talkers who take turns, and whom nobody has counted."""

import numpy as np
import pytest
import soundfile as sf
from scipy import signal
from support import (
    CORPUS,
    RATE,
    aligned,
    decibels,
    gain,
    in_blocks,
    mixed,
    needs_corpus,
    order,
    scene,
    span,
    talker,
    turn_taking,
)

from streamsep import InputError, Separator, separate
from streamsep._simulation import meeting, seat_images, voice

MODES = pytest.mark.parametrize("mode", ["live", "block", "file"])


@pytest.mark.parametrize(("mode", "least"), [("live", 10), ("block", 19), ("file", 19)])
def test_talkers_take_the_outputs_in_order_and_the_rest_stay_zero(mode, least):
    mix, sources, speaking = turn_taking(20)
    separator = Separator(RATE, 4, "auto", mode=mode, residual=True)
    output = aligned(separator, mix)
    assert output.shape[1] == 9 and not output[:, 3:8].any() and separator.status().talkers == 3
    assert order(sources, output, span(0)) == [0, 1, 2] and gain(sources, output, mix) > least
    np.testing.assert_allclose(output.sum(axis=1), mix[:, 0], atol=1e-5)
    late = span(10)
    alone = (speaking[late].sum(axis=1) == 1) & speaking[late, 1]
    quarters = (output[late][alone][: 8 * RATE // 4, :3] ** 2).reshape(8, -1, 3).sum(axis=1)
    assert np.median((quarters[:, 0] + quarters[:, 2]) / quarters[:, 1]) < 1e-3
    found = np.zeros_like(speaking)
    for start, end, who in separator.turns():
        found[span(start, end), who] = True
    some = speaking.any(axis=1)
    assert (found == speaking).all(axis=1)[some].mean() > 0.85
    assert found[speaking.sum(axis=1) > 1].sum(axis=1).mean() > 1.6


@MODES
def test_cuts_and_threads_leave_no_trace(mode):
    mix = turn_taking(20)[0][span(0, 9)]
    whole = separate(mix, RATE, "auto", mode=mode, hindsight=False)
    separator = Separator(RATE, 4, "auto", mode=mode, max_sources=3, threads=2)
    assert whole.shape[1] == 3
    np.testing.assert_allclose(
        in_blocks(separator, mix, [7, 509])[separator.latency :], whole, atol=1e-6
    )


@pytest.mark.parametrize(("mode", "least"), [("live", 9), ("block", 15), ("file", 19)])
def test_a_given_count_serves_as_well(mode, least):
    mix, sources, _ = turn_taking(20)
    assert gain(sources, separate(mix, RATE, 3, mode=mode), mix) > least


@pytest.mark.parametrize(("rate", "channels", "talkers"), [(RATE, 2, 4), (44100, 3, 2)])
def test_other_arrays_and_rates(rate, channels, talkers):
    mix, sources, _ = turn_taking(3 * talkers + 4, talkers, channels, rate)
    output = separate(mix, rate, "auto", mode="block")
    assert output.shape[1] == talkers and gain(sources, output, mix) > 14


@MODES
def test_a_short_word_after_a_long_rest_is_whole_and_on_its_own_output(mode):
    first = talker(70, 40, 120, ((0.3, 4), (64, 64.4)), channels=3)
    mix, sources = mixed(first, talker(70, 130, 200, ((4.5, 63.5), (65, 70)), channels=3))
    output, word = separate(mix, RATE, "auto", mode=mode), span(64, 64.5)
    assert output.shape[1] == 2 and decibels(sources[word, 0], (output - sources)[word, 0]) > 12


@MODES
def test_a_door_and_a_fan_are_no_talkers(mode):
    rng, door = np.random.default_rng(0), np.zeros((16 * RATE, 1))
    for second in (5, 9, 13):
        door[span(second, second + 0.3), 0] = rng.normal(0, 4, 2400) * np.exp(
            -np.arange(2400) / 300
        )
    door = signal.oaconvolve(door, [[0, 0, 1], [0, 1, 0], [1, 0, 0]], axes=0)[: len(door)]
    fan = signal.oaconvolve(rng.normal(0, 0.03, (len(door), 1)), [[1, 0, 0], [0, 1, 1]], axes=0)[
        :-1
    ]
    voice = talker(16, 60, 120, ((0.5, 4), (10, 12)), channels=3)
    mix = mixed(voice, door * voice.std(), 3 * fan * voice.std())[0]
    assert separate(mix, RATE, "auto", mode=mode).shape[1] == 1
    assert separate(fan, RATE, "auto", mode=mode).shape[1] == 0


@pytest.mark.parametrize("mode", ["live", "block"])
def test_a_talker_who_walks_while_speaking_keeps_one_output(mode):
    dry = voice(np.random.default_rng(1), RATE, 22 * RATE, 120)
    clock, path = np.arange(len(dry)) / RATE, np.linspace(30, 95, 27)
    dry *= (clock < 3.5) | ((clock > 8) & (clock < 14)) | (clock > 18)
    nearness = 1 - np.abs(np.interp(clock, (9, 12), (0, 26)) - np.arange(27)[:, None])
    steps = zip(dry * nearness.clip(0), path, strict=True)
    walker = sum(seat_images(RATE, part, degrees, 3) for part, degrees in steps)
    mix, sources = mixed(walker, talker(22, 145, 200, ((4, 7.6), (14.4, 17.6)), 3))
    output = separate(mix, RATE, "auto", mode=mode)
    assert output.shape[1] == 2 and gain(sources, output, mix, span(8)) > 15


def test_with_a_count_a_new_seat_goes_to_whoever_left_the_old_one():
    mover = talker(24, 90, 210, ((4.5, 8),), 4) + talker(24, 140, 210, ((12.5, 16), (20.5, 24)), 4)
    mix, sources = mixed(talker(24, 35, 110, ((0.3, 4), (8.5, 12), (16.5, 20)), 4), mover)
    assert gain(sources, separate(mix, RATE, 2, mode="block"), mix) > 15


@pytest.mark.parametrize(("degrees", "pitch"), [(10, 170), (65, 260), (170, 90)])
def test_with_a_count_a_stray_remark_costs_no_talker_an_output(degrees, pitch):
    stray = talker(20, degrees, pitch, ((8.4, 9.2),), 4)
    turns = {(40, 110): (0.3, 4), (90, 210): (4.4, 8), (140, 150): (10, 20)}
    mix, sources = mixed(*(talker(20, *who, (when,), 4) for who, when in turns.items()), stray)
    assert order(sources[:, :3], separate(mix, RATE, 3, mode="block"), span(0)) == [0, 1, 2]


@pytest.mark.parametrize("mode", ["block", "file"])
def test_talkers_keep_their_outputs_from_dense_sound_to_turns_and_back(mode):
    dense = ((0, 8), (38, 60))
    spans = [(*dense, *((start, start + 2.6) for start in range(n, 36, 6))) for n in (8, 11)]
    mix, sources = mixed(talker(60, 45, 120, spans[0]), talker(60, 130, 200, spans[1]))
    output = separate(mix, RATE, mode=mode)
    assert order(sources, output, span(2, 8)) == order(sources, output, span(26, 38))
    assert order(sources, output, span(2, 8)) == order(sources, output, span(50))
    assert (
        min(gain(sources, output, mix, span(*part)) for part in ((26, 38), (38, 50), (50, 60))) > 10
    )


def test_talkers_outlast_a_dead_microphone():
    mix, sources, _ = turn_taking(30)
    mix = mix.copy()
    mix[span(12), 2] = 0
    output = separate(mix, RATE, "auto", mode="block")
    assert output.shape[1] == 3 and order(sources, output, span(15)) == [0, 1, 2]
    assert gain(sources, output, mix, span(15)) > 15


@pytest.mark.parametrize("mode", ["live", "block"])
def test_the_status_says_who_is_heard(mode):
    mix, _, speaking = turn_taking(20)
    separator, right = Separator(RATE, 4, "auto", mode=mode), []
    for end in range(800, len(mix), 800):
        separator.process(mix[end - 800 : end])
        if len(truth := np.flatnonzero(speaking[end - separator.latency])) == 1 and end > 10 * RATE:
            right.append(separator.status().speaking == tuple(truth))
    assert np.mean(right) > 0.8


@pytest.mark.parametrize("dereverberate", [False, True])
def test_frozen_live_output_is_the_exported_filter(dereverberate, tmp_path):
    mix = turn_taking(20, t60=0.6)[0]
    separator = Separator(RATE, 4, "auto", mode="live", residual=True, dereverberate=dereverberate)
    separator.process(mix)
    separator.freeze()
    separator.export_filters(tmp_path / "filters.wav")
    mix, filters = mix[span(0, 3)], sf.read(tmp_path / "filters.wav")[0].reshape(-1, 9, 4)
    expected = signal.fftconvolve(mix[:, None], filters, axes=0).sum(axis=2)[RATE : len(mix)]
    np.testing.assert_allclose(separator.process(mix)[RATE:], expected, atol=2e-5)


def test_audio_that_cannot_be_separated_is_not_lost():
    mono = scene(6)[0][:, [0, 0]]
    output = separate(mono, RATE, "auto", mode="file")
    np.testing.assert_allclose(output[:, 0], mono[:, 0], atol=1e-5)


def test_a_wrong_count_is_refused():
    with pytest.raises(InputError, match="'auto'"):
        Separator(RATE, 2, "many")
    with pytest.raises(InputError, match="max_sources"):
        Separator(RATE, 2, "auto", max_sources=9)


def test_a_channel_that_is_dead_from_the_start_costs_no_words():
    mix, sources, _ = turn_taking(20)
    output = separate(np.column_stack([mix, 0 * mix[:, 0]]), RATE, "auto", mode="block")
    assert decibels(sources[span(0.8, 3), 0], (output - sources)[span(0.8, 3), 0]) > 15


def test_a_head_that_moves_keeps_one_output_and_a_short_remark_gets_its_turn():
    images, speaking = meeting(RATE, 20, lively=True)
    mix, sources = mixed(*images, noise=0.03)
    separator = Separator(RATE, 4, "auto")
    output = aligned(separator, mix)
    assert separator.status().talkers == 3 and gain(sources, output, mix) > 12
    starts, ends = (
        np.flatnonzero(np.diff(speaking[0], prepend=False, append=False)).reshape(-1, 2).T / RATE
    )
    start = starts[(ends - starts).argmin()]
    assert any(
        t.talker == 0 and t.start < start + 0.25 < t.end < start + 1.2 for t in separator.turns()
    )


def test_with_hindsight_a_brief_first_word_is_on_the_right_track():
    late = talker(14, 130, 200, ((0.3, 0.7), (8.5, 13)), 3)
    mix, sources = mixed(late, talker(14, 40, 115, ((0.9, 8),), 3))
    output, word = separate(mix, RATE, "auto"), span(0.3, 0.8)
    assert output.shape[1] == 2 and decibels(sources[word, 0], (output - sources)[word, 0]) > 12


@needs_corpus
@pytest.mark.parametrize("readers", [(0, 1), (2, 3), (4, 5)])
def test_a_change_of_seat_in_silence_keeps_the_output(readers):
    folder, clock = CORPUS.parent / "conversations", np.arange(60 * 16000) // 16000
    paths = sorted(folder.glob("voices/*.flac"))
    stayer, mover = (sf.read(paths[n], len(clock))[0] for n in readers)
    responses, turn = np.load(folder / "rooms" / "ring4.npz")["responses"][:, 0], clock // 10

    def heard(dry, seat, turns):
        sound = dry * np.isin(turn, turns) / dry.std()
        return signal.oaconvolve(sound[:, None], responses[seat].astype(float), axes=0)[
            : len(clock)
        ]

    mix, sources = mixed(
        heard(stayer, 0, (1, 3, 5)), heard(mover, 1, (0,)) + heard(mover, 2, (2, 4)), noise=0.03
    )
    output = separate(mix, 16000, "auto")
    assert output.shape[1] == 2 and gain(sources, output, mix) > 15


def test_two_wireless_microphones_whose_delay_jumps_give_two_talkers():
    clock = np.arange(40 * RATE) / RATE
    images = []
    for n, pitch in enumerate((115, 190)):
        own, other = talker(
            40, 60 + 50 * n, pitch, [(t + 5 * n, t + 5 * n + 4.5) for t in range(0, 40, 10)]
        ).T
        pair = [own, 0.7 * np.roll(other, 20)][:: 1 - 2 * n]
        late = np.where(clock < 20, np.roll(pair[1], 24), np.roll(pair[1], 56))
        images.append(np.column_stack([pair[0], late]))
    mix, sources = mixed(*images, noise=0.02)
    output = separate(mix, RATE, "auto")
    assert output.shape[1] == 2 and gain(sources, output, mix) > 12


def test_fewer_sources_than_told_are_warned_of(caplog):
    separate(mixed(talker(8, 60, 120, channels=3))[0], RATE, 3)
    assert "only 1 of 3 sources were found" in caplog.text
