"""The source bank: a spatial covariance for each source, and one for the noise.

Frames in which a source is alone give it by a weighted sum. Overlaps add the points that the source
dominates, under a mask from the Wiener filter. A head moves, so the nearest seconds count the most,
and the source's longer past fills in what they lack. Until a source has been heard alone, a
proposal of blind separation may stand in for that estimate.
"""

import math
from collections import deque
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._core import scene
from ..._core.rows import box, mean_power
from ..._core.scene import mean_diagonal, normalized
from ...bss._model import power
from .._sizes import Sizes
from ..frontend._noise import NoiseCovariance
from ._covariance import CovarianceSums, Sources, SpatialCovariance
from ._gains import gain_change

KEPT_GAIN_CHANGES = 64


class _Frames(NamedTuple):
    positions: np.ndarray
    spectra: np.ndarray  # (frames, channels, bins)
    levels: np.ndarray  # (frames, bins): their mean powers


@dataclass
class _Source:
    current: SpatialCovariance  # with the frames that still wait
    settled: CovarianceSums  # without them
    guess: np.ndarray  # the matrix that stands in until there are frames
    recent: deque[tuple[int, np.ndarray]] = field(default_factory=deque)  # position, and sum
    stale_at: float = math.inf  # the position from which `current` is of a posture that is over
    alone: float = 0  # the seconds of its latest speech in which nobody else was audible


class _Adopted(NamedTuple):
    """Proposals that stand for the sound from one position to another."""

    since: int
    until: float
    sources: Sources


