"""Renders the stream through a model's multichannel Wiener filter, frame by frame."""

import numpy as np

from ..learn._snapshot import Snapshot
from ..render._outputs import complete, heard_at
from ..render._wiener import wiener_filter
from ._history import History, sanitized
from ._settings import Settings
from ._stft import FRAMES_AT_ONCE, OVERLAP, analyze, synthesize


class BlockRenderer:
    """`position` is the end of the last frame rendered. The samples trail it by three hops."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.position = 0
        # Room for the noise source, whether or not the model of the moment has one.
        self._shape = (settings.sources + 1, settings.images, settings.size // 2 + 1)
        self._overlap = np.zeros((OVERLAP - 1, *self._shape), np.complex64)

    def render(
        self, history: History, learned: Snapshot | None, usable: tuple[int, ...], end: int
    ) -> np.ndarray:
        """(samples, outputs × images) for the next few frames, none of which ends after `end`."""
        settings, hop = self._settings, self._settings.hop
        count = min(FRAMES_AT_ONCE, (end - self.position) // hop)
        start, self.position = self.position + hop - settings.size, self.position + count * hop
        audio = sanitized(history.read(start, self.position))
        channels = heard_at(usable, settings)
        spectra = np.concatenate([self._overlap, np.zeros((count, *self._shape), np.complex64)])
        if learned and audio.any():
            heard = analyze(audio[:, learned.microphones], settings.size)
            wiener_filter(learned, heard, channels, settings, spectra[OVERLAP - 1 :])
        self._overlap = spectra[count:].copy()
        sources = synthesize(spectra.reshape(len(spectra), -1, self._shape[2]), settings.size)
        sources = sources.reshape(count * hop, *self._shape[:2])
        outputs = complete(sources, audio[: count * hop, channels], settings)
        return outputs.reshape(count * hop, -1)[max(0, -start) :]
