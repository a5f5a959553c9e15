"""Chains sightings into stints: a second or so of sound from one spot, and so of one person."""

from dataclasses import dataclass, field

import numpy as np

from ..features._extractor import Observations
from ..features._tdoa import TdoaEstimator

NOBODY = -1
LEAST_STRENGTH, FULL_STRENGTH = 4, 15  # of a sighting, in points
NEAR = 2.5  # squared steps between a sighting of full strength and its stint
LONGEST_GAP, LONGEST = 10, 24  # glimpses
LEAST_SPEECH, LEAST_WEIGHT = 0.35, 1.5  # a stint with less is a noise, or an error
MEMORY, END = 300, 2.5  # sightings
TRAIL = 3  # glimpses after an onset that are taken for the same voice


@dataclass(eq=False)
class Tracklet:
    start: int
    end: int  # the last glimpse
    tdoa: np.ndarray
    voice: np.ndarray
    reverbs: np.ndarray
    pattern: np.ndarray  # the sum of features, and of their weights
    heard: np.ndarray
    chance: float = 0  # the part of the echoes' square that any glimpses would have
    weight: float = 0  # in sightings of full strength
    speech: float = 0  # the vocal part of that
    observations: list[tuple[int, float]] = field(default_factory=list)  # glimpse and weight
    overlapped: bool = False  # by sources that sound at once, so that it proves nobody
    ends: np.ndarray | None = None  # the bearings of its first sightings, and of its last
    reviewed: float = 0  # its weight when it was last given an owner
    group: int = NOBODY
    owner: int = NOBODY  # the output
    sure: bool = False  # or the owner is only the likeliest
    home: int = NOBODY  # the first output that it surely had

    @property
    def spoken(self) -> bool:
        return self.speech >= LEAST_SPEECH and self.weight >= LEAST_WEIGHT

    def absorb(self, later: "Tracklet") -> None:
        """Becomes the digest of a person's past."""
        kept = MEMORY / (MEMORY + later.weight)
        self.voice, self.reverbs = (
            kept * self.voice + later.voice,
            kept * self.reverbs + later.reverbs,
        )
        self.pattern, self.heard = (
            kept * self.pattern + later.pattern,
            kept * self.heard + later.heard,
        )
        self.chance = kept**2 * self.chance + later.chance
        self.weight, self.speech = kept * self.weight + later.weight, self.speech + later.speech
        if later.weight > 2 * LEAST_WEIGHT:
            self.start, self.end, self.tdoa = later.start, later.end, later.tdoa
            self.ends = later.ends


class TrackletBuilder:
    """`open` may still grow. Those who talk at once have one each."""

    def __init__(self, tdoa_estimator: TdoaEstimator) -> None:
        self._tdoa_estimator = tdoa_estimator
        self.open: list[Tracklet] = []
        self._latest: Tracklet | None = None

    def extend(self, seen: Observations, teaching: np.ndarray) -> list[Tracklet]:
        """Returns the stints that grew."""
        grown: dict[Tracklet, None] = {}
        weights = np.minimum(seen.strengths / FULL_STRENGTH, 1)
        for j, weight in enumerate(weights.tolist()):
            now = seen.first + j
            self.open = [
                s for s in self.open if now - s.end <= LONGEST_GAP and now - s.start < LONGEST
            ]
            if seen.strengths[j] > LEAST_STRENGTH and teaching[j]:
                tracklet, tdoa = self._nearest(seen, j, weight)
                self._latest = tracklet
                tracklet.end, tracklet.weight = now, tracklet.weight + weight
                tracklet.speech += weight * float(seen.vocal[j])
                tracklet.tdoa += (
                    weight / tracklet.weight * self._tdoa_estimator.towards(tracklet.tdoa, tdoa)
                )
                self._follow(tracklet, tdoa, weight)
                tracklet.reverbs += seen.reverbs[j]
                tracklet.pattern += seen.patterns[j]
                tracklet.heard += seen.weights[j]
                tracklet.chance += float(seen.reverbs[j] @ seen.reverbs[j])
                tracklet.observations.append((now, weight))
                grown[tracklet] = None
            if (latest := self._latest) and now - latest.end <= TRAIL and teaching[j]:
                rivals = sum(
                    s.speech
                    for s in self.open
                    if now - s.end <= 2 * TRAIL and s is not latest and s.spoken
                )
                latest.voice += seen.voices[j] * (0.3 if rivals else 1)
        return list(grown)

    def _follow(self, tracklet: Tracklet, tdoa: np.ndarray, weight: float) -> None:
        if tracklet.ends is None or tracklet.weight <= END:
            tracklet.ends = np.stack([tracklet.tdoa, tracklet.tdoa])
        else:
            tracklet.ends[1] += weight / END * self._tdoa_estimator.towards(tracklet.ends[1], tdoa)

    def _nearest(self, seen: Observations, j: int, weight: float) -> tuple[Tracklet, np.ndarray]:
        if self.open:
            tdoas, weights = (
                np.array(part)
                for part in zip(*((s.tdoa, s.weight) for s in self.open), strict=True)
            )
            readings, misfit = self._tdoa_estimator.readings(tdoas, seen.tdoas[j], seen.ranks[j])
            misfit /= (1 / weight + 1 / weights) ** 0.5
            # An established stint goes before a stray sighting that happens to lie nearer.
            merit = np.where(misfit < NEAR, np.log(weights) - misfit, -np.inf)
            if merit.max() > -np.inf:
                return self.open[merit.argmax()], readings[merit.argmax()]
        now = seen.first + j
        sums = (0 * part[j] for part in (seen.voices, seen.reverbs, seen.patterns, seen.weights))
        self.open.append(Tracklet(now, now, seen.tdoas[j, :, 0].copy(), *sums))
        return self.open[-1], self.open[-1].tdoa
