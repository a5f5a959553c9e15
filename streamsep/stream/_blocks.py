"""Renders the stream through a model's multichannel Wiener filter, frame by frame."""

import numpy as np

from ..bss._stft import FRAMES_AT_ONCE, OVERLAP, overlapped
from ..learn._pipeline import Pipeline
from ..render._outputs import complete, complete_tracks, heard_at, routed, sharers_of
from ._history import History, sanitized
from ._settings import Settings


class BlockRenderer:
    """`position` is the end of the last frame rendered. The samples trail it by three hops."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.position = 0
        # Room for the noise source, whether or not the model of the moment has one.
        self._shape = (settings.sources + 1, settings.images, settings.size // 2 + 1)
        self._tail = np.zeros((*self._shape[:2], (OVERLAP - 1) * settings.hop), np.float32)

    def render(
        self, history: History, pipeline: Pipeline | None, usable: tuple[int, ...], end: int
    ) -> np.ndarray:
        """(samples, outputs × images) for the next few frames, none of which ends after `end`."""
        settings, hop = self._settings, self._settings.hop
        count = min(FRAMES_AT_ONCE // (2 if settings.large else 1), (end - self.position) // hop)
        positions = self.position + hop * np.arange(1, count + 1)
        start, self.position = self.position + hop - settings.size, self.position + count * hop
        audio = sanitized(history.read(start, self.position))
        channels, learned = heard_at(usable, settings), pipeline.learned if pipeline else None
        spectra = np.zeros((count, *self._shape), np.complex64)
        dry = audio
        if pipeline and (dried := pipeline.separate(positions, channels, spectra)) is not None:
            dry = audio.copy()
            dry[:, pipeline.roles.plain] = dried
        rows = overlapped(spectra.reshape(count, -1, self._shape[2]), settings.size)
        rows = rows.reshape(*self._shape[:2], -1)
        rows[:, :, : self._tail.shape[2]] += self._tail
        sources, self._tail = (
            rows[:, :, : count * hop].transpose(2, 0, 1),
            rows[:, :, count * hop :],
        )
        echoing, audio, dry = dry is not audio, audio[: count * hop], dry[: count * hop]
        if learned and learned.routes:
            outputs = routed(audio, learned.routes, settings)
        elif settings.close:
            outputs = complete_tracks(dry - sources[:, :-1, 0], audio, settings)
        else:
            if echoing:
                sources[:, -1] += (audio - dry)[:, channels]
            outputs = complete(sources, audio[:, channels], sharers_of(learned, settings), settings)
        return outputs.reshape(count * hop, -1)[max(0, -start) :]
