"""What the microphones hear of each place, and of the noise: a full-rank covariance a bin.

Speech from one place alone gives it by a plain sum. Only a place that has had little of that is
learned from overlaps, from the points that it dominates.
"""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..._core import scene
from ...bss._model import power

LOADING = 1e-4
YOUNG_FRAMES, FIRST_GUESS_FRAMES = 24, 8
OVERLAP_WEIGHT, OVERLAP_PASSES, DOMINANCE = 0.3, 2, 4
NOISE_FRAMES, NOISE_BINS, NOISE_OVER_FLOOR, FLOOR_UPDATES = 100, 17, 6, 12


def trace(packed: np.ndarray) -> np.ndarray:
    """The mean of the diagonal."""
    return np.einsum("mmi->i", packed) / len(packed)


def unit(packed: np.ndarray) -> np.ndarray:
    return packed / (trace(packed) + 1e-30)


@dataclass(frozen=True)
class Tally:
    """Sums over frames."""

    covariance: np.ndarray | float = 0.0
    power: np.ndarray | float = 0.0
    frames: float = 0
    alone: float = 0
    heard: float = 0

    def then(self, later: "Tally", memory: float) -> "Tally":
        kept = memory / (memory + later.frames)
        return Tally(
            kept * self.covariance + later.covariance,
            kept * self.power + later.power,
            kept * self.frames + later.frames,
            self.alone + later.alone,
            self.heard + later.heard,
        )


@dataclass(frozen=True)
class Voice:
    covariance: np.ndarray  # packed, with a mean of one on the diagonal
    spectrum: np.ndarray  # the mean power while it sounds
    frames: float = 0  # that are remembered
    alone: float = 0  # frames ever in which no other place was heard
    heard: float = 0  # frames ever

    def tally(self) -> Tally:
        level = self.frames * np.sqrt(self.spectrum)
        return Tally(
            self.covariance * level,
            self.frames * self.spectrum,
            self.frames,
            self.alone,
            self.heard,
        )


class Noise:
    """The covariance of the points that lie near the lowest level of the last seconds."""

    def __init__(self, covariance: np.ndarray) -> None:
        self.covariance = covariance
        self._count = np.where(trace(covariance) > 0, np.float32(NOISE_FRAMES / 4), np.float32(0))
        self._lows: deque[np.ndarray] = deque(maxlen=FLOOR_UPDATES)

    def hear(self, spectra: np.ndarray, levels: np.ndarray) -> None:
        levels = ndimage.uniform_filter1d(levels, NOISE_BINS, axis=1)
        self._lows.append(levels.min(axis=0))
        ceiling = NOISE_OVER_FLOOR * np.min(self._lows, axis=0).clip(0)
        quiet = levels < ceiling
        # An estimate that was made of speech, before the first pause, is outweighed at once.
        stale = np.minimum(1, ceiling / (trace(self.covariance) + 1e-30).clip(ceiling))
        count = np.minimum(self._count, NOISE_FRAMES) * stale**2
        sums = self.covariance * (count * stale)
        some = quiet.any(axis=1)
        scene.add_covariances(spectra[some], quiet[some], sums)
        self._count = count + quiet.sum(axis=0, dtype=np.float32)
        self.covariance = sums / (self._count + 1e-10)


