"""What released programs rely on, and the shape of the package."""

import ast
import json

import numpy as np
import pytest
import soundfile as sf
from support import FIXTURES, RATE, ROOT, main, scene
from surface import surface

import streamsep
from streamsep.files._options import RunOptions

LAYERS = ["_core", "bss", "learn", "render", "stream", "files", "live", "publish", "report", "cli"]
SOURCES = sorted((ROOT / "streamsep").glob("*/**/*.py"))


@pytest.mark.parametrize("release", sorted(FIXTURES.glob("surface-*.json")), ids=lambda p: p.stem)
def test_the_released_surface_stands(release):
    assert set(json.loads(release.read_text())) - set(surface()) == set()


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


def test_the_digests_of_a_released_summary_still_hold():
    """They are made of this text."""
    assert repr(RunOptions()) == (
        "RunOptions(separator={}, channels=None, reference=None, raw=None, format='wav',"
        " sample_type=None, force=False, parts=False, sync=False)"
    )


@pytest.mark.parametrize("version", [1, 2, 3])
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
