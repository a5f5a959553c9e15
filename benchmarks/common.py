"""Peers, timing and folders of scenes. Import it first: it keeps every library to one thread."""

import os

for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import soundfile as sf
from scipy import signal


def cpu_seconds(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[float, Any]:
    began = time.process_time()
    result = work(*arguments, **keywords)
    return time.process_time() - began, result


def least_seconds(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    """The best of three, since other work on the machine only ever adds time."""
    return min(cpu_seconds(work, *arguments, **keywords)[0] for _ in range(3))


def scene_folders(parent: Path) -> list[Path]:
    if not (folders := sorted({path.parent for path in parent.glob("*/mix.*")})):
        sys.exit(f"{parent} has no subfolder with a mix.wav or mix.flac; check the path")
    return folders


def read_part(folder: Path, name: str) -> tuple[np.ndarray, int]:
    """(samples, channels) and the rate of the file with that name, whatever its ending."""
    if not (paths := sorted(folder.glob(f"{name}.*"))):
        sys.exit(f"{folder} has no {name}.wav or {name}.flac; add it")
    return sf.read(paths[0], always_2d=True)


def load(folder: Path) -> tuple[np.ndarray, np.ndarray, int]:
    """The mixture, the sources at the first microphone, and the rate."""
    mix, rate = read_part(folder, "mix")
    return mix, read_part(folder, "sources")[0], rate


def through_stft(
    mix: np.ndarray, size: int, method: Callable[[np.ndarray], np.ndarray], window: str = "hann"
) -> np.ndarray:
    """Runs a method on (frames, bins, channels) of unit power, at a hop of a quarter."""
    layout = {"window": window, "nperseg": size, "noverlap": size - size // 4}
    X = signal.stft(mix.T, **layout)[2].T
    scale = np.sqrt(np.mean(np.abs(X) ** 2))
    Y = method(np.ascontiguousarray(X / scale, np.complex64)) * scale
    return signal.istft(Y.T, **layout)[1].T[: len(mix)]


def offline_peer(
    mix: np.ndarray, rate: int, sources: int, bases: int = 8, dtype: type = np.complex64
) -> np.ndarray:
    """pyroomacoustics' fastmnmf2: 50 iterations, 256 ms window, one microphone a source."""
    import pyroomacoustics as pra

    def method(X: np.ndarray) -> np.ndarray:
        np.random.seed(0)
        return pra.bss.fastmnmf2(X.astype(dtype), n_iter=50, n_components=bases)

    return through_stft(mix[:, :sources], 4 * round(0.064 * rate), method)


def online_peer(mix: np.ndarray, rate: int, sources: int) -> np.ndarray:
    """oobss's online AuxIVA at its best setting on the corpus: 128 ms window, unit-power input."""
    import oobss

    def method(X: np.ndarray) -> np.ndarray:
        model = oobss.OnlineAuxIVA(sources, X.shape[1], forget=0.99, inner_iter=1, cov_scale=1e-2)
        return np.array([model.process_frame(frame) for frame in X.astype(complex)])

    return through_stft(mix[:, :sources], 4 * round(0.032 * rate), method)
