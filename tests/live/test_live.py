"""The live command and examples, against real audio servers."""

import contextlib
import glob
import json
import os
import pty
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import servers
import soundfile as sf
from scipy.signal import correlate
from support import (
    CORPUS,
    ROOT,
    STREAMSEP,
    decibels,
    gain,
    loudspeaker,
    needs,
    read_sources,
    recorded,
    run,
    scene,
    turn_taking,
    wait_until,
)

from streamsep import DeviceError, separate
from streamsep.live._devices import portaudio

RATE = 16000
PULSE = needs("pulseaudio", "paplay", "parec")
PIPEWIRE = needs("pipewire", "pipewire-pulse", "wireplumber", "dbus-daemon", "paplay")
PIPEWIRE_ALSA = pytest.mark.skipif(
    not glob.glob("/usr/lib*/*/alsa-lib/*pcm_pipewire.so"), reason="not installed: pipewire-alsa"
)
JACK = needs("jackd", "jack_lsp")
EITHER = pytest.mark.parametrize(
    ("serve", "device"),
    [
        pytest.param(servers.pulseaudio, "pulse", marks=PULSE),
        pytest.param(servers.jack, "system", marks=JACK),
    ],
)


@pytest.fixture(autouse=True)
def _needs_portaudio():
    try:
        portaudio()
    except DeviceError as error:
        pytest.skip(str(error))


