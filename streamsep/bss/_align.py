"""Puts the rows of the demixing matrix in the same source order in every bin.

Two cues vote, and neither needs the array's geometry. A source reaches each microphone with
one delay at all frequencies, and it sounds at the same times in neighbouring bins.
"""

import math

import numpy as np

from .._core import envelopes, kernels
from .._core.rows import product
from ._delays import Delays
from ._frames import Frames
from ._model import Model, power

BAND = kernels.ALIGN
# A source's activity in a bin is compared with that in near bins, and in a wide share of the core.
NEAR_BANDS, FAR_SHARE, NEAR_WEIGHT = 1, 0.25, 3
# The weight of activity against the delays, with this many frames. More frames make it surer.
ACTIVITY_WEIGHT, TYPICAL_FRAMES, FRAMES_EXPONENT = 1.3, 30, 0.3
CLEAREST_DELAYS = 0.95
# Keeps a search from trading the present order for one that is better only by chance.
PRESENT_MARGIN = 0.03
CLUSTERING_STEPS = 6


class Cues:
    """Scores are (sources, rows, bins); an order is (bins, rows), each source's row first."""

    def __init__(
        self,
        frames: Frames,
        mixing: np.ndarray,
        shares: np.ndarray,
        reliability: np.ndarray,
        sources: int,
        activity: float = ACTIVITY_WEIGHT,
    ) -> None:
        """`mixing` is (rows, microphones, bins), and `shares` are as `kernels.shares` gives."""
        self.mixing, self.shares, self.reliability = mixing, shares, reliability
        self.sources, (self.rows, self.bins) = sources, reliability.shape
        self.bands, self.core = self.bins // BAND, min(frames.core_bins, self.bins)
        self.index = np.arange(self.bins, dtype=np.float32)
        self.delays = Delays(mixing, reliability)
        self.weight = frames.bin_weight[: self.bins]
        mass = self.weight.reshape(self.bands, BAND).sum(axis=1)[:, None, None]
        self._reaches = NEAR_BANDS, FAR_SHARE * self.core / BAND
        self._masses = [envelopes.smoothed(mass, reach) + 1e-9 for reach in self._reaches]
        self._total = sources * float(mass.sum()) + 1e-9
        loudest = np.sort(self.reliability, axis=0)[-sources:]
        self._best_agreement = float((loudest * self.weight).sum()) + 1e-9
        count = float(frames.frame_weight.sum())
        self._activity_weight = activity * (count / TYPICAL_FRAMES) ** FRAMES_EXPONENT

    @classmethod
    def of_rows(
        cls, frames: Frames, model: Model, sources: int, activity: float = ACTIVITY_WEIGHT
    ) -> "Cues":
        mixing = np.ascontiguousarray(model.mixing().T)
        level = np.ascontiguousarray(power(mixing).sum(axis=1).T)
        shares = kernels.shares(frames, model, level)
        level = np.ascontiguousarray(level.T)
        # A row that is far weaker than its bin holds only residue, and its phases are random.
        reliability = len(level) * level / (level.sum(axis=0) + 1e-30)
        return cls(frames, mixing, shares, reliability, sources, activity)

    def chosen(self, order: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """`weight` where a row is a source's, and zero elsewhere: (sources, rows, bins)."""
        sources = np.ascontiguousarray(order.T[: self.sources])
        return (sources[:, None] == np.arange(self.rows, dtype=np.int32)[:, None]) * weight

    def _delay_scores(self, chosen: np.ndarray) -> np.ndarray:
        return self.delays.scores(self.delays.fit(chosen))

    def _centroids(self, chosen: np.ndarray) -> np.ndarray:
        """What sets each source's activity apart in each band: (bands, sources, frames)."""
        centroids = envelopes.centroids(self.shares, chosen)
        if 1 < self.sources < self.rows:
            # All talkers rise against the noise together, which says nothing of who is who.
            centroids -= centroids.mean(axis=1, keepdims=True)
        return centroids

    def _judge(self, order: np.ndarray) -> tuple[float, np.ndarray]:
        """The merit of `order`, and the order that its gradient points to.

        The merit is -log(1 - agreement of the delays ^ 2) + weight * unison of the activity ^ 2.
        So each cue counts as much as it is clear: delays in small arrays and in music, activity
        in wide arrays and for a lone talker.
        """
        chosen = self.chosen(order, self.weight)
        delays, centroids = self._delay_scores(chosen), self._centroids(chosen)
        near, far = (
            envelopes.smoothed(centroids, reach) / mass
            for reach, mass in zip(self._reaches, self._masses, strict=True)
        )
        agreement = float((delays * chosen).sum()) / self._best_agreement
        agreement = min(max(agreement, 0), CLEAREST_DELAYS)
        unison = float((far * centroids).sum()) / self._total
        merit = self._activity_weight * unison - math.log(1 - agreement**2)
        slope = agreement / (1 - agreement**2) * self._total / self._best_agreement
        activity = envelopes.correlations(self.shares, far + NEAR_WEIGHT * near)
        return merit, kernels.assign(slope * delays + self._activity_weight * activity)

    def _refined(self, order: np.ndarray) -> tuple[float, np.ndarray]:
        """Two steps. The merit is that between them, which is near enough to choose by."""
        return self._judge(self._judge(order)[1])

    def _grown_from(self, order: np.ndarray, octave: int) -> np.ndarray:
        """The order that follows from the delays in one octave, counted from the core's top."""
        low, high = self.core >> (octave + 1), self.core >> octave
        for _ in range(2):
            inside = self.weight * ((self.index >= low) & (self.index < high))
            # A loud row is credited whatever its delay, or with rows to spare it could be noise.
            order = kernels.assign(
                self._delay_scores(self.chosen(order, inside)) + 0.5 * self.reliability
            )
            low, high = low // 2, high * 2
        return order

    def _by_activity(self, order: np.ndarray) -> np.ndarray:
        """k-means on the rows' activity, with one centre a source for the whole spectrum."""
        for _ in range(CLUSTERING_STEPS):
            centres = self._centroids(self.chosen(order, self.weight)).sum(axis=0, keepdims=True)
            centres /= np.linalg.norm(centres, axis=2, keepdims=True) + 1e-9
            order = kernels.assign(
                envelopes.correlations(self.shares, np.repeat(centres, self.bands, axis=0))
            )
        return order

    def best_order(self, search: bool) -> np.ndarray:
        """One step from the present order mends single bins; a search also mends whole bands."""
        present = np.tile(np.arange(self.rows, dtype=np.int32), (self.bins, 1))
        if not search:
            return self._judge(present)[1]
        merit, order = self._refined(present)
        starts = [self._grown_from(order, octave) for octave in (3, 2, 1)]
        starts.append(self._by_activity(present))
        candidates = [(merit + PRESENT_MARGIN, order), *map(self._refined, starts)]
        return max(candidates, key=lambda candidate: candidate[0])[1]

    def following(self, order: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """`order`, with the sources on the outputs that the demixing matrices `previous` gave."""
        rows = np.ascontiguousarray(previous[:, : self.sources].transpose(1, 2, 0))
        gain = power(kernels.invert(previous)).sum(axis=1).T[: self.sources, None]
        passed = gain * power(product(rows, self.mixing.transpose(1, 0, 2)))
        share = passed / (passed.sum(axis=0) + 1e-30)
        chosen = self.chosen(order, self.reliability * np.sqrt(self.weight))
        outputs = kernels.assign(np.einsum("nri,sri->sn", chosen, share))
        return np.concatenate([order[:, outputs], order[:, self.sources :]], axis=1)
