"""No run loses an earlier result, or passes off a broken one."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from support import RATE, STREAMSEP, main, podcast, posix_only, run, scene, turn_taking, wait_until

from streamsep import FileError
from streamsep.files.read._pieces import PieceFile
from streamsep.files.write import _staging
from streamsep.files.write._checked_file import CheckedFile
from streamsep.files.write._metadata import BEXT, Metadata
from streamsep.files.write._track_set import TrackSet
from streamsep.files.write._writing import FileWriter
from streamsep.live._recorder import Recorder
from streamsep.publish._mix import Mixer
from streamsep.report._page import Report

EXTRAS = ("--turns", "out/a.rttm", "--save-state", "out/a.state", "--events", "out/a.jsonl")
AGAIN = ("separate", "a.wav", "-o", "out", "--sources", "auto", "--force", *EXTRAS)


def contents(folder="out"):
    return {path.name: path.is_dir() or path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def earlier():
    """An earlier run's outputs, and a new take of two talkers."""
    Path("out").mkdir()
    for name in ("a.rttm", "a.state", "a.jsonl", *(f"a_source{n}.wav" for n in range(1, 5))):
        Path("out", name).write_text(f"the earlier {name}")
    sf.write("a.wav", turn_taking(10, 2, 2)[0], RATE)
    return contents()


def test_a_whole_run_replaces_the_set_and_says_what_it_removed(earlier, capsys):
    Path("out/a_source1.wav").chmod(0o640)
    mode = Path("out/a_source1.wav").stat().st_mode
    assert not main(*AGAIN)
    assert set(contents()) == set(earlier) - {"a_source3.wav", "a_source4.wav"}
    assert not set(contents().values()) & set(earlier.values())
    assert Path("out/a_source1.wav").stat().st_mode == mode
    assert "removed" in (said := capsys.readouterr().err) and "a_source4.wav" in said


@posix_only
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_leaves_the_earlier_set(number, earlier):
    sf.write("a.wav", np.tile(turn_taking(10, 2, 2)[0], (30, 1)), RATE)
    with subprocess.Popen([*STREAMSEP, *AGAIN], stderr=subprocess.PIPE) as process:
        wait_until(lambda: list(Path("out").glob(".streamsep-*/*/a_source1.wav")), 60)
        process.send_signal(number)
        said = process.stderr.read()
    assert earlier.items() <= contents().items()
    if number == signal.SIGTERM:
        assert contents() == earlier and b"earlier outputs are unchanged" in said
    sf.write("a.wav", turn_taking(10, 2, 2)[0], RATE)
    assert not main(*AGAIN) and not list(Path("out").glob(".streamsep-*"))


@pytest.mark.parametrize("refused", ["a_source2.wav", "a.state"])
def test_a_set_that_cannot_all_be_replaced_is_not_at_all(refused, earlier, monkeypatch, capsys):
    def replace(source, target):
        if target.name == refused and not source.read_bytes().startswith(b"the earlier"):
            raise PermissionError(13, "it is open in another program")
        os.replace(source, target)

    monkeypatch.setattr(_staging, "replace", replace)
    assert main(*AGAIN) == 1 and contents() == earlier
    assert f"{refused}: it is open" in capsys.readouterr().err


@pytest.mark.parametrize("command", [AGAIN, ("batch", *AGAIN[1:7])])
@pytest.mark.parametrize("seconds", [0, 3])
def test_a_take_with_no_talker_erases_nothing(command, seconds, earlier, capsys):
    sf.write("a.wav", np.zeros((seconds * RATE, 2)), RATE)
    assert not main(*command) and earlier.items() <= contents().items()
    assert "were kept" in capsys.readouterr().err


@pytest.mark.parametrize("level", [0, 1e-3])
def test_a_take_in_which_nobody_speaks_has_empty_turns(level, capsys):
    sf.write("a.wav", level * np.random.default_rng(0).standard_normal((3 * RATE, 2)), RATE)
    assert not main(*AGAIN, "--export-filters", "out/f.wav", "--report")
    assert contents()["a.rttm"] == b"" and set(contents()) == {"a.rttm", "a.jsonl", "a_report.html"}
    said = capsys.readouterr().err
    assert "no talker was found" in said and "a.state was not written" in said


