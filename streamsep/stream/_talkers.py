"""Who has been found, and where."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ..learn._pipeline import Pipeline
from ..learn.diarize._azimuth import Locator
from ._settings import Settings
from ._turns import Turn

MISFIT = (
    "the geometry does not fit the delays between the microphones, so the azimuths may be wrong;"
    " check its size in metres, and the order of the channels"
)


class Talker(NamedTuple):
    """`output` counts from 0. `azimuth` is in degrees counterclockwise from +x, or None without a
    geometry. `seconds` are those of their turns."""

    output: int
    name: str
    azimuth: float | None
    seconds: float


def talkers_of(
    turns: Sequence[Turn], azimuths: Mapping[int, float], names: Sequence[str]
) -> list[Talker]:
    seconds = dict.fromkeys(sorted({turn.talker for turn in turns}), 0.0)
    for start, end, talker in turns:
        seconds[talker] += end - start
    return [Talker(n, names[n], azimuths.get(n), round(own, 3)) for n, own in seconds.items()]


class AzimuthTracker:
    """Any thread may read `latest`: pairs of an output and its degrees."""

    def __init__(self, settings: Settings, warn: Callable[[str], None]) -> None:
        self._settings, self._warn, self._due = settings, warn, 0
        geometry = settings.geometry
        self._locator = Locator(settings.config.azimuth, geometry) if geometry else None
        self.latest: tuple[tuple[int, float], ...] = ()
        if self._locator and self._locator.limit:
            warn(self._locator.limit)

    def update(self, pipeline: Pipeline, now: int) -> None:
        if not (self._locator and (diarization := pipeline.diarization)):
            return
        if now >= self._due or diarization.profiles.keys() != dict(self.latest).keys():
            self._due = now + self._settings.samples(self._settings.config.azimuth.every_seconds)
            degrees, misfit = self._locator.locate(diarization, pipeline.microphones)
            self.latest = tuple(degrees.items())
            if misfit:
                self._warn(MISFIT)
