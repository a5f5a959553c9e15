"""The separate and demo commands, and the pipes around them."""

import contextlib
import io
import os
import shlex
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
import soundfile as sf
from support import (
    RATE,
    STREAMSEP,
    gain,
    main,
    needs,
    posix_only,
    read,
    read_sources,
    run,
    scene,
    turn_taking,
    wait_until,
)

from streamsep import separate
from streamsep.files.write._headers import wav_header


def expected(clip, **settings):
    return separate(sf.read(clip)[0], RATE, **settings)


def test_files_equal_the_library(clip, tmp_path):
    result = run("separate", clip, "-o", tmp_path / "new" / "out")
    assert (result.returncode, result.stdout, result.stderr) == (0, b"", b"")
    assert sf.info(tmp_path / "new/out/clip_source2.wav").samplerate == RATE
    np.testing.assert_array_equal(read_sources(tmp_path / "new/out"), expected(clip))


def test_channels_are_picked_and_named_as_in_the_file(clip, tmp_path, capsys):
    wide = np.zeros((2 * RATE, 32))
    wide[:, [4, 9]] = sf.read(clip)[0]
    sf.write(tmp_path / "wide.wav", wide, RATE)
    command = ("separate", tmp_path / "wide.wav", "-o", tmp_path, "--mode", "live", "--force")
    assert main(*command) == 1 and "--channels" in capsys.readouterr().err
    assert main(*command, "--channels", "5,10", "--reference-channel", "10") == 0
    np.testing.assert_array_equal(read_sources(tmp_path), expected(clip, mode="live", reference=1))
    assert main(*command, "--channels", "5,10-11") == 0
    assert capsys.readouterr().err.count("channel 11 is silent") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.wav", "No such file"),
        (".", "directory"),
        ("clip.wav clip.wav --parts --sync", "exclude each other"),
        ("empty.wav", "empty"),
        ("talk.m4a", "talk.m4a is damaged"),
        ("clip.wav --sources 9", "1 to 8"),
        ("clip.wav --window 99", "seconds"),
        ("clip.wav --channels 0-1", "from 1"),
        ("clip.wav --channels 2-3", "no channel 3"),
        ("clip.wav --mode quick", "--help"),
        ("clip.wav --format flac --sample-type float32", "int24"),
        ("clip.wav --load-state clip.wav", "not a streamsep state"),
        ("clip.wav --save-state clip.wav --force", "is an input"),
        ("clip.wav --save-state nowhere/room", "does not exist"),
        ("clip.wav -o clip.wav", "cannot write"),
    ],
)
def test_errors_are_one_line_and_write_nothing(arguments, message, clip, monkeypatch, capsys):
    monkeypatch.chdir(clip.parent)
    (clip.parent / "empty.wav").touch()
    (clip.parent / "talk.m4a").write_bytes(b"\0\0\0\x20ftypM4A " + bytes(99))
    assert main("separate", "-o", "out", *arguments.split())
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1 and not (clip.parent / "out").exists()


def test_nothing_is_replaced_unasked_and_the_input_never(clip, tmp_path, capsys):
    command, target = ("separate", clip, "-o", tmp_path), tmp_path / "clip_source2.wav"
    target.write_bytes(b"precious")
    assert main(*command) == 1 and "--force" in capsys.readouterr().err
    assert target.read_bytes() == b"precious" and len(list(tmp_path.iterdir())) == 2
    assert main(*command, "--force") == 0 and sf.info(target).frames == 2 * RATE
    target.unlink()
    target.hardlink_to(clip)
    assert main(*command, "--force") == 1 and sf.info(clip).channels == 2


@pytest.mark.parametrize("format", ["wav", "flac", "w64", "caf"])
@pytest.mark.parametrize("bits", [16, 24])
def test_formats_and_clipping(format, bits, tmp_path, capsys):
    loud = 8 * scene(2)[0][:4001]
    sf.write(tmp_path / "a.wav", loud, RATE, "FLOAT")
    flags = ("--format", format, "--sample-type", f"int{bits}", "--mode", "live")
    assert main("separate", tmp_path / "a.wav", "-o", tmp_path, *flags) == 0
    assert "samples clipped" in capsys.readouterr().err
    assert sf.info(tmp_path / f"a_source1.{format}").subtype == f"PCM_{bits}"
    wanted = np.clip(separate(loud, RATE, mode="live"), -1, 1)
    np.testing.assert_allclose(read_sources(tmp_path), wanted, atol=1e-4)


