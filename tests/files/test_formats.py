"""What ffmpeg, sox and flac write is read as ffmpeg itself reads it, to the true end."""

import io
import json
import os
import struct
import subprocess

import numpy as np
import pytest
import soundfile as sf
from support import main, needs, read, read_sources, scene

from streamsep import InputError
from streamsep.files.read._pieces import pieces_of
from streamsep.files.write._metadata import Metadata

pytestmark = needs("ffmpeg", "ffprobe", "sox", "flac")
RATE = 16000


def shell(command):
    return subprocess.run(command, shell=True, check=True, capture_output=True).stdout


def decoded(path, channels=2):
    return np.frombuffer(shell(f"ffmpeg -i {path} -f f32le -"), "<f4").reshape(-1, channels)


@pytest.fixture(autouse=True)
def x(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A quiet start makes the first MP3 frame unlike the rest.
    audio = scene(3, rate=RATE)[0] * np.linspace(1, 0, 3 * RATE)[:, None] ** 6
    for name, part in (("x", audio), ("a", audio[:20000]), ("b", audio[20000:])):
        sf.write(f"{name}.wav", part, RATE, "PCM_16")
    return sf.read("x.wav", dtype="float32")[0]


FFMPEG = {
    "wav": "pcm_u8 pcm_s24le pcm_f32le pcm_f64le pcm_alaw",
    "w64": "pcm_u8 pcm_s16le pcm_s24le pcm_s32le pcm_f32le pcm_f64le pcm_mulaw",
    "aiff": "pcm_s8 pcm_s16le pcm_s24be pcm_f32be",
    "caf": "pcm_s16be pcm_s24le pcm_f32le",
    "au": "pcm_s16be pcm_f32be",
    "flac": "flac",
    "ogg": "flac",
    "matroska": "flac",
}
COMMANDS = [
    f"ffmpeg -i x.wav -c:a {codec} -f {format} {target}"
    for format, codecs in FFMPEG.items()
    for codec in codecs.split()
    for target in ("out", "- | cat > out")
]
COMMANDS += [
    f"sox x.wav -t s16 - | sox -t s16 -r {RATE} -c 2 - -b 24 -t {format} {target}"
    for format in ("wav", "aiff", "aifc", "au", "flac")
    for target in ("out", "- | cat > out")
]
COMMANDS += [f"sox x.wav -e float -t {format} out" for format in ("w64", "caf")]
COMMANDS += [
    "flac -o out x.wav",
    "sox x.wav -t s16 - | flac -c --endian=little --sign=signed --channels=2 --bps=16"
    f" --sample-rate={RATE} - | cat > out",
    "ffmpeg -i x.wav -c:a alac -f ipod out",
    "ffmpeg -i x.wav -c:a alac -f caf out",
    "ffmpeg -i x.wav -c:a aac -f mp4 out",
    "ffmpeg -i x.wav -c:a libopus -f webm out",
    "ffmpeg -i x.wav -c:a mp2 -f mp2 out",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_it_is_read_as_ffmpeg_reads_it(command):
    shell(command)
    audio, warnings = read("out")
    if command.startswith("ffmpeg"):  # it cannot read all that it pipes
        shell(command.replace("- | cat > out", "out").replace("ffmpeg", "ffmpeg -y"))
    np.testing.assert_allclose(audio, decoded("out"), atol=1e-6)
    assert not warnings


@pytest.fixture
def no_ffmpeg(monkeypatch):
    return lambda: monkeypatch.setenv("PATH", "")


@pytest.mark.parametrize("quality", ["-q:a 2", "-q:a 9", "-b:a 64k"])
def test_an_mp3_with_no_count_is_read_to_its_end(quality, no_ffmpeg):
    shell(f"ffmpeg -i x.wav {quality} -f mp3 - | cat > out")
    expected = decoded("out")
    no_ffmpeg()
    audio, warnings = read("out")
    np.testing.assert_allclose(audio, expected, atol=1e-4)
    assert not warnings


@pytest.mark.parametrize("ending", ["ogg", "opus", "mp3", "flac", "wav", "aiff", "au", "caf"])
def test_joined_files_are_read_whole(ending, no_ffmpeg):
    shell(f"for n in a b; do ffmpeg -i $n.wav 1$n.{ending}; done; cat 1a.* 1b.* > out")
    no_ffmpeg()
    audio, warnings = read("out")
    np.testing.assert_array_equal(audio, np.vstack([read(f"1{n}.{ending}")[0] for n in "ab"]))
    assert len(audio) >= 3 * RATE and not warnings


@pytest.mark.parametrize(
    ("format", "mark", "offset", "size"),
    [
        ("AIFF", b"SSND", 4, struct.pack(">I", 4008)),
        ("CAF", b"data", 4, struct.pack(">Q", 4004)),
        ("AU", b".snd", 8, struct.pack(">I", 4000)),
        ("W64", b"data", 16, struct.pack("<Q", 4024)),
        ("FLAC", b"fLaC", 22, struct.pack(">I", 1000)),
    ],
)
def test_a_stale_length_is_read_past(format, mark, offset, size, x, tmp_path):
    sf.write("out", x, RATE, "PCM_16", format=format)
    content = (tmp_path / "out").read_bytes()
    place = content.index(mark) + offset
    (tmp_path / "out").write_bytes(content[:place] + size + content[place + len(size) :])
    np.testing.assert_array_equal(read("out")[0], x)


@pytest.mark.parametrize("shift", [8, 16])
def test_24_bits_at_either_end_of_four_bytes(shift, x, tmp_path):
    data = ((x * 32768).astype("<i4") << shift).tobytes()
    layout = struct.pack("<IHHIIHH", 16, 1, 2, RATE, 8 * RATE, 8, 24)
    header = b"RIFF\0\0\0\0WAVEfmt " + layout + b"data" + struct.pack("<I", len(data))
    (tmp_path / "out").write_bytes(header + data)
    np.testing.assert_array_equal(read("out")[0], x)


@pytest.mark.parametrize(
    ("channels", "target"),
    [(3, "out.ogg"), (6, "-c:a alac out.caf"), (6, "out.m4a"), (8, "-mapping_family 255 out.opus")]
    + [(channels, f"out.{ending}") for channels in (6, 8) for ending in ("ogg", "opus")],
)
def test_a_channel_keeps_its_number(channels, target, tmp_path):
    hertz = 40 + 10 * np.arange(channels)  # low enough for the LFE channel
    sf.write(
        "tones.wav", 0.3 * np.sin(2 * np.pi * np.outer(np.arange(48000), hertz) / 48000), 48000
    )
    layout = {3: "3.0", 6: "5.1", 8: "7.1"}[channels]
    shell(f"ffmpeg -channel_layout '{layout}' -i tones.wav {target}")
    audio = read(next(tmp_path.glob("out.*")))[0]
    assert list(np.abs(np.fft.rfft(audio, 48000, axis=0)).argmax(axis=0)) == list(hertz)


def test_tracks_are_microphones_whatever_the_name(x):
    shell("sox x.wav m1.wav remix 1; sox x.wav m2.wav remix 2")
    shell("ffmpeg -i m1.wav -i m2.wav -map 0 -map 1 -c:a pcm_s16le two.mov")
    for name in ("-i.mov", "concat:m1.wav|m2.wav", "100%d.mov"):
        os.link("two.mov", name)
        np.testing.assert_array_equal(read(name)[0], x)


@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile x.wav\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\nx.wav\n#EXT-X-ENDLIST\n",
    ],
)
def test_a_playlist_opens_no_other_file(text, tmp_path):
    (tmp_path / "list.mp4").write_text(text)
    with pytest.raises(InputError, match="playlist"):
        read("list.mp4")


