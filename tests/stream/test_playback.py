"""A loudspeaker plays a known signal into the room."""

import json
import time

import numpy as np
import pytest
import soundfile as sf
import soxr
from scipy import signal
from support import (
    RATE,
    aligned,
    decibels,
    in_blocks,
    loudspeaker,
    main,
    podcast,
    read_sources,
    si_sdr,
    span,
    talker,
    turn_taking,
    wait_until,
)

from streamsep import InputError, Separator, separate
from streamsep._core.canceller import Canceller
from streamsep._simulation import voice

MODES = pytest.mark.parametrize("mode", ["live", "block", "file"])


def noise(like):
    return 3e-4 * np.random.default_rng(1).standard_normal(like.shape)


def cancelled(heard, played, mode="live", rate=RATE):
    audio = np.c_[heard + noise(heard), played]
    return separate(audio, rate, 1, mode=mode, playback=range(heard.shape[1], audio.shape[1]))[:, 0]


def near_talker(seconds, active, level=0.1):
    near = talker(seconds, 40, 110, active)[:, :1]
    return near * level / near[near != 0].std()


@MODES
def test_one_microphone_loses_the_echo_and_keeps_a_talker_under_it(mode):
    (played, echo), near = loudspeaker(14, 1), near_talker(14, [(8, 14)])
    output = cancelled(echo + near, played, mode)
    assert decibels(echo[span(3, 8), 0], output[span(3, 8)]) > 30
    assert decibels(near[span(8), 0], (output - near[:, 0])[span(8)]) > 14


@pytest.mark.parametrize("rate", [11025, 16000, 44100, 48000, 96000])
def test_any_rate(rate):
    played, echo = loudspeaker(6, 1, rate=rate)
    assert (
        decibels(echo[span(3, rate=rate), 0], cancelled(echo, played, rate=rate)[3 * rate :]) > 25
    )


@pytest.mark.parametrize("rate", [48000, 192000])
def test_the_top_band_is_cancelled_under_a_talker(rate):
    played, echo = loudspeaker(8, 1, rate=rate)
    near = voice(np.random.default_rng(1), rate, len(played), 110)[:, None]
    near *= 0.05 / near.std() * (np.arange(len(near)) > 6 * rate)[:, None]
    error = cancelled(echo + near, played, rate=rate) - near[:, 0]
    for band in ((8000, 12000), (12000, 16000)):
        sections = signal.butter(4, band, "bandpass", fs=rate, output="sos")
        heard, left = (signal.sosfilt(sections, x)[7 * rate :] for x in (echo[:, 0], error))
        assert decibels(heard, left) > 15


@pytest.mark.parametrize("delay", [0, 0.01, 0.3, 0.7])
def test_the_delay_is_found(delay):
    (played, echo), near = loudspeaker(12, 1, delay), near_talker(12, [(8, 12)])
    output = cancelled(echo + near, played)
    assert decibels(near[span(8), 0], (output - near[:, 0])[span(8)]) > 13


@pytest.mark.parametrize("change", ["moved", "jumped", "fast", "slow", "louder"])
def test_a_changing_path_is_followed(change):
    (played, echo), near = loudspeaker(22, 1), near_talker(22, [(17, 22)])
    if change in ("fast", "slow"):
        echo = soxr.resample(
            np.pad(echo, ((0, 99), (0, 0))), 1, 1 + 2e-4 * (change == "slow" or -1)
        )
    else:
        later = {"moved": (0.05, 140), "jumped": (0.22, 250), "louder": (0.05, 250)}[change]
        echo[span(8)] = loudspeaker(22, 1, *later)[1][span(8)] * (1 + (change == "louder"))
    output = cancelled(echo[: len(near)] + near, played)
    assert decibels(near[span(17), 0], (output - near[:, 0])[span(17)]) > 12


def test_two_loudspeakers():
    (left, one), (right, other) = loudspeaker(14, 1), loudspeaker(14, 1, 0.05, 150, 220)
    near = near_talker(14, [(10, 14)])
    output = cancelled(one + other + near, np.c_[left, right])
    assert decibels(near[span(10), 0], (output - near[:, 0])[span(10)]) > 12