@posix_only
def test_past_4_gib_the_header_is_rf64(tmp_path):
    size, path = 5 << 30, tmp_path / "long.wav"
    header = wav_header(48000, 1, "float32", size)
    assert len(header) == len(wav_header(48000, 1, "float32", 0))
    with path.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + size)  # sparse
    assert (sf.info(path).format, sf.info(path).frames) == ("RF64", size // 4)
    path.unlink()


@needs("sox", "ffmpeg")
@pytest.mark.parametrize(
    "pipeline",
    [
        "sox -V1 --ignore-length {clip} -t wav - | {us} | sox -V1 -t wav - {out}",
        "ffmpeg -v error -i {clip} -f wav - | {us} | ffmpeg -v error -i - -c pcm_f32le {out}",
        "sox {clip} -t s16 - | {us} --raw int16:8000:2 --format raw | sox -t f32 -r8k -c2 - {out}",
    ],
)
def test_between_real_programs(pipeline, clip, tmp_path):
    us = shlex.join([*STREAMSEP, "separate", "-", "-o", "-", "--mode", "live", "--sources=2"])
    line = pipeline.format(clip=clip, us=us, out=tmp_path / "out.wav")
    result = subprocess.run(["bash", "-o", "pipefail", "-c", line], capture_output=True, check=True)
    assert b"streamsep:" not in result.stderr
    np.testing.assert_allclose(
        sf.read(tmp_path / "out.wav")[0], expected(clip, mode="live", sources=2), atol=1e-6
    )


def _send(descriptor, data):
    with contextlib.suppress(OSError):
        while data:
            data = data[os.write(descriptor, data) :]


def start(output, **keywords):
    """A command that has been sent a second of audio, and waits for more."""
    command = [*STREAMSEP, "separate", "-", "-o", str(output), "--mode", "live"]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen(command, **pipes, **keywords)
    audio = wav_header(RATE, 2, "float32", None) + scene(2)[0][:RATE].tobytes()
    # A pipe on Windows holds only 4 KiB.
    process.sender = threading.Thread(target=lambda: _send(process.stdin.fileno(), audio))
    process.sender.start()
    return process


def test_a_pipe_gets_blocks_at_once_and_may_close():
    with start("-") as process:
        assert sf.read(io.BytesIO(process.stdout.read(RATE * 4)))[0].shape[1] == 2
        process.stdout.close()
        process.sender.join()
        process.stdin.close()
        assert process.stderr.read() == b"" and process.wait(30) == 0


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_playable_files(number, tmp_path):
    last = tmp_path / "stdin_source2.wav"
    with start(
        tmp_path, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        wait_until(lambda: last.exists() and last.stat().st_size > 3 * RATE)
        process.send_signal(number)
        assert process.wait(30) == 128 + number and b"Traceback" not in process.stderr.read()
    assert len(sf.read(last)[0]) > RATE // 2


@pytest.mark.parametrize("format", ["wav", "flac", "w64", "caf"])
def test_a_full_disk_leaves_playable_files(format, tmp_path):
    resource = pytest.importorskip("resource")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (60001, 60001))

    sf.write(tmp_path / "a.wav", scene(6)[0], RATE)
    flags = ("--format", format, "--mode", "live")
    result = run("separate", tmp_path / "a.wav", "-o", tmp_path, *flags, preexec_fn=limit)
    assert result.returncode == 1 and result.stderr.count(b"\n") == 1
    assert b"free space" in result.stderr
    assert len(read(tmp_path / f"a_source1.{format}")[0]) > RATE


def test_the_demo_prints_what_its_files_show(tmp_path, capsys):
    assert main("demo", "-o", tmp_path, "--mode", "block") == 0
    truth, mix = sf.read(tmp_path / "references.wav")[0], sf.read(tmp_path / "mixture.wav")[0]
    measured = gain(truth, read_sources(tmp_path), mix)
    assert measured > 8 and f"{measured:.1f} dB" in capsys.readouterr().out


def test_help_loads_neither_scipy_nor_portaudio():
    command = [sys.executable, "-X", "importtime", "-m", "streamsep", "live", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--record" in result.stdout
    assert not any(name in result.stderr for name in ("scipy", "sounddevice", "numpy"))


def test_separating_a_file_leaves_the_slowest_import_alone(clip, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "streamsep", "separate", clip]
    result = subprocess.run([*command, "-o", tmp_path], capture_output=True, text=True, check=True)
    assert "scipy.fft" in result.stderr and "scipy.signal" not in result.stderr


@posix_only  # on Windows it comes with sounddevice
def test_without_portaudio_files_work_and_live_says_what_to_install(clip, tmp_path):
    program = (
        "import ctypes.util, sys; find = ctypes.util.find_library\n"
        "ctypes.util.find_library = lambda name: None if 'portaudio' in name else find(name)\n"
        "from streamsep.cli import main\n"
        "assert main(['separate', sys.argv[1], '-o', sys.argv[2]]) == 0; sys.exit(main(['live']))"
    )
    command = [sys.executable, "-c", program, clip, tmp_path]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 1 and "apt install libportaudio2" in result.stderr


def test_hindsight_is_for_files_and_can_be_turned_off(tmp_path):
    mix = turn_taking(10)[0]
    sf.write(path := tmp_path / "talk.wav", mix, RATE, "FLOAT")
    for name, flags in (("two", ()), ("one", ("--no-hindsight",))):
        assert not main("separate", path, "-o", tmp_path / name, "--sources", "auto", *flags)
        expected = separate(mix, RATE, "auto", hindsight=not flags)
        np.testing.assert_array_equal(read_sources(tmp_path / name), expected)
    run("separate", "-", "-o", tmp_path / "piped", "--sources", "auto", input=path.read_bytes())
    np.testing.assert_array_equal(read_sources(tmp_path / "piped"), expected)