class Voices:
    """Frames wait here until it is certain who spoke in them. `voices` already count them."""

    def __init__(self, channels: int, bins: int, memory: int, threads: int) -> None:
        self._memory, self._threads = memory, threads
        self.voices: list[Voice] = []
        self.noise = Noise(np.zeros((channels, channels, bins), np.float32))
        self._settled: list[Tally] = []
        self._guesses: list[np.ndarray] = []
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        # With close microphones: the factors that make their powers comparable.
        self.gains: np.ndarray | None = None
        self._unheard = 0  # the waiting batches that the noise has not seen
        self._loading = LOADING * np.eye(channels, dtype=np.float32)[:, :, None]

    @property
    def positions(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(batch[0] for batch in self._waiting)])

    def add(self, voice: Voice) -> None:
        """Its covariance serves as a guess until it has frames of its own."""
        self.voices.append(voice)
        self._guesses.append(unit(voice.covariance))
        self._settled.append(voice.tally())

    def adopt(self, place: int, covariance: np.ndarray) -> None:
        """Gives a place that has hardly spoken alone what another method found for it."""
        if (voice := self.voices[place]).alone < YOUNG_FRAMES:
            known, frames = unit(covariance) + self._loading, 2 * YOUNG_FRAMES
            self.voices[place] = Voice(known, voice.spectrum, frames, frames, voice.heard + frames)
            self._settled[place] = self.voices[place].tally()

    def remove(self, place: int) -> None:
        del self.voices[place], self._guesses[place], self._settled[place]

    def admit(self, positions: np.ndarray, spectra: np.ndarray, for_noise: bool) -> None:
        if len(positions):
            spectra = np.ascontiguousarray(spectra)
            self._waiting.append((positions, spectra, power(spectra).mean(axis=1)))
            self._unheard = (self._unheard + 1) * for_noise

    def distrust(self, since: int) -> None:
        batches = ([part[batch[0] < since] for part in batch] for batch in self._waiting)
        self._waiting = [(a, b, c) for a, b, c in batches if len(a)]
        self._unheard = 0

    def covariances(self, places: list[int]) -> np.ndarray:
        return np.stack([*(self.voices[p].covariance for p in places), self.noise.covariance])

    def learn(self, audible: np.ndarray, settled_before: int, from_overlaps: bool) -> None:
        """`audible` is (frames, places), for the frames at `positions`."""
        if self._unheard:
            _, spectra, levels = map(
                np.concatenate, zip(*self._waiting[-self._unheard :], strict=True)
            )
            self.noise.hear(spectra, levels)
        ripe = [batch for batch in self._waiting if batch[0][-1] < settled_before]
        old = sum(len(batch[0]) for batch in ripe)
        heard = np.flatnonzero(audible.any(axis=0)).tolist()
        # A place that is well known gains nothing from frames that may yet change hands.
        eager = any(self._settled[place].alone < 2 * YOUNG_FRAMES for place in heard)
        batches, self._waiting = self._waiting if eager else ripe, self._waiting[len(ripe) :]
        self._unheard = 0
        if batches and heard:
            _, spectra, levels = map(np.concatenate, zip(*batches, strict=True))
            self._tally(spectra, levels, audible[: len(spectra)], old, from_overlaps)

    def _tally(
        self,
        spectra: np.ndarray,
        levels: np.ndarray,
        audible: np.ndarray,
        old: int,
        from_overlaps: bool,
    ) -> None:
        """The first `old` frames are counted for good."""
        alone = audible & (audible.sum(axis=1) == 1)[:, None]
        own = None
        if self.gains is not None:
            # A voice is learned only where its own track is the loudest, so it cannot be another's.
            tracks = power(spectra) * self.gains[:, None]
            own = tracks >= tracks.max(axis=1, keepdims=True)
            totals = tracks.sum(axis=2)
            alone &= totals >= totals.max(axis=1, keepdims=True)
        # Points near the noise say little, and loud ones more, though no one shout decides.
        noise = trace(self.noise.covariance) + 1e-30
        say = np.maximum(1 - 3 * noise / (levels + noise), 0.05) ** 2 / np.sqrt(levels + 10 * noise)
        heard = np.flatnonzero(audible.any(axis=0)).tolist()
        young = [p for p in heard if self._settled[p].alone + alone[:, p].sum() < YOUNG_FRAMES]
        shared = audible[:, young].any(axis=1) & ~alone.any(axis=1) & from_overlaps
        for remaining in range(OVERLAP_PASSES if shared.any() else 1)[::-1]:
            dominance = self._dominance(spectra[shared], audible[shared], heard)
            for place, share in zip(heard, dominance, strict=True):
                if remaining and place not in young:
                    continue
                weights = np.repeat(alone[:, place, None].astype(np.float32), say.shape[1], axis=1)
                if place in young:
                    weights[shared] = (
                        OVERLAP_WEIGHT * share * (1 if own is None else own[shared, place])
                    )
                parts = spectra, levels, say, weights, alone[:, place]
                settled = self._with(self._settled[place], *(part[:old] for part in parts))
                self._renew(place, self._with(settled, *(part[old:] for part in parts)))
                if not remaining:
                    self._settled[place] = settled

    def _dominance(self, spectra: np.ndarray, audible: np.ndarray, places: list[int]) -> np.ndarray:
        """(places, frames, bins): near one where a place has nearly all the power."""
        if not len(spectra):
            return np.zeros((len(places), 0, spectra.shape[2]), np.float32)
        known = self.covariances(places)
        variances = scene.unmix(spectra, known, audible[:, places], 3, None, self._threads)
        total = variances.sum(axis=1) + trace(known[-1]) + 1e-30
        return (variances.transpose(1, 0, 2) / total) ** DOMINANCE

    def _with(
        self,
        tally: Tally,
        spectra: np.ndarray,
        levels: np.ndarray,
        say: np.ndarray,
        weights: np.ndarray,
        alone: np.ndarray,
    ) -> Tally:
        if not (used := weights.any(axis=1)).any():
            return tally
        sums, weights = np.zeros_like(self.noise.covariance), weights[used]
        scene.add_covariances(spectra[used], weights * say[used], sums)
        frames = float(weights.mean(axis=1).sum())
        later = Tally(
            sums, (weights * levels[used]).sum(axis=0), frames, float(alone.sum()), len(weights)
        )
        return tally.then(later, self._memory)

    def _renew(self, place: int, tally: Tally) -> None:
        if not tally.frames or not isinstance(tally.covariance, np.ndarray):
            return
        doubt = float(np.exp(-tally.frames / FIRST_GUESS_FRAMES) / (1 + tally.frames))
        covariance = (1 - doubt) * unit(tally.covariance) + self._loading
        if doubt > LOADING / 10:
            covariance += doubt * self._guesses[place]
        self.voices[place] = replace(
            self.voices[place],
            covariance=covariance,
            spectrum=np.asarray(tally.power / tally.frames),
            frames=tally.frames,
            alone=tally.alone,
            heard=tally.heard,
        )