@MODES
@pytest.mark.parametrize("level", [0, 1])
def test_with_headphones_or_silence_a_microphone_is_left_as_it_is(mode, level):
    played, near = level * loudspeaker(10, 1)[0], near_talker(10, [(0, 10)])
    assert decibels(near[:, 0], cancelled(near, played, mode) - (near + noise(near))[:, 0]) > 30


@MODES
def test_playback_gets_no_output_and_no_turn(mode):
    played, echo = loudspeaker(10, 3)
    separator = Separator(RATE, 4, "auto", mode=mode, playback=[3])
    outputs = aligned(separator, np.c_[echo + 3 * noise(echo), played])
    assert decibels(echo[:, 0], outputs.sum(axis=1)) > 25
    assert not separator.turns() and not separator.events() and not separator.status().warnings


@MODES
def test_a_meeting_is_hardly_worse_beside_a_loudspeaker(mode):
    (mix, sources, _), (played, echo) = turn_taking(30), loudspeaker(30, 4)
    quiet = separate(mix, RATE, "auto", mode=mode)
    audio = np.c_[played, mix + echo * 2 * mix.std() / echo.std()]
    loud = separate(audio, RATE, "auto", mode=mode, playback=[0])
    before, after = (si_sdr(sources[span(8)], each[span(8)]).max(axis=1) for each in (quiet, loud))
    assert loud.shape == quiet.shape and after.mean() > min(before.mean() - 3, 10)


def test_close_microphones_lose_it_too():
    (mix, own), (played, echo) = podcast(30), loudspeaker(30, 2)
    audio = np.c_[mix + echo * mix.std() / echo.std(), played]
    output = separate(audio, RATE, close_microphones=True, playback=[2])
    assert decibels(own, output - own).min() > 14


@MODES
@pytest.mark.parametrize("microphones", [1, 2, 8])
def test_the_latency_and_the_shapes(mode, microphones):
    separator = Separator(
        RATE, microphones + 1, microphones, mode=mode, playback=[0], reference=microphones
    )
    assert separator.latency == Separator(RATE, 2, mode=mode).latency
    assert (separator.channels, separator.sources) == (microphones + 1, microphones)
    audio = np.pad(turn_taking(3, 1, max(2, microphones))[0][:, :microphones], ((0, 0), (1, 0)))
    assert decibels(audio[:, -1], aligned(separator, audio).sum(axis=1) - audio[:, -1]) > 40
    assert len(separator.status().input_levels) == microphones + 1


def test_cuts_and_resets_leave_no_trace():
    played, echo = loudspeaker(5, 2)
    audio = np.c_[turn_taking(5, 2, 2)[0] + echo, played].astype(np.float32)
    separator = Separator(RATE, 3, mode="live", playback=[2])
    whole = in_blocks(separator, audio, [len(audio)])
    separator.reset()
    np.testing.assert_allclose(in_blocks(separator, audio, [1, 37, 500]), whole, atol=1e-6)


@pytest.mark.parametrize("between", [0, 3 * 32])
def test_a_restart_leaves_no_echo_of_the_sound_before(between):
    """It is cleared over the eight blocks of a frame, which another restart may cut short."""
    played, echo = loudspeaker(3, 1)
    sizes = {"rate": RATE, "microphones": 1, "loudspeakers": 1, "block": 32}
    canceller = Canceller(**sizes, columns=[0, 1], ceiling=10)
    audio, quiet = np.c_[echo, played], noise(echo[:RATE]).astype(np.float32)
    canceller.rehearse([audio, audio[:between]])
    np.testing.assert_array_equal(canceller.process(np.c_[quiet, 0 * quiet])[:, :1], quiet)
    canceller.rehearse([audio[:between]])
    assert canceller.process(audio)[:RATE, 0].std() < 0.2 * echo[:RATE].std()


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30, 3e5])
def test_bad_samples_pass(column, bad):
    played, echo = loudspeaker(14, 1)
    audio = np.c_[echo + noise(echo), played]
    audio[3 * RATE : 3 * RATE + 3, column] = bad
    output = separate(audio, RATE, mode="live", playback=[1])[:, 0]
    assert np.isfinite(output).all() and decibels(echo[span(11), 0], output[span(11)]) > 20


