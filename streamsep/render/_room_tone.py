"""Room tone: a steady background under tracks whose pauses the separation has emptied.

What separation leaves over also holds clatter and traces of speech, so it is not put back. Noise
with the background's spectrum fills in, wherever a track has less than that.
"""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from .._core.rows import box
from ..bss._model import power
from ..bss._stft import OVERLAP, analyze, hann, synthesize, whole_frames
from ..learn._config import RoomToneConfig
from ..learn.frontend._noise import NoiseCovariance

# Takes spectra (frames, tracks, bins) and the positions at which they end. It gives new ones, and
# the power of the background that those are to have.
Change = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def frame_size(config: RoomToneConfig, rate: int) -> int:
    return 1 << (int(config.window_seconds * rate) - 1).bit_length()


class Background:
    """The spectrum of each channel's steady noise, for tracks that trail it by the `latency`."""

    def __init__(self, config: RoomToneConfig, rate: int, channels: int, latency: int) -> None:
        self.config, self.rate = config, rate
        self._size = size = frame_size(config, rate)
        self._step, silence = config.update_windows * size, np.zeros((1, 1, size // 2), np.float32)
        self._estimators = [NoiseCovariance(config.noise, silence) for _ in range(channels)]
        self._held, self._steps = np.zeros((0, channels), np.float32), 0
        self._logs, self._counts = np.zeros((channels, size // 2 + 1)), np.zeros((channels, 1))
        self._lead = min(latency, config.lead_seconds * rate)
        kept = (latency + 2 * rate) // self._step
        self._estimates = deque([np.zeros(self._logs.shape, np.float32)], maxlen=kept)

    @property
    def mean(self) -> np.ndarray:
        """(channels, bins), of all time. Geometric, so that an opening of speech counts little."""
        return np.asarray(np.exp(self._logs / self._counts.clip(1)) * (self._counts > 0))

    def at(self, positions: np.ndarray) -> np.ndarray:
        """(frames, channels, bins). For those that are long past, the oldest that it has."""
        ages = (self._steps - (positions + self._lead) // self._step).clip(
            0, len(self._estimates) - 1
        )
        return np.array([self._estimates[-1 - age] for age in ages.tolist()])

    def update(self, audio: np.ndarray) -> None:
        self._held = np.concatenate([self._held, audio])
        while len(self._held) >= self._step:
            piece, self._held = np.split(self._held, [self._step])
            noise = np.array([self._estimate(n, own[:, None]) for n, own in enumerate(piece.T)])
            known = noise.any(axis=1, keepdims=True)
            self._logs += np.log(noise + 1e-30) * known
            self._counts += known
            self._estimates.append(noise)
            self._steps += 1

    def _estimate(self, channel: int, audio: np.ndarray) -> np.ndarray:
        """A channel that is muted has no background."""
        size = self._size
        if not whole_frames(audio, size).all():
            return np.zeros(size // 2 + 1, np.float32)
        spectra = analyze(np.ascontiguousarray(audio), size, size // 2)
        noise = self._estimators[channel].update(spectra, power(spectra[:, 0]))
        return np.pad(noise[0, 0], (0, 1))


class Toner:
    """Changes the spectra of some tracks, and fills the results up to a steady background.

    What it gives back is aligned with its input, and up to a frame shorter until `flush`.
    """

    def __init__(
        self,
        config: RoomToneConfig,
        rate: int,
        widths: tuple[int, int],
        change: Change,
        seed: int = 0,
    ) -> None:
        """`widths` count the tracks and the results."""
        self._config, self._size, self._widths = config, frame_size(config, rate), widths
        self._change, self._random = change, np.random.default_rng(seed)
        self._hop, self._edge = self._size // OVERLAP, self._size - self._size // OVERLAP
        self._held = np.zeros((self._edge, sum(widths)), np.float32)
        self._spectra = np.zeros((0, widths[1], self._size // 2 + 1), np.complex64)
        self._position = self._owed = 0

    def process(self, tracks: np.ndarray) -> np.ndarray:
        count, results = self._widths
        white = self._random.standard_normal((len(tracks), results), np.float32)
        self._held = np.concatenate([self._held, np.hstack([tracks, white])], dtype=np.float32)
        self._owed += len(tracks)
        if frames := (len(self._held) - self._edge) // self._hop:
            spectra = analyze(self._held[: self._edge + frames * self._hop], self._size)
            positions = self._position + self._hop * np.arange(1, frames + 1)
            self._held, self._position = self._held[frames * self._hop :], int(positions[-1])
            changed, tone = self._change(spectra[:, :count], positions)
            missing = 1 - self._config.fill_margin * _over(self._config, changed, tone)
            gains = np.sqrt(missing.clip(0) * tone / np.square(hann(self._size)).sum())
            filled = changed + gains * spectra[:, count:]
            self._spectra = np.concatenate([self._spectra, filled], dtype=np.complex64)
        if len(self._spectra) < OVERLAP:
            return np.zeros((0, results), np.float32)
        done, self._spectra = synthesize(self._spectra, self._size), self._spectra[1 - OVERLAP :]
        self._owed -= len(done)
        return done

    def flush(self) -> np.ndarray:
        owed = self._owed
        return self.process(np.zeros((self._size, self._widths[0]), np.float32))[:owed]


def _over(config: RoomToneConfig, spectra: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """How far the neighbourhood of each point lies over that noise, as a ratio of powers."""
    ratios = np.minimum(power(spectra) / (noise + 1e-20), config.most_ratio).astype(np.float32)
    return box(ratios.reshape(-1, ratios.shape[2]), config.smoothing_bins).reshape(ratios.shape)


def damped(
    config: RoomToneConfig, spectra: np.ndarray, noise: np.ndarray, kept: np.ndarray | float
) -> np.ndarray:
    """With only the `kept` share of that noise's power, by spectral subtraction."""
    speech = 1 - config.over_subtraction / (_over(config, spectra, noise) + 1e-20)
    return np.asarray(spectra * np.sqrt(np.maximum(speech, np.minimum(kept, 1))))


def room_tone(
    background: Background, kept: float, heard_at: Callable[[], Sequence[int | None]], seed: int
) -> Toner:
    """Gives each track the `kept` share of the background of the channel that it is heard at."""
    config, count = background.config, len(heard_at())

    def noise(positions: np.ndarray) -> np.ndarray:
        channels = heard_at()
        toned = np.array([[channel is not None] for channel in channels])
        return np.asarray(background.at(positions)[:, [m or 0 for m in channels]] * toned)

    def change(spectra: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return damped(config, spectra, own := noise(positions), kept), kept * own

    return Toner(config, background.rate, (count, count), change, seed)
