"""Rooms by the image method, with directional mouths and microphones, and diffuse noise."""

import numpy as np
from scipy import fft, signal

from streamsep._simulation import SPEED_OF_SOUND

from .material import RATE

TAPS, MARGIN, OVERSAMPLING = int(0.35 * RATE), 200, 8
# The omnidirectional share of a mouth's pattern, by frequency. Behind the head it gives 3 dB less
# at 250 Hz, and 20 dB less at 8 kHz.
MOUTH = (0, 250, 1000, 4000, 8000), (1, 0.85, 0.72, 0.6, 0.55)


def toward(radians: np.ndarray | float) -> np.ndarray:
    """Horizontal unit vectors, (..., 3)."""
    return np.array([np.cos(radians), np.sin(radians), 0 * radians]).T


class Room:
    """A random shoebox with a `table`. The images are jittered, or the reflections would sweep."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.size, t60 = rng.uniform([5.5, 4.6, 2.5], [8, 6, 3.1]), rng.uniform(0.3, 0.6)
        self.table = self.size * [0.5, 0.5, 0] + [*rng.uniform(-0.3, 0.3, 2), 0.78]
        reach = TAPS / RATE * SPEED_OF_SOUND
        ranges = (np.arange(-n, n + 1) for n in (reach // self.size).astype(int))
        cells = np.stack(np.meshgrid(*ranges), -1).reshape(-1, 3)
        cells = cells[np.linalg.norm(cells * self.size, axis=1) < reach]
        bounces, area = abs(cells).sum(axis=1), 2 * (self.size * np.roll(self.size, 1)).sum()
        jitter = rng.uniform(-0.08, 0.08, cells.shape) * (bounces > 0)[:, None]
        absorption = 0.161 * self.size.prod() / area / t60
        signs = np.where(bounces > 2, rng.choice([-1, 1], len(cells)), 1)
        self._mirror = (1 - 2 * (cells % 2)).astype(np.float32)
        self._shift = ((cells + cells % 2) * self.size + jitter).astype(np.float32)
        self._gain = (np.exp(-absorption / 2 * bounces) * signs).astype(np.float32)

    def responses(
        self,
        place: np.ndarray,
        facing: np.ndarray | None,
        microphones: np.ndarray,
        axes: np.ndarray | None = None,
    ) -> np.ndarray:
        """(taps, microphones). A source that is `facing` is a mouth, and `axes` make cardioids."""
        images = self._shift + self._mirror * place.astype(np.float32)
        rays = microphones[:, None].astype(np.float32) - images
        distances = np.sqrt(np.einsum("mkd,mkd->mk", rays, rays))
        gains = self._gain / distances
        if axes is not None:
            gains = gains * (1 - np.einsum("mkd,md->mk", rays, axes) / distances) / 2
        hertz, spectra = fft.rfftfreq(TAPS + MARGIN, 1 / RATE), _spectra(distances, gains)
        if facing is not None:
            ahead = np.einsum("mkd,kd->mk", rays, self._mirror * facing.astype(np.float32))
            omni = np.interp(hertz, *MOUTH)
            spectra = omni * spectra + (1 - omni) * _spectra(distances, gains * ahead / distances)
        spectra = spectra * np.interp(hertz, (0, 7200, 8000), (1, 1, 0))
        return fft.irfft(spectra)[:, :TAPS].T.astype(np.float32)

    def image(
        self,
        dry: np.ndarray,
        place: np.ndarray,
        facing: np.ndarray | None,
        microphones: np.ndarray,
        axes: np.ndarray | None = None,
    ) -> np.ndarray:
        """(samples and the tail, microphones)."""
        responses = self.responses(place, facing, microphones, axes)
        return signal.oaconvolve(dry[:, None], responses, axes=0)


def _spectra(distances: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """(microphones, bins) of impulses (microphones, images), placed on a finer grid."""
    rows, length = len(gains), (TAPS + MARGIN) * OVERSAMPLING
    delays = np.minimum(distances / SPEED_OF_SOUND * RATE * OVERSAMPLING, TAPS * OVERSAMPLING - 1)
    whole, part = (delays.astype(int) + np.arange(rows)[:, None] * length).ravel(), delays % 1
    fine = np.bincount(whole, (gains * (1 - part)).ravel(), rows * length)
    fine += np.bincount(whole + 1, (gains * part).ravel(), rows * length)
    # The delay leaves room for the band limit's ringing before the direct sound.
    fine = np.roll(fine.reshape(rows, -1), 40 * OVERSAMPLING, axis=1).astype(np.float32)
    return fft.rfft(fine)[:, : (TAPS + MARGIN) // 2 + 1]


def diffuse_noise(rng: np.random.Generator, microphones: np.ndarray, samples: int) -> np.ndarray:
    """(samples, microphones) of unit power, with a diffuse field's coherence, mostly low."""
    hertz = fft.rfftfreq(1024, 1 / RATE)[:, None, None]
    distances = np.linalg.norm(microphones[:, None] - microphones, axis=2)
    coherence = np.sinc(2 * hertz * distances / SPEED_OF_SOUND)
    values, vectors = np.linalg.eigh(coherence + 1e-3 * np.eye(len(microphones)))
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.transpose(0, 2, 1)
    filters = fft.irfft(roots / np.sqrt(1 + (hertz / 200) ** 1.5), axis=0)
    filters = fft.fftshift(filters, axes=0).astype(np.float32)
    noise = sum(
        signal.oaconvolve(rng.standard_normal((samples + 1023, 1), np.float32), h, "valid", axes=0)
        for h in filters.transpose(2, 0, 1)
    )
    return noise / noise.std()