def test_a_muted_microphone_stays_silent():
    played, echo = loudspeaker(8, 1)
    echo[span(5)] = 0
    assert (
        np.abs(separate(np.c_[echo, played], RATE, mode="live", playback=[1])[span(5.1)]).max()
        < 1e-6
    )


@pytest.mark.parametrize("background", ["thread", "process"])
def test_a_background_learner_hears_no_echo(background):
    played, echo = loudspeaker(12, 4)
    talk = np.pad(turn_taking(6, 1)[0], ((6 * RATE, 0), (0, 0)))
    with Separator(RATE, 5, "auto", mode="live", background=background, playback=[4]) as separator:
        for block in np.split(np.c_[talk + echo + 3 * noise(echo), played], 12):
            separator.process(block)
            wait_until(lambda: separator.status().load > 0)
            time.sleep(0.15)
        wait_until(separator.turns)
        assert min(turn.start for turn in separator.turns()) > 5.5


@pytest.mark.parametrize("flags", [["--playback=1"], ["--playback=1", "--channels=2"]])
def test_the_command_takes_one_microphone(flags, tmp_path):
    (played, echo), near = loudspeaker(12, 1), near_talker(12, [(7, 11)])
    sf.write(tmp_path / "call.wav", np.c_[played, echo + near + noise(echo)], RATE, "FLOAT")
    turns = tmp_path / "turns.json"
    assert not main("separate", tmp_path / "call.wav", "-o", tmp_path, "--turns", turns, *flags)
    output = read_sources(tmp_path)
    assert output.shape == near.shape and decibels(near, output - near) > 15
    spans = [(turn["start"], turn["end"]) for turn in json.loads(turns.read_text())]
    assert spans[0][0] == pytest.approx(7, abs=0.5) and spans[-1][1] == pytest.approx(11, abs=0.7)


@pytest.mark.parametrize("microphones", [1, 4])
def test_playback_that_was_not_named_gets_a_warning(microphones):
    played, echo = loudspeaker(10, microphones)
    separator = Separator(RATE, microphones + 1, "auto", mode="live")
    separator.process(np.c_[turn_taking(10)[0][:, :microphones] + echo, played])
    assert any(f"--playback {microphones + 1}" in each for each in separator.status().warnings)


@pytest.mark.parametrize(
    ("channels", "keywords", "remedy"),
    [
        (3, {"playback": [3]}, "from channels 0 to 2"),
        (3, {"playback": 2}, "list its channels"),
        (3, {"playback": [2, 2]}, "two different"),
        (5, {"playback": [2, 3, 4]}, "mix any more down"),
        (2, {"playback": [0, 1]}, "at least one microphone"),
        (3, {"playback": [2], "reference": 2}, "one of the microphones"),
        (2, {"playback": [1], "sources": 2}, "leave sources out"),
        (2, {"playback": [1], "residual": True}, "add another"),
    ],
)
def test_bad_settings_are_refused(channels, keywords, remedy):
    with pytest.raises(InputError, match=remedy):
        Separator(RATE, channels, **keywords)


@pytest.mark.parametrize(("lead", "scale"), [(0, 1), (0.043, 0.5)])
def test_playback_that_is_a_copy_of_a_microphone_is_never_cancelled(lead, scale):
    mix = turn_taking(8, 2, 2)[0]
    copy = scale * np.roll(mix[:, 0], -round(lead * RATE))
    separator = Separator(RATE, 3, mode="live", playback=[2], residual=True)
    kept = aligned(separator, np.c_[mix, copy].astype(np.float32)).sum(axis=1)
    assert decibels(mix[:, 0], kept - mix[:, 0]) > 30
    assert sum("copy of a microphone" in text for text in separator.status().warnings) == 1