def test_without_ffmpeg_the_error_says_how_to_get_it(no_ffmpeg):
    shell("ffmpeg -i x.wav out.m4a")
    no_ffmpeg()
    with pytest.raises(InputError, match="apt install ffmpeg"):
        read("out.m4a")


def test_parts_give_what_the_joined_file_does(capsys):
    assert not main("separate", "x.wav", "-o", "whole")
    assert not main("separate", "a.wav", "b.wav", "--parts", "-o", "parts")
    np.testing.assert_array_equal(read_sources("parts"), read_sources("whole"))
    assert "--parts" not in capsys.readouterr().err
    assert not main("separate", "a.wav", "b.wav", "-o", "wrong")
    assert "add --parts" in capsys.readouterr().err


@pytest.mark.parametrize("format", ["wav", "flac", "w64", "caf"])
def test_timecode_is_carried(format, tmp_path):
    tags = "time_reference=576000000 originator=Recorder origination_date=2026-01-02"
    shell(f"ffmpeg -i x.wav -write_bext 1 -metadata {' -metadata '.join(tags.split())} bwf.wav")
    assert not main("separate", "bwf.wav", "-o", ".", "--format", format)
    output = f"bwf_source1.{format}"
    audio, warnings = read(output)
    assert len(audio) == len(sf.read(output)[0]) == 3 * RATE and not warnings
    if format == "w64":  # ffprobe does not look there
        assert Metadata.of(output) == Metadata.of("bwf.wav") != Metadata()
        return
    found = json.loads(shell(f"ffprobe -show_format -of json {output}"))["format"]["tags"]
    assert {"576000000", "Recorder", "2026-01-02"} <= set(found.values())
    if format == "wav":
        assert b"fact" + struct.pack("<II", 4, 3 * RATE) in (tmp_path / output).read_bytes()[:200]


def test_fuzzed_containers_are_cut_into_pieces_that_cover_them(tmp_path):
    shell("for e in ogg mp3 flac aiff au caf w64; do ffmpeg -i x.wav -t 0.1 seed.$e; done")
    shell("ffmpeg -i x.wav -t 0.1 -write_bext 1 seed.wav")
    rng, seeds = np.random.default_rng(0), [p.read_bytes() for p in sorted(tmp_path.glob("seed*"))]
    for run in range(int(os.environ.get("STREAMSEP_FUZZ_RUNS", 2000))):
        content = bytearray(seeds[run % len(seeds)] * int(rng.integers(1, 3)))
        for place in rng.integers(0, 120, rng.integers(1, 5)):
            content[place : place + 4] = [bytes(4), b"\xff" * 4, rng.bytes(4)][place % 3]
        content = content[: rng.choice([len(content), rng.integers(1, len(content))])]
        pieces = pieces_of(io.BytesIO(content), "fuzzed")
        assert all(0 <= piece.start <= piece.end <= len(content) for piece in pieces)
        assert pieces[-1].end >= len(content) - 128
        if content[:4] in (b"RIFF", b"riff"):
            (tmp_path / "fuzzed").write_bytes(content)
            assert len(Metadata.of("fuzzed").bext) in (0, 602)
