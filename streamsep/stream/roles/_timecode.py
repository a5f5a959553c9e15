"""Recognizes linear timecode (LTC) by the sync word that ends each of its frames.

A frame has 80 bits. The wave flips between any two bits, and in the middle of a one. The sync word
is two zeros, twelve ones, a zero and a one.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...learn._config import ChannelConfig

SECONDS = 0.1  # that are decoded, which hold at least two sync words
FRAME_BITS, FRAME_RATES = 80, (23, 31)
SYNC_WORD = np.array([1, 1, *[0.5] * 24, 1, 0.5, 0.5])  # the bits from each flip to the next


def is_timecode(config: ChannelConfig, rate: int, audio: np.ndarray) -> np.ndarray:
    """(channels,) of bool, from the end of (samples, channels)."""
    rows = np.ascontiguousarray(audio[-round(SECONDS * rate) :].T, float)
    rows -= rows.mean(axis=1, keepdims=True)
    squares = rows * rows
    kurtosis = np.einsum("ms,ms->m", squares, squares) * rows.shape[1]
    found = kurtosis < config.timecode_kurtosis * squares.sum(axis=1) ** 2
    frames = max(1, int(FRAME_RATES[0] * rows.shape[1] / rate - SYNC_WORD.sum() / FRAME_BITS))
    found[found] = [_sync_words(row, rate) >= frames for row in rows[found]]
    return np.asarray(found)


def _sync_words(wave: np.ndarray, rate: int) -> int:
    before = np.flatnonzero(np.diff(wave > 0))
    # At 8 kHz half a bit is under two samples, so a flip is placed between them.
    flips = (before + wave[before] / (wave[before] - wave[before + 1])) / rate
    if len(flips) <= len(SYNC_WORD):
        return 0
    gaps = sliding_window_view(np.diff(flips), len(SYNC_WORD))
    bit = gaps.sum(axis=1, keepdims=True) / SYNC_WORD.sum()
    frame_rate = 1 / (FRAME_BITS * bit[:, 0])
    spelled = ((gaps > 0.75 * bit) == (SYNC_WORD == 1)).all(axis=1)
    return int((spelled & (FRAME_RATES[0] < frame_rate) & (frame_rate < FRAME_RATES[1])).sum())
