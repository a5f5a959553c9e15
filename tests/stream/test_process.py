"""The learner in a process of its own."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from support import RATE, gain, helpers, linux_only, scene, span, turn_taking, wait_until

from streamsep import Separator
from streamsep._core.engine import packed_gate_model
from streamsep._core.link import HEADER, Kind
from streamsep.stream import _process_driver


def paced(separator, audio, start=0):
    link, block, outputs = separator._driver._link, separator._settings.block, []
    for at in range(0, len(audio), 256):
        outputs.append(separator.process(audio[at : at + 256]))
        wait_until(lambda: link.status().due * block > start + at)  # noqa: B023
    return np.concatenate(outputs)


@linux_only
@pytest.mark.parametrize("mode", ["live", "block"])
def test_it_learns_and_outlives_a_killed_helper(mode, tmp_path):
    mix, sources, _ = turn_taking(20)
    with Separator(RATE, 4, "auto", mode=mode, background="process") as separator:
        first = paced(separator, mix[span(0, 10)])
        time.sleep(1.7)  # the state that a new helper starts from is sent once a second
        assert separator.status().talkers == 3 and separator.turns()[0].talker == 0
        (helper,) = helpers()
        os.kill(helper, signal.SIGKILL)
        output = np.concatenate([first, paced(separator, mix[span(10)], 10 * RATE)])
        assert helpers() not in ([], [helper]) and separator.turns()[0].start < 1
    output, late = output[separator.latency :], span(10, 18)
    assert gain(sources, output, mix, late) > 9
    assert list(np.argmax(sources[late].T @ output[late], axis=1)) == [0, 1, 2]
    separator.save_state(tmp_path / "room")
    separator.export_filters(tmp_path / "filters.wav")
    assert not helpers() and Separator(RATE, 4, state=tmp_path / "room").sources == 8


def test_it_separates_a_conversation():
    mix, sources, _ = turn_taking(20)
    with Separator(RATE, 4, "auto", mode="block", background="process") as separator:
        output = paced(separator, mix[span(0, 12)])[separator.latency :]
    assert gain(sources, output, mix, span(5, 10)) > 9


def test_it_needs_nothing_of_this_interpreter():
    interval, separator = (
        sys.getswitchinterval(),
        Separator(RATE, 2, mode="live", background="process"),
    )
    link, mix = separator._driver._link, scene(2)[0]
    wait_until(lambda: link.status().alive)
    sys.setswitchinterval(100)
    try:
        separator.process(mix[:8000])
        end = time.monotonic() + 3
        while time.monotonic() < end:
            pass
        assert separator.status().updates
    finally:
        sys.setswitchinterval(interval)
        separator.close()


@linux_only
def test_a_script_needs_no_guard_and_its_death_ends_the_helper(tmp_path):
    diarization = "import streamsep, time\ns = streamsep.Separator(8000, 2, background='process')\n"
    (tmp_path / "script.py").write_text(diarization + "print('once', flush=True)\ntime.sleep(60)\n")
    with subprocess.Popen([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE) as host:
        wait_until(lambda: helpers(host.pid))
        (helper,) = helpers(host.pid)
        time.sleep(1.5)
        host.kill()
        assert host.stdout.read() == b"once\n"
    wait_until(lambda: helper not in helpers(None))


@pytest.mark.parametrize("seed", range(3))
def test_nothing_that_a_helper_sends_harms_the_audio(seed, monkeypatch, tmp_path):
    rng, mix = np.random.default_rng(seed), scene(2)[0]
    sizes = {
        Kind.GATE_MODEL: len(packed_gate_model(None)),
        Kind.STEREO: 40,
        Kind.LEAKS: 24,
        Kind.SHARERS: 0,
        Kind.DUE: 0,
        Kind.STATE: 99,
    }
    content = b"".join(
        HEADER.pack(k, size, seed * 99) + rng.bytes(size) for k, size in sizes.items()
    )
    (tmp_path / "junk").write_bytes(content * seed + rng.bytes(9999))
    cat = "import sys; sys.stdout.buffer.write(open(sys.argv[1], 'rb').read())"
    command = [sys.executable, "-S", "-c", cat, str(tmp_path / "junk")]
    monkeypatch.setattr(_process_driver, "helper_command", lambda: command)
    with Separator(RATE, 2, mode="live", background="process") as separator:
        wait_until(lambda: separator._driver._link.status().failures > 1)
        output = np.concatenate([separator.process(mix), separator.flush()])[separator.latency :]
    np.testing.assert_allclose(output.sum(axis=1), mix[:, 0], atol=1e-5)
