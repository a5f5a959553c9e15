"""What a conversation costs, beside the peers in the same run."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import cpu_seconds, least_seconds

import numpy as np
import soundfile as sf
from measures import si_sdr
from runs import MODES
from scenes.material import RATE, Material, parse
from scenes.meetings import Meeting, Plan, meetings, minutes, render
from scipy import signal

from streamsep import Separator, separate

SEED = 0


def spectrogram(mix: np.ndarray, size: int) -> np.ndarray:
    X = signal.stft(mix.T, nperseg=size, noverlap=size * 3 // 4)[2].T
    return np.ascontiguousarray(X / np.abs(X).std())


def peer_seconds(scene: Meeting) -> float:
    """50 iterations of fastmnmf2 at its faster precision, scaled from 5 on 15 s."""
    import pyroomacoustics as pra

    X, count, least = spectrogram(scene.mix[: 15 * RATE], 4096), scene.sources.shape[1], np.inf
    for kind in (np.complex64, np.complex128):
        one, six = (least_seconds(pra.bss.fastmnmf2, X.astype(kind), count, n) for n in (1, 6))
        least = min(least, (six - one) / 5 * 50 * len(scene.mix) / (15 * RATE))
    return least


def lively(material: Material) -> None:
    """One-minute meetings in which over a third of the speech overlaps."""
    scenes = list(minutes(10, material, SEED, lively=True))
    four = [row for row, scene in enumerate(scenes) if scene.mix.shape[1] == 4]
    theirs = peer_seconds(scenes[four[0]])
    for mode, told in itertools.product(MODES, (False, True)):
        given = ((s.mix, RATE, s.sources.shape[1] if told else "auto") for s in scenes)
        ours = np.array([cpu_seconds(separate, *each, mode=mode)[0] for each in given])
        print(
            f"{mode}{', told' * told}: 1/{theirs / ours[four].mean():.0f} of the peer's time at"
            f" four microphones; the slowest takes {ours.max() / np.median(ours):.1f}x the median",
            flush=True,
        )


def peer(material: Material) -> None:
    for scene in meetings("table-laptop,table-ring", material, SEED):
        theirs, seconds = peer_seconds(scene), len(scene.mix) / RATE
        high = signal.resample_poly(scene.mix, 3, 1, axis=0)
        for mode in MODES:
            ours = least_seconds(separate, scene.mix, RATE, "auto", mode=mode)
            slower = least_seconds(separate, high, 3 * RATE, "auto", mode=mode) / ours
            print(
                f"{scene.name} {mode}: 1/{theirs / ours:.0f} of the peer's time,"
                f" {ours / seconds:.1%} of a core; 48 kHz takes {slower:.1f}x",
                flush=True,
            )


def dereverberation(material: Material) -> None:
    from nara_wpe.wpe import wpe

    mix = next(meetings("calm-ring4", material, SEED)).mix
    theirs = cpu_seconds(wpe, spectrogram(mix, 1024).transpose(1, 2, 0), 12, 3, 3)[0]
    for mode in MODES:
        off, on = (
            cpu_seconds(separate, mix, RATE, "auto", mode=mode, dereverberate=d)[0]
            for d in (False, True)
        )
        print(f"{mode}: dereverberation adds {(on - off) / theirs:.2f} of nara_wpe's time")


def command(path: Path, *flags: str) -> tuple[float, float]:
    """Seconds and peak megabytes of the real command."""
    arguments = ["separate", path, "-o", path.parent, "--sources", "auto", "--force", *flags]
    began, peak = time.perf_counter(), 0
    with subprocess.Popen([sys.executable, "-m", "streamsep", *arguments]) as process:
        while process.poll() is None:
            lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
            peak = max([peak, *(int(line.split()[1]) for line in lines if "VmHWM" in line)])
            time.sleep(0.05)
    return time.perf_counter() - began, peak / 1024


def hour(material: Material) -> None:
    scene = next(meetings("calm-ring4", material, SEED, 3600))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "meeting.wav")
        for seconds, flags in ((360, ()), (360, ("--threads", "2")), (3600, ())):
            sf.write(path, scene.mix[: seconds * RATE], RATE, "PCM_24")
            print(
                f"{seconds} s {' '.join(flags)}: %.1f s, %.0f MB" % command(path, *flags),
                flush=True,
            )
        tracks = [sf.read(p, dtype="float32")[0] for p in sorted(Path(folder).glob("*_source*"))]
    outputs = np.column_stack(tracks)
    for name, part in (("first", slice(300 * RATE)), ("last", slice(-300 * RATE, None))):
        table, before = (si_sdr(scene.sources[part], x[part]) for x in (outputs, scene.mix))
        gain = (table.max(axis=1) - before[:, 0]).mean()
        print(
            f"{name} five minutes: {gain:.1f} dB,"
            f" on outputs {table.argmax(axis=1)} of {len(tracks)}"
        )


def threads(material: Material) -> None:
    for scene in meetings("table-ring", material, SEED):
        taken, outputs = {1: np.inf, 2: np.inf}, {}
        for count in (1, 2) * 3:
            began = time.perf_counter()
            outputs[count] = separate(scene.mix, RATE, "auto", threads=count)
            taken[count] = min(taken[count], time.perf_counter() - began)
        same = "the same" if np.array_equal(*outputs.values()) else "another"
        print(
            f"{scene.name}: two threads are {taken[1] / taken[2]:.2f}x as fast, with {same} output"
        )


def keep_up(material: Material) -> None:
    """Eight microphones and five people who move their heads, at 48 kHz, on one core."""
    mix = render("ring8", Plan("ring8", talkers=5, seconds=50, turns="long"), material, SEED).mix
    mix = signal.resample_poly(mix, 3, 1, axis=0).astype(np.float32)
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for mode in MODES[:2]:
        with Separator(48000, 8, "auto", mode=mode, background=True) as separator:
            began = time.perf_counter()
            for start in range(0, len(mix), 480):
                separator.process(mix[start : start + 480])
                time.sleep(max(0, began + start / 48000 - time.perf_counter()))
            status = separator.status()
        print(f"{mode}: {status.talkers} talkers, load {status.load:.0%},", end=" ")
        print(f"{status.skipped_updates} skipped updates, {status.dropouts} dropouts")


if __name__ == "__main__":
    cases = {
        f.__name__.replace("_", "-"): f
        for f in (peer, lively, dereverberation, hour, threads, keep_up)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=cases)
    flags, material = parse(parser)
    cases[flags.case](material)
