"""What every kind of diarization shares: from evidence in each short frame, to who is active."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from ..._core.speakers import decide_activity
from .._config import ActivityRule
from .._sizes import Sizes
from ..frontend._framing import Batch, short_frame_length
from ..model._covariance import Sources
from ._activity import ActivityBuffer
from ._diarization import Merger


class Diarizer(ABC):
    """For each batch, `update` settles who is there, and then `detect` who is active.

    In between, the pipeline gives each speaker a source in the bank.
    """

    gains: np.ndarray | None = None  # of close microphones: factors that make the powers comparable
    mergers: Sequence[Merger] = ()

    def __init__(self, sizes: Sizes, audible: ActivityRule, speaking: ActivityRule) -> None:
        self._sizes, self._config = sizes, sizes.config.activity
        self._audible, self._speaking = asdict(audible), asdict(speaking)
        self._short_frame = short_frame_length(sizes.rate)
        self._context = self._config.context_short_frames
        waiting = (sizes.latency + sizes.backlog) // self._short_frame
        length = waiting + 2 * (self._config.revisable_short_frames + self._context)
        self._activity = ActivityBuffer(length, sizes.sources)
        self._cached: tuple[int, np.ndarray] | None = None  # the first short frame, and evidence

    @property
    def short_frames(self) -> int:
        """So many have been heard."""
        return self._activity.count

    @abstractmethod
    def expects_newcomer(self, sources: Sources) -> bool:
        """Whether somebody new may be about to be found, or speaks and is hardly known."""

    def update(self, batch: Batch, music: bool, frozen: bool) -> None:  # noqa: B027
        """The speakers stay as they are while it is `frozen`."""

    @abstractmethod
    def detect(self, batch: Batch, sources: Sources, music: bool) -> None:
        """Gathers the evidence of who is active in the batch."""

    def speaking(self, first: int, end: int) -> np.ndarray:
        """(short frames, outputs) of bool: who has a turn."""
        return self._decide(self._speaking, first, end)

    def audible(self, positions: np.ndarray) -> np.ndarray:
        """(frames, outputs) of bool: who sounds in the middle half of the frames that end there."""
        hop, last = self._sizes.hop, max(0, self.short_frames - 1)
        starts = np.minimum((positions - 3 * hop) // self._short_frame, last)
        ends = np.minimum((positions - hop) // self._short_frame, last) + 1
        first = int(starts[0])
        active = self._decide(self._audible, first, int(ends[-1]))
        counts = np.concatenate([np.zeros_like(active[:1], int), active.cumsum(axis=0)])
        return counts[ends - first] > counts[starts - first]

    def learnable(self, positions: np.ndarray) -> np.ndarray:
        """(frames, outputs) of bool: who, if audible, may be learned from those frames."""
        return np.ones((len(positions), self._sizes.sources), bool)

    def _decide(self, rule: dict[str, float], first: int, end: int) -> np.ndarray:
        """The evidence of a stretch and its context is worked out once, until more is heard."""
        context = self._context
        first, end = first - context, end + context
        start, evidence = self._cached or (0, None)
        if evidence is None or first < start or end > start + len(evidence):
            start, evidence = first - context, self._evidence(first - context, end + context)
            self._cached = start, evidence
        return decide_activity(rule, evidence[first - start : end - start])[context:-context]

    def _evidence(self, first: int, end: int) -> np.ndarray:
        """(short frames, outputs)."""
        return self._activity.read(first, end)

    def _latest_evidence(self) -> np.ndarray:
        """Of the last half second or so, as it was gathered."""
        return self._activity.read(self.short_frames - self._context // 2, self.short_frames)
