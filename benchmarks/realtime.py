"""The audio path under real-time conditions.

realtime.py callback   the time that `process` takes, beside the block's duration
realtime.py keep-up    large arrays in live mode, on one core
realtime.py jack       dropouts beside a plain pass-through, with a busy Python thread
realtime.py busy       updates that each kind of learner skips beside a busy Python thread
realtime.py plugin     JACK's dropouts with the plugin in jalv, and with a pass-through
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import common  # noqa: F401

import numpy as np
import soundfile as sf

import streamsep
from streamsep._simulation import conversation, seat_images, voice
from streamsep.cli import main
from streamsep.live._devices import portaudio

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import servers


def playing(rate: int, frames: int, channels: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """What so many loudspeakers play, and their echo 50 ms later."""
    rng = np.random.default_rng(0)
    played = np.column_stack([voice(rng, rate, frames, 130 + 60 * n) for n in range(count)])
    played *= 0.1 / played.std()
    late = np.roll(played, rate // 20, axis=0).T
    return played, sum(seat_images(rate, x, 250 + 50 * n, channels) for n, x in enumerate(late))


def paced(
    rate: int,
    channels: int,
    sources: int,
    frames: int,
    seconds: float,
    background: str = "thread",
    loudspeakers: int = 0,
) -> np.ndarray:
    """Calls `process` as a sound card would. Returns each call's share of its block's duration,
    by the clock and in processor time, which leaves out what the host does meanwhile."""
    mix = conversation(rate, seconds, sources, channels).sum(axis=0).astype(np.float32)
    if loudspeakers:
        played, echo = playing(rate, len(mix), channels, loudspeakers)
        mix = np.hstack([mix + echo * mix.std() / echo.std(), played]).astype(np.float32)
    playback = range(channels, mix.shape[1])
    out, taken = np.empty((frames, sources), np.float32), []
    with streamsep.Separator(
        rate, mix.shape[1], sources, mode="live", background=background, playback=playback
    ) as separator:
        start = time.perf_counter()
        for position in range(0, len(mix) - frames, frames):
            time.sleep(max(0, start + position / rate - time.perf_counter()))
            block = mix[position : position + frames]
            began = time.perf_counter(), time.thread_time()
            separator.process(block, out=out)
            taken.append((time.perf_counter() - began[0], time.thread_time() - began[1]))
        status = separator.status()
    print(
        f"{channels} microphones, {sources} sources, {loudspeakers} loudspeakers, {rate} Hz:"
        f" {status.updates} updates,"
        f" {status.skipped_updates} skipped, load {status.load:.0%}"
    )
    return np.array(taken) * rate / frames


def callback(seconds: float) -> None:
    for count, loudspeakers in ((4, 0), (2, 0), (4, 1), (4, 2)):
        taken = paced(48000, count, count, 128, seconds, loudspeakers=loudspeakers)
        (median, _), (tail, own) = np.quantile(taken, [0.5, 0.999], axis=0)
        print(
            f"process takes {median:.0%} of a block at the median, and {tail:.0%} at 99.9%"
            f" ({own:.0%} in processor time)"
        )


def busy(seconds: float) -> None:
    def spin() -> None:
        while not done.is_set():
            sum(range(1000))

    done = threading.Event()
    threading.Thread(target=spin).start()
    try:
        for background in ("thread", "process"):
            paced(48000, 4, 4, 1024, seconds, background)
    finally:
        done.set()


def keep_up(seconds: float) -> None:
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    paced(16000, 8, 4, 256, seconds)
    paced(48000, 4, 4, 512, seconds)
    paced(48000, 4, 4, 512, seconds, loudspeakers=2)


PLAYER = """
import sys, sounddevice as sd, soundfile as sf
sd.play(*sf.read(sys.argv[1], dtype="float32"), device="system", loop=True)
print(flush=True)
sd.wait()
"""
# It has a process to itself, so the busy thread costs it processor time but never the GIL.
PASS_THROUGH = """
import sys, sounddevice as sd
count = 0
def callback(heard, played, frames, time, status):
    global count
    played[:] = heard
    count += bool(status)
