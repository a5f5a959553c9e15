import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile as sf
from support import RATE, STREAMSEP, linux_only, main, run, scene, turn_taking, wait_until

from streamsep.files.batch import _workers


@pytest.fixture
def corpus(tmp_path):
    root = tmp_path / "corpus"
    (root / "day 1").mkdir(parents=True)
    for seed, name in enumerate(["a.wav", "a.FLAC", "day 1/a.wav", "day 1/b.wav"]):
        sf.write(root / name, scene(2, seed=seed)[0], RATE)
    (root / "notes.txt").write_text("not audio")
    return root


def summary(folder):
    lines = (folder / "summary.jsonl").read_text().splitlines()
    return [json.loads(line) for line in lines]


def audio_in(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*.wav")
    }


def test_mirrors_carries_on_and_resumes(corpus):
    out = corpus / "separated"
    (corpus / "bad.wav").write_bytes(b"RIFF\0\0\0\0WAVEnonsense")
    result = run("batch", corpus, "-o", out, "--jobs", 2)
    assert result.returncode == 1 and b"4 done, 0 skipped, 1 failed" in result.stderr
    stems = ["a_FLAC", "a_wav", "day 1/a", "day 1/b"]
    first = audio_in(out)
    assert sorted(first) == [f"{stem}_source{n}.wav" for stem in stems for n in (1, 2)]
    assert [r["status"] for r in summary(out)] == ["done", "done", "failed", "done", "done"]
    assert "header" in summary(out)[2]["error"]

    (out / "day 1/b_source2.wav").unlink()
    assert main("batch", corpus, "-o", out, "--jobs", 1) == 1
    assert [r["status"] for r in summary(out)] == [*["skipped"] * 2, "failed", "skipped", "done"]
    assert audio_in(out) == first and summary(out)[0]["seconds"] == 2


def test_a_file_that_is_not_ours_is_kept(corpus, tmp_path):
    (tmp_path / "b_source1.wav").write_bytes(b"precious")
    assert main("batch", corpus / "day 1/b.wav", "-o", tmp_path) == 1
    assert (tmp_path / "b_source1.wav").read_bytes() == b"precious"
    assert "--force" in summary(tmp_path)[0]["error"]