@contextlib.contextmanager
def recording(server, folder, *flags):
    """`streamsep live --record`, once audio flows."""
    with subprocess.Popen(
        [*STREAMSEP, "live", "--record", folder, *flags],
        env=server.env,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            last = folder / "input.wav"
            wait_until(lambda: process.poll() or (last.exists() and last.stat().st_size > 80000))
            assert process.poll() is None, process.stderr.read()
            yield process
        finally:
            process.kill()


def play(server, path, *flags):
    subprocess.run(["paplay", "-d", "mic", *flags, path], env=server.env, check=True)
    time.sleep(0.5)


def start_of(part, whole):
    return correlate(whole, part, "valid").argmax()


@PULSE
def test_a_room_through_pulseaudio_scores_as_its_file_does(tmp_path):
    mix, sources = recorded("talk2-office") if CORPUS.is_dir() else scene(10, rate=RATE)
    sf.write(tmp_path / "mix.wav", mix, RATE)
    flags = ("--input", "pulse", "--rate", str(RATE), "--sources=2")
    with servers.pulseaudio() as server, recording(server, tmp_path, *flags) as process:
        play(server, tmp_path / "mix.wav")
        process.terminate()
        assert process.wait(10) == 0
    heard, outputs = sf.read(tmp_path / "input.wav")[0], read_sources(tmp_path)
    np.testing.assert_allclose(outputs.sum(axis=1), heard[:, 0], atol=1e-5)
    outputs = outputs[start_of(mix[:, 0], heard[:, 0]) :][: len(mix)]
    assert (
        gain(sources, outputs, mix) > gain(sources, separate(mix, RATE, 2, mode="live"), mix) - 1.5
    )


@PULSE
@pytest.mark.parametrize("sink", ["speakers.monitor", "speakers"])
def test_playback_from_a_sinks_monitor_is_cancelled(sink, tmp_path):
    played, echo = loudspeaker(9, 2, delay=0.3, rate=RATE)
    sf.write(tmp_path / "played.wav", played, RATE)
    sf.write(tmp_path / "echo.wav", echo, RATE)
    flags = ("--input", "pulse", "--rate", str(RATE), "--playback-input", sink, "--sources=2")
    with servers.pulseaudio() as server, recording(server, tmp_path, *flags) as process:
        command = ["paplay", "-d", "speakers", "--latency-msec=200", tmp_path / "played.wav"]
        with subprocess.Popen(command, env=server.env):
            play(server, tmp_path / "echo.wav", "--latency-msec=200")
        process.terminate()
        assert process.wait(10) == 0
    heard, outputs = sf.read(tmp_path / "input.wav")[0], read_sources(tmp_path)
    assert heard.shape[1] == 4 and outputs.shape[1] == 2
    assert np.sum(heard[:, 2] ** 2) == pytest.approx(np.sum(played**2), rel=0.1)
    seconds = [
        np.s_[at : at + RATE] for at in start_of(echo[:, 0], heard[:, 0]) + RATE * np.arange(2, 9)
    ]
    assert np.median([decibels(heard[each, 0], outputs[each].sum(axis=1)) for each in seconds]) > 20


@PIPEWIRE
@PIPEWIRE_ALSA
def test_pipewire_gives_the_monitor_too(tmp_path):
    played = loudspeaker(2, 1, rate=RATE)[0]
    sf.write(tmp_path / "played.wav", played, RATE)
    flags = ("--input", "pipewire", "--rate", str(RATE), "--playback-input", "speakers.monitor")
    with servers.pipewire(2, "front-left,front-right") as server:
        server.env["PIPEWIRE_NODE"] = "mic"
        sink = ["pactl", "load-module", "module-null-sink", "sink_name=speakers rate=16000"]
        subprocess.run(sink, env=server.env, check=True)
        with recording(server, tmp_path, *flags) as process:
            play(server, tmp_path / "played.wav", "-d", "speakers")
            process.terminate()
            assert process.wait(10) == 0
    energies = np.sum(sf.read(tmp_path / "input.wav")[0] ** 2, axis=0) / np.sum(played**2)
    # A busy machine drops some of it.
    assert energies[:2].max() < 0.01 and 0.3 < energies[2:].min() < 1.2


@pytest.mark.parametrize(
    ("serve", "device"),
    [
        pytest.param(servers.pulseaudio, "pulse", marks=PULSE),
        pytest.param(servers.pipewire, "pipewire", marks=[PIPEWIRE, PIPEWIRE_ALSA]),
    ],
)
def test_the_monitor_follows_the_default_sink_and_never_becomes_the_microphones(
    serve, device, tmp_path
):
    talk = turn_taking(5, 2, 2, RATE)[0]
    sf.write(tmp_path / "talk.wav", talk, RATE)
    with serve(2, servers.alsa_order(2)) as server:

        def pactl(*arguments):
            return subprocess.check_output(["pactl", *arguments], env=server.env, text=True)

        def recorded_sources():
            names = dict(
                line.split()[:2] for line in pactl("list", "short", "sources").splitlines()
            )
            streams = pactl("list", "short", "source-outputs").splitlines()
            return {names.get(line.split()[1]) for line in streams}

        pactl("set-default-source", "mic.monitor")
        modules = [pactl("load-module", "module-null-sink", f"sink_name={n}") for n in ("a", "b")]
        pactl("set-default-sink", "a")
        wait_until(lambda: "Default Sink: a" in pactl("info"))
        flags = "--input", device, "--rate", str(RATE), "--playback-input", "@DEFAULT_SINK@"
        with recording(server, tmp_path / "out", *flags, "--residual") as process:
            wait_until(lambda: recorded_sources() == {"mic.monitor", "a.monitor"})
            pactl("set-default-sink", "b")
            wait_until(lambda: recorded_sources() == {"mic.monitor", "b.monitor"})
            pactl("set-default-sink", "mic")
            for module in modules:
                pactl("unload-module", module.strip())
            play(server, tmp_path / "talk.wav")
            process.terminate()
            assert process.wait(10) == 0 and "no echo is cancelled" in process.stderr.read()
    heard = sf.read(tmp_path / "out" / "input.wav")[0][:, 0]
    kept = sum(sf.read(path)[0] for path in (tmp_path / "out").glob("[sr]*.wav"))
    assert np.sum(heard**2) > np.sum(talk[:, 0] ** 2) / 2 and abs(decibels(heard, kept)) < 1


@PULSE
def test_an_unknown_playback_input_is_refused():
    with servers.pulseaudio() as server:
        done = run("live", "--input", "pulse", "--playback-input", "nowhere", env=server.env)
    assert done.returncode == 1 and b"pactl list short sinks" in done.stderr


@PULSE
@pytest.mark.parametrize(("channels", "tracks"), [("1-2", 3), ("1", 1)])
def test_live_counts_the_talkers_by_default(channels, tracks, tmp_path):
    sf.write(tmp_path / "mix.wav", turn_taking(11, 3, 2, RATE)[0], RATE)
    flags = ("--input", "pulse", "--rate", str(RATE), "--channels", channels)
    with servers.pulseaudio() as server, recording(server, tmp_path, *flags) as process:
        play(server, tmp_path / "mix.wav")
        process.terminate()
        assert process.wait(10) == 0
        assert ("cannot tell people apart" in process.stderr.read()) == (tracks == 1)
    assert read_sources(tmp_path).any(axis=0).sum() == tracks


@PULSE
def test_live_events_are_written_as_they_happen(tmp_path):
    sf.write(tmp_path / "mix.wav", turn_taking(8, 2, 2, RATE)[0], RATE)
    flags = ("--input", "pulse", "--rate", str(RATE), "--events", tmp_path / "events")
    with servers.pulseaudio() as server, recording(server, tmp_path, *flags) as process:
        play(server, tmp_path / "mix.wav")
        early = (tmp_path / "events").read_text()
        process.terminate()
        assert process.wait(10) == 0
    kinds = [json.loads(line)["kind"] for line in (tmp_path / "events").read_text().splitlines()]
    assert '"start"' in early and kinds.count("start") == kinds.count("end")


@PULSE
def test_the_assistant_serves_a_websocket_client(tmp_path):
    closed = pytest.importorskip("websockets.exceptions").ConnectionClosed
    connect = pytest.importorskip("websockets.sync.client").connect
    played, echo = loudspeaker(12, 3, rate=RATE)
    talk = np.pad(turn_taking(7, 2, 3, RATE)[0], ((5 * RATE, 0), (0, 0)))
    sf.write(tmp_path / "mix.wav", np.c_[talk + echo, played] / 2, RATE)
    command = [sys.executable, ROOT / "examples" / "assistant.py"]
    number = "import sounddevice; print(sounddevice.query_devices('pulse')['index'], end='')"
    with (
        servers.pulseaudio(4) as server,
        subprocess.Popen(
            [
                *command,
                subprocess.check_output([sys.executable, "-c", number], env=server.env),
                "4",
                "0",
            ],
            env=server.env,
            stdout=subprocess.PIPE,
            text=True,
        ) as process,
    ):
        try:
            address = process.stdout.readline().strip()
            for foreign in ("http://example.com", "http://127.0.0.1:1", "null"):
                with pytest.raises(Exception, match="403"):
                    connect(address, origin=foreign)
            with connect(address):
                pass
            own = address.replace("ws:", "http:")  # as websocket-client sends
            with connect(address, origin=own, max_queue=None) as connection:
                play(server, tmp_path / "mix.wav", f"--channel-map={servers.alsa_order(4)}")
                process.terminate()
                messages = []
                with contextlib.suppress(closed):
                    messages.extend(connection)
        finally:
            process.kill()
    events = [json.loads(message) for message in messages if isinstance(message, str)]
    assert {"found", "start", "end"} <= {event["kind"] for event in events}
    sound = [message for message in messages if isinstance(message, bytes)]
    assert {message[0] for message in sound} == {event["talker"] for event in events}
    energy = sum(np.sum((np.frombuffer(each[1:], "<i2") / 16384.0) ** 2) for each in sound)
    assert (
        0.2
        < energy / np.sum(talk[:, 0] ** 2)
        < 1.2
        < np.sum(echo[:, 0] ** 2) / np.sum(talk[:, 0] ** 2)
    )


@PULSE
def test_a_channel_map_and_a_soloed_source(tmp_path):
    mix = scene(2, channels=4, rate=RATE)[0]
    sf.write(tmp_path / "mix.wav", mix, RATE)
    flags = ("--input", "pulse", "--rate", str(RATE), "--channels", "4,2", "--output", "pulse")
    monitor = ["parec", "-d", "speakers.monitor", "--rate=16000", "--latency-msec=50"]
    with (
        servers.pulseaudio(4) as server,
        recording(server, tmp_path, *flags, "--solo", "2", "--sources=2") as process,
        (tmp_path / "played").open("wb") as played,
        subprocess.Popen(monitor, env=server.env, stdout=played) as listener,
    ):
        play(server, tmp_path / "mix.wav", f"--channel-map={servers.alsa_order(4)}")
        listener.terminate()
        process.terminate()
        process.wait(10)
    heard = sf.read(tmp_path / "input.wav")[0]
    heard = heard[start_of(mix[:, 3], heard[:, 0]) :][: len(mix)]
    np.testing.assert_allclose(heard, mix[:, [3, 1]], atol=1e-3)
    speakers = np.fromfile(tmp_path / "played", "<i2").reshape(-1, 2) / 32768
    np.testing.assert_array_equal(speakers[:, 0], speakers[:, 1])
    second = read_sources(tmp_path)[:, 1]
    assert np.sum(speakers[:, 0] ** 2) == pytest.approx(np.sum(second**2), rel=0.3)


@EITHER
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_signals_leave_playable_recordings(serve, device, number, tmp_path):
    with (
        serve() as server,
        recording(server, tmp_path, "--input", device, "--sources=2") as process,
    ):
        time.sleep(1.2 * (number == signal.SIGKILL))
        process.send_signal(number)
        assert process.wait(2) == (-number if number == signal.SIGKILL else 0)
    lengths = [sf.info(path).duration for path in tmp_path.iterdir()]
    assert min(lengths) > 0.3 if number == signal.SIGKILL else len(set(lengths)) == 1
    assert len(lengths) == 3


@EITHER
def test_a_device_that_vanishes(serve, device, tmp_path):
    with (
        serve() as server,
        recording(server, tmp_path, "--input", device, "--sources=2") as process,
    ):
        server.process.terminate()
        assert process.wait(2) == 1
        error = process.stderr.read()
    assert f"'{device}' has stopped" in error and "Traceback" not in error
    assert len(read_sources(tmp_path)) == sf.info(tmp_path / "input.wav").frames > 0


@JACK
def test_refusals_name_the_device_and_its_offer():
    with servers.jack() as server:
        assert b"48000  system (JACK" in run("devices", env=server.env).stdout
        for flags, message in [
            ("sys --channels 2-6", b"'system' offers 4 input channels"),
            ("SYS --rate 16000", b"'system' does not run at 16000 Hz; it offers 48000 Hz"),
            ("nowhere", b"choose from device"),
        ]:
            result = run("live", "--input", *flags.split(), env=server.env)
            assert result.returncode == 1 and message in result.stderr


@JACK
def test_meters_show_on_a_terminal():
    ours, theirs = pty.openpty()
    flags = (
        "--input",
        "system",
        "--output",
        "system",
        "--route",
        "2,0,1",
        "--duration",
        "0.5",
        "--sources=4",
    )
    with servers.jack() as server:
        subprocess.run([*STREAMSEP, "live", *flags], env=server.env, stderr=theirs, check=True)
    shown = os.read(ours, 1 << 16).decode()
    assert all(part in shown for part in ("\r1[", "4[", " ms", "load", "dropouts"))


@PULSE
@pytest.mark.parametrize("example", ["live_microphone.py", "in_a_callback.py"])
def test_live_examples(example, tmp_path):
    sf.write(tmp_path / "mix.wav", scene(6, rate=RATE)[0], RATE)
    with servers.pulseaudio() as server:
        player = subprocess.Popen(["paplay", "-d", "mic", tmp_path / "mix.wav"], env=server.env)
        command = [sys.executable, ROOT / "examples" / example, "pulse", "3"]
        printed = subprocess.check_output(command, env=server.env, text=True, timeout=60)
        player.kill()
        player.wait()
    assert int(printed.splitlines()[-1].split()[0]) > 0 and "updates" in printed


QUAD = "front-left,front-right,rear-left,rear-right"
SURROUND = "front-left,front-right,front-center,lfe,rear-left,rear-right"
AUXILIARY = "aux0,aux1,aux2,aux3,aux4,aux5,aux6"


def check_own_channels(server, folder, device, positions, chosen):
    hertz = 300 + 100 * np.arange(positions.count(",") + 1)
    tones = 0.1 * np.sin(2 * np.pi * np.outer(range(RATE), hertz) / RATE)
    sf.write(folder / "tones.wav", tones, RATE)
    flags = ("--input", device, "--rate", str(RATE), "--channels", ",".join(map(str, chosen)))
    with recording(server, folder, *flags) as process:
        play(server, folder / "tones.wav", f"--channel-map={positions}")
        process.terminate()
        assert process.wait(10) == 0
    assert b"remap" not in subprocess.check_output(["pactl", "list", "modules"], env=server.env)
    heard = sf.read(folder / "input.wav")[0]
    levels = np.abs(np.exp(2j * np.pi * np.outer(hertz, range(len(heard))) / RATE) @ heard)
    wanted = np.eye(len(hertz))[:, np.array(chosen) - 1]
    np.testing.assert_allclose(levels / levels.max(), wanted, atol=0.1)


@PULSE
@pytest.mark.parametrize(
    ("positions", "chosen"), [(QUAD, [1, 2]), (SURROUND, [2, 3, 4, 5]), (AUXILIARY, [1, 7, 3])]
)
def test_the_sources_own_channels_arrive_whatever_its_map(positions, chosen, tmp_path):
    with servers.pulseaudio(positions.count(",") + 1, positions) as server:
        check_own_channels(server, tmp_path, "pulse", positions, chosen)


@PIPEWIRE
@PIPEWIRE_ALSA
@pytest.mark.parametrize(
    ("device", "positions", "chosen"),
    [
        ("default", SURROUND, [2, 3, 4, 6]),
        ("pipewire", QUAD, [1, 3]),
        ("pipewire", AUXILIARY, [1, 7, 3]),
    ],
)
def test_they_do_through_pipewires_own_devices(device, positions, chosen, tmp_path):
    with servers.pipewire(positions.count(",") + 1, positions) as server:
        check_own_channels(server, tmp_path, device, positions, chosen)


@PULSE
@pytest.mark.parametrize("configured", [False, True])
def test_the_source_that_libpulse_would_open_is_remapped_and_orphans_go(configured, tmp_path):
    with servers.pulseaudio(4, QUAD) as server:
        default = "speakers" if configured else "mic"
        subprocess.run(["pactl", "set-default-source", f"{default}.monitor"], env=server.env)
        if configured:
            (tmp_path / "client.conf").write_text(
                "; default-source = x\ndefault-source = mic.monitor"
            )
            server.env["PULSE_CLIENTCONFIG"] = str(tmp_path / "client.conf")
            (tmp_path / "client.conf.d").mkdir()
            (tmp_path / "client.conf.d" / "dangling.conf").symlink_to("nowhere")  # as on Debian
        with recording(server, tmp_path / "killed", "--input", "pulse"):
            pass
        check_own_channels(server, tmp_path, "pulse", QUAD, [1, 2])
