"""Links observations into tracklets: about a second of sound from one place and one speaker."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._config import TrackletConfig
from ..features._extractor import Observations
from ..features._tdoa import TdoaMetric
from ..model._roster import Voice


@dataclass(eq=False)
class Tracklet:
    """Only a `TrackletBuilder` changes one. Its arrays, but for the TDOAs, are sums over steps."""

    start: int
    end: int  # the last step
    tdoa: np.ndarray
    embedding: np.ndarray
    reverb: np.ndarray  # these three are of `SignatureFeatures`
    features: np.ndarray
    feature_weights: np.ndarray
    self_products: float = 0  # of each step's `reverb` with itself, which noise would have too
    weight: float = 0  # in observations of full strength
    voiced: float = 0  # the part of that which is of a voice
    decibels: float = 0  # the levels of the observations, times their weights
    observations: list[tuple[int, float]] = field(default_factory=list)  # step and weight
    ends: np.ndarray | None = None  # the TDOAs of its first observations, and of its last
    moments: np.ndarray | float = 0.0  # of the embedding's cepstra


def voice_of(tracklets: Sequence[Tracklet]) -> Voice:
    embedding = np.array([tracklet.embedding for tracklet in tracklets]).sum(axis=0)
    return Voice(embedding, sum(tracklet.moments for tracklet in tracklets))


def summarized(config: TrackletConfig, summary: Tracklet, later: Tracklet) -> Tracklet:
    """A summary of a speaker's past with one more tracklet. It lies at their last place."""
    kept = config.summary_observations / (config.summary_observations + later.weight)
    return replace(
        later,
        embedding=kept * summary.embedding + later.embedding,
        moments=kept * summary.moments + later.moments,
        reverb=kept * summary.reverb + later.reverb,
        features=kept * summary.features + later.features,
        feature_weights=kept * summary.feature_weights + later.feature_weights,
        self_products=kept**2 * summary.self_products + later.self_products,
        weight=kept * summary.weight + later.weight,
        voiced=summary.voiced + later.voiced,
        observations=[],
    )


class TrackletBuilder:
    """Greedy nearest-neighbour tracking. The `open` tracklets may still grow, one for each speaker
    who is active."""

    def __init__(self, config: TrackletConfig) -> None:
        self._config = config
        self.open: list[Tracklet] = []
        self._latest: Tracklet | None = None

    def update(self, seen: Observations) -> list[Tracklet]:
        """Returns those that grew, and that have enough speech to count."""
        config, grown = self._config, dict[Tracklet, None]()
        weights = np.minimum(seen.strengths / config.full_points, 1)
        for j, weight in enumerate(weights.tolist()):
            now = seen.first + j
            alive = (t for t in self.open if now - t.end <= config.gap_steps)
            self.open = [t for t in alive if now - t.start < config.longest_steps]
            if not seen.healthy[j]:
                continue
            if seen.strengths[j] > config.least_points:
                self._latest = self._add_observation(seen, j, weight)
                grown[self._latest] = None
            if (latest := self._latest) and now - latest.end <= config.trail_steps:
                others = (t for t in self.open if t is not latest and self._is_speech(t))
                overlapped = any(now - t.end <= config.overlap_steps for t in others)
                share = config.overlap_weight**overlapped
                latest.embedding += share * seen.embeddings[j]
                latest.moments = latest.moments + share * seen.moments[j]
        return list(filter(self._is_speech, grown))

    def close_all(self) -> None:
        self.open = []

    def _is_speech(self, tracklet: Tracklet) -> bool:
        config = self._config
        enough = tracklet.weight >= config.least_observations
        return enough and tracklet.voiced >= config.least_voiced_observations

    def _add_observation(self, seen: Observations, j: int, weight: float) -> Tracklet:
        (tracklet, tdoa), spatial = self._nearest(seen, j, weight), seen.spatial
        tracklet.end, tracklet.weight = seen.first + j, tracklet.weight + weight
        tracklet.voiced += weight * float(seen.voicing[j])
        tracklet.decibels += weight * float(seen.decibels[j])
        tracklet.tdoa += weight / tracklet.weight * seen.metric.towards(tracklet.tdoa, tdoa)
        self._follow_ends(tracklet, tdoa, weight, seen.metric)
        tracklet.reverb += spatial.reverb[j]
        tracklet.features += spatial.features[j]
        tracklet.feature_weights += spatial.weights[j]
        tracklet.self_products += float(spatial.reverb[j] @ spatial.reverb[j])
        tracklet.observations.append((tracklet.end, weight))
        return tracklet

    def _follow_ends(
        self, tracklet: Tracklet, tdoa: np.ndarray, weight: float, metric: TdoaMetric
    ) -> None:
        memory = self._config.end_observations
        if tracklet.ends is None or tracklet.weight <= memory:
            tracklet.ends = np.stack([tracklet.tdoa, tracklet.tdoa])
        else:
            tracklet.ends[1] += weight / memory * metric.towards(tracklet.ends[1], tdoa)

    def _nearest(self, seen: Observations, j: int, weight: float) -> tuple[Tracklet, np.ndarray]:
        """The open tracklet that step j continues, or a new one, and the step's TDOA vector."""
        if self.open:
            tdoas = np.array([tracklet.tdoa for tracklet in self.open])
            weights = np.array([tracklet.weight for tracklet in self.open])
            matched, distances = seen.metric.match(tdoas, seen.tdoas[j], seen.heights[j])
            distances /= (1 / weight + 1 / weights) ** 0.5
            # A long tracklet goes before a stray observation that happens to lie nearer.
            within = distances < self._config.gate_distance
            merits = np.where(within, np.log(weights) - distances, -np.inf)
            if within.any():
                return self.open[merits.argmax()], matched[merits.argmax()]
        now, spatial = seen.first + j, seen.spatial
        parts = seen.embeddings, spatial.reverb, spatial.features, spatial.weights
        new = Tracklet(now, now, seen.tdoas[j, :, 0].copy(), *(0 * part[j] for part in parts))
        self.open.append(new)
        return new, new.tdoa
