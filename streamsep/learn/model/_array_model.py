"""Separates speakers whom all the microphones hear, by a multichannel Wiener filter.

Each point gets a variance for each audible speaker, under the bank's spatial covariances.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._core import scene
from ..._core.engine import GateModel
from ..._core.rows import floats, mean_power
from ..._core.speakers import EMBEDDING_SIZE
from ...bss._stft import analyze
from .._sizes import Sizes
from ..diarize._diarization import Diarization
from ..features._signature import BINS, DIRECT, covariances_of, signatures_of
from ._bank_model import BankModel
from ._covariance import Sources
from ._spatial_model import Statistics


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


def _shares_above(sources: np.ndarray, mixture: np.ndarray, sizes: Sizes) -> np.ndarray:
    """(frames, sources). Little speech lies above the bank's bins, so it is shared out as the top
    of those is."""
    edge = slice(int(sources.shape[3] * sizes.config.wiener.edge_share), sources.shape[3])
    levels = _energies(sources, edge)
    total = np.maximum(levels.sum(axis=1), _energies(mixture, edge)) + 1e-30
    return np.asarray(levels / total[:, None])


@dataclass(frozen=True)
class ArrayModel(BankModel):
    """It also holds each entry's `SpeakerProfile`, by which the speaker is known again."""

    whitening: np.ndarray
    signatures: np.ndarray
    signature_weights: np.ndarray
    embeddings: np.ndarray | None  # states before version 3 have none

    @classmethod
    def of(
        cls, microphones: tuple[int, ...], sources: Sources, diarization: Diarization
    ) -> "ArrayModel":
        owners = tuple(sorted(diarization.profiles))
        profiles, shape = [diarization.profiles[n] for n in owners], (len(owners), BINS)
        return cls(
            microphones,
            owners,
            tuple(sources.covariances[n] for n in owners),
            sources.noise,
            diarization.whitening,
            np.array([p.signature for p in profiles], np.float32).reshape(
                *shape, len(microphones) ** 2
            ),
            np.array([p.signature_weights for p in profiles], np.float32).reshape(shape),
            np.array([p.embedding for p in profiles], np.float32).reshape(-1, EMBEDDING_SIZE),
        )

    def gate_model(self) -> GateModel:
        direct = self.whitening[DIRECT], self.signatures[:, DIRECT]
        return GateModel(self.owners, self.microphones, *direct)

    def statistics(self, rows: list[int], sizes: Sizes) -> Statistics | None:
        if not self.owners:
            return None
        parts = scene.unpacked(self._parts(sizes))
        outputs = self.outputs(sizes) + [sizes.sources] * sizes.keeps_noise
        return Statistics(parts.sum(axis=0), parts[: len(outputs), rows], outputs, 1)

    def render(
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
        rest, bins, iterations = spectra[:, rows], sizes.bank_bins, sizes.config.wiener.iterations
        if len(active := np.flatnonzero(audible.any(axis=0))):
            known = np.stack([*(self.covariances[n].matrix for n in active), self.noise])
            at = np.tile(rows, (len(active), 1))
            low = scene.unmix(
                spectra[:, :, :bins], known, audible[:, active], iterations, at, sizes.threads
            )
            _damp_rumble(low, sizes)
            shares = _shares_above(low, rest, sizes)
            rest[..., :bins] -= low.sum(axis=1)
            for column, n in enumerate(active):
                own = out[:, self.owners[n]]
                own[:, at_images, :bins] += low[:, column]
                own[:, at_images, bins:] += shares[:, column, None, None] * rest[..., bins:]
            rest[..., bins:] *= 1 - shares.sum(axis=1)[:, None, None]
            if not sizes.keeps_noise:
                shares = audible / np.maximum(audible.sum(axis=1, keepdims=True), 1)
                for n in active:
                    out[:, self.owners[n], at_images] += floats(shares[:, n, None, None]) * rest
        if sizes.keeps_noise:
            out[:, -1, at_images] = rest

    def restricted_to(self, microphones: tuple[int, ...]) -> "ArrayModel | None":
        if not {*microphones} < {*self.microphones}:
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
