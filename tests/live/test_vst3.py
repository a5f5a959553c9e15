"""The VST3 plugin, in pedalboard and in Ardour."""

import gc
import os
import signal
import subprocess
import sys
import sysconfig
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
from support import FIXTURES, RATE, gain, helpers, linux_only, main, needs, scene, span, turn_taking

from streamsep import separate
from streamsep.cli import _plugin
from streamsep.live import _vst3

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


def test_the_true_bypass_copies_each_input_and_is_saved(load):
    mix, first, second = turn_taking(12)[0], load(true_bypass=True), load()
    np.testing.assert_array_equal(first(mix, RATE), mix)
    second.raw_state = first.raw_state
    np.testing.assert_array_equal(second(mix, RATE), mix)


ARDOUR = """
AudioEngine:set_backend("None (Dummy)", "", "")
local session = create_session(os.getenv("HOME") .. "/session", "session", 48000)
for name, width in pairs({[""] = 2, [", 4"] = 4, [", 6"] = 6, [", 8"] = 8}) do
  local last, mode = ARDOUR.PresentationInfo.max_order, ARDOUR.TrackMode.Normal
  local track = session:new_audio_track(width, width, nil, 1, "", last, mode, true):front()
  name = "streamsep" .. name .. (width > 2 and " microphones" or "")
  local insert = ARDOUR.LuaAPI.new_plugin(session, name, ARDOUR.PluginType.VST3, "")
  track:add_processor_by_index(insert, 0, nil, true)
  print("track", width, insert:to_insert():get_count(), insert:output_streams():n_audio())
end
close_session()
"""


@needs("ardour7-lua")
def test_ardour_gives_a_track_of_any_width_one_instance(tmp_path):
    folder, programs = tmp_path / ".vst3", Path("/usr/lib/ardour7")
    assert not main("plugin", "install", "--format", "vst3", "--dir", folder)
    # Ardour trusts a scan only if it is a second newer than the library.
    os.utime(next(folder.rglob("*.so")), (0, 0))
    env = {"HOME": str(tmp_path), "LD_LIBRARY_PATH": str(programs), "PATH": os.environ["PATH"]}
    (tmp_path / "tracks.lua").write_text(ARDOUR)
    for command in (
        [programs / "ardour-vst3-scanner", folder / "streamsep.vst3"],
        ["ardour7-lua", tmp_path / "tracks.lua"],
    ):
        said = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120).stdout
    found = sorted(line.split()[1:] for line in said.splitlines() if line.startswith("track"))
    assert found == [[width, "1", width] for width in "2468"]


@linux_only
@pytest.mark.parametrize("works", [True, False])
def test_on_macos_it_is_signed_and_removed_whole(works, tmp_path, monkeypatch, caplog):
    script = 'mkdir "$4/Contents/_CodeSignature" && echo "$1 $2 $3" >"$4/Contents/_CodeSignature/a"'
    (tmp_path / "codesign").write_text(f"#!/bin/sh\n{script if works else 'exit 1'}\n")
    (tmp_path / "codesign").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(sys, "platform", "darwin")
    flags, bundle = ("--format=vst3", "--dir", tmp_path / "mac"), tmp_path / "mac/streamsep.vst3"
    assert not main("plugin", "install", *flags)
    assert [path.read_text() for path in bundle.glob("*/_Code*/a")] == ["-f -s -\n"] * works
    assert ("not signed" in caplog.text) != works
    assert not main("plugin", "uninstall", *flags) and not bundle.exists()


@pytest.mark.parametrize(
    ("built", "folder"), [("win-amd64", "x86_64"), ("win-arm64", "arm64"), ("win32", "x86")]
)
def test_on_windows_the_folder_is_that_of_the_python(built, folder, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(sysconfig, "get_platform", lambda: built)
    assert f"Contents/{folder}-win/streamsep.vst3" in _vst3.files(b"", b"")


def test_on_windows_the_common_folder_is_a_hint(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))
    monkeypatch.setenv("COMMONPROGRAMFILES", "/Common Files")
    monkeypatch.setattr(sys, "platform", "win32")
    _plugin.run(Namespace(action="install", format="vst3", dir=None))
    assert f'--dir "{Path("/Common Files", "VST3")}"' in capsys.readouterr().out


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
