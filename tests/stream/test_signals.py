"""Faults in the signal: the output stays bounded, recovers, and the user is told once."""

import re
from functools import cache

import numpy as np
import pytest
from scipy import signal
from support import RATE, gain, order, scene, span

from streamsep import separate


def hum(x):
    return x + 0.3 * np.sin(2 * np.pi * 50 * np.arange(len(x)) / RATE)[:, None] * [0, 1]


def spoiled(value):
    def fault(x):
        x = x.copy()
        x[::400, 1] = value
        return x

    return fault


FAULTS = {
    "dead": (lambda x: x * [1, 0], "channel 2 is silent"),
    "dead reference": (lambda x: x * [0, 1], "channel 1 is silent"),
    "copied": (lambda x: x[:, [0, 0]] * [1, -0.7], "channel 2 is a copy.*really mono"),
    "offset": (lambda x: x + np.array([0, 0.3]), "channel 2 has a DC offset"),
    "hum": (hum, "channel 2 has mains hum"),
    "clipping": (lambda x: np.clip(x, [-1, -0.05], [1, 0.05]), "channel 2 is clipping"),
    "gains": (lambda x: x * [1, 0.1], "channel 2 is far quieter"),
    "nan": (spoiled(np.nan), "channel 2 has NaN"),
    "infinite": (spoiled(-np.inf), "channel 2 has NaN"),
    "huge": (spoiled(1e30), "channel 2 has NaN"),
    "jump": (lambda x: 100 * x, None),
    "silence": (lambda x: 0 * x, None),
}


@cache
def clean(mode="live"):
    mix, sources = scene(16)
    return mix, sources, separate(mix, RATE, 2, mode=mode)


@pytest.mark.parametrize(
    ("name", "mode"), [*((name, "live") for name in FAULTS), ("dead", "block"), ("nan", "file")]
)
def test_recovery_from_a_passing_fault(name, mode):
    mix, sources, expected = clean(mode)
    faulty = mix.copy()
    faulty[span(6, 8)] = FAULTS[name][0](mix[span(6, 8)])
    output = separate(faulty, RATE, 2, mode=mode)
    assert np.abs(output).max() < 2 * np.abs(faulty[np.abs(faulty) < 1e3]).max()
    assert gain(sources, output, mix, span(13)) > gain(sources, expected, mix, span(13)) - 1
    assert order(sources, output, span(13)) == order(sources, output, span(3, 6))


@pytest.mark.parametrize("name", [name for name in FAULTS if FAULTS[name][1]])
def test_a_lasting_fault_gets_one_warning(name, caplog):
    fault, message = FAULTS[name]
    output = separate(fault(scene(6)[0]), RATE, 2, mode="block")
    assert 0.05 < np.abs(output).max() < 1.5
    assert len(caplog.messages) == 1 and re.search(message, caplog.messages[0])


def test_clean_audio_gets_no_warning(caplog):
    separate((scene(6)[0] * 32767).astype(np.int16), RATE, 2, mode="live")
    assert not caplog.messages


@pytest.mark.parametrize(("name", "bands"), [("offset", 0), ("hum", 0), ("gains", 0), ("", 1500)])
def test_harmless_faults_leave_the_separation(name, bands):
    mix, sources = scene(6)
    if bands:
        low_pass = signal.ellip(10, 0.1, 120, bands, fs=RATE, output="sos")
        mix, sources = (signal.sosfilt(low_pass, x, axis=0) for x in (mix, sources))
    output = separate(FAULTS[name][0](mix) if name else mix, RATE, 2, mode="block")
    high_pass = signal.butter(8, 80, "high", fs=RATE, output="sos")
    audible = [signal.sosfilt(high_pass, x, axis=0) for x in (sources, output, mix)]
    assert gain(*audible, span(3)) > 11


@pytest.mark.parametrize("mode", ["live", "file"])
def test_the_other_microphones_carry_on_without_the_reference(mode):
    mix, sources = scene(6, channels=3)
    output = separate(np.column_stack([0 * mix[:, 0], mix]), RATE, 2, mode=mode)
    assert gain(sources, output, mix, span(3)) > 8


def test_minutes_of_digital_silence(caplog):
    mix, sources = scene(6)
    output = separate(
        np.vstack([mix, np.zeros((120 * RATE, 2)), mix[span(0, 2)]]), RATE, 2, mode="live"
    )
    assert gain(sources[span(0, 2)], output[-2 * RATE :], mix[span(0, 2)]) > 10
    assert len(caplog.messages) == 1 and "silent" in caplog.messages[0]


def test_a_short_burst_of_bad_samples_is_reported(caplog):
    mix = scene(3)[0]
    mix[RATE : RATE + 100, 0] = np.nan
    separate(mix, RATE, 2, mode="live")
    assert len(caplog.messages) == 1 and "channel 1 has NaN" in caplog.messages[0]


def test_a_second_of_overload_costs_a_live_stream_nothing_afterwards():
    losses = []
    for seed in (0, 1):
        mix, sources = scene(20, 3, 3, seed=seed)
        overloaded = mix.copy()
        overloaded[span(6, 7)] = np.clip(mix[span(6, 7)] * 30 / np.abs(mix).max(), -1, 1)
        clean, got = (
            gain(sources, separate(x, RATE, 3, mode="live", hindsight=False), mix, span(8))
            for x in (mix, overloaded)
        )
        losses.append(clean - got)
    assert np.mean(losses) < 0.7