with sd.Stream(device=(sys.argv[1], "system"), channels=2, latency="low", callback=callback):
    for _ in sys.stdin:
        print(count, flush=True)
"""


def jack(seconds: float) -> None:
    """Both clients listen to a third, which plays a conversation in a loop."""
    with servers.jack() as server, contextlib.ExitStack() as cleanup:
        os.environ.update(server.env)

        def start(program: str, argument: str) -> subprocess.Popen[str]:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            command = [sys.executable, "-c", program, argument]
            process = cleanup.enter_context(subprocess.Popen(command, **pipes, text=True))
            cleanup.callback(process.terminate)
            return process

        def counts() -> np.ndarray:
            print(file=plain.stdin, flush=True)
            return np.array([int(plain.stdout.readline()), session.status().dropouts])

        talk = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "talk.wav")
        sf.write(talk, conversation(48000, 30).sum(axis=0), 48000)
        start(PLAYER, str(talk)).stdout.readline()
        cleanup.callback(portaudio()._exit_handler)  # PortAudio must end before its server does
        clients = [d.name for d in streamsep.devices() if d.inputs and "JACK" in d.host]
        room = next(name for name in clients if name != "system")
        plain = start(PASS_THROUGH, room)
        session = cleanup.enter_context(streamsep.LiveSession(room, "system"))
        session.wait(3)
        before, end = counts(), time.monotonic() + seconds

        def spin() -> None:
            while time.monotonic() < end:
                sum(range(1000))

        threading.Thread(target=spin).start()
        session.wait(seconds)
        theirs, ours = counts() - before
        status = session.status()
    print(f"dropouts in {seconds:.0f} s: streamsep {ours}, pass-through {theirs}")
    print(f"{status.updates} updates, {status.skipped_updates} skipped")


def plugin(seconds: float) -> None:
    """JACK tells every client of every dropout, so the two take turns, half a minute at a time."""
    with servers.jack() as server, contextlib.ExitStack() as cleanup:
        home = Path(server.env["HOME"])
        os.environ.update(server.env)
        main(["plugin", "install"])
        sf.write(home / "talk.wav", conversation(48000, 30).sum(axis=0), 48000)

        @contextlib.contextmanager
        def running(*command: str | Path):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            with subprocess.Popen(command, **pipes, text=True) as process:
                time.sleep(2)
                yield process
                process.terminate()

        cleanup.enter_context(running(sys.executable, "-c", PLAYER, home / "talk.wav"))
        plain = cleanup.enter_context(running(sys.executable, "-c", PASS_THROUGH, "PortAudio"))

        def dropouts(span: float) -> int:
            counts = []
            for pause in (span, 0):
                print(file=plain.stdin, flush=True)
                counts.append(int(plain.stdout.readline()))
                time.sleep(pause)
            return counts[1] - counts[0]

        without = with_plugin = 0
        for _ in range(round(seconds / 30)):
            without += dropouts(30)
            with running("jalv", "-n", "sep", "urn:streamsep:separator2"):
                for n in range(2):
                    subprocess.run(
                        ["jack_connect", f"PortAudio:out_{n}", f"sep:in{n + 1}"], check=True
                    )
                with_plugin += dropouts(30)
    print(f"dropouts in {seconds:.0f} s: with the plugin {with_plugin}, without {without}")


if __name__ == "__main__":
    studies = {"callback": (callback, 30), "keep-up": (keep_up, 30), "jack": (jack, 600)}
    studies |= {"busy": (busy, 30), "plugin": (plugin, 600)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seconds", type=float)
    flags = parser.parse_args()
    study, seconds = studies[flags.study]
    study(flags.seconds or seconds)