class SourceBank:
    """Sources are kept by their outputs. Frames wait here until it is certain who spoke in them.

    `noise` is as it was measured, which proposals do not change.
    """

    def __init__(
        self,
        sizes: Sizes,
        channels: int,
        noise: np.ndarray | None = None,
        tracks: Sequence[int] = (),
    ) -> None:
        """Of close microphones, only the `tracks` are in use, and the others are silent."""
        self._sizes, self._config, self._tracks = sizes, sizes.config.bank, list(tracks)
        self._sources: dict[int, _Source] = {}
        silence = np.zeros((channels, channels, sizes.bank_bins), np.float32)
        self.noise = silence if noise is None else noise
        self._noise_estimator = NoiseCovariance(sizes.config.noise, self.noise)
        self._frame_seconds = sizes.hop / sizes.rate
        self._reach = self._config.posture_reach_seconds * sizes.rate
        self._adopted: deque[_Adopted] = deque()
        self._waiting: list[_Frames] = []
        self._new_to_noise = 0  # of the waiting batches, the last so many
        self._loading = self._config.loading * np.eye(channels, dtype=np.float32)[:, :, None]
        # For close microphones: the recent peak power, and the positions and factors of changes.
        self._peak = 0.0
        self._gain_changes: deque[tuple[int, np.ndarray]] = deque(maxlen=KEPT_GAIN_CHANGES)

    @property
    def sources(self) -> Sources:
        own = Sources({n: source.current for n, source in self._sources.items()}, self.noise)
        return self._with_proposals(own, self._standing)

    @property
    def _standing(self) -> Sources | None:
        return next((each.sources for each in self._adopted if each.until == math.inf), None)

    def _with_proposals(self, own: Sources, proposals: Sources | None) -> Sources:
        if not proposals:
            return own
        kept = {n: c for n, c in proposals.covariances.items() if n in self._sources}
        return Sources({**own.covariances, **kept}, proposals.noise)

    @property
    def lone_seconds(self) -> dict[int, float]:
        """Of each source's latest speech, those in which nobody else was audible."""
        return {output: source.alone for output, source in self._sources.items()}

    @property
    def established(self) -> set[int]:
        """The sources that have lately been heard alone for long enough to be learned from that."""
        least = self._config.established_seconds
        return {output for output, seconds in self.lone_seconds.items() if seconds > least}

    @property
    def waiting(self) -> np.ndarray:
        """The positions of the frames that wait."""
        return np.concatenate([np.zeros(0, int), *(batch.positions for batch in self._waiting)])

    def add(self, output: int, covariance: SpatialCovariance, established: bool = False) -> None:
        """If the output has a source already, the covariance joins that one's."""
        covariance = replace(covariance.below(self._sizes.bank_bins), proposed=False, trust=1)
        if source := self._sources.get(output):
            source.settled = source.settled.followed_by(covariance.sums(), np.inf)
            source.current = self._estimate(source, source.settled, 0)
        else:
            guess = normalized(covariance.matrix)
            alone = self._config.credited_seconds * established
            self._sources[output] = _Source(covariance, covariance.sums(), guess, alone=alone)

    def restore(
        self, owners: Sequence[int], saved: Sequence[SpatialCovariance], guessed: Set[int]
    ) -> None:
        """The `guessed` ones are of another day, and serve only until their speakers are heard."""
        entries = list(zip(owners, saved, strict=True))
        for output, covariance in entries:
            self.add(output, covariance, covariance.lone_frames > 0)
        for source in (self._sources[output] for output in guessed):
            frames = min(source.current.frames, self._sizes.config.identity.guess_frames)
            guess = replace(source.current, frames=frames, lone_frames=frames, all_frames=frames)
            source.settled = guess.sums()
        self.adopt({n: entry for n, entry in entries if entry.proposed}, self.noise, 0)

    def adopt(
        self, proposals: Mapping[int, SpatialCovariance], noise: np.ndarray, since: int
    ) -> None:
        """They stand for their sources from that position on, in place of the last ones."""
        if standing := self._standing:
            since = min(since, self._adopted.pop().since)
        bins = self._sizes.bank_bins
        for output, proposal in proposals.items():
            if not standing or output not in standing.covariances:
                # What seemed to be that source alone may have held the others too.
                self._sources.pop(output, None)
                self.add(output, replace(proposal.below(bins), frames=0, all_frames=0))
        if proposals:
            self._adopted.append(_Adopted(since, math.inf, Sources(dict(proposals), noise)))

    def release(self, position: int) -> None:
        """The proposals stand only up to there. Their sources' own estimates go on from them."""
        if not (standing := self._standing):
            return
        self._adopted[-1] = self._adopted[-1]._replace(until=position)
        while self._adopted[0].until < position - 2 * self._sizes.reach:
            self._adopted.popleft()
        for output in standing.covariances.keys() & self._sources.keys():
            proposal = standing.covariances[output]
            frames = proposal.trust * min(proposal.frames, self._config.adopted_frames)
            self.add(output, replace(proposal, frames=frames, all_frames=frames))

    def renumber(self, numbers: Sequence[int]) -> None:
        self._sources = {numbers[n]: source for n, source in self._sources.items()}
        for row, (since, until, (covariances, noise)) in enumerate(list(self._adopted)):
            moved = {numbers[n]: covariance for n, covariance in covariances.items()}
            self._adopted[row] = _Adopted(since, until, Sources(moved, noise))

    def remove(self, output: int) -> None:
        del self._sources[output]

    def add_frames(self, positions: np.ndarray, spectra: np.ndarray, for_noise: bool) -> None:
        """`spectra` are (frames, channels, bins). They wait for the next `update`."""
        if len(positions):
            self._waiting.append(_Frames(positions, spectra, mean_power(spectra)))
            self._new_to_noise = (self._new_to_noise + 1) * for_noise

    def discard_since(self, position: int) -> None:
        """Drops the waiting frames from that position on."""
        kept = (_Frames(*(part[b.positions < position] for part in b)) for b in self._waiting)
        self._waiting, self._new_to_noise = [batch for batch in kept if len(batch.positions)], 0

    def around(self, start: int, end: int, noise: np.ndarray) -> Sources:
        """The sources as they were near those positions, with that noise."""
        middle, covariances = (start + end) // 2, {}
        for output, source in self._sources.items():
            then = self._estimate(source, source.settled, middle)
            for factors in (factors for at, factors in self._gain_changes if at > middle):
                then = then.rescaled(1 / factors)
            covariances[output] = then
        then_adopted = (a.sources for a in self._adopted if a.since <= middle < a.until)
        return self._with_proposals(Sources(covariances, noise), next(then_adopted, None))

    def forget_postures(self, now: int) -> bool:
        """Those who have not been learned for a while fall back on their longer past, if any do."""
        for source in (stale := [each for each in self._sources.values() if each.stale_at < now]):
            source.current, source.stale_at = self._estimate(source, source.settled, now), math.inf
        return bool(stale)

    def update(
        self, audible: np.ndarray, learnable: np.ndarray, now: int, gains: np.ndarray | None = None
    ) -> Sources:
        """Learns from the waiting frames, and lets go of those that have settled by `now`.

        The masks are (frames, outputs): who is `audible`, and who may also be learned from them.
        For close microphones, `gains` are the factors that make the tracks' powers comparable.
        """
        frames = _Frames(*map(np.concatenate, zip(*self._waiting, strict=True)))
        if new := sum(len(batch.positions) for batch in self._waiting[::-1][: self._new_to_noise]):
            self.noise = self._noise_estimator.update(frames.spectra[-new:], frames.levels[-new:])
        settled_before = now - self._sizes.samples(self._config.settling_seconds)
        settled, self._new_to_noise = int(np.searchsorted(frames.positions, settled_before)), 0
        rest = _Frames(*(part[settled:] for part in frames))
        self._waiting = [rest] if len(rest.positions) else []
        seconds, alone = audible[:settled] * self._frame_seconds, audible[:settled].sum(axis=1) == 1
        for output, source in self._sources.items():
            source.alone *= math.exp(-seconds[:, output].sum() / self._config.solo_seconds)
            source.alone += float(seconds[alone, output].sum())
        if proposed := self.sources.proposed:
            learnable = learnable.copy()
            learnable[:, proposed] &= audible.sum(axis=1, keepdims=True) == 1
        if outputs := [output for output in self._sources if learnable[:, output].any()]:
            self._learn(frames, settled, outputs, audible, learnable, gains)
        return self.sources

    def _learn(
        self,
        frames: _Frames,
        settled: int,
        outputs: list[int],
        audible: np.ndarray,
        learnable: np.ndarray,
        gains: np.ndarray | None,
    ) -> None:
        """The first `settled` frames count for good, and the rest until the next update."""
        config, lone = self._config, audible.sum(axis=1) == 1
        alone = learnable & lone[:, None]
        weights = self._point_weights(frames.levels)
        loudest = None
        if gains is not None:
            # A source is learned only where its own track is the loudest, so it cannot be another.
            tracks = power(frames.spectra) * gains[:, None]
            loudest, totals = tracks >= tracks.max(axis=1, keepdims=True), tracks.sum(axis=2)
            alone &= totals >= totals.max(axis=1, keepdims=True)
            self._peak = max(self._peak * config.peak_kept_share, float(totals.max()))
            muted = (
                totals[:, self._tracks] < self._sizes.config.gains.muted_share * self._peak
            ).any(axis=1)
            weights[muted] *= config.muted_weight
            for output in outputs:
                self._follow_gains(output, frames, alone[:, output] & ~muted)
        # Overlaps are dear, so they count only once settled, except for a source that is young.
        known = {n: self._sources[n].settled.frames + alone[:, n].sum() for n in outputs}
        young = [n for n in outputs if known[n] < config.young_frames]
        due = learnable[:, young].any(axis=1) | (np.arange(len(lone)) < settled)
        overlaps = due & learnable.any(axis=1) & ~lone
        masks = self._masks(frames.spectra[overlaps], audible[overlaps])
        for output in outputs:
            rows = np.flatnonzero(alone[:, output] | (overlaps & learnable[:, output]))
            mask, shared = np.ones((len(rows), weights.shape[1]), np.float32), overlaps[rows]
            if shared.any():
                mask[shared] = config.overlap_weight * masks[output][learnable[overlaps, output]]
                if loudest is not None:
                    mask[shared] *= loudest[rows[shared], output]
            split = int(np.searchsorted(rows, settled))
            old, new = (
                self._sums(frames, weights, rows[part], mask[part], ~shared[part])
                for part in (slice(split), slice(split, None))
            )
            middle = int(frames.positions[settled // 2]) - self._sizes.size // 2
            self._renew(self._sources[output], old, new, middle, int(frames.positions[-1]))

    def _point_weights(self, levels: np.ndarray) -> np.ndarray:
        """(frames, bins). Points near the noise count little, and the others by their amplitude."""
        config, noise = self._config, mean_diagonal(self.noise) + 1e-30
        clear = np.maximum(1 - config.over_noise * noise / (levels + noise), config.least_weight)
        return np.asarray(clear**2 / np.sqrt(levels + config.even_over_noise * noise))

    def _follow_gains(self, track: int, frames: _Frames, alone: np.ndarray) -> None:
        """Rescales all the sources, if this one's lone frames show that a track's gain changed."""
        config, known = self._sizes.config.gains, self._sources[track].current
        latest = np.flatnonzero(alone)[-config.knob_frames :]
        if len(latest) < config.knob_frames or known.lone_frames < self._config.young_frames:
            return
        factors = gain_change(config, track, frames.spectra[latest], known.matrix, self.noise)
        if factors is None:
            return
        self._gain_changes.append((int(frames.positions[latest[0]]) - self._sizes.size, factors))
        for source in self._sources.values():
            source.current = source.current.rescaled(factors)
            source.settled = replace(source.settled, matrix=source.settled.matrix * factors)
            source.recent = deque((at, sums * factors) for at, sums in source.recent)

    def _masks(self, spectra: np.ndarray, audible: np.ndarray) -> dict[int, np.ndarray]:
        """(frames, bins) by output: its share of the variance, to the sixth power."""
        if not (outputs := [output for output in self._sources if audible[:, output].any()]):
            return {}
        bins, sources = self._sizes.bank_bins, self.sources.covariances
        known = np.stack([*(sources[n].matrix[:, :, :bins] for n in outputs), self.noise])
        iterations, threads = self._config.overlap_iterations, self._sizes.threads
        variances = scene.unmix(spectra, known, audible[:, outputs], iterations, None, threads)
        total = variances.sum(axis=1) + mean_diagonal(self.noise) + 1e-30
        squares = np.square(variances.transpose(1, 0, 2) / total)
        return dict(zip(outputs, squares * squares * squares, strict=True))

    def _sums(
        self,
        frames: _Frames,
        weights: np.ndarray,
        rows: np.ndarray,
        mask: np.ndarray,
        alone: np.ndarray,
    ) -> CovarianceSums:
        """Over some `rows` of the frames. `mask` and `alone` have only those rows."""
        if not (total := float(mask.sum())):
            return CovarianceSums()
        span = slice(rows[0], rows[-1] + 1)
        matrix, spread = np.zeros_like(self.noise), np.zeros_like(weights[span])
        spread[rows - rows[0]] = mask
        powers = np.einsum("ti,ti->i", spread, frames.levels[span])
        scene.add_covariances(frames.spectra[span], spread * weights[span], matrix)
        return CovarianceSums(matrix, powers, total / mask.shape[1], float(alone.sum()), len(rows))

    def _renew(
        self, source: _Source, old: CovarianceSums, new: CovarianceSums, at: int, now: int
    ) -> None:
        """The `old` sums are of settled frames around position `at`, and are kept."""
        sizes = self._sizes
        source.settled = source.settled.followed_by(old, sizes.capacity)
        if isinstance(old.matrix, np.ndarray):
            source.recent.append((at, old.matrix))
            oldest = now - sizes.latency - 2 * self._reach
            while source.recent and source.recent[0][0] < oldest:
                source.recent.popleft()
        sums = source.settled.followed_by(new, sizes.capacity)
        source.current = self._estimate(source, sums, now, new.matrix)
        source.stale_at = now + self._reach

    def _estimate(
        self, source: _Source, sums: CovarianceSums, position: int, new: np.ndarray | float = 0
    ) -> SpatialCovariance:
        """At that position: from the long-term `sums`, the recent ones near it, and `new` ones."""
        if not sums.frames or not isinstance(sums.matrix, np.ndarray):
            return source.current
        sizes, config = self._sizes, self._config
        for at, recent in source.recent:
            if (distance := abs(at - position)) < self._reach:
                new = new + math.exp(-distance / sizes.rate / config.posture_seconds) * recent
        total = config.past_weight * sums.matrix + new
        if source.recent and np.ndim(new) == 0:
            total = normalized(total)
            smoothed = box(total, config.stale_hz * sizes.size // sizes.rate | 1)
            total += config.stale_share * (smoothed - total)
        guessed = math.exp(-sums.frames / config.guess_frames) / (1 + sums.frames)
        matrix = total * ((1 - guessed) / (mean_diagonal(total) + 1e-30)) + self._loading
        if guessed > config.loading / 10:
            matrix += guessed * source.guess
        spectrum = np.asarray(sums.power / max(sums.frames, 1))  # a few points prove no level
        return SpatialCovariance(matrix, spectrum, sums.frames, sums.lone_frames, sums.all_frames)
