"""Puts the rows of the demixing matrix in the same source order in every bin.

Two cues vote, and neither needs the array's geometry. A source reaches each microphone with
one delay at all frequencies, and it sounds at the same times in neighbouring bins.
"""

import math

import numpy as np

from .._core import kernels
from ._delays import Delays
from ._frames import Frames
from ._model import Model, power, product

BAND = kernels.ALIGN
NEAR_BANDS = 1.5
# The envelope cue's weight against the delay cue, once it is trusted, and the coherence of
# neighbouring bins over which that trust grows.
NEAR_WEIGHT, FAR_WEIGHT, LEAST_WEIGHT = 0.2, 0.15, 0.03
COHERENCE_RANGE = (0.45, 0.55)
# Talkers in the right order reach this unison. Another order must beat the delays' by a margin.
CLEAR_UNISON, ACTIVITY_MARGIN, LEVEL_MARGIN = 0.33, 2, 1.25
LEAST_SUPPORT = 0.25


def _smoothed(values: np.ndarray, reach: float) -> np.ndarray:
    """Each band plus its neighbours, weighted by exp(-distance / reach)."""
    up, down, step = values.copy(), values.copy(), 1
    while step < min(len(values), 4 * reach):
        decay = math.exp(-step / reach)
        up[step:] += decay * up[:-step]
        down[:-step] += decay * down[step:]
        step *= 2
    return up + down - values