@posix_only
def test_a_link_to_a_track_is_followed(earlier):
    Path("out/a_source1.wav").rename("elsewhere.wav")
    Path("out/a_source1.wav").symlink_to("../elsewhere.wav")
    assert not main(*AGAIN) and Path("out/a_source1.wav").is_symlink()
    assert sf.info("elsewhere.wav").frames == 10 * RATE


@pytest.mark.parametrize(("kind", "method"), [(PieceFile, "readinto"), (CheckedFile, "write")])
def test_an_interruption_inside_libsndfile_is_not_lost(kind, method, monkeypatch):
    sf.write("a.flac", scene(6)[0], RATE)
    original, calls = getattr(kind, method), iter(range(10**6))

    def interrupted(*arguments):
        if next(calls) == 12:
            signal.raise_signal(signal.SIGTERM)
        return original(*arguments)

    monkeypatch.setattr(kind, method, interrupted)
    flags = ("--format", "flac", "--mode", "live")
    assert main("separate", "a.flac", "-o", "out", *flags) == 128 + signal.SIGTERM


@pytest.mark.parametrize("format", ["wav", "flac", "w64", "caf", "raw"])
@pytest.mark.parametrize("tagged", [False, True])
def test_a_disk_that_fills_at_any_byte_is_named(format, tagged):
    resource = pytest.importorskip("resource")
    audio, path = scene(2)[0][:-1, :1] / 4, Path(f"a.{format}")
    timecode = Metadata(BEXT.pack(b"", b"us", b"", b"", b"", 480, 0)) if tagged else None

    def write():
        writer = FileWriter(path, RATE, 1, format, "int24", print, timecode)
        try:
            for block in np.array_split(audio, 8):
                writer.write(block)
        finally:
            writer.close()

    write()
    size, limits = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (size - 1, size - 2000, size // 2, 10):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(FileError, match="File too large"):
                write()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        if format != "raw" and room > 10:
            kept = sf.read(path, always_2d=True)[0]
            assert len(kept) > len(audio) // 5
            np.testing.assert_allclose(kept, audio[: len(kept)], atol=1e-6)


def test_a_full_disk_costs_no_earlier_track(earlier):
    resource = pytest.importorskip("resource")
    result = run(*AGAIN, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9999, 9999)))
    assert result.returncode == 1 and contents() == earlier
    assert b"out/a_source1.wav: File too large" in result.stderr


@pytest.mark.parametrize("name", ["a_$5_vs_$10", "$\\x$ 会議 {"])
def test_names_stay_text_in_figures(name):
    pytest.importorskip("matplotlib")
    inputs = [f"{name}.wav".replace("\\", "_" if os.name == "nt" else "\\"), "b.wav"]
    for path, track in zip(inputs, scene(2)[0].T, strict=True):
        sf.write(path, track, RATE)
    result = run("separate", *inputs, "-o", "out", "--close-microphones", "--report", "r.html")
    assert (result.returncode, result.stderr) == (0, b"") and Path("r.html").exists()


def test_a_failing_report_costs_nothing_else(earlier, monkeypatch, capsys):
    monkeypatch.setattr(Report, "_picture", lambda self: 1 / 0)
    assert main(*AGAIN, "--report") == 1 and "the report failed" in capsys.readouterr().err
    assert set(contents()) == {"a.rttm", "a.state", "a.jsonl", "a_source1.wav", "a_source2.wav"}
    assert contents()["a.rttm"].startswith(b"SPEAKER")


def test_a_report_whose_mixture_cannot_be_written_costs_nothing_else(capsys):
    sf.write("a.wav", np.tile(turn_taking(10, 2, 2)[0], (4, 1)), RATE)
    Path("out/a_report_mixture.wav").mkdir(parents=True)
    assert main(*AGAIN, "--report") == 1 and "the report failed" in capsys.readouterr().err
    assert sf.info("out/a_source2.wav").frames == 40 * RATE and contents()["a.rttm"]


