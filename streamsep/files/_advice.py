"""Notices from the start of a recording that it needs a flag which was not given."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import soxr

from ..stream._history import sanitized
from ._reading import Recording
from .sync._matching import RATE, WINDOW, delays, fit_clock, rises, rough_lags

SECONDS = 40
LEAST_KILOBITS = 46  # a channel
SWING_DB, LEAST_SWINGS, LEAST_SHARE = 20, 2, 0.08
# Sound crosses a room within the first, and a talker who walks changes a delay by the second.
MOST_OFFSET, MOST_SLIP, MOST_DRIFT = 0.025, 0.0006, 20e-6


class Advisor:
    """`messages` are known once SECONDS have been heard, or the recording has ended."""

    def __init__(
        self,
        recording: Recording,
        names: list[str],
        close: bool,
        microphones: Callable[[], Sequence[int]],
    ) -> None:
        self._microphones = microphones
        self._recording, self._names, self._close = recording, names, close
        self._resampler = soxr.ResampleStream(
            recording.rate, RATE, len(recording.channels), quality="LQ"
        )
        self._blocks: list[np.ndarray] = []
        self._left = SECONDS * recording.rate

    def of_coding(self) -> Iterator[str]:
        """Codecs save bits on what the channels of a track have in common, and on their phases."""
        readers = [] if self._close else self._recording.readers
        for reader in dict.fromkeys(r for r in readers if readers.count(r) > 1):
            if (coding := reader.lossy) and coding.kilobits < LEAST_KILOBITS * reader.channels:
                yield (
                    f"{reader.name} is {coding.codec} at {coding.kilobits:.0f} kbit/s, which blurs"
                    " the directions, so talkers may be split or joined; record WAV or FLAC, or at"
                    f" {96 * reader.channels} kbit/s or more"
                )

    def update(self, block: np.ndarray) -> list[str]:
        if self._left <= 0:
            return []
        self._blocks.append(self._resampler.resample_chunk(np.ascontiguousarray(sanitized(block))))
        self._left -= len(block)
        return self.finish() if self._left <= 0 else []

    def finish(self) -> list[str]:
        blocks, self._blocks = self._blocks, []
        if sum(map(len, blocks)) < WINDOW:
            return []
        audio = np.concatenate(blocks)
        return [*self._of_closeness(audio), *self._of_clocks(audio)]

    def _of_closeness(self, audio: np.ndarray) -> Iterator[str]:
        """With any gains, the ratio of two close tracks swings widely as the talkers take turns."""
        frames = np.diff(audio, axis=0)[: (len(audio) - 1) // 800 * 800]
        powers = np.square(frames, dtype=float).reshape(-1, 800, audio.shape[1]).sum(axis=1)
        levels = 10 * np.log10(powers + 1e-6 * powers.max(axis=0) + 1e-30)
        loud = levels > np.quantile(levels, 0.95, axis=0) - 15
        for a, b in itertools.combinations(() if self._close else self._microphones(), 2):
            ratio = (levels[:, a] - levels[:, b])[loud[:, a] | loud[:, b]]
            low, high = np.quantile(ratio, (LEAST_SHARE, 1 - LEAST_SHARE))
            sides = (ratio > high - 5)[(ratio > high - 5) | (ratio < low + 5)]
            if high - low > SWING_DB and np.diff(sides).sum() >= LEAST_SWINGS:
                yield "the talkers seem to have a microphone each; if so, add --close-microphones"
                return

    def _shares(self, one: np.ndarray, other: np.ndarray) -> bool:
        """Whether they are expected to share any sound."""
        return not self._close and bool(self._microphones() and one.any() and other.any())

    def _of_clocks(self, audio: np.ndarray) -> Iterator[str]:
        origins, names = self._recording.origins[: self._recording.microphones], self._names
        others = [] if self._recording.clocks else sorted(set(origins) - {origins[0]})
        for origin in others:
            first, other = audio[:, 0], audio[:, origins.index(origin)]
            lags = [0, *rough_lags(rises([first]), rises([other]))[:1]]
            fits = [fit_clock(delays([first], [other], lag)) for lag in lags]
            clock, agreeing = max(fits, key=lambda fit: fit[1])
            slip = abs(clock.drift) * len(audio) / RATE
            pair = f"{names[origin]} and {names[origins[0]]}"
            if agreeing >= 4 and abs(clock.start) > MOST_OFFSET:
                yield (
                    f"{pair} seem to start {abs(clock.start):.3f} s apart; add --sync, or if one"
                    " is what a loudspeaker played, name its channel with --playback"
                )
            elif agreeing >= 8 and abs(clock.drift) > MOST_DRIFT and slip > MOST_SLIP:
                yield f"{pair} seem to drift apart by {abs(clock.drift) * 1e6:.0f} ppm; add --sync"
            elif agreeing < 2 and origins.count(origin) == origins.count(origins[0]) > 1:
                yield f"{pair} share no sound; if one follows the other in time, add --parts"
            elif agreeing < 2 and self._shares(first, other):
                yield f"{pair} share no sound; if they are from separate recorders, add --sync"
