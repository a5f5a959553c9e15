"""What released programs rely on, and the shape of the package."""

import ast
import json
import os
import re

import numpy as np
import pytest
import soundfile as sf
from support import FIXTURES, RATE, ROOT, main, posix_only, scene
from surface import surface

import streamsep

LAYERS = ["_core", "bss", "learn", "render", "stream", "files", "live", "publish", "report", "cli"]
SOURCES = sorted((ROOT / "streamsep").glob("*/**/*.py"))


def test_the_latest_releases_surface_stands():
    """But for the defaults that CHANGELOG.md lists."""
    (release,) = FIXTURES.glob("surface-*.json")
    changed = r"close_microphones=False|--(close-microphones|sync) 0 False|(-o|--output) .* True"
    gone = set(json.loads(release.read_text())) - set(surface())
    assert {line for line in gone if not re.search(changed, line)} == set()


def test_a_misspelt_keyword_is_an_error():
    for call in (
        lambda: streamsep.Separator(RATE, 2, windw=0.1),
        lambda: streamsep.separate(scene(2)[0], RATE, background=True),
        lambda: streamsep.LiveSession(all_microphones=True),
    ):
        with pytest.raises(TypeError, match="unexpected keyword"):
            call()


def nodes(path, kind):
    return [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, kind)]


def test_imports_point_one_way():
    for path in SOURCES:
        folders = path.relative_to(ROOT / "streamsep").parts[:-1]
        later = LAYERS[LAYERS.index(folders[0]) + 1 :]
        for node in nodes(path, ast.ImportFrom):
            names = [node.module] if node.module else [alias.name for alias in node.names]
            inside = node.level <= len(folders)
            assert inside or not any(n.split(".")[0] in later for n in names), path
            assert path.parent.name == "_core" or node.module not in ("cffi", "_streamsep"), path


def test_no_object_reaches_into_another():
    # A class may set up its own instance, and sounddevice has no public way to take a C callback.
    allowed = {"self", "super()", "separator", "sd", "portaudio()", "os"}
    for path in SOURCES:
        for node in nodes(path, ast.Attribute):
            if node.attr.startswith("_") and not node.attr.startswith(("__", "_replace")):
                owner = ast.unparse(node.value)
                assert owner in allowed, (path, node.lineno)
                assert owner != "separator" or path.name == "_separator.py", (path, node.lineno)


# The bytes and the nanoseconds that the files of version4-summary.jsonl had.
STAMPS = {
    "corpus/monday.wav": (320044, 1798899275918700794),
    "corpus/tuesday.wav": (320044, 1798899275927082938),
    "out/monday_source1.wav": (320094, 1798899277021737758),
    "out/monday_source2.wav": (320094, 1798899277021737758),
    "out/tuesday_Ann.wav": (320312, 1798899278277737813),
    "out/tuesday_Bob.wav": (320312, 1798899278277737813),
    "out/tuesday_turns.rttm": (0, 0),
}
TUESDAY = "--names Ann,Bob --room-tone 6 --no-hindsight --all-tracks --channels 1-2 --turns rttm"


@posix_only
@pytest.mark.parametrize(
    ("day", "flags"), [("monday", ""), ("tuesday", f"{TUESDAY} --geometry line:0.06")]
)
def test_the_digests_of_a_released_summary_still_hold(day, flags, tmp_path, capsys):
    for name, (size, time) in STAMPS.items():
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(size))
        os.utime(path, ns=(time, time))
    summary = (FIXTURES / "version4-summary.jsonl").read_text()
    (tmp_path / "out/summary.jsonl").write_text(summary.replace("/data", str(tmp_path)))
    command = "batch", tmp_path / f"corpus/{day}.wav", "-o", tmp_path / "out", *flags.split()
    assert not main(*command) and "1 skipped" in capsys.readouterr().err
    assert main(*command, "--mode", "live") == 1


@posix_only
def test_a_summary_without_digests_still_counts(tmp_path, capsys):
    summary = (FIXTURES / "version1-summary.jsonl").read_text()
    for name in ("in/monday.wav", "out/monday_source1.wav", "out/monday_source2.wav"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "out/summary.jsonl").write_text(summary.replace("/recordings", str(tmp_path)))
    command = "batch", tmp_path / "in", "-o", tmp_path / "out"
    assert not main(*command) and "1 skipped" in capsys.readouterr().err
    assert main(*command, "--sources", 3) == 1


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_released_summary_is_kept_whole(version, clip, tmp_path):
    earlier = (FIXTURES / f"version{version}-summary.jsonl").read_text()
    summary = tmp_path / "out" / "summary.jsonl"
    summary.parent.mkdir()
    summary.write_text(earlier)
    assert not main("batch", clip, "-o", summary.parent)
    assert set(earlier.splitlines()) < set(summary.read_text().splitlines())


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_released_filters_are_what_their_state_still_exports(version, tmp_path):
    state, path = FIXTURES / f"version{version}.state", tmp_path / "filters.wav"
    streamsep.Separator(RATE, 2, mode="live", max_sources=3, state=state).export_filters(path)
    now, then = sf.read(path)[0], sf.read(FIXTURES / f"version{version}-filters.wav")[0]
    np.testing.assert_allclose(now, then, atol=2e-3)
