"""Time and peak memory of `streamsep separate`, for some audio and for ten times as much."""

import argparse
import os
import subprocess
import sys

import common  # noqa: F401

import numpy as np

from streamsep._simulation import conversation

LOOP_SECONDS = 20


def measure(rate: int, channels: int, mode: str, loops: int) -> tuple[float, float]:
    """CPU seconds and megabytes. The command starts first, or it would inherit our own peak."""
    flags = f"separate - -o - --mode {mode} --raw float32:{rate}:{channels}".split()
    command = [sys.executable, "-m", "streamsep", *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
        audio = conversation(rate, LOOP_SECONDS, channels, channels).sum(axis=0).astype(np.float32)
        for _ in range(loops):
            process.stdin.write(audio.tobytes())
        process.stdin.close()
        usage = os.wait4(process.pid, 0)[2]
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=16000)
    parser.add_argument("--channels", type=int, default=2)
    parser.add_argument("--mode", default="file")
    parser.add_argument("--loops", type=int, nargs="+", default=[2, 20], help="of 20 s each")
    flags = parser.parse_args()
    for loops in flags.loops:
        cpu, megabytes = measure(flags.rate, flags.channels, flags.mode, loops)
        print(f"{loops * LOOP_SECONDS} s of audio: {cpu:.0f} s of CPU, {megabytes:.0f} MB")