def test_a_killed_batch_leaves_no_worker_and_the_next_clears_its_drafts(corpus, tmp_path):
    for name in ("long1.wav", "long2.wav"):
        sf.write(corpus / name, np.tile(scene(2)[0], (60, 1)), RATE)
    out, short = tmp_path / "out", corpus / "a.wav"
    command = [*STREAMSEP, "batch", corpus, "-o", out, "--jobs", "2"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as batch:
        wait_until(lambda: len(list(out.glob(".streamsep-*/tmp*"))) == 2, 60)
        assert main("batch", short, "-o", out) == 0
        assert len(list(out.glob(".streamsep-*"))) == 1  # a running batch keeps its own
        batch.kill()
        batch.communicate(timeout=10)  # the pipe closes once the workers have gone too
    assert main("batch", short, "-o", out) == 0
    assert not list(out.glob(".streamsep-*"))


def test_a_cluster_that_loses_a_worker_gives_the_local_result(corpus, tmp_path):
    pytest.importorskip("distributed")
    for seed in range(4):
        sf.write(corpus / f"long{seed}.wav", scene(4)[0][seed:], RATE)
    address, out = tmp_path / "scheduler.json", tmp_path / "cluster"
    with contextlib.ExitStack() as cleanup:

        def start(*command):
            process = cleanup.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            cleanup.callback(process.kill)
            return process

        def dask(role, *flags):
            local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
            return start(
                sys.executable, "-m", "dask", role, "--scheduler-file", address, *local, *flags
            )

        dask("scheduler", "--port", "0")
        workers = [dask("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        wait_until(lambda: address.exists() and address.read_text().strip().endswith("}"))
        scheduler = json.loads(address.read_text())["address"]
        batch = start(*STREAMSEP, "batch", corpus, "-o", out, "--scheduler", scheduler)
        wait_until(lambda: len(list(out.glob(".streamsep-*/tmp*"))) == 2, 60)  # both are at work
        workers[0].kill()
        assert batch.wait(120) == 0
    assert main("batch", corpus, "-o", tmp_path / "local", "--jobs", 1) == 0
    assert len(audio_in(out)) == 16 and audio_in(out) == audio_in(tmp_path / "local")


def test_only_what_this_input_made_with_these_settings_is_skipped(tmp_path):
    out = tmp_path / "out"
    for seed in (1, 2):
        (tmp_path / f"d{seed}").mkdir()
        sf.write(tmp_path / f"d{seed}" / "T1.WAV", scene(2, seed=seed)[0], RATE)

    def status(folder, *flags):
        main("batch", tmp_path / folder, "-o", out, *flags)
        return next(r["status"] for r in summary(out) if folder in Path(r["input"]).parts)

    assert (status("d1"), status("d1", "--threads", 2)) == ("done", "skipped")
    first = audio_in(out)
    assert status("d2") == "failed" and audio_in(out) == first
    assert status("d1", "--mode", "live") == "failed" and audio_in(out) == first
    assert (status("d1"), status("d2", "--force"), status("d1")) == ("done", "done", "failed")


@linux_only
def test_a_killed_worker_fails_only_its_own_file(corpus, tmp_path):
    for name in ("long1.wav", "long2.wav"):
        sf.write(corpus / name, np.tile(scene(2)[0], (15, 1)), RATE)
    out = tmp_path / "out"
    with subprocess.Popen([*STREAMSEP, "batch", corpus, "-o", out, "--jobs", "2"]) as batch:
        wait_until(lambda: len(list(out.glob(".streamsep-*/tmp*"))) == 2, 60)
        children = Path(f"/proc/{batch.pid}/task/{batch.pid}/children").read_text().split()
        workers = [
            pid for pid in children if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()
        ]
        os.kill(int(workers[0]), signal.SIGKILL)
    assert sorted(record["status"] for record in summary(out)) == ["done"] * 5 + ["failed"]


def test_a_scheduler_that_cannot_serve_gets_a_clear_message(corpus, tmp_path, monkeypatch, capsys):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(_workers, "PATIENCE_SECONDS", 2)
    local = {"host": "127.0.0.1", "dashboard_address": None, "processes": False, "protocol": "tcp"}
    with distributed.LocalCluster(n_workers=0, **local) as cluster:
        command = ("batch", corpus, "-o", tmp_path / "out", "--scheduler")
        assert main(*command, cluster.scheduler_address) == 1
        assert "has no workers" in capsys.readouterr().err
        monkeypatch.setattr(distributed.Client, "run_on_scheduler", lambda *_: False)
        assert main(*command, cluster.scheduler_address) == 1
        assert "lacks streamsep" in capsys.readouterr().err
    for address in ("nonsense://127.0.0.1", "tcp://127.0.0.1:port"):
        assert main(*command, address) == 1 and "no Dask scheduler" in capsys.readouterr().err


def test_turns_are_written_and_summed_and_can_be_added_later(tmp_path):
    mix, _, speaking = turn_taking(10)
    sf.write(tmp_path / "talk.wav", mix, RATE)
    command = ("batch", tmp_path / "talk.wav", "-o", tmp_path / "out", "--sources", "auto")
    for flags, status in [((), "done"), *((("--turns", "json"), s) for s in ("done", "skipped"))]:
        assert not main(*command, "--jobs", 1, *flags)
        record = json.loads((tmp_path / "out" / "summary.jsonl").read_text())
        assert (record["status"], record["talkers"]) == (status, 3)
    assert record["speech_seconds"] == pytest.approx(speaking.sum(axis=0) / RATE, abs=0.7)
    turns = json.loads((tmp_path / "out" / "talk_turns.json").read_text())
    assert [turn["talker"] for turn in turns[:3]] == ["source1", "source2", "source3"]
