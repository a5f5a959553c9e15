"""The recent input, addressed by its position in the stream."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ._settings import CEILING, Settings


def sanitized(audio: np.ndarray) -> np.ndarray:
    """As the engine does: what is not a plausible sample becomes zero."""
    if not audio.size or (audio.min() >= -CEILING and audio.max() <= CEILING):
        return audio
    return np.where(np.abs(audio) <= CEILING, audio, np.float32(0))


def evenly(blocks: Iterable[np.ndarray], length: int, channels: int) -> Iterator[np.ndarray]:
    """Pieces of that length, so that the cuts leave no trace. Silence fills up the last."""
    held = np.zeros((0, channels), np.float32)
    for block in itertools.chain(blocks, [np.zeros((length + length // 8, channels), np.float32)]):
        held = np.concatenate([held, block])
        while len(held) >= length:
            yield held[:length]
            held = held[length:]


class History:
    """It holds the microphones, and beside them the power of any echo that was cancelled."""

    def __init__(self, length: int, settings: Settings) -> None:
        self._samples, self._settings = np.zeros((length, settings.width), np.float32), settings
        self.end, self._offsets = 0, np.zeros(settings.channels, np.float32)

    @property
    def start(self) -> int:
        return max(0, self.end - len(self._samples))

    def append(self, position: int, audio: np.ndarray) -> None:
        """Input that was dropped before `position` counts as silence."""
        length = len(self._samples)
        if position > self.end:
            self._samples[np.arange(max(self.end, position - length), position) % length] = 0
        self.end = position + len(audio)
        audio = audio[-length:]
        first = (self.end - len(audio)) % length
        samples = self._samples[:, : audio.shape[1]]
        samples[first : first + len(audio)] = audio[: length - first]
        samples[: max(0, first + len(audio) - length)] = audio[length - first :]

    def set_offsets(self, offsets: np.ndarray) -> None:
        self._offsets = offsets

    def clean(self, start: int, end: int) -> np.ndarray:
        """Without implausible samples and DC offsets. Digital silence stays silent."""
        audio = sanitized(self.read(start, end))
        if self._offsets.any():
            audio -= self._offsets * audio.any(axis=1, keepdims=True)
        return audio

    def read(self, start: int, end: int) -> np.ndarray:
        """Silence stands for what came before the stream or is forgotten."""
        return self._stretch(self._samples[:, : self._settings.channels], start, end)

    def under_echo(self, end: int, count: int, hop: int, reach: int) -> np.ndarray:
        """For so many stretches of `reach` hops up to the `end`: whether the sound is so far under
        the echo that was cancelled that it may be a remnant of that."""
        if not self._settings.playback:
            return np.zeros(count, bool)
        start = end - (count + reach - 1) * hop
        powers = np.square(self.clean(start, end)), self._stretch(self._samples[:, -1:], start, end)
        left, echo = (
            np.convolve(
                power.reshape(-1, hop * power.shape[1]).sum(axis=1), np.ones(reach), "valid"
            )
            for power in powers
        )
        return np.asarray(left < self._settings.config.playback.remnant_share * echo)

    def _stretch(self, samples: np.ndarray, start: int, end: int) -> np.ndarray:
        known = min(max(start, self.start), end)
        first = known % len(samples)
        older = samples[first : first + end - known]
        silence = np.zeros((known - start, older.shape[1]), np.float32)
        return np.concatenate([silence, older, samples[: end - known - len(older)]])
