"""What a conversation has taught, and how that separates it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core import onsets, scene
from ..._core.engine import GateModel
from ..._core.rows import floats, mean_power
from ...bss._stft import analyze
from .._sizes import Sizes
from ..features._signature import covariances_of, signatures_of
from ._bank import SpatialCovariance, trace
from ._spatial_model import SpatialModel, Statistics, smoothed_spectrum

ITERATIONS = 3
MOST_RUMBLE = 3  # against the power above it. More is a thump or a hum, and nobody's voice.
# Filters are fitted again when a voice has been heard this many times as long, or seconds longer.
REFIT_GROWTH, REFIT_SECONDS = 1.5, 6


def _energies(spectra: np.ndarray, band: slice) -> np.ndarray:
    """Of spectra (..., images, bins), in that band."""
    powers = mean_power(spectra.reshape(-1, *spectra.shape[-2:])[:, :, band])
    return np.asarray(powers.sum(axis=1).reshape(spectra.shape[:-2]))


def _damp_rumble(sources: np.ndarray, lowest: int) -> None:
    rumble = _energies(sources, slice(lowest))
    allowed = MOST_RUMBLE * _energies(sources, slice(lowest, None))
    sources[..., :lowest] *= (allowed / (np.maximum(rumble, allowed) + 1e-30))[:, :, None, None]


def _shares_above(sources: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """Little speech lies above the sources' bins. It goes to whoever has the band below."""
    edge = slice(sources.shape[3] * 3 // 4, sources.shape[3])
    levels = _energies(sources, edge)
    total = np.maximum(levels.sum(axis=1), _energies(mixture, edge)) + 1e-30
    return np.asarray(levels / total[:, None])


@dataclass(frozen=True)
class BankModel(SpatialModel):
    """One entry a person. In a state of version 2, one who had changed seat has several."""

    microphones: tuple[int, ...]
    owners: tuple[int, ...]
    voices: tuple[SpatialCovariance, ...]
    noise: np.ndarray

    @property
    def count(self) -> int:
        return len(set(self.owners))

    def outputs(self, sizes: Sizes) -> list[int]:
        return sorted(set(self.owners))

    def needs_refit(self, fitted: SpatialModel | None, sizes: Sizes) -> bool:
        if not isinstance(fitted, BankModel) or fitted.owners != self.owners:
            return True
        longer = REFIT_SECONDS * sizes.rate / sizes.hop
        return any(
            not old.heard <= new.heard <= min(old.heard * REFIT_GROWTH + 2, old.heard + longer)
            for old, new in zip(fitted.voices, self.voices, strict=True)
        )

    def _spectra(self) -> list[np.ndarray]:
        noise = trace(self.noise)
        return [
            smoothed_spectrum(np.maximum(v.spectrum - noise, 0.05 * v.spectrum))
            for v in self.voices
        ]

    def _parts(self) -> np.ndarray:
        """The packed covariance of each owner, as if all spoke at once, and last the noise's."""
        owners = sorted(set(self.owners))
        parts = np.zeros((len(owners) + 1, *self.noise.shape), np.float32)
        for owner, voice, spectrum in zip(self.owners, self.voices, self._spectra(), strict=True):
            parts[owners.index(owner)] += voice.covariance * spectrum / self.owners.count(owner)
        parts[-1] = self.noise
        return parts / (trace(parts.sum(axis=0)).mean() + 1e-30)


@dataclass(frozen=True)
class ArrayModel(BankModel):
    """Those whom all the microphones hear."""

    whitening: np.ndarray
    signatures: np.ndarray
    heard: np.ndarray  # the weight behind each bin of a signature
    embeddings: np.ndarray | None  # see VOICE_SIZE; states before version 3 have none

    def gate_model(self) -> GateModel:
        short = slice(onsets.BINS)
        return GateModel(
            self.owners, self.microphones, self.whitening[short], self.signatures[:, short]
        )

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        if not self.owners:
            return None
        covariances = scene.unpacked(self._parts())
        outputs = self.outputs(sizes) + [sizes.sources] * sizes.keeps_noise
        return Statistics(covariances.sum(axis=0), covariances[: len(outputs), rows], outputs, 1)

    def separate(
        self,
        audio: np.ndarray,
        audible: np.ndarray,
        channels: list[int],
        sizes: Sizes,
        out: np.ndarray,
    ) -> None:
        spectra, audible = analyze(audio, sizes.size), audible[:, list(self.owners)]
        images, rows = self.locate(channels)
        at_images = slice(None) if len(images) == len(channels) else images
        rest, bins = spectra[:, rows], sizes.bank_bins
        if len(heard := np.flatnonzero(audible.any(axis=0))):
            known = np.stack([*(self.voices[n].covariance for n in heard), self.noise])
            at = np.tile(rows, (len(heard), 1))
            low = scene.unmix(
                spectra[:, :, :bins], known, audible[:, heard], ITERATIONS, at, sizes.threads
            )
            _damp_rumble(low, sizes.lowest_bin)
            shares = _shares_above(low, rest)
            rest[..., :bins] -= low.sum(axis=1)
            for column, n in enumerate(heard):
                own = out[:, self.owners[n]]
                own[:, at_images, :bins] += low[:, column]
                own[:, at_images, bins:] += shares[:, column, None, None] * rest[..., bins:]
            rest[..., bins:] *= 1 - shares.sum(axis=1)[:, None, None]
            if not sizes.keeps_noise:
                shares = audible / np.maximum(audible.sum(axis=1, keepdims=True), 1)
                for n in heard:
                    out[:, self.owners[n], at_images] += floats(shares[:, n, None, None]) * rest
        if sizes.keeps_noise:
            out[:, -1, at_images] = rest

    def restricted_to(self, microphones: tuple[int, ...]) -> "ArrayModel | None":
        if not {*microphones} < {*self.microphones}:
            return None
        kept = [self.microphones.index(m) for m in microphones]
        rows, columns = np.ix_(kept, kept)
        colour = np.linalg.inv(self.whitening.astype(float))
        room = (colour @ colour.swapaxes(1, 2))[:, rows, columns]
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(room))).astype(np.float32)
        covariances = covariances_of(self.signatures, self.whitening)[:, :, rows, columns]
        return replace(
            self,
            microphones=microphones,
            whitening=whitening,
            signatures=signatures_of(covariances, whitening),
            voices=tuple(replace(v, covariance=v.covariance[rows, columns]) for v in self.voices),
            noise=self.noise[rows, columns],
        )
