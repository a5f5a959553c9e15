"""Chains sightings into stints: a second or so of sound from one spot, and so of one person."""

from dataclasses import dataclass, field

import numpy as np

from ..features._extractor import Sightings
from ..features._tdoa import Compass

NOBODY = -1
LEAST_STRENGTH, FULL_STRENGTH = 4, 15  # of a sighting, in points
NEAR = 2.5  # squared steps between a sighting of full strength and its stint
LONGEST_GAP, LONGEST = 10, 24  # glimpses
LEAST_SPEECH, LEAST_WEIGHT = 0.35, 1.5  # a stint with less is a noise, or an error
MEMORY, END = 300, 2.5  # sightings
TRAIL = 3  # glimpses after an onset that are taken for the same voice


@dataclass(eq=False)
class Stint:
    start: int
    end: int  # the last glimpse
    bearing: np.ndarray
    voice: np.ndarray
    echoes: np.ndarray
    pattern: np.ndarray  # the sum of features, and of their weights
    heard: np.ndarray
    chance: float = 0  # the part of the echoes' square that any glimpses would have
    weight: float = 0  # in sightings of full strength
    speech: float = 0  # the vocal part of that
    sightings: list[tuple[int, float]] = field(default_factory=list)  # glimpse and weight
    crowded: bool = False  # by sources that sound at once, so that it proves nobody
    ends: np.ndarray | None = None  # the bearings of its first sightings, and of its last
    reviewed: float = 0  # its weight when it was last given an owner
    group: int = NOBODY
    owner: int = NOBODY  # the output
    sure: bool = False  # or the owner is only the likeliest
    home: int = NOBODY  # the first output that it surely had

    @property
    def spoken(self) -> bool:
        return self.speech >= LEAST_SPEECH and self.weight >= LEAST_WEIGHT

    def absorb(self, later: "Stint") -> None:
        """Becomes the digest of a person's past."""
        kept = MEMORY / (MEMORY + later.weight)
        self.voice, self.echoes = kept * self.voice + later.voice, kept * self.echoes + later.echoes
        self.pattern, self.heard = (
            kept * self.pattern + later.pattern,
            kept * self.heard + later.heard,
        )
        self.chance = kept**2 * self.chance + later.chance
        self.weight, self.speech = kept * self.weight + later.weight, self.speech + later.speech
        if later.weight > 2 * LEAST_WEIGHT:
            self.start, self.end, self.bearing = later.start, later.end, later.bearing
            self.ends = later.ends


class Stints:
    """`open` may still grow. Those who talk at once have one each."""

    def __init__(self, compass: Compass) -> None:
        self._compass = compass
        self.open: list[Stint] = []
        self._latest: Stint | None = None

    def extend(self, seen: Sightings, teaching: np.ndarray) -> list[Stint]:
        """Returns the stints that grew."""
        grown: dict[Stint, None] = {}
        weights = np.minimum(seen.strengths / FULL_STRENGTH, 1)
        for j, weight in enumerate(weights.tolist()):
            now = seen.first + j
            self.open = [
                s for s in self.open if now - s.end <= LONGEST_GAP and now - s.start < LONGEST
            ]
            if seen.strengths[j] > LEAST_STRENGTH and teaching[j]:
                stint, bearing = self._nearest(seen, j, weight)
                self._latest = stint
                stint.end, stint.weight = now, stint.weight + weight
                stint.speech += weight * float(seen.vocal[j])
                stint.bearing += (
                    weight / stint.weight * self._compass.towards(stint.bearing, bearing)
                )
                self._follow(stint, bearing, weight)
                stint.echoes += seen.echoes[j]
                stint.pattern += seen.patterns[j]
                stint.heard += seen.weights[j]
                stint.chance += float(seen.echoes[j] @ seen.echoes[j])
                stint.sightings.append((now, weight))
                grown[stint] = None
            if (latest := self._latest) and now - latest.end <= TRAIL and teaching[j]:
                rivals = sum(
                    s.speech
                    for s in self.open
                    if now - s.end <= 2 * TRAIL and s is not latest and s.spoken
                )
                latest.voice += seen.voices[j] * (0.3 if rivals else 1)
        return list(grown)

    def _follow(self, stint: Stint, bearing: np.ndarray, weight: float) -> None:
        if stint.ends is None or stint.weight <= END:
            stint.ends = np.stack([stint.bearing, stint.bearing])
        else:
            stint.ends[1] += weight / END * self._compass.towards(stint.ends[1], bearing)

    def _nearest(self, seen: Sightings, j: int, weight: float) -> tuple[Stint, np.ndarray]:
        if self.open:
            bearings, weights = (
                np.array(part)
                for part in zip(*((s.bearing, s.weight) for s in self.open), strict=True)
            )
            readings, misfit = self._compass.readings(bearings, seen.bearings[j], seen.ranks[j])
            misfit /= (1 / weight + 1 / weights) ** 0.5
            # An established stint goes before a stray sighting that happens to lie nearer.
            merit = np.where(misfit < NEAR, np.log(weights) - misfit, -np.inf)
            if merit.max() > -np.inf:
                return self.open[merit.argmax()], readings[merit.argmax()]
        now = seen.first + j
        sums = (0 * part[j] for part in (seen.voices, seen.echoes, seen.patterns, seen.weights))
        self.open.append(Stint(now, now, seen.bearings[j, :, 0].copy(), *sums))
        return self.open[-1], self.open[-1].bearing
