"""The LV2 plugins, in real hosts."""

import base64
import contextlib
import os
import re
import signal
import subprocess
import sys
import time

import cffi
import numpy as np
import pytest
import servers
import soundfile as sf
import soxr
from scipy.signal import correlate
from support import (
    CORPUS,
    RATE,
    ROOT,
    aligned,
    decibels,
    gain,
    helpers,
    loudspeaker,
    main,
    mixed,
    needs,
    podcast,
    recorded,
    scene,
    span,
    talker,
    turn_taking,
    wait_until,
)

from streamsep import Separator, separate

pytestmark = needs("lv2apply", "lv2_validate", "sord_validate")
URI = "urn:streamsep:separator"


@pytest.fixture(autouse=True)
def bundle(tmp_path, monkeypatch):
    assert not main("plugin", "install", "--dir", tmp_path / "lv2")
    monkeypatch.setenv("LV2_PATH", f"{tmp_path / 'lv2'}:/usr/lib/lv2")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "lv2" / "streamsep.lv2"


def applied(mix, rate, waiting="freewheel", uri=None, **controls):
    sf.write("mix.wav", mix, rate, "FLOAT")
    flags = [part for name, value in controls.items() for part in ("-c", name, str(value))]
    command = ["lv2apply", "-c", waiting, "1", *flags, "-i", "mix.wav", "-o", "out.wav"]
    subprocess.run([*command, uri or f"{URI}{mix.shape[1]}"], check=True, timeout=60)
    latency = int(0.016 * rate)
    return np.pad(sf.read("out.wav")[0][latency:], ((0, latency), (0, 0)))


def test_the_bundle_is_valid_and_can_be_removed(bundle):
    result = subprocess.run(
        ["lv2_validate", *bundle.glob("*.ttl")], capture_output=True, check=True
    )
    assert b"Found 0 errors" in result.stdout
    assert subprocess.check_output(["lv2ls"]).count(b"urn:streamsep:") == 8
    assert not main("plugin", "uninstall", "--dir", bundle.parent) and not bundle.exists()


def test_an_export_is_as_good_as_live_mode_and_repeatable():
    mix, sources = recorded("talk2-office") if CORPUS.is_dir() else scene(8, rate=16000)
    output = applied(mix, 16000)
    assert gain(sources, output, mix) > gain(sources, separate(mix, 16000, mode="live"), mix) - 0.5
    np.testing.assert_array_equal(applied(mix, 16000, "offline"), output)
    np.testing.assert_array_equal(applied(mix, 16000, solo=2), output[:, [1, 1]])


def test_the_controls():
    mix, sources, _ = turn_taking(20)
    output = applied(mix, RATE, sources=0, dereverberate=1)
    assert gain(sources, output, mix) > 9 and not output[:, 3].any()
    mix, own = podcast(20)
    assert (decibels(mix - own, applied(mix, RATE, close_microphones=1) - own) > 5).all()
    mix = scene(3)[0]
    for control in ("bypass", "freeze"):
        np.testing.assert_allclose(
            applied(mix, RATE, sources=2, **{control: 1})[:-200], mix[:-200, [0, 0]] / 2, atol=1e-6
        )


def test_disabled_it_copies_each_input():
    mix = turn_taking(12)[0]
    np.testing.assert_array_equal(applied(mix, RATE, enabled=0, solo=1)[:-128], mix[:-128])


def test_the_side_chain_is_cancelled_as_in_live_mode():
    played, echo = loudspeaker(8, 2)
    mix = mixed(talker(8, 60, 120, [(5, 8)]), echo)[0]
    audio = np.column_stack([mix, played, 0.5 * played]).astype(np.float32)
    output = applied(audio, RATE, uri="urn:streamsep:playback2")
    assert decibels(mix[span(3, 5), 0], output[span(3, 5)].sum(axis=1)) > 15
    expected = aligned(Separator(RATE, 4, mode="live", playback=[2, 3]), audio)
    np.testing.assert_allclose(output[:-128], expected[:-128], atol=1e-4)


