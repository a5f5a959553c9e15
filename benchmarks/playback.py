"""Echo cancellation: on recorded echoes beside SpeexDSP and WebRTC's AEC3, and in meetings.

Each file of `--echoes` has two channels at 16 kHz: a microphone that hears only a loudspeaker, and
what that played. `removed` is the echo's loss after its first third, up to 50 dB. `kept` is the SDR
of a voice that is laid over its second half, as loud as the echo. The peers need Debian's
libspeexdsp1 and `pip install livekit`.
"""

import argparse
import ctypes
import ctypes.util
import sys
from pathlib import Path

import common  # noqa: F401

import numpy as np
import soundfile as sf
from measures import score_meeting
from runs import MODES, run
from scenes.material import RATE, Material, parse, recordings_in
from scenes.meetings import Meeting, Plan, render
from scipy import signal

PEERS = ("speex", "webrtc")
PACKET = RATE // 100  # both peers take 10 ms of 16-bit samples
SPEEX_TAPS, SPEEX_SET_RATE = 6400, 24


def speex(packets: np.ndarray) -> np.ndarray:
    library = ctypes.CDLL(ctypes.util.find_library("speexdsp"))
    library.speex_echo_state_init.restype = ctypes.c_void_p
    state = ctypes.c_void_p(library.speex_echo_state_init(PACKET, SPEEX_TAPS))
    library.speex_echo_ctl(state, SPEEX_SET_RATE, ctypes.byref(ctypes.c_int(RATE)))
    cleaned = np.empty_like(packets[0])
    for n, (heard, played) in enumerate(packets.swapaxes(0, 1)):
        library.speex_echo_cancellation(state, heard.ctypes, played.ctypes, cleaned[n].ctypes)
    library.speex_echo_state_destroy(state)
    return cleaned


def webrtc(packets: np.ndarray) -> np.ndarray:
    from livekit.rtc import AudioFrame, AudioProcessingModule

    processor, cleaned = AudioProcessingModule(echo_cancellation=True), np.empty_like(packets[0])
    for n, pair in enumerate(packets.swapaxes(0, 1)):
        heard, played = (AudioFrame(packet.tobytes(), RATE, 1, PACKET) for packet in pair)
        processor.process_reverse_stream(played)
        processor.process_stream(heard)
        cleaned[n] = heard.data
    return cleaned


def cancel(pair: np.ndarray, method: str) -> np.ndarray:
    if method in MODES:
        return run(pair, RATE, method, 1, playback=1)[0][:, 0]
    scale = 32767 / max(1, np.abs(pair).max())
    packets = np.ascontiguousarray((pair.T * scale).reshape(2, -1, PACKET), np.int16)
    return (speex if method == "speex" else webrtc)(packets).ravel() / scale


def score_echo(pair: np.ndarray, voice: np.ndarray, method: str) -> tuple[float, float]:
    from fast_bss_eval.numpy import sdr

    third, half = len(pair) // 3, len(pair) - len(voice)
    before, after = pair[third:, 0].var(), cancel(pair, method)[third:].var()
    both = pair.copy()
    both[half:, 0] += voice * pair[:, 0].std() / voice.std()
    kept = sdr(voice[None].astype(float), cancel(both, method)[None, half:] + 1e-9)[0]
    return 10 * np.log10(before / (after + 1e-5 * before)), kept


def echoes(folder: Path, material: Material, methods: list[str]) -> None:
    rng, rows = np.random.default_rng(0), []
    print(f"{'removed / kept':16}", *(f"{method:>12}" for method in methods))
    for path in recordings_in(folder):
        pair, rate = sf.read(path, always_2d=True)
        if (rate, pair.shape[1]) != (RATE, 2):
            sys.exit(f"{path} is not two channels at {RATE} Hz; convert it")
        pair = pair[: len(pair) - len(pair) % PACKET]
        voice = material.voices(rng, 1)[0].excerpt(rng, len(pair) // 2)
        rows.append([score_echo(pair, voice, method) for method in methods])
        print(f"{path.stem:16}", *(f"{a:5.1f} / {b:4.1f}" for a, b in rows[-1]), flush=True)
    print(f"{'mean':16}", *(f"{a:5.1f} / {b:4.1f}" for a, b in np.mean(rows, axis=0)))


def with_call(scene: Meeting, material: Material, rng: np.random.Generator) -> np.ndarray:
    """A loudspeaker beside the microphones distorts, and is 6 dB over the room half of the time."""
    layout, clock = scene.layout, np.arange(len(scene.mix)) / RATE
    played = 0.08 * material.voices(rng, 1)[0].excerpt(rng, len(clock)) * (clock % 14 < 7)
    cone = signal.sosfilt(signal.butter(2, 200, "high", fs=RATE, output="sos"), np.tanh(2 * played))
    cone = np.pad(cone, (rng.integers(RATE // 25, RATE // 5), 0))
    place = layout.microphones.mean(axis=0) + np.array([0.15, -0.2, 0])
    echo = layout.room.image(cone, place, None, layout.microphones, layout.axes)[: len(clock)]
    return np.column_stack(
        [scene.mix + echo * 2 * scene.mix.std() / echo[played != 0].std(), played]
    )


def calls(material: Material, seeds: list[int], modes: list[str]) -> None:
    rows: dict[str, list[tuple[float, float, bool]]] = {mode: [] for mode in modes}
    for seed in seeds:
        for device in ("ring4", "laptop", "ring6"):
            scene = render(f"call-{device}", Plan(device, 3, 90), material, seed)
            audio = with_call(scene, material, np.random.default_rng([seed, *device.encode()]))
            for mode, own in rows.items():
                quiet = score_meeting(scene, *run(scene.mix, RATE, mode))
                loud = score_meeting(scene, *run(audio, RATE, mode, playback=scene.mix.shape[1]))
                own.append((quiet.si_sdr, loud.si_sdr, quiet.found != loud.found))
    for mode, own in rows.items():
        (before, after, _), changed = np.mean(own, axis=0), sum(row[2] for row in own)
        print(f"{mode}: {before:.1f} dB, then {after:.1f}; {changed} of {len(own)} counts changed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--echoes", type=Path, metavar="FOLDER", help="in place of the meetings")
    parser.add_argument("--methods", nargs="+", choices=MODES + PEERS, default=MODES + PEERS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[20])
    flags, material = parse(parser)
    if flags.echoes:
        echoes(flags.echoes, material, flags.methods)
    else:
        calls(material, flags.seeds, [method for method in flags.methods if method in MODES])
