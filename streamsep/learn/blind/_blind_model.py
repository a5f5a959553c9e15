"""The FastMNMF model that blind separation has found, and how it renders the sources."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core.engine import STEREO_BINS, packed_stereo, stereo_frame
from ..._core.scene import packed, unpacked
from ...bss._frames import Frames
from ...bss._model import Model
from ...bss._stft import analyze
from .._sizes import Sizes
from ..model._spatial_model import SpatialModel, Statistics, smoothed_spectrum
from ..model._wiener import for_frames_of, loaded, unmix_all, unmix_briefly
from ._window import bin_weights, frame_levels


def fit_activations(
    model: Model, bin_power: np.ndarray, spectra: np.ndarray, sizes: Sizes, iterations: int
) -> tuple[Frames, Model]:
    """Fits NMF activations to frames of unit level, with the rest of `model` fixed."""
    frames = Frames(len(bin_power), spectra.shape[1], len(spectra), sizes.threads)
    frames.put(np.arange(len(spectra)), spectra)
    frames.weigh_bins(
        bin_weights(bin_power, sizes), sizes.config.window.noise_floor_share * bin_power
    )
    fitted = replace(model, v=np.ones((len(model.t), frames.capacity), np.float32))
    fitted.iterate(frames, iterations, "v")
    return frames, fitted


@dataclass(frozen=True)
class BlindModel(SpatialModel):
    """`model.v` has one column: each basis's mean activation. Nothing here varies over time."""

    microphones: tuple[int, ...]
    model: Model
    bin_power: np.ndarray  # (bins,): the mean over the window's frames of unit level
    maturity: float = 1  # a young model suits the frames that it has heard, but not yet the next
    confidence: float = 1  # see `_confidence.py`
    # The cACGMM's packed covariances (sources, channels, channels, bins), which no joint
    # diagonalization constrains. States of version 1 have none.
    free: np.ndarray | None = None
    owners: tuple[int, ...] | None = None  # the sources' outputs, if not all

    @property
    def underdetermined(self) -> bool:
        """Whether there are more sources than microphones."""
        return self.model.sources > len(self.microphones)

    def covariances(self, bins: int | None = None) -> np.ndarray:
        """(sources, channels, channels, lowest bins), at the scale that the bases go with."""
        covariances = self.model.covariances(bins)
        if self.free is not None and self.underdetermined:
            low = covariances[..., : self.free.shape[3]]
            level = np.einsum("nmmi->ni", low).real[:, None, None] / len(self.microphones)
            low[:] = level * unpacked(self.free[..., :bins])
        return covariances

    def outputs(self, sizes: Sizes) -> list[int]:
        return list(self.owners or range(sizes.sources))

    def _columns(self, sizes: Sizes) -> list[int]:
        """With a microphone to spare, the last source is the noise."""
        return [*self.outputs(sizes), sizes.sources][: self.model.sources]

    def parts(self, bins: int, sizes: Sizes) -> np.ndarray:
        """The covariances at each source's mean level."""
        model = self.model
        sigma = (model.t * model.v).reshape(model.sources, -1, len(model.q)).sum(axis=1)
        covariances = self.covariances(bins)
        spread = sizes.config.wiener.spread_share * smoothed_spectrum(sigma, sizes)
        covariances *= (sigma + spread)[:, None, None, :bins]
        return covariances

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics:
        parts = self.parts(sizes.size // 2 + 1, sizes)
        confidence = self.maturity * self.confidence
        return Statistics(parts.sum(axis=0), parts[:, rows], self._columns(sizes), confidence)

    def stereo(self, sizes: Sizes) -> bytes:
        if self.free is None:
            return b""
        covariances = loaded(packed(self.model.covariances()), sizes)
        covariances[..., : self.free.shape[3]] = self.free
        if len(covariances) != max(2, sizes.sources):
            return b""
        covariances = for_frames_of(stereo_frame(sizes.rate), covariances, sizes, shift=0.5)
        maturity = self.maturity**sizes.config.blind.stereo_maturity_exponent
        return packed_stereo(covariances[..., :STEREO_BINS], maturity * self.confidence)

    def render(
        self,
        audio: np.ndarray,
        audible: np.ndarray,
        channels: list[int],
        sizes: Sizes,
        out: np.ndarray,
    ) -> None:
        spectra = analyze(audio, sizes.size)
        levels = frame_levels(spectra, sizes)[:, None, None] + 1e-20
        frames, model = fit_activations(
            self.model,
            self.bin_power,
            spectra / levels,
            sizes,
            sizes.config.blind.rendering_iterations,
        )
        images, rows = self.locate(channels)
        separated = model.images(frames, rows)[..., : out.shape[3]] * levels[:, None]
        if (free := self.free) is not None:
            low = separated[..., : free.shape[3]]
            if self.underdetermined:
                low[:] = unmix_briefly(free, audio, rows, sizes)[..., : free.shape[3]]
            else:
                # The two Wiener filters err at different points, so their mean beats both.
                low[:] = (low + unmix_all(free, spectra, rows, sizes)) / 2
        for source, column in enumerate(self._columns(sizes)):
            out[:, column, images, : separated.shape[3]] = self.confidence * separated[:, source]

    def reordered(self, order: np.ndarray) -> "BlindModel":
        """With source `order[n]` as source n, and its row of Q as row n if it has one."""
        model = self.model
        if (order == np.arange(len(order))).all():
            return self
        assert model.g is not None
        sources, rows = np.arange(model.sources), np.arange(len(self.microphones))
        sources[: len(order)] = order
        if len(order) <= len(rows):
            rows[: len(order)] = order
        bases = np.arange(len(model.t)).reshape(model.sources, -1)[sources].ravel()
        q, g = (np.ascontiguousarray(array[:, rows]) for array in (model.q, model.g[sources]))
        model = replace(model, q=q, t=model.t[bases], v=model.v[bases], g=g)
        return replace(self, model=model, free=None if self.free is None else self.free[sources])
