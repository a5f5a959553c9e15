"""Faults and limits cost the user no turns unannounced, and a separator keeps no memory."""

import gc
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from support import FIXTURES, RATE, linux_only, scene, span, turn_taking

from streamsep import Separator, StreamsepError, separate


def covered(turns, speaking, during):
    said = np.zeros(len(speaking), bool)
    for start, end, _ in turns:
        said[span(start, end)] = True
    return said[during][speaking[during].any(axis=1)].mean()


@pytest.mark.parametrize("mode", ["file", "block"])
@pytest.mark.parametrize(("channels", "back"), [(4, None), (4, 30), (2, None)])
def test_a_microphone_that_dies_or_returns_erases_no_turns(mode, channels, back):
    mix, _, speaking = turn_taking(40, 3, channels)
    mix[span(20, back), 1] = 0
    separator = Separator(RATE, channels, "auto", mode=mode)
    separator.process(mix)
    separator.flush()
    for start in range(2, 38 if channels > 2 else 20, 6):
        assert covered(separator.turns(), speaking, span(start, start + 6)) > 0.85, start


def test_who_speaks_is_told_through_a_microphones_death():
    mix = turn_taking(40, 3, 4)[0]
    mix[span(20), 1] = 0
    separator, told = Separator(RATE, 4, "auto", mode="file"), set()
    separator.process(mix[span(0, 32)])
    for block in np.split(np.vstack([mix[span(32)], 0 * mix[span(0, 8)]]), 32):
        separator.process(block)
        told.update(separator.status().speaking)
    assert told == {0, 1, 2}


@pytest.mark.parametrize("mode", ["file", "block", "live"])
@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"sources": "auto", "max_sources": 2}, "--max-sources"),
        ({"sources": 2}, "--sources"),
        ({"sources": "auto", "max_sources": 3}, None),
    ],
)
def test_more_people_than_outputs_are_warned_of(mode, settings, flag, caplog):
    separate(turn_taking(30)[0], RATE, mode=mode, **settings)
    assert f"raise {flag}" in caplog.text if flag else "more talkers" not in caplog.text


@linux_only
def test_loading_a_state_takes_about_its_own_size():
    program = (
        "import resource, sys; from streamsep import Separator\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * resource.getpagesize()\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + (200 << 20), resource.RLIM_INFINITY))\n"
        f"Separator({RATE}, 2, state=sys.argv[1])"
    )
    subprocess.run([sys.executable, "-c", program, FIXTURES / "version1.state"], check=True)


@pytest.mark.parametrize("settings", [{}, {"sources": "auto"}, {"close_microphones": True}])
def test_close_frees_the_memory_and_keeps_the_results(settings, tmp_path):
    mix = scene(3)[0] if not settings else turn_taking(10, 2, 2)[0]
    separate(mix, RATE, mode="block", **settings)  # fills the caches that all separators share
    gc.disable()
    tracemalloc.start()
    try:
        separator = Separator(RATE, 2, **settings)
        separator.process(mix)
        separator.reset()
        separator.process(mix)
        status, turns, held = separator.status(), separator.turns(), tracemalloc.get_traced_memory()
        separator.save_state(tmp_path / "before")
        separator.close()
        assert tracemalloc.get_traced_memory()[0] < held[0] / 4
    finally:
        tracemalloc.stop()
        gc.enable()
    separator.close()
    separator.save_state(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()
    assert (separator.status(), separator.turns()) == (status, turns)
    with pytest.raises(StreamsepError, match="closed"):
        separator.flush()
