"""The audio files that people bring."""

import io
import os
import struct

import numpy as np
import pytest
import soundfile as sf
from support import RATE, read, scene

from streamsep import InputError
from streamsep.files.read._wav_reader import open_wav

# Coarse enough for every lossless sample type to hold it exactly.
AUDIO = np.round(scene(2)[0] * 128) / 128


def encoded(format="WAV", subtype="PCM_16", audio=AUDIO):
    content = io.BytesIO()
    sf.write(content, audio, RATE, subtype, format=format)
    return content.getvalue()


def with_size(size, content=None):
    content = content or encoded()
    return (
        content[:4]
        + struct.pack("<I", size)
        + content[8:40]
        + struct.pack("<I", size)
        + content[44:]
    )


WAV_TYPES = ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"]
FORMS = {f"WAV {kind}": encoded("WAV", kind) for kind in WAV_TYPES}
FORMS |= {name: encoded(name, "PCM_24") for name in ("WAVEX", "RF64", "W64", "FLAC", "AIFF", "CAF")}
FORMS |= {
    "extensible float": encoded("WAVEX", "FLOAT"),
    "odd chunk first": encoded()[:12] + b"bext\x65\0\0\0" + bytes(102) + encoded()[12:],
    "chunk last": encoded() + b"smpl\4\0\0\0abcd",
    "tag last": encoded() + b"ID3\4" + bytes(40),
    "size 0": with_size(0),
    "size unknown": with_size(0xFFFFFFFF),
    "size from sox": with_size(0x7FFFF000),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_ordinary_form_reads_the_same(form, tmp_path):
    path = tmp_path / "Tägliche 会議 1.WAV"
    path.write_bytes(FORMS[form])
    audio, warnings = read(path)
    np.testing.assert_array_equal(audio, AUDIO)
    assert not warnings


@pytest.mark.parametrize("kind", [("OGG", "VORBIS"), ("MP3", "MPEG_LAYER_III"), ("WAV", "ULAW")])
def test_lossy_files_read_in_blocks_as_they_do_whole(kind, tmp_path):
    (tmp_path / "lossy").write_bytes(encoded(*kind))
    audio, warnings = read(tmp_path / "lossy")
    np.testing.assert_allclose(audio, sf.read(tmp_path / "lossy")[0], atol=1e-5)
    assert not warnings


def test_a_stale_header_is_read_past(tmp_path):
    (tmp_path / "a.wav").write_bytes(with_size(4000))
    audio, warnings = read(tmp_path / "a.wav")
    np.testing.assert_array_equal(audio, AUDIO)
    assert "longer than its header" in warnings.pop()


@pytest.mark.parametrize("format", ["WAV", "RF64", "W64", "FLAC", "AIFF", "CAF", "OGG", "MP3"])
def test_a_truncated_file_is_read_as_far_as_it_goes(format, tmp_path):
    content = encoded(format, sf.default_subtype(format), np.tile(AUDIO, (8, 1)))
    (tmp_path / "whole").write_bytes(content)
    (tmp_path / "cut").write_bytes(content[: len(content) * 2 // 3 + 1])
    audio, warnings = read(tmp_path / "cut")
    assert len(audio) > 4 * len(AUDIO) and "truncated" in warnings.pop()
    np.testing.assert_allclose(
        audio[:-1200], read(tmp_path / "whole")[0][: len(audio) - 1200], atol=1e-5
    )


def test_one_file_a_microphone(tmp_path):
    paths = [tmp_path / "a.wav", tmp_path / "b.flac"]
    sf.write(paths[0], AUDIO[:-5000, 0], RATE)
    sf.write(paths[1], AUDIO[:, 1], RATE)
    audio, warnings = read(*paths)
    np.testing.assert_array_equal(audio[:, 1], AUDIO[:, 1])
    np.testing.assert_array_equal(audio[:, 0], np.pad(AUDIO[:-5000, 0], (0, 5000)))
    assert len(warnings) == 1 and "a.wav is shorter" in warnings.pop()
    sf.write(paths[1], AUDIO[:, 1], 2 * RATE)
    audio = read(*paths)[0]
    np.testing.assert_array_equal(audio[: len(AUDIO), 1], AUDIO[:, 1])
    assert len(audio) == 2 * (len(AUDIO) - 5000)


def test_fuzzed_wav_headers_are_refused_or_read_to_an_end():
    rng = np.random.default_rng(0)
    seeds = [encoded(format, "PCM_24", AUDIO[:40]) for format in ("WAV", "WAVEX", "RF64")]
    for _ in range(int(os.environ.get("STREAMSEP_FUZZ_RUNS", 3000))):
        content = bytearray(seeds[rng.integers(3)][12:])
        for place in rng.integers(0, 100, rng.integers(1, 5)):
            width = rng.choice([1, 2, 4])
            content[place : place + width] = [bytes(width), b"\xff" * width, rng.bytes(width)][
                place % 3
            ]
        content = content[: rng.choice([len(content), rng.integers(len(content))])]
        try:
            reader = open_wav(io.BufferedReader(io.BytesIO(content)), "fuzzed", lambda _: None)
        except InputError:
            continue
        samples = 0
        while len(block := reader.read(7)):
            samples += block.size
            assert block.shape[1] == reader.channels and samples <= len(content)
