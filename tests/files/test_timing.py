"""Every track keeps its time, and containers give the tracks that are microphones."""

import json
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scipy import signal
from support import FIXTURES, main, needs, read, scene

from streamsep.files.read._timestamps import Layout
from streamsep.files.write._metadata import Metadata

pytestmark = needs("ffmpeg", "ffprobe")
RATE = 16000


def ffmpeg(arguments):
    subprocess.run(f"ffmpeg -v error {arguments}", shell=True, check=True)


@pytest.fixture(autouse=True)
def x(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    audio = scene(6, rate=RATE)[0]
    for name, part in (("x", audio), ("a", audio[:, 0]), ("b", audio[:, 1])):
        sf.write(f"{name}.wav", part, RATE, "PCM_16")
    return sf.read("x.wav", dtype="float32")[0]


def stamped(expression):
    return f"\"asetnsamples=320,asetpts='PTS+({expression})/TB'\""


def with_gap(audio, at, seconds):
    return np.insert(audio, [at * RATE] * round(seconds * RATE), 0, axis=0)


def lag(late, early):
    return (signal.correlate(late, early).argmax() - len(early) + 1) / RATE


@pytest.mark.parametrize("seconds", [2, 0.02])
def test_a_gap_is_silence(seconds, x):
    ffmpeg(f"-i x.wav -af {stamped(f'gte(T,3)*{seconds}')} -c:a flac -frame_size 320 g.mkv")
    np.testing.assert_allclose(read("g.mkv")[0], with_gap(x, 3, seconds), atol=1e-6)


def test_a_short_gap_shifts_no_microphone(x):
    gap = stamped("gte(T,3)*0.04")
    ffmpeg(f"-i a.wav -i b.wav -map 0 -map 1 -filter:a:1 {gap} -c:a pcm_s16le g.mkv")
    np.testing.assert_allclose(read("g.mkv")[0][:, 1], with_gap(x[:, 1], 3, 0.04), atol=1e-6)


def test_jitter_costs_no_samples(x):
    ffmpeg(f"-i x.wav -af {stamped('0.009*(1+sin(T*40))')} -c:a pcm_s16le j.mkv")
    audio = read("j.mkv")[0]
    np.testing.assert_array_equal(audio[audio.any(axis=1)], x[x.any(axis=1)])
    assert len(audio) < len(x) + 0.02 * RATE


@pytest.mark.parametrize(
    ("ending", "formats"),
    [
        ("ac3", ["-ar 48000 -ac 2", "-ar 48000 -ac 6", "-ar 48000 -ac 2"]),
        ("aac", ["-ar 48000", "-ar 44100", "-ar 48000"]),
        ("ts", ["-ar 48000", "-ar 32000", "-ar 48000 -ac 1"]),
    ],
)
def test_a_change_of_format_adds_no_time(ending, formats):
    for number, flags in enumerate(formats):
        ffmpeg(f"-i x.wav {flags} {number}.{ending}")
    Path(f"all.{ending}").write_bytes(
        b"".join(Path(f"{n}.{ending}").read_bytes() for n in range(3))
    )
    audio, first = read(f"all.{ending}")[0][:, 0], read(f"0.{ending}")[0][:, 0]
    assert len(audio) / 48000 == pytest.approx(18, abs=0.15)
    assert np.corrcoef(audio[-len(first) :], first)[0, 1] > 0.5 or ending == "ts"
    assert np.abs(audio[: 18 * 48000 - 9000].reshape(-1, 3000)).max(axis=1).min() > 0


@pytest.mark.parametrize(("gap", "kept"), [(5, 5), (25, 25), (7200, 0)])
@pytest.mark.parametrize("tracks", [1, 2])
def test_a_gap_in_a_transport_stream_is_kept_or_told(gap, kept, tracks):
    for name, offset in (("early", 0), ("late", 6 + gap)):
        ffmpeg(f"-i a.wav {'-map 0 ' * tracks} -c:a mp2 -output_ts_offset {1 + offset} {name}.ts")
    Path("g.ts").write_bytes(Path("early.ts").read_bytes() + Path("late.ts").read_bytes())
    (audio, warnings), part = read("g.ts"), read("early.ts")[0]
    assert len(audio) / RATE == pytest.approx(12 + kept, abs=0.15)
    np.testing.assert_allclose(audio[-5 * RATE :], part[-5 * RATE :], atol=1e-3)
    jumps = [warning for warning in warnings if "jump by" in warning]
    assert len(jumps) == (gap > 10) and all(("silence" in w) == bool(kept) for w in jumps)


def test_a_track_that_repeats_itself_shifts_no_microphone():
    packets = [(start / 50, np.full((20, 1), start)) for start in range(100)]
    # A muxer holds timestamps that go back at the latest one.
    packets[50:50] = [(49 / 50, np.full((20, 1), -1))] * 20
    audio = np.concatenate(list(Layout("", True, False, print).blocks(packets, 1000)))
    np.testing.assert_array_equal(audio[1200:, 0], np.arange(60, 100).repeat(20))


@pytest.mark.parametrize("ending", ["mkv", "mp4", "ts"])
def test_sound_that_starts_after_the_picture_stays_late(ending, x):
    ffmpeg(f"-f lavfi -i color=s=32x32:d=2 -itsoffset 1 -i x.wav -c:v mpeg4 v.{ending}")
    assert lag(read(f"v.{ending}")[0][:, 0], x[:, 0]) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("ending", ["ts", "m2ts", "mpg"])
def test_streams_keep_the_offset_of_their_tracks(ending):
    ffmpeg(f"-i a.wav -itsoffset 1 -i a.wav -map 0 -map 1 -c:a mp2 late.{ending}")
    early, late = read(f"late.{ending}")[0].T
    assert lag(late, early) == pytest.approx(1, abs=1e-3)


def test_a_track_of_two_programs_is_taken_once():
    ffmpeg("-i a.wav -i b.wav -map 0 -map 1 -program st=0:st=1 -program st=1 two.ts")
    assert read("two.ts")[0].shape[1] == 2


def test_a_track_that_cannot_be_decoded_is_skipped(x):
    ffmpeg("-i x.wav -i x.wav -map 0 -map 1 -c:a:0 pcm_s16le -c:a:1 pcm_s16be p.mov")
    Path("p.mov").write_bytes(Path("p.mov").read_bytes().replace(b"twos", b"apac"))
    audio, (warning,) = read("p.mov")
    np.testing.assert_array_equal(audio, x)
    assert "(track 2), so it is left out" in warning


def test_of_alternative_tracks_the_enabled_one_is_taken(x):
    ffmpeg("-i a.wav -i x.wav -map 0 -map 1 -disposition:0 0 -disposition:1 default -c copy p.mov")
    content = bytearray(Path("p.mov").read_bytes())
    assert read("p.mov")[0].shape[1] == 3
    for place in (content.index(b"tkhd"), content.rindex(b"tkhd")):
        content[place + 38 : place + 40] = struct.pack(">H", 2)
    Path("p.mov").write_bytes(content)
    np.testing.assert_array_equal(read("p.mov")[0], x)


@pytest.mark.parametrize("tag", [b"Lavf", b"Mine"])
def test_all_tracks_can_be_taken(tag, capsys):
    ffmpeg("-i a.wav -i b.wav -map 0 -map 1 -c:a alac -t 2 two.mp4")
    Path("two.mp4").write_bytes(Path("two.mp4").read_bytes().replace(b"Lavf", tag))
    assert not main("separate", "two.mp4", "-o", "one")
    assert len(list(Path("one").iterdir())) == 1 + (tag == b"Lavf")
    assert ("add --all-tracks" in capsys.readouterr().err) == (tag != b"Lavf")
    assert not main("separate", "two.mp4", "-o", "all", "--all-tracks")
    assert not main("batch", "two.mp4", "-o", "batch", "--all-tracks")
    assert len(list(Path().glob("[ab]*/two_source?.wav"))) == 4


@pytest.mark.parametrize("name", ["silence.iamf", "iamf.mp4"])
def test_an_unsupported_codec_is_not_called_damaged(name, capsys):
    assert main("separate", FIXTURES / name, "-o", "out") == 1
    error = capsys.readouterr().err
    assert "IAMF, which is unsupported" in error and "damaged" not in error


@pytest.mark.parametrize(
    ("target", "said"),
    [
        ("-b:a 64k l.m4a", "AAC at 6"),
        ("-b:a 48k l.mp3", "MP3 at 5"),
        ("-b:a 32k l.webm", "Opus at "),
        ("-ar 48000 -b:a 192k l.mp3", None),
        ("l.flac", None),
    ],
)
def test_thin_lossy_stereo_is_warned_of(target, said, capsys):
    ffmpeg(f"-i x.wav -t 3 {target}")
    assert not main("separate", target.split()[-1], "-o", "out", "--mode", "live")
    error = capsys.readouterr().err
    assert (said in error and "record WAV or FLAC" in error) if said else "kbit" not in error


@pytest.mark.parametrize("frames", [4000, 4001])
@pytest.mark.parametrize("originator", ["odd", "even"])
def test_caf_of_any_length_opens(frames, originator, x):
    tags = f"-metadata originator={originator} -metadata time_reference=480"
    ffmpeg(f"-i x.wav -af atrim=end_sample={frames} -write_bext 1 {tags} t.wav")
    assert not main("separate", "t.wav", "-o", ".", "--format", "caf", "--sample-type", "int24")
    assert len(sf.read("t_source1.caf")[0]) == len(read("t_source1.caf")[0]) == frames
    probed = subprocess.check_output(
        ["ffprobe", "-v", "error", "-show_format", "-of", "json", "t_source1.caf"]
    )
    assert json.loads(probed)["format"]["tags"]["time_reference"] == "480"


def test_the_timecode_of_rf64_may_follow_the_audio():
    ffmpeg("-i x.wav -rf64 always r.wav")
    bext = struct.pack("<4sI338xQ256x", b"bext", 602, 12345)
    Path("r.wav").write_bytes(Path("r.wav").read_bytes() + bext)
    assert Metadata.of("r.wav").bext == bext[8:]
