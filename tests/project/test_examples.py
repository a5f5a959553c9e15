"""The examples, and the code in the README and the docs, do what they say."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from scipy import signal
from support import RATE, ROOT, needs, scene

from streamsep import Separator, separate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_example(name, clip):
    subprocess.run(
        [sys.executable, ROOT / "examples" / name, clip, clip.with_stem("out")], check=True
    )
    return sf.read(clip.with_stem("out"))[0]


def test_chunked_file(clip):
    expected = separate(sf.read(clip)[0], RATE, mode="block")
    np.testing.assert_array_equal(run_example("chunked_file.py", clip), expected)


def test_pedalboard(clip):
    pytest.importorskip("pedalboard")
    output = run_example("pedalboard_effects.py", clip)
    assert len(output) >= 2 * RATE and output.std(axis=0).min() > 0.005


@needs("cc")
def test_the_c_program_renders_exported_filters(tmp_path):
    mix = scene(2)[0][:-3]
    separator = Separator(RATE, 2, mode="live")
    separator.process(mix)
    separator.export_filters(tmp_path / "filters.wav")
    filters = sf.read(tmp_path / "filters.wav", dtype="float32")[0]
    filters.tofile(tmp_path / "filters.f32")
    build = "cc -O2 -Wall -Wextra -Werror -Icsrc examples/render.c csrc/fir.c csrc/fft.c -lm -o"
    subprocess.run([*build.split(), tmp_path / "render"], cwd=ROOT, check=True)
    command = [tmp_path / "render", tmp_path / "filters.f32", "2", "2"]
    output = np.frombuffer(subprocess.check_output(command, input=mix.tobytes()), np.float32)
    expected = signal.fftconvolve(mix[:, None], filters.reshape(-1, 2, 2), axes=0).sum(axis=2)
    np.testing.assert_allclose(output.reshape(-1, 2), expected[: len(mix)], atol=1e-5)


def blocks(page, language):
    """Blocks marked `console` install things or need a device, and are left to other checks."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    ("page", "language"),
    [
        pytest.param(page, language, id=f"{page.name}-{language}", marks=marks)
        for page in PAGES
        for language, marks in (("python", ()), ("sh", needs("sox", "ffmpeg")))
        if blocks(page, language)
    ],
)
def test_documented_code_runs(page, language, tmp_path):
    (tmp_path / "corpus").mkdir()
    for name in ("meeting.wav", "corpus/monday.flac"):
        sf.write(tmp_path / name, scene(2)[0], RATE)
    sf.write(tmp_path / "array.wav", scene(2, channels=6)[0], RATE)
    for number in (1, 2):
        sf.write(tmp_path / f"mic{number}.wav", scene(2)[0][:, number - 1], RATE)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    shell = [sys.executable, "-c"] if language == "python" else ["bash", "-eo", "pipefail", "-c"]
    code = "\n".join(blocks(page, language))
    result = subprocess.run([*shell, code], cwd=tmp_path, env=env, capture_output=True, check=False)
    assert result.returncode == 0, result.stderr.decode()
