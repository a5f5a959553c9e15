"""Gives each blind source the output of the known speaker whom it resembles, or a free one."""

from dataclasses import replace

import numpy as np

from ..._core import kernels
from .._sizes import Sizes
from ..features._signature import signatures_from
from ..model._array_model import ArrayModel
from ._estimator import Estimate

UNMATCHED = 1e3  # costs more than any mismatch of signatures


class OutputMatcher:
    def __init__(self, sizes: Sizes, count: int, speakers: ArrayModel | None) -> None:
        """The `speakers` are as they were known when blind separation began."""
        self._sizes, self._speakers, self._outputs = sizes, speakers, list(range(count))

    def match(self, estimate: Estimate, latest: ArrayModel | None, settled: bool) -> Estimate:
        """The estimate, with its sources in the order of their outputs.

        If it began with no speakers, it takes the `latest`. Once `settled`, the outputs are fixed.
        """
        if not self._speakers and latest and latest.owners:
            self._speakers = latest
        model, inertia = estimate
        if (speakers := self._speakers) and speakers.owners:
            outputs = self._assign(model.covariances(self._sizes.core_bins), speakers)
            inertia, self._outputs = inertia * (outputs == self._outputs), outputs
            if settled:
                self._speakers = replace(speakers, owners=())
        model = model.reordered(np.argsort(self._outputs))
        return Estimate(replace(model, owners=tuple(sorted(self._outputs))), inertia)

    def _assign(self, covariances: np.ndarray, speakers: ArrayModel) -> list[int]:
        """Linear assignment by the similarity of signatures. Free outputs go from the lowest on."""
        sizes, count, outputs = self._sizes, len(self._outputs), np.arange(self._sizes.sources)
        signatures = signatures_from(
            covariances[:count], sizes.rate / sizes.size, speakers.whitening
        )
        similarity = np.full((sizes.sources, sizes.sources), -UNMATCHED, np.float32)
        similarity[:count] = -(UNMATCHED + 1e-2 * outputs)
        similarity[:count, list(speakers.owners)] = np.einsum(
            "nif,pif->np", signatures, speakers.signatures
        )
        return list(map(int, kernels.assign(similarity)[:count]))
