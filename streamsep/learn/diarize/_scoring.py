"""Scores tracklets against one another and clusters them. csrc/learn/speakers.c has the model."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from ..._core.speakers import Clusters, TrackletTable, cluster_speakers
from .._config import ClusteringConfig
from ..features._tdoa import TdoaMetric
from ..frontend._framing import STEP_SECONDS
from ._tracklets import Tracklet


class SpeakerScorer:
    def __init__(self, config: ClusteringConfig) -> None:
        self._config, self._model = config, asdict(config.model)
        # The row of the products that each tracklet has, for as long as it keeps its weight.
        self._rows: dict[tuple[Tracklet, float], int] = {}
        self._products = np.zeros((1, 1), np.float32)

    def cluster(
        self,
        tracklets: Sequence[Tracklet],
        metric: TdoaMetric,
        clusters: Sequence[int],
        apart: Sequence[tuple[int, int]],
        merges: bool = True,
    ) -> Clusters:
        """Of tracklets in the order of their starts. Merges their `clusters` while that is likelier
        than not, but never those of two tracklets that are to stay `apart`."""
        config, tdoas = self._config, np.array([t.tdoa for t in tracklets])
        numbers = np.array([(t.start, t.end, t.weight, t.self_products) for t in tracklets], float)
        ends = np.array([(t.tdoa, t.tdoa) if t.ends is None else t.ends for t in tracklets])
        weights, delayed = numbers[:, 2], np.abs(tdoas[:, 0]) > config.wireless_seconds
        wireless = weights @ delayed > config.wireless_speech_share * weights.sum()
        wireless &= metric.pairs.shape[1] == 1
        table = TrackletTable(
            numbers,
            np.array([t.embedding for t in tracklets], float),
            self._reverb_products(tracklets),
            (ends / metric.units).astype(np.float32),
            metric.weights,
            metric.config.most_distance,
            metric.distances(tdoas),
            STEP_SECONDS,
            config.move_nats * (config.wireless_move_share if wireless else 1),
        )
        pairs = np.array(apart).reshape(-1, 2)
        return cluster_speakers(self._model, table, np.array(clusters), pairs, merges)

    def likeness(
        self, candidates: list[Tracklet], speakers: Sequence[Sequence[Tracklet]], metric: TdoaMetric
    ) -> np.ndarray:
        """(candidates, speakers): the score of each, against each speaker's tracklets."""
        groups = [*speakers, *([candidate] for candidate in candidates)]
        pairs = ((tracklet, n) for n, own in enumerate(groups) for tracklet in own)
        tracklets, clusters = zip(*sorted(pairs, key=lambda pair: pair[0].start), strict=True)
        scores = self.cluster(tracklets, metric, clusters, (), merges=False).scores
        return scores[len(speakers) :, : len(speakers)]

    def _reverb_products(self, tracklets: Sequence[Tracklet]) -> np.ndarray:
        """(tracklets, tracklets). Only the rows of those that have grown are worked out again."""
        rows = np.array([self._rows.get((t, t.weight), -1) for t in tracklets])
        products = self._products.take(rows, axis=0).take(rows, axis=1)
        if len(new := np.flatnonzero(rows < 0)):
            signatures = np.array([t.reverb for t in tracklets], np.float32)
            products[new] = signatures[new] @ signatures.T
            products[:, new] = products[new].T
        self._rows = {(t, t.weight): row for row, t in enumerate(tracklets)}
        self._products = products
        return products
