"""Learns to predict late reverberation from what the microphones heard before."""

import numpy as np
from scipy import fft, ndimage

from ..._core.kernels import ALIGN
from ..._core.wpe import WpePredictor
from ...bss._stft import OVERLAP, analyze, hann
from .._sizes import Sizes
from ._framing import Reader

HOP_SECONDS, HIGHEST_HZ = 0.016, 8000
DELAY = 4  # frames: the first 50 ms of the room belong to the voice
ORDER, TAPS = 48, (6, 20)
MEMORY_SECONDS, YOUNG_SECONDS, GROWTH, LONGEST_WAIT = 30, 5, 1.25, 3
LEAST_VARIANCE, RIDGE, YOUNG_RIDGE = 0.1, 1e-4, 0.03
NOISE_SAY = 3  # points near the noise teach little
TRUST_SECONDS, TRUST_BINS = 4, 15
BOLDNESS = 1.6  # each fit is better than the one before, which is the one that was judged
PAUSE_AFTER_SECONDS = 1
# The past of dry speech predicts about this much of it.
DRY_SHARES = (0.004, 0.015)
# No room's late echo is this much of the power. A held note is, since its past predicts it.
HELD_SHARES = (0.45, 0.7)


def wpe_layout(rate: int, channels: int) -> tuple[int, int, int]:
    """The hop, the frames that predict, and the length of the filters in samples."""
    hop, taps = fft.next_fast_len(round(HOP_SECONDS * rate), True), ORDER // channels
    taps = int(np.clip(taps, *TAPS))
    return hop, taps, (DELAY + taps + 1) * hop


class Wpe:
    """`filters`, (to, from, samples), turn the microphones into their late reverberation."""

    def __init__(self, sizes: Sizes, channels: int, known: np.ndarray | None) -> None:
        self._hop, taps, self._length = wpe_layout(sizes.rate, channels)
        self._size, self._seconds = OVERLAP * self._hop, self._hop / sizes.rate
        bins = min(self._size // 2, HIGHEST_HZ * self._size // sizes.rate) // ALIGN * ALIGN
        self._predictor = WpePredictor(bins, channels, DELAY, taps, sizes.threads)
        self._before: np.ndarray = np.zeros((self._predictor.reach, channels, bins), np.complex64)
        self._young: list[tuple[np.ndarray, np.ndarray]] = []
        self._powers = np.zeros((3, bins))
        self._position, self._age = 0, 0.0
        self._due = taps * channels * self._seconds / 2 if known is None else YOUNG_SECONDS
        self._held, self._paused = 0.0, False
        self.filters = known
        self._transformed: tuple[np.ndarray, np.ndarray] | None = None

    def update(
        self, read: Reader, start: int, end: int, held_notes: bool, noise: np.ndarray
    ) -> bool:
        """`noise` is its power in frames of any length. Returns whether the filters changed."""
        hop, predictor, reach = self._hop, self._predictor, self._predictor.reach
        start, end = start - start % hop, end - end % hop
        # The past predicts a held note too, so music is not learned from, and is left as it is.
        if self._held_for(held_notes, end - start):
            return self._renew()
        if held_notes or end <= start:
            return False
        if start != self._position:
            self._before = np.zeros_like(self._before)
        self._position = end
        audio = read(start + hop - self._size, self._position)
        spectra = analyze(audio, self._size)[:, :, : self._before.shape[2]]
        weights = np.array(spectra[:, 0, 1] != 0, np.float32)
        spectra = np.concatenate([self._before, spectra])
        self._before, heard = spectra[-reach:], float(weights.sum()) * self._seconds
        if not heard:
            return False
        self._age += heard
        bins = spectra.shape[2]
        noise = noise[np.arange(bins) * len(noise) // bins] * (NOISE_SAY * bins / len(noise))
        powers = predictor.add(spectra, weights, noise, LEAST_VARIANCE, 1 - heard / MEMORY_SECONDS)
        self._powers += powers - self._powers * min(1, heard / min(TRUST_SECONDS, self._age / 2))
        if self._age < YOUNG_SECONDS:
            self._young.append((spectra, weights))
        if self._age < self._due:
            return False
        # The first frames were weighted by a poor guess at their variance, so they go in again.
        for number, (spectra, weights) in enumerate(self._young):
            predictor.add(spectra, weights, noise, LEAST_VARIANCE, bool(number))
        if self._age >= YOUNG_SECONDS:
            self._young = []
        predictor.solve(RIDGE + YOUNG_RIDGE / max(self._age, 0.5) ** 2)
        np.nan_to_num(predictor.filters, copy=False, posinf=0, neginf=0)
        self._due = min(self._age * GROWTH, self._age + LONGEST_WAIT)
        return self._renew()

    def _held_for(self, held_notes: bool, samples: int) -> bool:
        """Whether the pause begins or ends. One drawn-out vowel does not begin it."""
        self._held = self._held + samples / self._hop * self._seconds if held_notes else 0
        before, self._paused = (
            self._paused,
            self._held >= min(self._age, PAUSE_AFTER_SECONDS) and held_notes,
        )
        return before != self._paused

    def _renew(self) -> bool:
        if not self._predictor.filters.any():
            return False
        self.filters = self._in_time(self._predictor.filters * self._trust() * (not self._paused))
        return True

    def _trust(self) -> np.ndarray:
        """The best scale for the prediction, as frames that it was not fitted to have shown it.

        It is low in a dry room, after a move, and at the start.
        """
        before, after, predicted = self._powers / (self._powers[0] + 1e-30)
        removed = ndimage.uniform_filter1d(before - after, 3)
        common = ndimage.uniform_filter1d((before - after + predicted) / 2, TRUST_BINS)
        scale = np.maximum(common, 0) / (ndimage.uniform_filter1d(predicted, TRUST_BINS) + 0.01)
        live = np.interp(np.quantile(scale * common, 0.75), DRY_SHARES, (0, 1))
        trust = live * np.minimum(BOLDNESS * scale, 1) * np.interp(removed, HELD_SHARES, (1, 0))
        return trust.astype(np.float32)

    def _in_time(self, filters: np.ndarray) -> np.ndarray:
        """The time-invariant part of filtering frame by frame, which needs no frame's delay."""
        hop, size, window = self._hop, self._size, hann(self._size)
        overlaps = fft.irfft(np.abs(fft.rfft(window, 2 * size)) ** 2)
        taper = fft.fftshift(overlaps)[1:] / overlaps[0]
        responses = fft.irfft(filters, size)
        responses = np.concatenate([responses[..., 1:], responses], axis=3) * taper
        total = np.zeros((*filters.shape[1:3], self._length + 2 * size), np.float32)
        for tap, response in enumerate(responses):
            total[..., (DELAY + tap) * hop + 1 :][..., : 2 * size - 1] += response
        return np.ascontiguousarray(total[..., size : size + self._length].swapaxes(0, 1))

    def dry(self, read: Reader, start: int, end: int) -> np.ndarray:
        """The microphones without their late reverberation."""
        if self.filters is None:
            return read(start, end)
        audio = read(start - self._length, end)
        size = fft.next_fast_len(3 * self._length, True)
        if not self._transformed or self._transformed[0] is not self.filters:
            self._transformed = self.filters, fft.rfft(self.filters, size)
        rows, step = np.ascontiguousarray(audio.T), size - self._length
        dry = audio[self._length :].copy()
        for first in range(0, end - start, step):
            heard = fft.rfft(rows[:, first : first + size], size)
            late = fft.irfft((self._transformed[1] * heard).sum(axis=1), size)[:, self._length :]
            dry[first : first + step] -= late.T[: end - start - first]
        return dry
