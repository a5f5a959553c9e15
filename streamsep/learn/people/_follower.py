"""What all ways of following talkers share: from who speaks when, to how each one is heard."""

from collections import deque

import numpy as np

from .._sizes import Sizes
from ._moments import ECHO_AFTER, Reader, moment_length
from ._places import RECENT
from ._talkers import Talkers
from ._timeline import CONTEXT, Timeline
from ._voices import Noise, Voices

LEARN_EVERY_SECONDS, NOISE_EVERY_SECONDS = 1, 4


class Follower:
    """Learns from one set of microphones. `talkers` is its latest result.

    A subclass fills the timeline, and gives each place a voice and an owner.
    """

    talkers: Talkers

    def __init__(
        self, sizes: Sizes, microphones: tuple[int, ...], known: Talkers | None, places: int
    ) -> None:
        self._sizes, self._microphones = sizes, microphones
        self.step = moment_length(sizes.rate)
        waiting = (sizes.latency + sizes.backlog) // self.step
        self.timeline = Timeline(waiting + 2 * (RECENT + CONTEXT), places)
        self._voices = Voices(len(microphones), sizes.voice_bins, sizes.capacity, sizes.threads)
        self.owners: list[int] = list(known.owners) if known else []
        if known:
            self._voices.noise = Noise(known.noise)
            for voice in known.voices:
                self._voices.add(voice)
        self._revises = sizes.latency > RECENT * self.step
        kept = sizes.latency // (NOISE_EVERY_SECONDS * sizes.rate) + 2
        self._noises = deque([(0, self._voices.noise.covariance)], kept)
        self._learned_at = 0
        self.held_notes = False  # which are neither noise, nor anybody's turn

    @property
    def expectant(self) -> bool:
        """Whether somebody new may be about to be found, or has just been."""
        raise NotImplementedError

    def _listen(self, read: Reader, positions: np.ndarray, fit: np.ndarray) -> None:
        raise NotImplementedError

    def _snapshot(self) -> Talkers:
        raise NotImplementedError

    def _first_moment(self, positions: np.ndarray) -> int:
        """Earlier ones that were not heard are lost, as when the learner has fallen behind."""
        return (int(positions[0]) - self._sizes.size) // self.step - ECHO_AFTER - 1

    def hear(
        self,
        read: Reader,
        positions: np.ndarray,
        spectra: np.ndarray,
        fit: np.ndarray,
        whole: np.ndarray,
        from_overlaps: bool,
    ) -> None:
        """Takes the next frames, which end at `positions`, and learns from those that are `fit`."""
        sizes, end, teaching = self._sizes, int(positions[-1]), fit & whole
        self._voices.admit(
            positions[teaching], spectra[teaching, :, : sizes.voice_bins], not self.held_notes
        )
        self._listen(read, positions, fit)
        overdue = end - self._learned_at >= LEARN_EVERY_SECONDS * sizes.rate
        if teaching.any() and (overdue or self.expectant):
            self._learned_at = end
            audible = self.audible(self._voices.positions)
            self._voices.learn(audible, end - RECENT * self.step, from_overlaps)
            if self._revises and end >= self._noises[-1][0] + NOISE_EVERY_SECONDS * sizes.rate:
                self._noises.append((end, self._voices.noise.covariance))
        self.talkers = self._snapshot()

    def distrust(self, since: int) -> None:
        """A fault began there, though it showed only later."""
        self._voices.distrust(since)

    def revise(self, until: int) -> None:
        """Judges the moments up to a position again, with all that has been learned since."""

    def ownership(self) -> np.ndarray:
        """(places, outputs)."""
        return np.eye(self._sizes.sources, dtype=bool)[self.owners]

    def noise_at(self, position: int) -> np.ndarray:
        """As estimated soon after. Half a minute later, a fan may have started."""
        soon = position + NOISE_EVERY_SECONDS * self._sizes.rate
        return next((noise for at, noise in self._noises if at > soon), self.talkers.noise)

    def audible(self, positions: np.ndarray) -> np.ndarray:
        """(frames, places): who sounds in the middle half of the frames that end there."""
        if not len(positions):
            return np.zeros((0, len(self.owners)), bool)
        hop, last = self._sizes.hop, max(0, self.timeline.count - 1)
        starts = np.minimum((positions - 3 * hop) // self.step, last)
        ends = np.minimum((positions - hop) // self.step, last) + 1
        first = int(starts[0])
        moments = self.timeline.audible(first, int(ends[-1]))[:, : len(self.owners)]
        counts = np.concatenate([np.zeros_like(moments[:1], int), moments.cumsum(axis=0)])
        return counts[ends - first] > counts[starts - first]
