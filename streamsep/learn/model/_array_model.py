"""Separates speakers whom all the microphones hear, by a multichannel Wiener filter.

Each point gets a variance for each audible speaker, under the bank's spatial covariances.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..._core import scene
from ..._core.engine import STEREO_BINS, GateModel, packed_stereo, stereo_frame
from ..._core.kernels import padded
from ..._core.rows import floats, mean_power
from ...bss._stft import analyze
from .._sizes import Sizes
from ..diarize._diarization import Diarization
from ..features._signature import (
    BINS,
    DIRECT,
    HERTZ,
    covariances_of,
    signatures_from,
    signatures_of,
    whitening_of,
)
from ._covariance import Proposals, Sources, loaded, with_bins
from ._guided import refine_overlaps
from ._roster import Voice
from ._spatial_model import SpatialModel, Statistics


def _energies(spectra: np.ndarray, band: slice) -> np.ndarray:
    """(..., images, bins) to (...), in that band."""
    powers = mean_power(spectra.reshape(-1, *spectra.shape[-2:])[:, :, band])
    return np.asarray(powers.sum(axis=1).reshape(spectra.shape[:-2]))


def _damp_rumble(sources: np.ndarray, sizes: Sizes) -> None:
    """In place, for (frames, sources, images, bins) whose lowest bins outweigh all the others."""
    lowest = sizes.lowest_bin
    rumble = _energies(sources, slice(lowest))
    allowed = sizes.config.wiener.rumble_over_voice * _energies(sources, slice(lowest, None))
    sources[..., :lowest] *= (allowed / (np.maximum(rumble, allowed) + 1e-30))[:, :, None, None]


def _shares_above(sources: np.ndarray, sizes: Sizes) -> np.ndarray:
    """(frames, sources). The band above the bank's bins is shared out as the top of those is.

    The noise gets none while anybody is audible. Fricatives lie hardly over it there, so any gain
    that lessened it would dull them, and would make it pump.
    """
    edge = slice(int(sources.shape[3] * sizes.config.wiener.edge_share), sources.shape[3])
    levels = _energies(sources, edge)
    return np.asarray(levels / (levels.sum(axis=1, keepdims=True) + 1e-30))


@dataclass(frozen=True)
class ArrayModel(SpatialModel):
    """It also holds each entry's `SpeakerProfile`, by which the speaker is known again."""

    whitening: np.ndarray
    signatures: np.ndarray
    signature_weights: np.ndarray
    voices: Mapping[int, Voice]  # of those who have been heard in this stream
    unsure: frozenset[int] = frozenset()  # see `Diarization`

    @classmethod
    def of(
        cls, microphones: tuple[int, ...], sources: Sources, diarization: Diarization
    ) -> "ArrayModel":
        owners = tuple(sorted(diarization.profiles))
        profiles, shape = [diarization.profiles[n] for n in owners], (len(owners), BINS)
        signatures = floats([p.signature for p in profiles]).reshape(*shape, len(microphones) ** 2)
        weights = floats([p.signature_weights for p in profiles]).reshape(shape)
        voices = {n: p.voice for n, p in diarization.profiles.items() if p.voice.steps}
        entries = owners, tuple(sources.covariances[n] for n in owners), sources.noise
        whitening, unsure = diarization.whitening, diarization.unsure
        return cls(microphones, *entries, whitening, signatures, weights, voices, unsure)

    @property
    def placed(self) -> set[int]:
        """The outputs whose place is more than a guess: they were heard in this stream, or they are
        proposals, which may be of any sound and so have no voice to be known by."""
        return {*self.voices, *self.sources.proposed} & {*self.owners}

    def sure_voices(self) -> Mapping[int, Voice]:
        return {n: voice for n, voice in self.voices.items() if n not in self.unsure}

    @classmethod
    def of_proposals(
        cls, microphones: tuple[int, ...], proposals: Proposals, sizes: Sizes
    ) -> "ArrayModel":
        """For sources of which nothing else is known."""
        entries, spacing = proposals.covariances, sizes.rate / sizes.size
        matrices = scene.unpacked(np.stack([entry.matrix for entry in entries]))
        bins = np.rint(HERTZ[DIRECT] / spacing).astype(int)
        survey = matrices.real.mean(axis=0).take(bins, axis=2, mode="clip").transpose(2, 0, 1)
        whitening = whitening_of(sizes.config.signature, survey)
        signatures = signatures_from(matrices, spacing, whitening)
        weights = np.full(signatures.shape[:2], sizes.config.clustering.proposal_weight, np.float32)
        sources = tuple(range(len(entries))), entries, proposals.noise
        return cls(microphones, *sources, whitening, signatures, weights, {})

    def stereo(self, sizes: Sizes) -> bytes:
        if len(self.owners) != sizes.sources or sizes.sources < 2:
            return b""
        config, size = sizes.config.wiener, stereo_frame(sizes.rate)
        ratio, matrices = sizes.size / size, [e.below(self.bins).matrix for e in self.covariances]
        # The engine's frames are shorter, and their bins lie half a bin up.
        bins = np.arange(min(padded(int(self.bins / ratio) + 1), size // 2, STEREO_BINS)) + 0.5
        blurred = loaded(np.array(matrices), config.stereo_loading)
        blurred = ndimage.gaussian_filter1d(blurred, ratio / config.resampling_ratio)
        nearest = blurred.take(np.rint(bins * ratio).astype(int), axis=3, mode="clip")
        return packed_stereo(nearest, self.trust**config.stereo_trust_exponent)

    def gate_model(self) -> GateModel | None:
        """The gate goes by the onsets of speech, and a proposal may be of any sound."""
        if self.sources.proposed:
            return None
        direct = self.whitening[DIRECT], self.signatures[:, DIRECT]
        return GateModel(self.owners, self.microphones, *direct)

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        if not self.owners:
            return None
        parts = scene.unpacked(self._parts(sizes))
        outputs = [*self.owners] + [sizes.sources] * sizes.keeps_noise
        return Statistics(parts.sum(axis=0), parts[: len(outputs), rows], outputs, self.trust)

    def render(
        self,
        audio: np.ndarray,
        audible: np.ndarray,
        channels: list[int],
        sizes: Sizes,
        out: np.ndarray,
    ) -> None:
        config = sizes.config.wiener
        # What seems a pause of a proposal may be a held note, and to keep it costs little.
        around = audible[:, list(self.owners)] | np.isin(self.owners, self.sources.proposed)
        margin, (images, rows) = (len(audible) - len(out)) // 2, self.locate(channels)
        spectra = analyze(audio[margin * sizes.hop : len(audio) - margin * sizes.hop], sizes.size)
        at_images = slice(None) if len(images) == len(channels) else images
        rest, bins, audible = spectra[:, rows], self.bins, around[margin:][: len(out)]
        if len(active := np.flatnonzero(audible.any(axis=0))):
            matrices = *(self.covariances[n].matrix for n in active), self.noise
            known, iterations = np.stack([with_bins(m, bins) for m in matrices]), config.iterations
            at, audible = np.tile(rows, (len(active), 1)), audible[:, active]
            low = scene.unmix(spectra[:, :, :bins], known, audible, iterations, at, sizes.threads)
            refine_overlaps(low, audio, around, active, known, rows, sizes)
            _damp_rumble(low, sizes)
            above = _shares_above(low, sizes)
            rest[..., :bins] -= low.sum(axis=1)
            high = above[:, :, None, None] * rest[:, None, :, bins:]
            found = np.concatenate([low, high], axis=3)
            rest[..., bins:] -= high.sum(axis=1)
            if not sizes.keeps_noise:
                # What the filter took from a voice goes back to it. Noise is left to all alike.
                voiced = mean_power(found.sum(axis=1)) / config.over_rest
                rest *= (voiced / (voiced + mean_power(rest) + 1e-30))[:, None]
                shares = floats(audible / audible.sum(axis=1, keepdims=True).clip(1))
                found += shares[:, :, None, None] * rest[:, None]
            for column, n in enumerate(active):
                out[:, self.owners[n], at_images] += found[:, column]
        if sizes.keeps_noise:
            out[:, -1, at_images] = rest
        if self.trust < 1:
            out *= self.trust

    def restricted_to(self, microphones: tuple[int, ...]) -> "ArrayModel | None":
        if not {*microphones} <= {*self.microphones}:
            return None
        kept = [self.microphones.index(m) for m in microphones]
        rows, columns = np.ix_(kept, kept)
        colour = np.linalg.inv(self.whitening.astype(float))
        shared = (colour @ colour.swapaxes(1, 2))[:, rows, columns]
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(shared))).astype(np.float32)
        matrices = covariances_of(self.signatures, self.whitening)[:, :, rows, columns]
        return replace(
            self,
            microphones=microphones,
            whitening=whitening,
            signatures=signatures_of(matrices, whitening),
            covariances=tuple(replace(c, matrix=c.matrix[rows, columns]) for c in self.covariances),
            noise=self.noise[rows, columns],
        )
