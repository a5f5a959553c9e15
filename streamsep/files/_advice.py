"""What the user is told of a recording before it is separated."""

from collections.abc import Iterator, Sequence

from ._reading import Recording
from .sync._matching import Clock

LEAST_KILOBITS = 46  # a channel


def of_coding(recording: Recording) -> Iterator[str]:
    """For an array. Codecs save bits on what a track's channels share, and on their phases."""
    readers = recording.readers
    for reader in dict.fromkeys(r for r in readers if readers.count(r) > 1):
        if (coding := reader.lossy) and coding.kilobits < LEAST_KILOBITS * reader.channels:
            yield (
                f"{reader.name} is {coding.codec} at {coding.kilobits:.0f} kbit/s, which blurs"
                " the directions, so talkers may be split or joined; record WAV or FLAC, or at"
                f" {96 * reader.channels} kbit/s or more"
            )


def of_strays(recording: Recording, paths: Sequence[str], strays: Sequence[int]) -> Iterator[str]:
    """Arrays that are alike, and share no sound, are most likely the parts of one take."""
    origins = recording.origins[: recording.microphones]
    widths = {origins.count(origin) for origin in strays}
    if len(strays) == len(paths) and len(widths) == 1 and max(widths) > 1:
        yield f"{' and '.join(paths)} share no sound; if one follows the other in time, add --parts"


def of_clocks(paths: Sequence[str], clocks: Sequence[Clock]) -> Iterator[str]:
    """How each file was moved."""
    for number, (name, (start, drift, jumps)) in enumerate(zip(paths, clocks, strict=False)):
        if number and (start, drift) != clocks[0][:2]:
            start -= clocks[0].start
            yield (
                f"{name} starts {abs(start):.3f} s {'after' if start >= 0 else 'before'} the first"
                f" file, and its clock runs {abs(drift) * 1e6:.1f} ppm"
                f" {'fast' if drift >= 0 else 'slow'}"
            )
        for at, lost in jumps:
            what, done = ("lost", "filled with silence") if lost > 0 else ("gained", "left out")
            yield f"{name} {what} {abs(lost):.3f} s at {at:.1f} s, which is {done}"
