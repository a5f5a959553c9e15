"""The VST3 plugin, in a host of a few lines that makes each call when the test says."""

import os
import re
import signal
import time

import cffi
import numpy as np
import pytest
from support import (
    RATE,
    ROOT,
    decibels,
    gain,
    helpers,
    linux_only,
    loudspeaker,
    main,
    scene,
    span,
    wait_until,
)

pytestmark = linux_only
SOLO, RESET, TRUE_BYPASS, OFFLINE_MODE, LATENCY = 6, 7, 10, 2, 128
HEADER = (ROOT / "csrc" / "plugin" / "vst3.h").read_text()


def interface(name):
    words = re.search(rf"VST_{name}_ID VST_ID\((.*)\)", HEADER)[1].split(",")
    return list(b"".join(int(word, 16).to_bytes(4, "big") for word in words))


class Host:
    def __init__(self, library):
        self.ffi = ffi = cffi.FFI()
        ffi.cdef("".join(re.findall(r"(?ms)^typedef (?:[^{\n]*;|.*?^}.*?;)", HEADER)))
        ffi.cdef("vst_factory **GetPluginFactory(void);")
        self._library, kind, self._kept = ffi.dlopen(str(library)), ffi.new("vst_class *"), []
        factory, made = self._library.GetPluginFactory(), ffi.new("void **")
        factory[0].describe_class(factory, 0, kind)
        parts = [None] * 3
        assert not factory[0].create(factory, kind.id, interface("COMPONENT"), made)
        unknown = ffi.cast("vst_unknown **", made[0])
        for n, name in enumerate(("component", "processor", "controller")):
            assert not unknown[0].query(unknown, interface(name.upper()), made)
            parts[n] = ffi.cast(f"vst_{name} **", made[0])
            unknown[0].release(unknown)
        self.component, self.processor, self.controller = map(self._caller, parts)
        self.close = lambda: unknown[0].release(unknown)
        self.set_up(OFFLINE_MODE)

    def set_up(self, mode):
        self._mode = mode
        assert not self.processor("set_up", self.ffi.new("vst_setup *", [mode, 0, 1 << 20, RATE]))

    @staticmethod
    def _caller(part):
        return lambda method, *arguments: getattr(part[0], method)(part, *arguments)

    def _object(self, kind, **methods):
        table = self.ffi.typeof(kind).item
        fields = dict(table.fields)
        methods = {name: self.ffi.callback(fields[name].type, f) for name, f in methods.items()}
        self._kept += [methods, filled := self.ffi.new(kind, methods)]
        self._kept.append(made := self.ffi.new(f"{kind} *", filled))
        return made

    def _queue(self, parameter, value):
        def point(_, index, frame, found):
            frame[0], found[0] = 0, value
            return 0

        points = self._object(
            "vst_points", parameter=lambda _: parameter, count=lambda _: 1, get=point
        )
        return self._object("vst_changes", count=lambda _: 1, get=lambda *_: points)

    def process(self, audio, change=None):
        """Columns beyond the first two go to the side chain."""
        ffi, rows = self.ffi, np.array(audio.T, np.float32, order="C")
        samples = ffi.new("float *[]", [ffi.from_buffer("float[]", row) for row in rows])
        buses = ffi.new("vst_buffers[]", [[2, 0, samples], [len(rows) - 2, 0, samples + 2]])
        changes = self._queue(*change) if change else ffi.NULL
        block = [self._mode, 0, len(audio), 2, 1, buses, buses, changes]
        assert not self.processor("process", ffi.new("vst_block *", block))
        return rows[:2].T


@pytest.fixture
def host(tmp_path):
    assert not main("plugin", "install", "--format", "vst3", "--dir", tmp_path)
    made = Host(next(tmp_path.rglob("*.so")))
    assert not made.component("set_active", 1)
    yield made
    assert made.close() == 0


def test_only_the_queue_drives_the_audio(host):
    mix, sources = scene(6)

    def separates(change=None):
        output = host.process(mix[: RATE // 2], change)[2 * LATENCY :]
        return gain(sources[LATENCY:][: len(output)], output, mix[LATENCY:][: len(output)]) > 6

    host.process(mix)
    for parameter in (RESET, SOLO, TRUE_BYPASS):
        host.controller("set", parameter, 1)
        assert host.controller("get", parameter) == 1
    assert separates() and not separates((RESET, 1))


def test_the_bypass_is_flagged_fades_and_keeps_the_latency(host):
    about, mix, flagged = host.ffi.new("vst_parameter *"), scene(2)[0], []
    for index in range(host.controller("count")):
        host.controller("describe", index, about)
        flagged += [about.id] * (about.flags >> 16)
    assert flagged == [TRUE_BYPASS]
    host.process(mix[:RATE])
    output, late = host.process(mix[RATE:], (TRUE_BYPASS, 1)), mix[RATE - LATENCY : -LATENCY]
    assert not np.array_equal(output[:100], late[:100])
    np.testing.assert_array_equal(output[200:], late[200:])


@pytest.mark.parametrize("bypass", [0, 1])
def test_no_old_audio_plays_after_a_pause_in_processing(bypass, host):
    mix, sources = scene(6)
    host.process(mix[: 5 * RATE + 7], (TRUE_BYPASS, bypass))
    host.processor("set_processing", 0), host.processor("set_processing", 1)
    assert not host.process(0 * mix[: RATE // 4]).any()
    output = host.process(mix[:RATE], (TRUE_BYPASS, 0))[LATENCY:]
    assert gain(sources[: len(output)], output, mix[: len(output)]) > 6


@pytest.mark.parametrize("width", [1, 2])
def test_the_side_chain_is_optional_and_cancelled(width, host):
    (played, echo), bus = loudspeaker(5, 2), host.ffi.new("vst_bus *")
    assert not host.component("describe_bus", 0, 0, 1, bus) and (bus.type, bus.flags) == (1, 0)
    audio, late = np.column_stack([echo, *[played] * width]), span(3)
    assert decibels(echo[late, 0], host.process(audio)[late].sum(axis=1)) < 1
    host.component("set_active", 0)
    assert not host.processor("arrange", [3, 2**width - 1], 2, [3], 1)
    assert not host.component("activate_bus", 0, 0, 1, 1) and not host.component("set_active", 1)
    assert decibels(echo[late, 0], host.process(audio)[late].sum(axis=1)) > 15
    assert host.processor("latency") == LATENCY


def test_in_real_time_a_change_of_pins_does_not_wait_for_the_helper(host):
    mix, sources = scene(6)
    played, echo = loudspeaker(5, 2)
    host.process(mix)
    host.component("set_active", 0), host.set_up(0), host.component("set_active", 1)
    stopped = helpers()
    assert stopped
    for helper in stopped:
        os.kill(helper, signal.SIGSTOP)
    try:
        began = time.monotonic()
        host.component("set_active", 0)
        assert not host.component("activate_bus", 0, 0, 1, 1)
        assert not host.component("set_active", 1)
        assert time.monotonic() - began < 1  # waiting for a stopped helper takes two or more
    finally:
        for helper in stopped:
            os.kill(helper, signal.SIGCONT)
    output = host.process(np.c_[mix, 0 * mix][:RATE])[LATENCY:]
    assert gain(sources[: len(output)], output, mix[: len(output)]) > 6
    audio, late = np.column_stack([echo, played, played]), span(3)
    wait_until(lambda: decibels(echo[late, 0], host.process(audio)[late].sum(axis=1)) > 15)
