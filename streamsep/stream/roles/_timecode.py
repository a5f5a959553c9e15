"""Recognizes linear timecode (LTC): a square wave that flips once or twice a bit."""

import numpy as np

from ...bss._model import power
from ...learn._config import ChannelConfig


def is_timecode(
    config: ChannelConfig, rate: int, audio: np.ndarray, spectrum: np.ndarray
) -> np.ndarray:
    """(channels,) of bool, from a frame's last (samples, channels), and its (channels, bins)."""
    rows = np.ascontiguousarray(audio.T, float)
    rows -= rows.mean(axis=1, keepdims=True)
    squares = rows * rows
    kurtosis = np.einsum("ms,ms->m", squares, squares) * len(audio)
    if not (found := kurtosis < config.timecode_kurtosis * squares.sum(axis=1) ** 2).any():
        return np.asarray(found)
    bit = int(config.timecode_bit_seconds * rate) + 1
    flips = np.diff(rows > 0)[:, : (len(audio) - 1) // bit * bit]
    found &= flips.reshape(len(rows), -1, bit).any(axis=2).mean(axis=1) > config.timecode_share
    lines = np.sort(power(spectrum), axis=1)
    tone = lines[:, -3:].sum(axis=1) > config.tone_share * lines.sum(axis=1)
    return np.asarray(found & ~tone)
