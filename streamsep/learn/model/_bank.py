"""What the microphones hear of each person, and of the noise: a full-rank covariance a bin.

Lone speech gives it by a plain sum, and overlaps by the points that the person dominates. A head
moves, so the nearest seconds count the most, and lean on the person's past.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..._core import scene
from ..._core.rows import box, mean_power
from ...bss._model import power
from .._sizes import Sizes
from ._gains import SHUT

LOADING = 3e-5
YOUNG_FRAMES, FIRST_GUESS_FRAMES = 24, 8
OVERLAP_WEIGHT, OVERLAP_PASSES, OVERLAP_ITERATIONS = 0.2, 2, 2
POSTURE_SECONDS, POSTURE_REACH = 2.5, 7  # a frame's weight falls by e in the first, and ends
# Close tracks. The weight of a frame in which one is shut, and the decay of their peak level.
SHUT_WEIGHT, PEAK_KEPT = 0.01, 0.7
# The dB and frames of a change in bleed that is taken for one of gain. A moving head can pass for
# that, which costs fixed filters more than it does the Wiener filter.
KNOB, LIVE_KNOB = (4, 6), (7, 10)
PAST = 0.1  # the weight that it keeps, as long as it is remembered
NOISE_FRAMES, NOISE_BINS, NOISE_OVER_FLOOR, FLOOR_UPDATES = 100, 17, 6, 12


def trace(packed: np.ndarray) -> np.ndarray:
    """The mean of the diagonal."""
    return packed.trace() / len(packed)


def shut_tracks(spectra: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """(frames, tracks): muted, gated or not yet started. `gains` make the powers comparable."""
    totals = power(spectra[:, :, 4::4]).sum(axis=2) * gains
    return np.asarray(totals < 10 ** (-SHUT / 10) * totals.max(axis=1, keepdims=True))


def unit(packed: np.ndarray) -> np.ndarray:
    return packed / (trace(packed) + 1e-30)


@dataclass(frozen=True)
class CovarianceSums:
    """Sums over frames."""

    covariance: np.ndarray | float = 0.0
    power: np.ndarray | float = 0.0
    frames: float = 0
    alone: float = 0
    heard: float = 0

    def then(self, later: "CovarianceSums", memory: float) -> "CovarianceSums":
        if not later.heard:
            return self
        kept = 1 / (1 + later.frames / memory)
        return CovarianceSums(
            kept * self.covariance + later.covariance,
            kept * self.power + later.power,
            kept * self.frames + later.frames,
            self.alone + later.alone,
            self.heard + later.heard,
        )


@dataclass(frozen=True)
class SpatialCovariance:
    covariance: np.ndarray  # packed, with a mean of one on the diagonal
    spectrum: np.ndarray  # the mean power while it sounds
    frames: float = 0  # that are remembered
    alone: float = 0  # frames ever in which nobody else was heard
    heard: float = 0  # frames ever

    def stats(self) -> CovarianceSums:
        level = self.frames * np.sqrt(self.spectrum)
        return CovarianceSums(
            self.covariance * level,
            self.frames * self.spectrum,
            self.frames,
            self.alone,
            self.heard,
        )


class NoiseCovariance:
    """The covariance of the points that lie near the lowest level of the last seconds."""

    def __init__(self, covariance: np.ndarray) -> None:
        self.covariance = covariance
        self._count = np.where(trace(covariance) > 0, np.float32(NOISE_FRAMES / 4), np.float32(0))
        self._lows: deque[np.ndarray] = deque(maxlen=FLOOR_UPDATES)

    def update(self, spectra: np.ndarray, levels: np.ndarray) -> None:
        levels = box(levels, NOISE_BINS)
        self._lows.append(levels.min(axis=0))
        ceiling = NOISE_OVER_FLOOR * np.min(self._lows, axis=0)
        quiet = levels < ceiling
        # An estimate that was made of speech, before the first pause, is outweighed at once.
        stale = np.minimum(1, ceiling / (trace(self.covariance) + 1e-30).clip(ceiling))
        count = np.minimum(self._count, NOISE_FRAMES) * stale**2
        sums = self.covariance * (count * stale)
        scene.add_covariances(spectra, quiet, sums)
        self._count = count + quiet.sum(axis=0, dtype=np.float32)
        self.covariance = sums / (self._count + 1e-10)


class SourceBank:
    """By output. Frames wait here until it is certain who spoke; `voices` already count them."""

    def __init__(self, sizes: Sizes, channels: int) -> None:
        self._sizes = sizes
        self.voices: dict[int, SpatialCovariance] = {}
        self.noise = NoiseCovariance(np.zeros((channels, channels, sizes.bank_bins), np.float32))
        self._settled: dict[int, CovarianceSums] = {}
        self._guesses: dict[int, np.ndarray] = {}
        self._postures: dict[int, deque[tuple[int, np.ndarray]]] = {}  # position, and sum
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        # With close microphones: the factors that make their powers comparable.
        self.gains: np.ndarray | None = None
        self._peak = 0.0
        self._knobs: deque[tuple[int, np.ndarray]] = deque(maxlen=64)  # position, and factors
        self._unheard = 0  # the waiting batches that the noise has not seen
        self._loading = LOADING * np.eye(channels, dtype=np.float32)[:, :, None]

    @property
    def positions(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(batch[0] for batch in self._waiting)])

    def add(self, output: int, voice: SpatialCovariance) -> None:
        """Its covariance serves as a guess until it has frames of its own."""
        if output in self.voices:
            self._settled[output] = self._settled[output].then(voice.stats(), np.inf)
            self.voices[output] = self._voice(output, self._settled[output], 0)
            return
        self.voices[output], self._guesses[output] = voice, unit(voice.covariance)
        self._settled[output], self._postures[output] = voice.stats(), deque()

    def adopt(self, output: int, covariance: np.ndarray) -> None:
        """Takes what the chain found for somebody who was only heard with others."""
        if output in self.voices:
            self.remove(output)
        frames = 2 * YOUNG_FRAMES
        self.add(
            output,
            SpatialCovariance(
                unit(covariance) + self._loading, trace(covariance), frames, 0, frames
            ),
        )

    def remove(self, output: int) -> None:
        del (
            self.voices[output],
            self._guesses[output],
            self._settled[output],
            self._postures[output],
        )

    def admit(self, positions: np.ndarray, spectra: np.ndarray, for_noise: bool) -> None:
        if len(positions):
            self._waiting.append((positions, spectra, mean_power(spectra)))
            self._unheard = (self._unheard + 1) * for_noise

    def distrust(self, since: int) -> None:
        batches = ([part[batch[0] < since] for part in batch] for batch in self._waiting)
        self._waiting = [(a, b, c) for a, b, c in batches if len(a)]
        self._unheard = 0

    def around(self, output: int, position: int) -> SpatialCovariance | None:
        """As it was heard near that position, if it was."""
        reach = POSTURE_REACH * self._sizes.rate
        if not any(abs(at - position) < reach for at, _ in self._postures.get(output, ())):
            return None
        voice = self._voice(output, self._settled[output], position)
        for factors in (factors for at, factors in self._knobs if at > position):
            voice = replace(voice, covariance=unit(voice.covariance / factors))
        return voice

    def learn(self, audible: np.ndarray, taught: np.ndarray, settled_before: int) -> None:
        """Who is `audible`, and may be `taught`: (frames, outputs), at `positions`."""
        positions, spectra, levels = map(np.concatenate, zip(*self._waiting, strict=True))
        if unheard := sum(len(batch[0]) for batch in self._waiting[::-1][: self._unheard]):
            self.noise.update(spectra[-unheard:], levels[-unheard:])
        old, self._unheard = int(np.searchsorted(positions, settled_before)), 0
        self._waiting = [(positions[old:], spectra[old:], levels[old:])][: len(positions) - old]
        if not (heard := [output for output in self.voices if taught[:, output].any()]):
            return
        lone = audible.sum(axis=1) == 1
        alone, own = taught & lone[:, None], None
        if self.gains is not None:
            # A voice is learned only where its own track is the loudest, so it cannot be another's.
            tracks = power(spectra) * self.gains[:, None]
            own = tracks >= tracks.max(axis=1, keepdims=True)
            totals = tracks.sum(axis=2)
            alone &= totals >= totals.max(axis=1, keepdims=True)
        # Points near the noise say little, and loud ones more, though no one shout decides.
        noise = trace(self.noise.covariance) + 1e-30
        say = np.maximum(1 - 3 * noise / (levels + noise), 0.05) ** 2 / np.sqrt(levels + 10 * noise)
        if self.gains is not None:
            # Frames in which a track is shut serve only until there are better ones.
            self._peak = max(self._peak * PEAK_KEPT, float(totals.max()))
            shut = (totals < 10 ** (-SHUT / 10) * self._peak).any(axis=1)
            say[shut] *= SHUT_WEIGHT
            for output in heard:
                self._follow_gains(output, positions, spectra, alone[:, output] & ~shut)
        # Overlaps are dear, so they count only once settled, but for somebody hardly known.
        young = [n for n in heard if self._settled[n].frames + alone[:, n].sum() < YOUNG_FRAMES]
        urgent = taught[:, young].any(axis=1) & ~lone
        shared = urgent | (taught.any(axis=1) & ~lone & (positions < settled_before))
        for remaining in range(OVERLAP_PASSES if urgent.any() else 1)[::-1]:
            dominance = self._dominance(spectra[shared], audible[shared])
            for output in young if remaining else heard:
                frames = np.flatnonzero(alone[:, output] | (shared & taught[:, output]))
                weights, among = np.ones((len(frames), say.shape[1]), np.float32), shared[frames]
                if among.any():
                    weights[among] = OVERLAP_WEIGHT * dominance[output][taught[shared, output]]
                    if own is not None:
                        weights[among] *= own[frames[among], output]
                split = int(np.searchsorted(frames, old))
                ripe, fresh = (
                    self._stats(spectra, levels, say, frames[cut], weights[cut], ~among[cut])
                    for cut in (slice(split), slice(split, None))
                )
                self._renew(output, ripe, fresh, positions, old, for_good=not remaining)

    def _follow_gains(
        self, track: int, positions: np.ndarray, spectra: np.ndarray, alone: np.ndarray
    ) -> None:
        """Scales all that is known to the tracks' gains, if this voice shows that one changed."""
        decibels, frames = LIVE_KNOB if self._sizes.mode == "live" else KNOB
        latest, voice = np.flatnonzero(alone)[-frames:], self.voices[track]
        if len(latest) < frames or voice.alone < YOUNG_FRAMES:
            return
        now, known = power(spectra[latest]).sum(axis=0), np.einsum("mmi->mi", voice.covariance)
        say = np.sqrt(now[track]) * (now[track] > 1000 * trace(self.noise.covariance))
        if not say.any():
            return
        changes = (
            10
            * np.log10((now + 1e-30) / (now[track] + 1e-30) * known[track] / known)
            @ say
            / say.sum()
        )
        if (changed := np.abs(changes) > decibels).any():
            amplitudes = 10 ** (changes.clip(-20, 20) * changed / 20)
            factors = np.outer(amplitudes, amplitudes).astype(np.float32)[:, :, None]
            self._knobs.append((int(positions[latest[0]]) - self._sizes.size, factors))
            for output, each in self.voices.items():
                self.voices[output] = replace(each, covariance=unit(each.covariance * factors))
                self._settled[output] = replace(
                    self._settled[output], covariance=self._settled[output].covariance * factors
                )
                self._postures[output] = deque(
                    (at, sums * factors) for at, sums in self._postures[output]
                )

    def _dominance(self, spectra: np.ndarray, audible: np.ndarray) -> dict[int, np.ndarray]:
        """(frames, bins) by output: near one where that person has nearly all the power."""
        if not (outputs := [output for output in self.voices if audible[:, output].any()]):
            return {}
        known = np.stack([*(self.voices[n].covariance for n in outputs), self.noise.covariance])
        variances = scene.unmix(
            spectra, known, audible[:, outputs], OVERLAP_ITERATIONS, None, self._sizes.threads
        )
        total = variances.sum(axis=1) + trace(known[-1]) + 1e-30
        squares = np.square(variances.transpose(1, 0, 2) / total)
        return dict(zip(outputs, squares * squares * squares, strict=True))

    def _stats(
        self,
        spectra: np.ndarray,
        levels: np.ndarray,
        say: np.ndarray,
        frames: np.ndarray,
        weights: np.ndarray,
        alone: np.ndarray,
    ) -> CovarianceSums:
        """`weights` and `alone` are of those `frames`."""
        if not (total := float(weights.sum())):
            return CovarianceSums()
        first, end = frames[0], frames[-1] + 1
        sums, spread = np.zeros_like(self.noise.covariance), np.zeros_like(say[first:end])
        spread[frames - first] = weights
        powers = np.einsum("ti,ti->i", spread, levels[first:end])
        scene.add_covariances(spectra[first:end], spread * say[first:end], sums)
        return CovarianceSums(sums, powers, total / say.shape[1], float(alone.sum()), len(frames))

    def _renew(
        self,
        output: int,
        ripe: CovarianceSums,
        fresh: CovarianceSums,
        positions: np.ndarray,
        old: int,
        for_good: bool,
    ) -> None:
        sizes, postures, now = self._sizes, self._postures[output], int(positions[-1])
        settled = self._settled[output].then(ripe, sizes.capacity)
        if for_good and isinstance(ripe.covariance, np.ndarray):
            self._settled[output] = settled
            postures.append((int(positions[old // 2]) - sizes.size // 2, ripe.covariance))
            while (
                postures and postures[0][0] < now - sizes.latency - 2 * POSTURE_REACH * sizes.rate
            ):
                postures.popleft()
        self.voices[output] = self._voice(
            output, settled.then(fresh, sizes.capacity), now, fresh.covariance
        )

    def _voice(
        self, output: int, stats: CovarianceSums, position: int, fresh: np.ndarray | float = 0
    ) -> SpatialCovariance:
        if not stats.frames or not isinstance(stats.covariance, np.ndarray):
            return self.voices[output]
        sums = PAST * stats.covariance + fresh
        for at, posture in self._postures[output]:
            if (seconds := abs(at - position) / self._sizes.rate) < POSTURE_REACH:
                sums += math.exp(-seconds / POSTURE_SECONDS) * posture
        doubt = math.exp(-stats.frames / FIRST_GUESS_FRAMES) / (1 + stats.frames)
        covariance = sums * ((1 - doubt) / (trace(sums) + 1e-30)) + self._loading
        if doubt > LOADING / 10:
            covariance += doubt * self._guesses[output]
        return SpatialCovariance(
            covariance,
            np.asarray(stats.power / stats.frames),
            stats.frames,
            stats.alone,
            stats.heard,
        )
