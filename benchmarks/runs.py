"""Runs streamsep as its users do."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile as sf
from measures import Turns

from streamsep import Separator

MODES = ("live", "block", "file")


def run(
    mix: np.ndarray,
    rate: int,
    mode: str,
    sources: int | str = "auto",
    playback: int | None = None,
    load_state: Path | None = None,
    save_state: Path | None = None,
    **switches: bool,
) -> tuple[np.ndarray, Turns]:
    """The tracks in use, aligned with the input, and the turns.

    `file` goes through the command. The other modes get small blocks, so they see nothing early.
    """
    if mode == "file":
        flags = [f"--{name.replace('_', '-')}" for name, on in switches.items() if on]
        flags += [] if playback is None else [f"--playback={playback + 1}"]
        flags += [f"--load-state={load_state}"] if load_state else []
        flags += [f"--save-state={save_state}"] if save_state else []
        return _run_command(mix, rate, f"--sources={sources}", *flags)
    played = None if playback is None else [playback]
    with Separator(
        rate, mix.shape[1], sources, mode=mode, playback=played, state=load_state, **switches
    ) as separator:
        blocks = np.split(mix.astype(np.float32), range(256, len(mix), 256))
        outputs = np.concatenate([*map(separator.process, blocks), separator.flush()])
        outputs = outputs[separator.latency :]
        if save_state:
            separator.save_state(save_state)
    if sources == "auto" and not switches.get("close_microphones"):
        outputs = outputs[:, : 1 + np.flatnonzero(outputs.any(axis=0)).max(initial=0)]
    return outputs, separator.turns()


def _run_command(mix: np.ndarray, rate: int, *flags: str) -> tuple[np.ndarray, Turns]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sf.write(folder / "mix.wav", mix, rate, "FLOAT")
        arguments = ["separate", "mix.wav", "-o", "out", "--turns", "turns.json", *flags]
        command = [sys.executable, "-m", "streamsep", *arguments]
        ended = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        if ended.returncode:
            sys.exit(ended.stderr)
        paths = sorted(folder.glob("out/mix_source*.wav"), key=lambda path: _output(path.stem))
        tracks = [sf.read(path, dtype="float32")[0] for path in paths]
        turns = json.loads((folder / "turns.json").read_text())
    turns = [(turn["start"], turn["end"], _output(turn["talker"])) for turn in turns]
    return np.stack(tracks or [0 * mix[:, 0]], axis=1), turns


def _output(name: str) -> int:
    return int(name.rpartition("source")[2]) - 1
