"""What all ways of following talkers share: from who speaks when, to how each one is heard."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._sizes import Sizes
from ..features._music import MusicDetector
from ..frontend._framing import RECENT, Reader, short_frame_length
from ..model._array_model import BankModel
from ..model._bank import NoiseCovariance, SourceBank
from ._activity import CONTEXT, ActivityBuffer, ActivityRule
from ._diarization import Merger

LEARN_EVERY_SECONDS, NOISE_EVERY_SECONDS = 1, 4
SETTLING_SECONDS = 1.2  # after which it is certain enough who spoke in a frame


class Diarizer:
    """Learns from one set of microphones. `talkers` is its latest result.

    A subclass fills the timeline, and gives each output a voice.
    """

    talkers: BankModel
    # To take somebody for audible costs the others little, and to miss a word costs much.
    AUDIBLE: ActivityRule
    SPEAKING: ActivityRule

    def __init__(self, sizes: Sizes, microphones: tuple[int, ...], known: BankModel | None) -> None:
        self._sizes, self._microphones = sizes, microphones
        self.step = short_frame_length(sizes.rate)
        waiting = (sizes.latency + sizes.backlog) // self.step
        self._activity = ActivityBuffer(waiting + 2 * (RECENT + CONTEXT), sizes.sources)
        self._voices = SourceBank(sizes, len(microphones))
        if known:
            self._voices.noise = NoiseCovariance(known.noise)
            for owner, voice in zip(known.owners, known.voices, strict=True):
                self._voices.add(owner, voice)
        self._revises = sizes.latency > RECENT * self.step
        kept = sizes.latency // (NOISE_EVERY_SECONDS * sizes.rate) + 2
        self._noises = deque([(0, self._voices.noise.covariance)], kept)
        self._learned_at = 0
        self._weighed: tuple[int, np.ndarray] | None = None  # the first moment, and the support

    @property
    def expectant(self) -> bool:
        """Whether somebody new may be about to be found, or has just been."""
        raise NotImplementedError

    @property
    def short_frames(self) -> int:
        """That have been heard."""
        return self._activity.count

    @property
    def mergers(self) -> Sequence[Merger]:
        return ()

    def _new_short_frames(self, positions: np.ndarray) -> tuple[int, int]:
        """The first and the end of those that the frames ending at `positions` complete."""
        first = max(self.short_frames, (int(positions[0]) - self._sizes.size) // self.step)
        return first, int(positions[-1]) // self.step - 1

    def _listen(
        self,
        read: Reader,
        positions: np.ndarray,
        spectra: np.ndarray,
        fit: np.ndarray,
        music: bool,
    ) -> None:
        raise NotImplementedError

    def _snapshot(self) -> BankModel:
        raise NotImplementedError

    def _support(self, first: int, end: int) -> np.ndarray:
        """(moments, outputs) of evidence."""
        return self._activity.read(first, end)

    def _evidence(self, first: int, end: int) -> np.ndarray:
        """The support with its context. A stretch is worked out once, until more is heard."""
        first, end = first - CONTEXT, end + CONTEXT
        start, known = self._weighed or (0, None)
        if known is None or first < start or end > start + len(known):
            start, known = self._weighed = (
                first - CONTEXT,
                self._support(first - CONTEXT, end + CONTEXT),
            )
        return known[first - start : end - start]

    def _taught(self, positions: np.ndarray) -> np.ndarray:
        """(frames, outputs): who, if audible, may be learned from the frames that end there."""
        return np.ones((len(positions), self._sizes.sources), bool)

    def update(
        self,
        read: Reader,
        positions: np.ndarray,
        spectra: np.ndarray,
        fit: np.ndarray,
        instructive: np.ndarray,
        music_detector: MusicDetector,
    ) -> None:
        """Takes the next frames, which end at `positions`, and listens to those that are `fit`.

        Voices are learned from those that are also `instructive`.
        """
        sizes, end, teaching = self._sizes, int(positions[-1]), fit & instructive
        self._voices.admit(
            positions[teaching], spectra[teaching, :, : sizes.bank_bins], not music_detector.held
        )
        self._listen(read, positions, spectra, fit, music_detector.music)
        self._weighed = None
        overdue = end - self._learned_at >= LEARN_EVERY_SECONDS * sizes.rate
        if len(waiting := self._voices.positions) and (overdue or self.expectant):
            self._learned_at, audible = end, self.audible(waiting)
            settled = end - int(SETTLING_SECONDS * sizes.rate)
            self._voices.learn(audible, audible & self._taught(waiting), settled)
            if self._revises and end >= self._noises[-1][0] + NOISE_EVERY_SECONDS * sizes.rate:
                self._noises.append((end, self._voices.noise.covariance))
        if teaching.any():
            self.talkers = self._snapshot()

    def distrust(self, since: int) -> None:
        """A fault began there, though it showed only later."""
        self._voices.distrust(since)

    def recall(self, start: int, end: int) -> BankModel:
        """As they were heard around those positions, which are about to be rendered."""
        talkers = self.talkers
        if not self._revises:
            return talkers
        # The noise as estimated soon after. Half a minute later, a fan may have started.
        soon = end + NOISE_EVERY_SECONDS * self._sizes.rate
        noise = next((noise for at, noise in self._noises if at > soon), talkers.noise)
        voices = tuple(
            self._voices.around(owner, (start + end) // 2) or voice
            for owner, voice in zip(talkers.owners, talkers.voices, strict=True)
        )
        return replace(talkers, voices=voices, noise=noise)

    def speaking(self, first: int, end: int) -> np.ndarray:
        """(moments, outputs)."""
        return self.SPEAKING.decide(self._evidence(first, end))

    def audible(self, positions: np.ndarray) -> np.ndarray:
        """(frames, outputs): who sounds in the middle half of the frames that end there."""
        hop, last = self._sizes.hop, max(0, self.short_frames - 1)
        starts = np.minimum((positions - 3 * hop) // self.step, last)
        ends = np.minimum((positions - hop) // self.step, last) + 1
        first = int(starts[0])
        short_frames = self.AUDIBLE.decide(self._evidence(first, int(ends[-1])))
        counts = np.concatenate([np.zeros_like(short_frames[:1], int), short_frames.cumsum(axis=0)])
        return counts[ends - first] > counts[starts - first]