@needs("pipewire", "wireplumber", "pw-link", "paplay")
def test_the_virtual_microphone_cancels_the_loudspeakers():
    """One stream plays to the sink and, as its echo and a talker, to the microphones."""
    played, echo = loudspeaker(12, 2, delay=0.15)
    mix, sources = mixed(
        0.1 * (voice := talker(12, 60, 120, [(9, 12)])) / np.std(voice[span(9)]), echo
    )
    sf.write("room.wav", np.column_stack([mix, played, played]), RATE, "FLOAT")
    with servers.pipewire(2, "front-left,front-right") as server, contextlib.ExitStack() as stack:

        def call(*command):
            return subprocess.run(command, env=server.env, capture_output=True, text=True)

        def start(*command):
            process = stack.enter_context(subprocess.Popen(command, env=server.env))
            stack.callback(process.terminate)
            return process

        call("pactl", "load-module", "module-null-sink", "sink_name=speakers")
        source = "sink_name=array media.class=Audio/Source/Virtual"
        call("pactl", "load-module", "module-null-sink", source)
        for kind, name in (("sink", "speakers"), ("source", "array")):
            wait_until(lambda k=kind, n=name: not call("pactl", f"set-default-{k}", n).returncode)
        wait_until(lambda: re.search("(?s)speakers.*array", call("pactl", "info").stdout))
        start("pipewire", "-c", ROOT / "examples" / "pipewire.conf")
        wait_until(lambda: "<- streamsep.playback:output_FRC" in call("pw-link", "-l").stdout)
        recorder = start(
            "parecord",
            "-d",
            "streamsep",
            "--format=float32",
            "--rate=8000",
            "--latency-msec=100",
            "out.wav",
        )
        player = start("pw-play", "--target=0", "--channel-map=FL,FR,RL,RR", "room.wav")
        ports = "array:input_FL", "array:input_FR", "speakers:playback_FL", "speakers:playback_FR"
        for name, port in zip(("FL", "FR", "RL", "RR"), ports, strict=True):
            link = "pw-link", f"pw-play:output_{name}", port
            wait_until(lambda link=link: not call(*link).returncode)
        assert not player.wait(60)
        recorder.terminate(), recorder.wait()
    output, speech = np.pad(sf.read("out.wav")[0].sum(axis=1), (0, RATE)), sources[span(9, 11), 0]
    output = output[np.flatnonzero(output)[0] :]
    at = 8 * RATE + start_of(speech, output[8 * RATE :])
    assert abs(decibels(speech, output[at:][: len(speech)])) < 4
    # A busy machine drops a block now and then, and some echo follows each.
    left, heard = (x.reshape(10, -1).T for x in (output[at - 5 * RATE : at], mix[span(4, 9), 0]))
    assert np.median(decibels(heard, left)) > 15


def test_with_no_helper_the_mixture_goes_through(bundle):
    (bundle / "helper").write_bytes(b"/no/such/python\0")
    mix = scene(2)[0]
    np.testing.assert_allclose(applied(mix, RATE).sum(axis=1)[:-200], mix[:-200, 0], atol=1e-6)


THROUGH = """
import sys, sounddevice as sd, soundfile as sf
heard = sd.playrec(sf.read("mix.wav")[0], 48000, 2, device="sep", blocking=True, latency=0.2)
sf.write("out.wav", heard, 48000, "FLOAT")
"""


@contextlib.contextmanager
def jalv(server, *flags):
    command = ["jalv", "-n", "sep", *flags]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(command, env=server.env, **pipes) as host:
        try:
            # Only the ports of a client that is running can be connected.
            link = ["jack_connect", "sep:out1", "system:playback_1"]
            wait_until(
                lambda: not subprocess.run(link, env=server.env, capture_output=True).returncode
            )
            wait_until(lambda: helpers(host.pid))
            yield host
        finally:
            host.kill()


def heard_through(server, mix, sources):
    """The improvement in the last second."""
    sf.write("mix.wav", soxr.resample(mix, RATE, 48000), 48000, "FLOAT")
    subprocess.run([sys.executable, "-c", THROUGH], env=server.env, check=True, timeout=60)
    output, (mix, sources) = (
        sf.read("out.wav")[0],
        (soxr.resample(x, RATE, 48000) for x in (mix, sources)),
    )
    part = slice(len(mix) - 76800, len(mix) - 28800)
    return gain(
        sources[part], output[start_of(mix[part, 0], output.sum(axis=1)) :][:48000], mix[part]
    )


def start_of(part, whole):
    return correlate(whole, part, "valid").argmax()