def _unit(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    length = np.sqrt(np.einsum("bnj,bnj->bn", vectors, vectors)) + 1e-9
    return vectors / length[:, :, None], length


class Cues:
    """Scores are (sources, rows, bins); an order is (bins, rows), each source's row first."""

    def __init__(self, frames: Frames, model: Model, sources: int) -> None:
        mixing = np.ascontiguousarray(model.mixing().T)
        self.mixing = mixing
        self.sources, self.rows, self.bins = sources, frames.channels, frames.bins
        self.bands, self.core = self.bins // BAND, min(frames.core_bins, self.bins)
        self.index = np.arange(self.bins, dtype=np.float32)
        level = np.ascontiguousarray(power(mixing).sum(axis=1).T)
        self.shares = kernels.shares(frames, model, level)
        level = np.ascontiguousarray(level.T)
        # A row that is far weaker than its bin holds only residue, and its phases are random.
        self.reliability = self.rows * level / (level.sum(axis=0) + 1e-30)
        self.level = level
        self.delays = Delays(mixing, self.reliability)
        self.weight = frames.bin_weight
        self.mass = self.weight.reshape(self.bands, BAND).sum(axis=1)

    def chosen(self, order: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """`weight` where a row is a source's, and zero elsewhere: (sources, rows, bins)."""
        sources = np.ascontiguousarray(order.T[: self.sources])
        return (sources[:, None] == np.arange(self.rows, dtype=np.int32)[:, None]) * weight

    def delay_scores(self, chosen: np.ndarray) -> np.ndarray:
        """A loud row is credited whatever its delay, or with rows to spare it would be noise."""
        return self.delays.scores(self.delays.fit(chosen)) + 0.5 * self.reliability

    def centroids(self, chosen: np.ndarray) -> np.ndarray:
        """Each source's activity in each band: (bands, sources, frames)."""
        by_band = chosen.reshape(self.sources, self.rows, self.bands, BAND).transpose(2, 0, 1, 3)
        return kernels.centroids(self.shares, by_band)

    def envelope_scores(self, chosen: np.ndarray) -> np.ndarray:
        """How each row's activity correlates with each source's, in near and in far bins."""
        centroids = self.centroids(chosen)
        near, length = _unit(_smoothed(centroids, NEAR_BANDS))
        mass = self.mass
        coherence = length.mean(axis=1) / (_smoothed(mass, NEAR_BANDS) + 1e-9)
        # Speech is active at the same times across a band. Notes are not, and the cue misleads.
        typical = float((mass * coherence).sum() / (mass.sum() + 1e-9))
        trust = float(np.interp(typical, COHERENCE_RANGE, (0, 1)))
        templates = (LEAST_WEIGHT + NEAR_WEIGHT * trust) * near
        if trust:
            templates += FAR_WEIGHT * trust * _unit(_smoothed(centroids, self.core / BAND / 4))[0]
        scores = kernels.correlations(self.shares, templates)
        return scores.transpose(1, 2, 0, 3).reshape(chosen.shape)

    def refine(self, order: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
        """Alternates the best templates and the best order a bin. Returns the fit and the order."""
        for _ in range(steps):
            chosen = self.chosen(order, self.weight)
            scores = self.delay_scores(chosen) + self.envelope_scores(chosen)
            order = kernels.assign(scores.transpose(2, 0, 1))
        return float((scores * self.chosen(order, self.weight)).sum()), order

    def grown_from(self, order: np.ndarray, octave: int) -> np.ndarray:
        """The order that follows from the delays in one octave, counted from the core's top."""
        low, high = self.core >> (octave + 1), self.core >> octave
        for _ in range(2):
            inside = self.weight * ((self.index >= low) & (self.index < high))
            order = kernels.assign(self.delay_scores(self.chosen(order, inside)).transpose(2, 0, 1))
            low, high = low // 2, high * 2
        return order

    def best_order(self, search: bool) -> np.ndarray:
        """One step from the present order mends single bins; a search also mends whole bands."""
        present = np.tile(np.arange(self.rows, dtype=np.int32), (self.bins, 1))
        fit, order = self.refine(present, 2 if search else 1)
        candidates = [(fit, order)]
        if search:
            candidates += [self.refine(self.grown_from(order, octave), 2) for octave in (3, 2, 1)]
        order = max(candidates, key=lambda candidate: candidate[0])[1]
        unison = self.unison(order)
        if unison > CLEAR_UNISON:
            return order
        # Microphones far apart in a live room hear no clear delays, and activity must decide.
        by_activity = self.by_activity(present, 8 if search else 2)
        clearer = self.unison(by_activity) > max(CLEAR_UNISON, ACTIVITY_MARGIN * unison)
        if clearer and self.delay_support(by_activity) > LEAST_SUPPORT:
            return by_activity
        if self.sources < self.rows:
            return order  # against rows of noise, the loudest row always looks like one source
        # With fewer sources sounding than rows, the delays would deal one source out to two.
        by_level = np.argsort(-self.level.T, kind="stable").astype(np.int32)
        return by_level if self.unison(by_level) > LEVEL_MARGIN * unison else order

    def by_activity(self, order: np.ndarray, steps: int) -> np.ndarray:
        """k-means on the rows' activity, with one centre a source for the whole spectrum."""
        for _ in range(steps):
            centres = _unit(self.centroids(self.chosen(order, self.weight)).sum(axis=0)[None])[0]
            scores = kernels.correlations(self.shares, np.repeat(centres, self.bands, axis=0))
            order = kernels.assign(
                scores.transpose(0, 3, 1, 2).reshape(self.bins, self.sources, -1)
            )
        return order

    def delay_support(self, order: np.ndarray) -> float:
        """From 0 to 1: how far delays agree. Notes that merely sound together get none."""
        chosen = self.chosen(order, self.weight)
        scores = self.delay_scores(chosen)
        votes = (scores - scores.mean(axis=0)) * chosen
        return float(votes.sum() / (np.abs(votes).sum() + 1e-9))

    def unison(self, order: np.ndarray) -> float:
        """How alike the activity of the clearest source is across the whole spectrum."""
        total = self.centroids(self.chosen(order, self.weight)).sum(axis=0)
        return float(np.sqrt((total**2).sum(axis=1)).max() / (self.mass.sum() + 1e-9))

    def following(self, order: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """`order`, with the sources on the outputs that the demixing matrices `previous` gave."""
        rows = np.ascontiguousarray(previous[:, : self.sources].transpose(1, 2, 0))
        gain = power(kernels.invert(previous)).sum(axis=1).T[: self.sources, None]
        passed = gain * power(product(rows, self.mixing.transpose(1, 0, 2)))
        share = passed / (passed.sum(axis=0) + 1e-30)
        chosen = self.chosen(order, self.reliability * np.sqrt(self.weight))
        outputs = kernels.assign(np.einsum("nri,sri->sn", chosen, share)[None])[0]
        return np.concatenate([order[:, outputs], order[:, self.sources :]], axis=1)
