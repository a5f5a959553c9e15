"""The turns of direct feeds, such as a call's channels. Each is a speaker, and needs no model."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._core.speakers import decide_activity
from ..learn.diarize._activity import ActivityBuffer
from ..learn.diarize._close_mic_vad import CloseMicVad
from ..learn.frontend._framing import Reader, short_frame_length
from ._history import History
from ._settings import Settings

SHORT_FRAMES_AT_ONCE = 64  # bounds the memory


class FeedTurns:
    """`spoken` holds the outputs that have had a turn."""

    def __init__(
        self, settings: Settings, feeds: Sequence[tuple[int, int]], history: History
    ) -> None:
        """`feeds` are as in `ChannelRoles`."""
        self._settings, self._config = settings, settings.config.activity
        self._short_frame = short_frame_length(settings.rate)
        self._outputs, channels = map(list, zip(*feeds, strict=True))
        self._history = history
        self._read: Reader = lambda start, end: history.clean(start, end)[:, channels]
        self._vad = CloseMicVad(settings, len(feeds), self._read, False)
        margin = 2 * (self._config.revisable_short_frames + self._config.context_short_frames)
        waiting = (settings.reach + settings.backlog) // self._short_frame
        self._activity = ActivityBuffer(waiting + margin, len(feeds))
        self.spoken = frozenset[int]()

    @property
    def short_frames(self) -> int:
        return self._activity.count

    def update(self, position: int) -> None:
        """Listens up to there, and as far back as the input is kept."""
        start = max(self.short_frames, (position - self._settings.reach) // self._short_frame)
        last = position // self._short_frame - 1
        for first in range(start, last, SHORT_FRAMES_AT_ONCE):
            end = min(last, first + SHORT_FRAMES_AT_ONCE)
            evidence = self._vad.update(first, end, learn_gains=False)
            self._activity.write(first, evidence * ~self._is_bleed(first, end))
            self.spoken |= set(np.flatnonzero(self.speaking(first, end).any(axis=0)).tolist())

    def _is_bleed(self, first: int, end: int) -> np.ndarray:
        """(short frames, feeds): far under what another feed has just had, as between booths,
        or far under a loudspeaker's echo."""
        tail, length = self._config.close_audible.tail, self._short_frame
        audio = self._read((first - tail) * length, (end + 1) * length)
        powers = audio.reshape(-1, length, audio.shape[1]).var(axis=1)
        recent = sliding_window_view(powers, tail + 2, axis=0).max(axis=2)
        over = self._settings.config.channels.feed_over_others[0]
        remnant = self._history.under_echo((end + 1) * length, end - first, length, tail + 2)
        return np.asarray((over * recent < recent.max(axis=1, keepdims=True)) | remnant[:, None])

    def speaking(self, first: int, end: int) -> np.ndarray:
        """(short frames, all the outputs) of bool."""
        context, rule = self._config.context_short_frames, asdict(self._config.feed_speaking)
        evidence = self._activity.read(first - context, end + context)
        speaking = np.zeros((end - first, self._settings.sources), bool)
        speaking[:, self._outputs] = decide_activity(rule, evidence)[context:-context]
        return speaking
