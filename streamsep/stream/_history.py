"""The recent input, addressed by its position in the stream."""

import numpy as np

from ._settings import CEILING


def sanitized(audio: np.ndarray) -> np.ndarray:
    """As the engine does: what is not a plausible sample becomes zero."""
    if not audio.size or (audio.min() >= -CEILING and audio.max() <= CEILING):
        return audio
    return np.where(np.abs(audio) <= CEILING, audio, np.float32(0))


class History:
    def __init__(self, length: int, channels: int) -> None:
        self._samples = np.zeros((length, channels), np.float32)
        self.end, self._offsets = 0, np.zeros(channels, np.float32)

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
        self._samples[first : first + len(audio)] = audio[: length - first]
        self._samples[: max(0, first + len(audio) - length)] = audio[length - first :]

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
        known = min(max(start, self.start), end)
        first = known % len(self._samples)
        older = self._samples[first : first + end - known]
        silence = np.zeros((known - start, older.shape[1]), np.float32)
        return np.concatenate([silence, older, self._samples[: end - known - len(older)]])
