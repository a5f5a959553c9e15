"""Whatever channels a recorder wrote: a call, timecode, booths, and microphones that are late,
wireless, missing or processed."""

import re

import numpy as np
import pytest
import soundfile as sf
from scipy import ndimage, signal
from support import (
    RATE,
    decibels,
    main,
    mixed,
    podcast,
    separated,
    si_sdr,
    span,
    talker,
    turn_taking,
)

from streamsep._simulation import seat_images, voice
from streamsep.learn._config import ChannelConfig
from streamsep.stream.roles._timecode import is_timecode

MODES = pytest.mark.parametrize("mode", ["live", "block", "file"])


def hybrid(channels, loudspeaker):
    """Two people in a room, and a caller on the last channel."""
    room = [
        talker(24, *seat, [(s, s + 3.6), (s + 12, s + 15.6)], channels)
        for *seat, s in ((40, 110, 0.3), (140, 210, 8.3))
    ]
    call = voice(np.random.default_rng(3), RATE, 24 * RATE, 160) * (
        np.arange(24 * RATE) // (4 * RATE) % 3 == 1
    )
    mix, sources = mixed(*room, loudspeaker * seat_images(RATE, call, 90, channels), noise=0.02)
    call *= mix.std()
    return np.c_[mix, call], np.c_[sources[:, :2], sources[:, 2] if loudspeaker else call]


@MODES
def test_a_caller_beside_a_room_has_a_track_and_turns(mode):
    audio, sources = hybrid(4, loudspeaker=False)
    tracks, said = separated(audio, mode=mode)
    pairs = si_sdr(sources[span(12)], tracks[span(12)])
    assert said.any(axis=0).sum() == 3 and (pairs.max(axis=1) > [8, 8, 40]).all()
    assert said[span(16.3, 19.7), pairs[2].argmax()].mean() > 0.9


@pytest.mark.parametrize("channels", [2, 4])
def test_a_caller_on_a_loudspeaker_is_heard_in_the_room(channels, capsys):
    audio, sources = hybrid(channels, loudspeaker=True)
    tracks, said = separated(audio)
    assert said.any(axis=0).sum() == 3 and si_sdr(sources, tracks).max(axis=1).min() > 12
    assert "silent" not in capsys.readouterr().err


def test_one_line_tells_the_roles(tmp_path, capsys):
    sf.write(tmp_path / "call.wav", hybrid(4, loudspeaker=False)[0], RATE, "FLOAT")
    assert not main("separate", tmp_path / "call.wav", "-o", tmp_path, "--sources", "auto")
    error = capsys.readouterr().err
    assert "channels 1, 2, 3 and 4: the room; channel 5: source3's direct feed" in error
    assert "warning" not in error


