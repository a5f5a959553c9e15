"""Gives a recording's outputs their names, and their files theirs."""

from collections.abc import Collection, Sequence
from pathlib import Path

from .._errors import InputError
from .._names import checked_names, for_file, output_names
from ._reading import Recording


def for_people(names: Sequence[str], outputs: int, nobodys: Collection[int]) -> list[str]:
    """Names by output. They pass over the outputs that are no person's, unless there is one to
    spare for those, or an empty one."""
    left, placed = list(names), []
    for output in range(outputs):
        people = len({*range(output, outputs)} - {*nobodys})
        passed = output in nobodys and left and left[0] and len(left) <= people
        placed.append("" if passed or not left else left.pop(0))
    return placed + left


def own_names(recording: Recording, paths: Sequence[str]) -> list[str]:
    """Of close microphones: each track's name in iXML, or else that of a file which holds it alone.
    Where two would be alike, their files' names serve, and then their folders'."""
    origins = recording.origins[: recording.microphones]
    stems, tracks = recording.stems[: len(origins)], recording.track_names()
    alone = [origins.count(origin) == 1 for origin in origins]
    names = [track or stem * sole for track, stem, sole in zip(tracks, stems, alone, strict=True)]
    for sources in (stems, [Path(paths[n]).absolute().parent.name for n in origins], None):
        for n in _alike(names):
            names[n] = "" if sources is None else sources[n] + f" {tracks[n]}" * (not alone[n])
    return names


def _alike(names: Sequence[str]) -> list[int]:
    """Those that could not stand beside another, or at all."""

    def clash(*pair: str) -> bool:
        try:
            checked_names(pair, len(pair))
        except InputError:
            return True
        return False

    named = [(n, name) for n, name in enumerate(names) if name]
    valid = [(n, name) for n, name in named if not clash(name)]
    return [
        n
        for n, name in named
        if (n, name) not in valid or any(clash(name, other) for m, other in valid if m != n)
    ]


def file_stems(names: Sequence[str], residual: bool, stem: str, own: Sequence[str]) -> list[str]:
    """Each is the recording's `stem` and the output's name. Tracks that are each from a file have
    their `own` stems, which are not said twice."""
    stems = []
    for n, name in enumerate(map(for_file, output_names(names, residual))):
        prefix = own[n] if n < len(own) else stem
        repeats = n < len(own) and for_file(prefix).casefold() == name.casefold()
        stems.append(name if repeats else f"{prefix}_{name}")
    return stems
