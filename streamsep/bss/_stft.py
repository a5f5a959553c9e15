"""The short-time Fourier transform: Hann window, hop of a quarter."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

OVERLAP = 4
FRAMES_AT_ONCE = 32  # bounds the memory of a transform


@lru_cache(maxsize=16)
def hann(size: int) -> np.ndarray:
    return (np.sin(np.pi * np.arange(size) / size) ** 2).astype(np.float32)


def analyze(audio: np.ndarray, size: int) -> np.ndarray:
    """(samples, channels) to the spectra (frames, channels, bins) of its whole frames."""
    rows = np.ascontiguousarray(audio.T)
    frames = sliding_window_view(rows, size, axis=1)[:, :: size // OVERLAP]
    return fft.rfft(frames.transpose(1, 0, 2) * hann(size))


def synthesize(spectra: np.ndarray, size: int) -> np.ndarray:
    """Spectra (frames, outputs, bins) to the (samples, outputs) that four frames cover."""
    frames = fft.irfft(spectra, size) * (hann(size) * np.float32(8 / (3 * OVERLAP)))
    hops = frames.reshape(*frames.shape[:2], OVERLAP, -1)
    count = len(frames) - OVERLAP + 1
    covered = sum(hops[OVERLAP - 1 - part :][:count, :, part] for part in range(OVERLAP))
    return np.asarray(covered).transpose(0, 2, 1).reshape(-1, spectra.shape[1])


def whole_frames(audio: np.ndarray, size: int) -> np.ndarray:
    """Which frames hold next to no digital silence, as one that overhangs an end does."""
    edges = np.ascontiguousarray(audio).reshape(len(audio) // (size // OVERLAP), -1)
    sounding = edges[:, :64].any(axis=1) | edges[:, -64:].any(axis=1)
    return np.asarray(sliding_window_view(sounding, OVERLAP).all(axis=1))
