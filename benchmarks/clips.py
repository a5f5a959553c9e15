"""The SDR improvement on short clips in which everybody talks at once, beside a peer."""

import argparse

from common import through_stft

import numpy as np
from measures import sdr_improvement
from runs import MODES, run
from scenes.clips import Clip, clip
from scenes.material import RATE, parse
from scipy import signal

FAILED_DB = 3


def peer(scene: Clip) -> np.ndarray:
    """pyroomacoustics' fastmnmf2 on all the microphones: 50 iterations, 128 ms, up to 8 kHz."""
    import pyroomacoustics as pra

    def method(X: np.ndarray) -> np.ndarray:
        np.random.seed(0)
        return pra.bss.fastmnmf2(X.astype(complex), n_src=scene.sources.shape[1], n_iter=50)

    rate = min(scene.rate, RATE)
    outputs = through_stft(
        signal.resample_poly(scene.mix, rate, scene.rate), rate * 128 // 1000, method
    )
    return signal.resample_poly(outputs, scene.rate, rate)[: len(scene.mix)]


def score(scene: Clip, mode: str, auto: bool) -> tuple[float, bool]:
    """The improvement, and whether as many outputs sound as there are talkers."""
    count = scene.sources.shape[1]
    if mode == "peer":
        outputs = peer(scene)
    else:
        outputs = run(scene.mix, scene.rate, mode, "auto" if auto else count)[0]
    sounding = (outputs.std(axis=0) > 0.1 * scene.sources.std()).sum()
    return sdr_improvement(scene.sources, scene.mix, outputs), sounding == count


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", nargs="+", choices=[*MODES, "peer"], default=MODES)
    parser.add_argument("--auto", action="store_true", help="do not give streamsep the count")
    parser.add_argument("--seed", type=int, default=10)
    parser.add_argument("--count", type=int, default=24)
    flags, material = parse(parser, turns=False)
    print(f"{'':26}", *(f"{mode:>6}" for mode in flags.modes))
    rows = []
    for scene in (clip(number, material, flags.seed) for number in range(flags.count)):
        rows.append([score(scene, mode, flags.auto) for mode in flags.modes])
        print(f"{scene.name:26}", *(f"{gain:6.1f}" for gain, _ in rows[-1]), flush=True)
    gains, right = np.array(rows).transpose(2, 0, 1)
    print(f"{'mean':26}", *(f"{gain:6.1f}" for gain in gains.mean(axis=0)))
    for name, which in ((f"under {FAILED_DB} dB", gains < FAILED_DB), ("counted right", right)):
        print(f"{name:26}", *(f"{count:6.0f}" for count in which.sum(axis=0)))