@needs("jalv", "jackd")
def test_in_real_time_it_survives_its_helper_and_restores_its_state(tmp_path):
    mix, sources = scene(8)
    with servers.jack() as server:
        server.env["LV2_PATH"] = f"{server.env['HOME']}/.lv2:{os.environ['LV2_PATH']}"
        with jalv(server, f"{URI}2") as host:
            assert heard_through(server, mix, sources) > 6
            (helper,) = helpers(host.pid)
            os.kill(helper, signal.SIGKILL)
            assert heard_through(server, mix[span(0, 2)], sources[span(0, 2)]) > 6
            wait_until(lambda: helpers(host.pid) not in ([], [helper]))
            (helper,) = helpers(host.pid)
        wait_until(lambda: helper not in helpers(None))
        # jalv's console cannot save, so the state is written as a host would have.
        separator = Separator(48000, 2, mode="live")
        separator.process(soxr.resample(mix, RATE, 48000))
        separator.save_state("learned")
        content = base64.b64encode((tmp_path / "learned").read_bytes()).decode()
        (tmp_path / "state.ttl").write_text(
            f"<> a <http://lv2plug.in/ns/ext/presets#Preset> ;"
            f" <http://lv2plug.in/ns/lv2core#appliesTo> <{URI}2> ;"
            f' <http://lv2plug.in/ns/ext/state#state> [ <urn:streamsep:state> "{content}"'
            "^^<http://www.w3.org/2001/XMLSchema#base64Binary> ] ."
        )
        with jalv(server, "-c", "freeze=1", "-l", tmp_path):
            # Frozen, it can only know the state, which a slow helper takes seconds to hand over.
            wait_until(lambda: heard_through(server, mix[span(0, 2)], sources[span(0, 2)]) > 6)


def test_what_is_saved_is_what_was_learned(bundle):
    """As a host with in-place buffers, odd block sizes and two instances would use it."""
    ffi = cffi.FFI()
    ffi.cdef(re.sub(r"(?m)^#.*", "", (ROOT / "csrc" / "plugin" / "lv2.h").read_text()))
    ffi.cdef("const lv2_plugin *lv2_descriptor(uint32_t);")
    library = ffi.dlopen(str(bundle / "streamsep.so"))
    kind, saved, (mix, sources) = library.lv2_descriptor(0), [], scene(6)
    number = ffi.callback("uint32_t(void *, const char *)", lambda _, uri: len(ffi.string(uri)))
    uri, mapper = (
        ffi.new("char[]", b"http://lv2plug.in/ns/ext/urid#map"),
        ffi.new("lv2_urid_map *", [ffi.NULL, number]),
    )
    feature = ffi.new("lv2_feature *", [uri, mapper])
    state = ffi.cast(
        "lv2_state_interface *", kind.extension_data(b"http://lv2plug.in/ns/ext/state#interface")
    )

    @ffi.callback("lv2_store")
    def store(handle, key, value, size, *_):
        saved.append(ffi.new("char[]", ffi.buffer(value, size)[:]))
        return 0

    @ffi.callback("lv2_retrieve")
    def retrieve(handle, key, size, *_):
        size[0] = len(saved[0]) - 1
        return saved[0]

    def run(instance, audio, controls, latency=128):
        audio, controls = audio.T.copy(), np.array(controls, np.float32)
        for port in range(10):
            kind.connect_port(instance, 4 + port, ffi.from_buffer(controls[port:]))
        for start in range(0, audio.shape[1], 1001):
            for port in range(4):
                kind.connect_port(instance, port, ffi.from_buffer(audio[port % 2, start:]))
            kind.run(instance, min(1001, audio.shape[1] - start))
        return audio.T[latency:], controls

    first, second = (kind.instantiate(kind, RATE, bytes(bundle), [feature, ffi.NULL]) for _ in "ab")
    for instance in (first, second):
        kind.activate(instance)
    time.sleep(0.1)
    assert not helpers()
    assert list(run(first, mix, [2, 0, 0, 0, 0, 0, 1, 0, 0, 0])[1][[7, 9]]) == [128, 1]
    assert not state.save(first, store, ffi.NULL, 0, ffi.NULL)
    assert not state.restore(second, retrieve, ffi.NULL, 0, ffi.NULL)

    def starts_separated(instance, reset=0):
        """With no wait for the learner, and so all before a new helper could answer."""
        output = run(instance, mix[span(1, 1.3)], [2, 0, 0, 0, 0, reset, 0, 0, 0, 0], 0)[0]
        assert not output[:128].any()
        assert gain(sources[span(1)][:2000], output[128:][:2000], mix[span(1)][:2000]) > 6

    starts_separated(second, reset=1)  # as Ardour restores it
    starts_separated(first)  # after an export
    kind.deactivate(first), kind.activate(first)
    starts_separated(first)
    output = run(second, mix, [2, 0, 0, 1, 0, 0, 1, 0, 0, 0])[0]
    assert gain(sources, output, mix, span(0, 1)) > 8
    output = run(second, mix, [2, 0, 0, 1, 0, 1, 1, 0, 0, 0])[0]
    np.testing.assert_array_equal(output[:, 0], output[:, 1])
    kind.cleanup(first), kind.cleanup(second)
    assert not helpers()
