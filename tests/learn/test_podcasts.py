"""Close tracks and calls as they are really recorded."""

import numpy as np
import pytest
import soundfile as sf
from scipy import ndimage, signal
from support import RATE, decibels, gain, main, podcast, read_sources, span, talker, turn_taking

from streamsep import Separator, separate

MODES = pytest.mark.parametrize("mode", ["live", "block", "file"])
CLOCK = np.arange(30 * RATE) / RATE


def automatic_gain(track):
    level = np.sqrt(signal.lfilter([2 / RATE], [1, 2 / RATE - 1], track**2) + 1e-12)
    return np.clip((track.std() / level) ** 0.7, 0.5, 4)


def gate(track):
    level = ndimage.maximum_filter1d(ndimage.uniform_filter1d(track**2, 160), RATE // 4)
    return ndimage.uniform_filter1d(np.where(level > 0.5 * track.var(), 1, 0.002), 80)


GAINS = {
    "fade": lambda track: np.minimum(CLOCK, 1),
    "mute": lambda track: np.where((CLOCK > 0.2) & (CLOCK < 3), 1e-4, 1),
    "knob": lambda track: np.where(CLOCK > 14, 1, 0.3),
    "automatic": automatic_gain,
    "gate": gate,
}


def improvement(own, mix, mode):
    output = separate(mix, RATE, mode=mode, close_microphones=True)[:, : own.shape[1]]
    return decibels(mix[:, : own.shape[1]] - own, output - own)


def changed(name, mix, own, track=1):
    gains = np.ones_like(mix)
    gains[:, track] = GAINS[name](mix[:, track])
    return own * gains, mix * gains


@pytest.mark.parametrize("name", GAINS)
def test_a_changing_gain_costs_little(name):
    mix, own = podcast(30)
    least = np.clip(improvement(own, mix, "block") - 4, 12, 16)
    # A gate leaves its own track hardly any bleed to remove.
    least[1] *= name != "gate"
    assert (improvement(*changed(name, mix, own), "block") > least).all()


def test_a_wireless_delay_that_changes_needs_no_flag():
    mix, own = (audio.copy() for audio in podcast(30))
    for audio in (mix, own):
        audio[:, 1] = np.where(CLOCK < 15, np.roll(audio[:, 1], 40), np.roll(audio[:, 1], 72))
    assert (improvement(own, mix, "file") > 10).all()


@pytest.mark.parametrize(
    ("matrix", "microphones", "said"),
    [
        ([[1, 1, 0, 0], [0, 0, 1, 1]], [0, 2], {"2 is a copy", "4 is a copy"}),
        ([[0.25, 1, 0], [0, 0, 1]], [1, 2], {"1 is a copy"}),
        ([[0.7, 0.4, 1, 0], [0.4, 0.7, 0, 1]], [2, 3], {"1 is a mix", "2 is a mix"}),
    ],
)
def test_channels_that_are_no_microphones_are_named_and_left_alone(
    matrix, microphones, said, caplog
):
    mix, own = podcast(30)
    channels = (mix @ matrix).astype(np.float32)
    output = separate(channels, RATE, mode="block", close_microphones=True)
    assert (decibels(mix - own, output[:, microphones] - own) > 10).all()
    assert {" ".join(message.split()[1:5]).rstrip(",") for message in caplog.messages} == said
    np.testing.assert_allclose(
        *(np.delete(a[span(2)], microphones, 1) for a in (output, channels)), atol=1e-6
    )


def test_an_arrays_processed_and_playback_channels_are_left_out(tmp_path, capsys):
    mix, sources, _ = turn_taking(20)
    beam = np.roll(mix.mean(axis=1), 160)
    processed = beam * gate(beam)
    playback = talker(20, 0, 150, ((5, 15),))[:, 0]
    channels = np.column_stack([processed, mix, playback * mix.std() / playback.std()])
    sf.write(tmp_path / "six.wav", channels, RATE, "FLOAT")
    assert not main("separate", tmp_path / "six.wav", "-o", tmp_path, "--sources", "auto")
    error, output = capsys.readouterr().err, read_sources(tmp_path)
    assert (
        "channel 1 does not sound like" in error
        and "channel 6 " in error
        and "--close" not in error
    )
    assert output.shape[1] == 3 and gain(sources, output, mix, span(1)) > 11


def call():
    spans = ((0.3, 4), (9, 12)), ((4.5, 9.5), (13, 15))
    parties = [
        talker(16, 60, pitch, when)[:, 0] for pitch, when in zip((110, 200), spans, strict=True)
    ]
    return (np.column_stack(parties) * [1, 3] * 0.05 / parties[0].std()).astype(np.float32)


@MODES
def test_the_parties_of_a_call_come_out_unchanged_with_turns(mode):
    audio, separator = call(), Separator(RATE, 2, "auto", mode=mode)
    output = np.concatenate([separator.process(audio), separator.flush()])[separator.latency :]
    known = span(5.5 if mode == "live" else 0)
    np.testing.assert_allclose(output[known, :2], audio[known], atol=1e-5)
    expected = [(0.3, 4, 0), (4.5, 9.5, 1), (9, 12, 0), (13, 15, 1)]
    np.testing.assert_allclose(separator.turns(), expected, atol=0.45)


def test_with_hindsight_no_party_is_called_silent(caplog):
    np.testing.assert_allclose(separate(call(), RATE, "auto"), call(), atol=1e-6)
    assert not caplog.messages


@pytest.mark.parametrize(("mode", "seconds"), [("block", 0.12), ("file", 0.5)])
def test_a_guest_on_a_loudspeaker_is_removed_from_the_room(mode, seconds):
    mix, own = (audio.copy() for audio in podcast(30))
    mix[:, 1] = own[:, 1] = np.roll(own[:, 1], -round(seconds * RATE))
    output = separate(mix, RATE, mode=mode, close_microphones=True)
    assert decibels((mix - own)[span(8), 0], (output - own)[span(8), 0]) > 10
    np.testing.assert_allclose(output[span(8), 1], mix[span(8), 1], atol=1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_no_track_ends_worse_than_it_went_in(seed):
    rng, (mix, own) = np.random.default_rng(seed), podcast(30)
    for name in rng.choice(list(GAINS), 2, replace=False):
        own, mix = changed(name, mix, own, rng.integers(2))
    gains, delay = 10 ** rng.uniform(-0.8, 0, 2), rng.choice([0, 50, -70])
    own, mix = (np.column_stack([a[:, 0], np.roll(a[:, 1], delay)]) * gains for a in (own, mix))
    extra = [mix[:, :0], 0.3 * mix[:, :1], mix @ [[0.6], [0.7]]][rng.integers(3)]
    mode = ("live", "block", "file")[seed % 3]
    gained = improvement(own, np.hstack([mix, extra]), mode)
    assert gained.min() > -1 and gained.max() > 2
