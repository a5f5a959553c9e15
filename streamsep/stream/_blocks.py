"""Renders the stream through a model's multichannel Wiener filter, frame by frame."""

import numpy as np

from ..bss._stft import FRAMES_AT_ONCE, OVERLAP, overlapped
from ..learn._pipeline import RenderPlan
from ..render._outputs import Routing, complete, complete_tracks
from ._history import History
from ._settings import Settings


class BlockRenderer:
    """`position` is the end of the last frame rendered. The samples trail it by three hops."""

    def __init__(self, settings: Settings, start: int = 0) -> None:
        """It may take over a stream at the `start` position."""
        self._settings = settings
        self.position = start + settings.size - settings.hop if start else 0
        self._tails: dict[int, np.ndarray] = {}  # (sources + 1, samples) at each channel

    def next_positions(self, end: int) -> np.ndarray:
        """Where the next few frames end, but not after `end`."""
        hop, most = self._settings.hop, FRAMES_AT_ONCE // (2 if self._settings.large else 1)
        return self.position + hop * np.arange(1, min(most, (end - self.position) // hop) + 1)

    def render(
        self,
        positions: np.ndarray,
        history: History,
        plan: RenderPlan | None,
        routing: Routing,
    ) -> np.ndarray:
        """(samples, outputs × images) for the `next_positions`. No plan shares out the mix."""
        settings, hop, count = self._settings, self._settings.hop, len(positions)
        start, self.position = self.position + hop - settings.size, self.position + count * hop
        dry = audio = history.clean(start, self.position)
        channels, model = routing.channels(settings), plan.model if plan else None
        # Room for the noise source, whether or not the model of the moment has one.
        shape = settings.sources + 1, len(channels), settings.size // 2 + 1
        spectra = np.zeros((count, *shape), np.complex64)
        if plan and model and plan.audible is not None:
            model.render(plan.audio, plan.audible, channels, plan.sizes, spectra)
        if plan and plan.dereverberated:
            dry = audio.copy()
            own = plan.audio[(len(plan.audio) - len(audio)) // 2 :][: len(audio)]
            dry[:, list(plan.dereverberated)] = own[:, list(plan.dereverberated.values())]
        rows = overlapped(spectra.reshape(count, -1, shape[2]), settings.size)
        rows = rows.reshape(*shape[:2], -1)
        for image, channel in enumerate(channels):
            rows[:, image, : (OVERLAP - 1) * hop] += self._tails.get(channel, 0)
        sources = rows[:, :, : count * hop].transpose(2, 0, 1)
        self._tails = dict(zip(channels, rows[:, :, count * hop :].swapaxes(0, 1), strict=True))
        dereverberated, audio, dry = dry is not audio, audio[: count * hop], dry[: count * hop]
        if settings.close:
            outputs = complete_tracks(dry - sources[:, :-1, 0], audio, settings)
        else:
            if dereverberated:
                sources[:, -1] += (audio - dry)[:, channels]
            sharers = routing.sharers(model, settings)
            outputs = complete(sources, audio[:, channels], sharers, settings)
            outputs = routing.apply(outputs, audio, settings)
        return outputs.reshape(count * hop, -1)[max(0, -start) :]
