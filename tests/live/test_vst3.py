"""The VST3 plugin, in pedalboard."""

import gc
import os
import signal

import numpy as np
import pytest
from support import FIXTURES, RATE, gain, helpers, linux_only, main, scene, span, turn_taking

from streamsep import separate

pedalboard = pytest.importorskip("pedalboard")


@pytest.fixture(autouse=True)
def bundle(tmp_path):
    assert not main("plugin", "install", "--format", "vst3", "--dir", tmp_path)
    yield tmp_path / "streamsep.vst3"
    gc.collect()


@pytest.fixture
def load(bundle):
    return lambda **controls: pedalboard.load_plugin(str(bundle), controls)


def test_it_can_be_removed(bundle):
    assert not main("plugin", "uninstall", "--format", "vst3", "--dir", bundle.parent)
    assert not bundle.exists()


@pytest.mark.parametrize(("channels", "sources", "block"), [(2, "2", 1001), (3, "auto", 37)])
def test_offline_it_equals_live_mode(channels, sources, block, load):
    mix = scene(5)[0] if channels == 2 else turn_taking(10, 2, 3)[0]
    plugin = load(sources=sources)
    output = plugin(mix, RATE, buffer_size=block)
    expected = separate(mix, RATE, 2 if channels == 2 else "auto", mode="live")
    assert plugin.reported_latency_samples == 128 and not output[:, 2:].any()
    np.testing.assert_allclose(output[:, :2], expected, atol=1e-4)


def test_a_state_and_the_controls_survive_a_reload(load):
    (mix, sources), first, second = scene(5), load(solo="2"), load()
    heard = first(mix, RATE)
    np.testing.assert_array_equal(heard[:, 0], heard[:, 1])
    first.freeze = True
    second.raw_state = first.raw_state
    assert (second.solo, second.freeze) == ("2", True)
    second.solo = "all"
    output = second(mix[span(0, 1)], RATE)
    assert gain(sources[span(0, 1)], output, mix[span(0, 1)]) > 8
    second.raw_state = second.raw_state[:-200]
    assert np.isfinite(second(mix[span(0, 1)], RATE)).all()


def test_a_released_state_opens_whole(load):
    """As a JUCE host stores it. It had learned `scene(5)`, and was then frozen."""
    (mix, sources), plugin = scene(5), load()
    plugin.raw_state = (FIXTURES / "version3-vst3.bin").read_bytes()
    assert (plugin.solo, plugin.freeze) == ("2", True)
    plugin.solo = "all"
    assert gain(sources[span(0, 1)], plugin(mix[span(0, 1)], RATE), mix[span(0, 1)]) > 8


@linux_only
def test_another_rate_a_killed_helper_and_the_hosts_libraries_do_no_harm(
    load, tmp_path, monkeypatch
):
    (tmp_path / "libm.so.6").write_bytes(b"")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path))
    plugin, (mix, sources) = load(), scene(6, rate=16000)
    plugin(scene(2)[0], RATE)
    plugin(mix[:48000], 16000, reset=True)
    first = plugin(mix[:48000], 16000, reset=False)
    for helper in helpers():
        os.kill(helper, signal.SIGKILL)
    output = np.concatenate([first, plugin(mix[48000:], 16000, reset=False)])
    output = output[len(output) - len(mix) + 256 :]
    assert gain(sources[: len(output)], output, mix[: len(output)], slice(48000, None)) > 8
