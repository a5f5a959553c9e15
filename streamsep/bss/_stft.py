"""The short-time Fourier transform: Hann window, hop of a quarter."""

from functools import lru_cache

import numpy as np

from .._core.fourier import Fourier
from .._core.kernels import chosen_level

OVERLAP = 4
FRAMES_AT_ONCE = 32  # bounds the memory of a transform


@lru_cache(maxsize=16)
def hann(size: int) -> np.ndarray:
    return (np.sin(np.pi * np.arange(size) / size) ** 2).astype(np.float32)


@lru_cache(maxsize=32)
def _fourier(size: int, bins: int | None, gain: float, level: int) -> Fourier:
    return Fourier(size, hann(size) * gain, slice(bins))


def analyze(audio: np.ndarray, size: int, bins: int | None = None) -> np.ndarray:
    """(samples, channels) to the spectra (frames, channels, bins) of its whole frames."""
    return _fourier(size, bins, 1, chosen_level()).analyze(audio, size // OVERLAP)


def overlapped(spectra: np.ndarray, size: int) -> np.ndarray:
    """The lowest bins of spectra (frames, outputs, bins) to all their (outputs, samples)."""
    fourier = _fourier(size, spectra.shape[2], 8 / (3 * OVERLAP), chosen_level())
    return fourier.synthesize(spectra, size // OVERLAP)


def synthesize(spectra: np.ndarray, size: int) -> np.ndarray:
    """The same, to the (samples, outputs) that four frames cover."""
    edge = size - size // OVERLAP
    return overlapped(spectra, size)[:, edge:-edge].T


def whole_frames(audio: np.ndarray, size: int) -> np.ndarray:
    """Which frames hold next to no digital silence, as one that overhangs an end does."""
    edges = np.ascontiguousarray(audio).reshape(len(audio) // (size // OVERLAP), -1)
    sounding = edges[:, :64].any(axis=1) | edges[:, -64:].any(axis=1)
    return np.convolve(sounding, np.ones(OVERLAP, int), "valid") == OVERLAP
