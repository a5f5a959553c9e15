"""Dereverberation by weighted prediction error (WPE), online, as causal FIR filters."""

import numpy as np
from scipy import fft, ndimage

from ..._core.kernels import ALIGN
from ..._core.wpe import WpePredictor
from ...bss._stft import OVERLAP, analyze, hann
from .._sizes import Sizes
from ._framing import Reader

# These fix the length of the filters in a saved state.
HOP_SECONDS = 0.016
DELAY = 4  # frames, so that the first 50 ms of the room stay with the voice
ORDER, TAPS = 48, (6, 20)  # values that predict a point, and the range of frames that they span


def wpe_layout(rate: int, channels: int) -> tuple[int, int, int]:
    """The hop in samples, the frames that predict, and the length of the filters in samples."""
    hop, taps = fft.next_fast_len(round(HOP_SECONDS * rate), True), ORDER // channels
    taps = int(np.clip(taps, *TAPS))
    return hop, taps, (DELAY + taps + 1) * hop


class Wpe:
    """`filters`, (to, from, samples), turn the microphones into their late reverberation.

    They are None until something is known, and are replaced, never changed.
    """

    def __init__(self, sizes: Sizes, channels: int, read: Reader, known: np.ndarray | None) -> None:
        self._config = config = sizes.config.wpe
        self._read, self.filters = read, known
        self._hop, taps, self._length = wpe_layout(sizes.rate, channels)
        self._size, self._hop_seconds = OVERLAP * self._hop, self._hop / sizes.rate
        bins = min(self._size // 2, config.highest_hz * self._size // sizes.rate) // ALIGN * ALIGN
        self._predictor = WpePredictor(bins, channels, DELAY, taps, sizes.threads)
        self._past: np.ndarray = np.zeros((self._predictor.reach, channels, bins), np.complex64)
        self._powers = np.zeros((3, bins))  # of the input, of what is left, and of the prediction
        self._position, self._age = 0, 0.0  # the age counts seconds of sound
        unknown = taps * channels * self._hop_seconds / 2
        self._due = unknown if known is None else config.saved_seconds
        self._held_seconds, self._paused = 0.0, False
        self._transformed: tuple[np.ndarray, np.ndarray] | None = None  # filters, and their FFT

    def update(self, start: int, end: int, held_notes: bool, noise: np.ndarray) -> None:
        """Learns from the input between two positions. `noise` is the power in each bin of an STFT
        of any length."""
        config, hop, predictor = self._config, self._hop, self._predictor
        start, end = start - start % hop, end - end % hop
        # The past predicts a held note too, so music is not learned from, and is left as it is.
        if self._pause_changes(held_notes, end - start):
            return self._make_filters()
        if held_notes or end <= start:
            return
        if start != self._position:
            self._past = np.zeros_like(self._past)
        self._position, bins = end, self._past.shape[2]
        spectra = analyze(self._read(start + hop - self._size, end), self._size)[:, :, :bins]
        weights = np.array(spectra[:, 0, 1] != 0, np.float32)
        spectra = np.concatenate([self._past, spectra])
        self._past = spectra[-predictor.reach :]
        if not (seconds := float(weights.sum()) * self._hop_seconds):
            return
        self._age += seconds
        scale = config.noise_weight * bins / len(noise)
        noise = noise[np.arange(bins) * len(noise) // bins] * scale
        least = config.least_variance_share
        powers = predictor.add(spectra, weights, noise, least, 1 - seconds / config.memory_seconds)
        memory = min(config.validation_seconds, self._age / config.validation_age_ratio)
        forgotten = min(1, seconds / memory)
        self._powers += powers - self._powers * forgotten
        if (age := self._age) >= self._due:
            young = config.young_ridge / max(age, config.least_age_seconds) ** 2
            predictor.solve(config.ridge + young)
            self._due = min(age * config.solve_growth, age + config.solve_seconds)
            self._make_filters()

    def _pause_changes(self, held_notes: bool, samples: int) -> bool:
        """Whether a pause for music begins or ends with these samples."""
        longer = self._held_seconds + samples / self._hop * self._hop_seconds
        self._held_seconds, was_paused = longer if held_notes else 0, self._paused
        needed = min(self._age, self._config.music_pause_seconds)
        self._paused = held_notes and self._held_seconds >= needed
        return was_paused != self._paused

    def _make_filters(self) -> None:
        if (filters := self._predictor.filters).any():
            self.filters = self._in_time(filters * self._validated_gain() * (not self._paused))

    def _validated_gain(self) -> np.ndarray:
        """(bins,): the best scale for the prediction, as shown by frames that it was not fitted to.

        It is low in a dry room, after a move, and at the start.
        """
        config, smooth = self._config, ndimage.uniform_filter1d
        before, after, predicted = self._powers / (self._powers[0] + 1e-30)
        removed = smooth(before - after, config.removed_bins)
        common = smooth((before - after + predicted) / 2, config.validation_bins)
        predicted = smooth(predicted, config.validation_bins) + config.least_predicted_share
        scale = np.maximum(common, 0) / predicted
        predictable = np.quantile(scale * common, config.reverberant_quantile)
        reverberant = np.interp(predictable, config.dry_share_ramp, (0, 1))
        gain = reverberant * np.minimum(config.validation_boost * scale, 1)
        return np.asarray(gain * np.interp(removed, config.held_share_ramp, (1, 0)), np.float32)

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

    def dry(self, start: int, end: int) -> np.ndarray:
        """A `Reader` of the microphones without their late reverberation."""
        if self.filters is None:
            return self._read(start, end)
        audio = self._read(start - self._length, end)
        size = fft.next_fast_len(3 * self._length, True)
        if not self._transformed or self._transformed[0] is not self.filters:
            self._transformed = self.filters, fft.rfft(self.filters, size)
        rows, step = np.ascontiguousarray(audio.T), size - self._length
        dry = audio[self._length :].copy()
        for first in range(0, end - start, step):
            spectra = fft.rfft(rows[:, first : first + size], size)
            late = fft.irfft((self._transformed[1] * spectra).sum(axis=1), size)[:, self._length :]
            dry[first : first + step] -= late.T[: end - start - first]
        return dry