def timecode(frames, rate, frame_rate=25):
    bits = np.random.default_rng(0).integers(2, size=(int(frames / rate * frame_rate) + 2, 80))
    bits[:, 3::4] = 0  # as in decimal digits, so that only the sync word has twelve ones
    bits[:, 64:] = [0, 0, *[1] * 12, 0, 1]
    halves = np.c_[np.ones(bits.size), bits.ravel()].ravel().cumsum() % 2 * 2 - 1
    fine = halves[(np.arange(8 * frames) * 20 * frame_rate / rate).astype(int)]
    return 0.1 * signal.resample_poly(fine, 1, 8)


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 96000])
def test_only_a_sync_word_in_every_frame_is_timecode(rate):
    clock = np.arange(rate) / rate
    codes = [timecode(rate, rate, frame_rate) for frame_rate in (23.976, 25, 30)]
    notes = [np.sin(2 * np.pi * hertz * clock) for hertz in (1047, 1319, 2093)]
    bits = np.random.default_rng(0).integers(2, size=2000)
    unframed = (np.c_[np.ones(2000), bits].ravel().cumsum() % 2 - 0.5)[(4000 * clock).astype(int)]
    audio = np.column_stack(
        [*codes, *notes, notes[0] + 0.4 * notes[1], np.sign(notes[0]), unframed]
    )
    for end in range(rate // 4, rate, rate // 23):
        assert is_timecode(ChannelConfig(), rate, audio[:end]).tolist() == [True] * 3 + [False] * 6


@pytest.mark.parametrize("place", [0, 2])
def test_timecode_is_named_and_costs_nothing(place, capsys):
    mix, sources, _ = turn_taking(20, 2, 2, 16000)
    code = timecode(len(mix), 16000)
    with_code, without = (
        si_sdr(sources, separated(audio, rate=16000)[0]).max(axis=1)
        for audio in (np.insert(mix, place, code, axis=1), mix)
    )
    assert (with_code > without - 1).all()
    assert re.findall("warning: (.*),", capsys.readouterr().err) == [
        f"channel {place + 1} holds timecode"
    ]


@pytest.mark.parametrize("bleed", [0.03, 0.3])
def test_auto_takes_each_person_from_their_own_microphone(bleed, capsys):
    mix, own = podcast(30)
    tracks, said = separated(own + bleed * (mix - own) + [0.02, -0.03])
    assert said.any(axis=0).sum() == 2
    assert (decibels(own[span(2)], (tracks[:, :2] - own)[span(2)]) > 18).all()
    assert capsys.readouterr().err.count("DC offset") == 1


@pytest.mark.parametrize("mode", ["block", "file"])
def test_a_microphone_that_comes_late_is_not_called_foreign(mode, capsys):
    mix, sources, _ = turn_taking(40)
    mix[span(0, 20), 2] = 0
    tracks, _ = separated(mix, mode=mode)
    assert "array's" not in capsys.readouterr().err
    assert si_sdr(sources[span(30)], tracks[span(30)]).max(axis=1).min() > 8


@pytest.mark.parametrize("late", [35, -35])
def test_a_radio_link_does_not_take_a_persons_track(late):
    """The microphones lie between the two, so levels say little, and one is always the first."""
    turns = ([(s, s + 3.6) for s in np.arange(first, 32, 8)] for first in (0.3, 4.3))
    images = [
        talker(32, *seat, own, 6)[:, ::5]
        for seat, own in zip(((175, 110), (5, 210)), turns, strict=True)
    ]
    for image in images:
        image[:, 1] = np.roll(image[:, 1], late)
    own, mix = np.c_[images[0][:, 0], images[1][:, 1]], sum(images)
    mix += 0.01 * mix.std() * np.random.default_rng(0).standard_normal(mix.shape)
    tracks, said = separated(mix, "--close-microphones")
    assert (decibels(own, tracks - own) > 12).all()
    assert (said[span(8.5, 11.5)].mean(axis=0).round() == [1, 0]).all()
    assert (said[span(12.5, 15.5)].mean(axis=0).round() == [0, 1]).all()


def test_somebody_without_a_microphone_gets_a_warning_and_no_turns(capsys):
    mix, own = podcast(30, 3)
    talking = ndimage.uniform_filter1d(own**2, RATE, axis=0) > 0.01 * own.var(axis=0)
    _, said = separated(mix[:, :2], "--close-microphones")
    assert "no microphone" in capsys.readouterr().err
    assert said[talking[:, 2] & ~talking[:, :2].any(axis=1)].any(axis=1).mean() < 0.25


def test_noise_reduction_on_one_track_spares_the_others():
    mix, own = podcast(30, 3)
    spectra, processed = signal.stft(mix[:, 1], nperseg=256, noverlap=192)[2], mix.copy()
    power = ndimage.uniform_filter(abs(spectra) ** 2, 3)
    gains = np.maximum(1 - 2 * np.percentile(power, 45, axis=1, keepdims=True) / power, 0.056)
    processed[:, 1] = signal.istft(spectra * gains, nperseg=256, noverlap=192)[1][: len(mix)]
    before, after = (
        decibels(own, separated(audio, "--close-microphones")[0] - own)[::2]
        for audio in (mix, processed)
    )
    assert (after > before - 5).all()
