"""Time and peak memory of `streamsep separate`, for some audio and for ten times as much."""

import argparse
import os
import subprocess
import sys
import time

import common  # noqa: F401

import numpy as np

from streamsep._simulation import conversation

LOOP_SECONDS = 20


def measure(rate: int, channels: int, mode: str, threads: int, loops: int) -> tuple[float, ...]:
    """Seconds, CPU seconds and megabytes. The command starts first, or it inherits our peak."""
    flags = (
        f"separate - -o - --mode {mode} --threads {threads} --raw float32:{rate}:{channels}".split()
    )
    command = [sys.executable, "-m", "streamsep", *flags, f"--sources={channels}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as process:
        audio = conversation(rate, LOOP_SECONDS, channels, channels).sum(axis=0).astype(np.float32)
        began = time.perf_counter()
        for _ in range(loops):
            process.stdin.write(audio.tobytes())
        process.stdin.close()
        usage = os.wait4(process.pid, 0)[2]
    return time.perf_counter() - began, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=16000)
    parser.add_argument("--channels", type=int, default=2)
    parser.add_argument("--mode", default="file")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--loops", type=int, nargs="+", default=[2, 20], help="of 20 s each")
    flags = parser.parse_args()
    for loops in flags.loops:
        wall, cpu, peak = measure(flags.rate, flags.channels, flags.mode, flags.threads, loops)
        print(f"{loops * LOOP_SECONDS} s of audio: {wall:.0f} s, {cpu:.0f} of CPU, {peak:.0f} MB")