@pytest.mark.parametrize("packets", [0, 50])
def test_a_live_recording_replaces_the_earlier_one_as_it_ends(packets):
    Path("out").mkdir()
    paths = [Path("out", f"{name}.wav") for name in ("input", "source1", "source2")]
    for path in paths:
        path.write_text("earlier")
    before, recorder = (
        contents(),
        Recorder(paths, TrackSet(Path("out"), "", "wav", []), 0, RATE, 2, 0, 16),
    )
    recorder.start()
    recorder.ring.write(0, np.ones((16 * packets, 4)))
    assert before.items() < contents().items()
    recorder.finish(np.zeros((0, 2), np.float32))
    assert contents().keys() == before.keys()
    assert [sf.info(p).frames for p in paths] == [800] * 3 if packets else contents() == before


@pytest.mark.parametrize("format", ["wav", "flac", "w64", "caf"])
@pytest.mark.parametrize("command", ["separate", "batch"])
def test_an_earlier_set_is_known_under_any_names(command, format):
    def tracks():
        return {path.stem for path in Path("out").glob(f"*.{format}")}

    for name in ("a.wav", "other/a.wav"):
        Path(name).parent.mkdir(exist_ok=True)
        sf.write(name, turn_taking(10, 2, 2)[0], RATE)
    flags = "-o", "out", "--format", format
    assert not main(command, "other/a.wav", *flags, "--names", "Cy,Di")
    assert not main(command, "a.wav", *flags, "--names", "Ann,Bob")
    shutil.copy(f"out/a_Ann.{format}", f"out/a_Ann kept.{format}")
    others = {"a_Cy", "a_Di", "a_Ann kept"}
    assert main(command, "a.wav", *flags, "--names", "Anne,Rob") == 1
    assert tracks() == others | {"a_Ann", "a_Bob"}
    assert not main(command, "a.wav", *flags, "--names", "Anne,Rob", "--force")
    assert tracks() == others | {"a_Anne", "a_Rob"}
    assert not main(command, "a.wav", *flags, "--force")
    assert tracks() == others | {"a_source1", "a_source2"}


def test_a_set_of_several_files_is_known_in_any_order():
    for name, track in zip(("ann.wav", "bob.wav"), podcast(8)[0].T, strict=True):
        sf.write(name, track, RATE)
    assert not main("separate", "ann.wav", "bob.wav", "-o", "out")
    assert not main("separate", "bob.wav", "ann.wav", "-o", "out", "--force")
    assert set(contents()) == {"bob_source1.wav", "ann_source2.wav"}


@pytest.mark.parametrize("flags", [(), ("--close-microphones",), ("-o", "elsewhere")])
def test_a_silent_take_with_other_names_changes_no_output(flags):
    sf.write("a.wav", podcast(8)[0], RATE)
    assert not main(*AGAIN, "--names", "Ann,Bob", "--mix", "out/mix.wav")
    before = contents()
    sf.write("a.wav", 1e-3 * np.random.default_rng(0).standard_normal((3 * RATE, 2)), RATE)
    assert not main(*AGAIN, "--mix", "out/mix.wav", *flags) and contents() == before


def test_an_interruption_while_mixing_leaves_the_earlier_set(earlier, monkeypatch, capsys):
    monkeypatch.setattr(Mixer, "blocks", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert main(*AGAIN, "--mix", "out/mix.wav") and contents() == earlier
    assert "earlier outputs are unchanged" in capsys.readouterr().err


def test_a_live_recording_with_other_names_leaves_no_stale_track():
    for names in (("Ann", "Bob"), ("Cy", "Di")):
        paths = [Path("out", f"{name}.wav") for name in ("input", *names)]
        recorder = Recorder(paths, TrackSet(Path("out"), "", "wav", []), 0, RATE, 2, 0, 16)
        recorder.start()
        recorder.ring.write(0, np.ones((160, 4)))
        recorder.finish(np.zeros((0, 2), np.float32))
        assert set(contents()) == {path.name for path in paths}
