"""Real Fourier transforms of frames. SciPy takes the rare sizes that do not fill whole vectors."""

from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .binding import check, ffi, lib, pointer
from .kernels import ALIGN, aligned_zeros, chosen_level, lanes


@lru_cache(maxsize=32)
def _tables(level: int, size: int) -> np.ndarray:
    tables = aligned_zeros((3 * size + 64,))
    lib.ss_routines_for(level).prepare(size, pointer(tables, tables.shape))
    return tables


def fast_size(least: int) -> int:
    """One that fills whole vectors on any processor."""
    return 2 * ALIGN * int(fft.next_fast_len(-(-least // (2 * ALIGN)), True))


class Fourier:
    """Frames are multiplied by `window`, and padded to `size`. Spectra hold only the `bins`."""

    def __init__(self, size: int, window: np.ndarray, bins: slice = slice(None)) -> None:
        level, (first, end, _) = chosen_level(), bins.indices(size // 2 + 1)
        self._window, self._size = np.ascontiguousarray(window[:size], np.float32), size
        self._bins, self.width, self.length = slice(first, end), end - first, len(self._window)
        self._routines, self._plan = lib.ss_routines_for(level), None
        if size % (2 * lanes(level)) == 0 and size == fft.next_fast_len(size, True):
            self._tables = tables = _tables(level, size)
            parts = pointer(self._window, (self.length,)), pointer(tables, tables.shape)
            self._plan = ffi.new("ss_fourier *", (size, first, self.width, self.length, *parts))

    def analyze(self, audio: np.ndarray, hop: int, most: int | None = None) -> np.ndarray:
        """(samples, rows) to the spectra (frames, rows, bins) of its whole frames."""
        frames, rows = max(0, (len(audio) - self.length) // hop + 1), audio.shape[1]
        frames = frames if most is None else min(frames, most)
        spectra = np.empty((frames, rows, self.width), np.complex64)
        if spectra.size and self._plan is None:
            cut = sliding_window_view(audio, self.length, axis=0)[::hop][:frames]
            spectra[:] = fft.rfft(cut * self._window, self._size)[:, :, self._bins]
        elif spectra.size:
            audio = np.asarray(audio, np.float32)
            sample, row = (stride // audio.itemsize for stride in audio.strides)
            framing = ffi.new("ss_framing *", (rows, frames, hop, row, sample))
            samples = ffi.cast("float *", audio.ctypes.data)
            out = pointer(spectra, spectra.shape, np.complex64)
            check(self._routines.analyze(self._plan, framing, samples, out))
        return spectra

    def synthesize(self, spectra: np.ndarray, hop: int) -> np.ndarray:
        """Spectra (frames, rows, bins) to their overlapped and added frames: (rows, samples)."""
        frames, rows, _ = spectra.shape
        out = np.zeros((rows, (frames - 1) * hop + self.length), np.float32)
        if self._plan is None:
            whole = np.pad(spectra, ((0, 0), (0, 0), (self._bins.start, 0)))
            for j, frame in enumerate(fft.irfft(whole, self._size)[:, :, : self.length]):
                out[:, j * hop :][:, : self.length] += frame * self._window
            return out
        spectra = np.ascontiguousarray(spectra, np.complex64)
        framing = ffi.new("ss_framing *", (rows, frames, hop, out.shape[1], 1))
        given = pointer(spectra, (frames, rows, self.width), np.complex64)
        check(self._routines.synthesize(self._plan, framing, given, pointer(out, out.shape)))
        return out

    def peaks(self, spectra: np.ndarray, reach: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The lags and heights (..., count) of the inverse transforms' highest peaks, within
        `reach` samples of zero. The size must be a `fast_size`."""
        assert self._plan is not None and 2 <= reach <= self._size // 2
        spectra, shape = np.ascontiguousarray(spectra, np.complex64), spectra.shape[:-1]
        lags, heights = np.empty((2, *shape, count), np.float32)
        given = pointer(spectra, (*shape, self.width), np.complex64), lags.size // count
        out = pointer(lags, lags.shape), pointer(heights, lags.shape)
        check(self._routines.find_peaks(self._plan, *given, reach, count, *out))
        return lags, heights
