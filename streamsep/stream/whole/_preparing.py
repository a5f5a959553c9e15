"""Makes the separator that a whole recording calls for. What the user has set stands."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _checks as check
from ..._errors import InputError
from ..._names import checked_names
from ...learn import _state
from ...learn._config import PRESETS, Config
from ...learn._sizes import MAX_RATE, MIN_RATE
from .._separator import HostedSeparator, counted
from ..roles._channels import KnownChannels
from ..roles._health import MESSAGES
from ._layout import Layout, layout_of, sole_channel
from ._survey import Survey, survey


class Whole(NamedTuple):
    """A recording. `read` is told what each pass is for; a pipe has none."""

    name: str
    rate: float
    channels: Sequence[int]  # their numbers in the input: the microphones, and then any playback
    origins: Sequence[int]  # the file that each microphone is from
    read: Callable[[str], Iterable[np.ndarray]] | None


class Prepared(NamedTuple):
    separator: HostedSeparator
    columns: list[int]  # those of the recording's that it takes
    layout: Layout  # of those
    lifeless: bool  # whether the recording holds no more than silence or steady noise


def prepare(whole: Whole, keywords: dict[str, Any], fixed_width: bool = False) -> Prepared:
    """`keywords` are those of `HostedSeparator.for_channels`. Unless the outputs have a
    `fixed_width`, the count is found by default, and a file that is really mono is one channel."""
    config = PRESETS[check.choice("mode", keywords["mode"], PRESETS)]
    rate = check.whole_number("the sample rate", whole.rate, MIN_RATE, MAX_RATE, " Hz")
    checked_names(keywords.get("names"), check.MAX_TRACKS)
    columns, count = list(range(len(whole.channels))), len(whole.origins)
    saved = None if keywords.get("state") is None else _state.load(keywords["state"])
    close, found = keywords.get("close_microphones"), None
    cause = f"{whole.name} is mono"
    if saved and close is None:
        close = saved.close
    if whole.read:
        found = survey(whole.read("listening"), rate, count, config.survey)
    if found and not fixed_width and not (saved and saved.channels == count):
        kept = _distinct(found, whole, keywords, config)
        if len(kept) == 1 < count:
            cause = _why_mono(found, whole.channels, kept[0])
        columns, found = kept + columns[count:], found.of(kept)
        count = len(kept)
    channels = [whole.channels[column] for column in columns]
    if keywords["reference"] in {*whole.channels} - {*channels}:  # its file's other one is left
        origin = whole.origins[whole.channels.index(keywords["reference"])]
        keywords = keywords | {
            "reference": next(whole.channels[m] for m in kept if whole.origins[m] == origin)
        }
    if close is None and not (found and _may_be_close(keywords, count)):
        close = False
    layout = Layout(bool(close) and count > 1)
    if found and count > 1:
        layout = layout_of(found, [whole.origins[m] for m in columns[:count]], config.survey, close)
    if count > (most := check.most_microphones(layout.close)):
        raise too_many_channels(whole, most)
    if len(channels) == 1:
        keywords, notice = _for_mono(keywords, cause)
    elif count > 1 and not fixed_width:
        keywords = counted(keywords)

    def made(layout: Layout) -> tuple[Prepared, bool]:
        # The names may pass over outputs, so the caller gives them once those are known.
        given = keywords | {"close_microphones": layout.close, "names": None}
        separator, far = HostedSeparator.for_channels(rate, channels, **given), False
        if not (layout.close or separator.settings.auto):  # a given count has no output to spare
            layout = Layout()
        if read := whole.read:
            feeds = tuple(enumerate(layout.music))[: separator.sources - 1]
            if layout.close:
                feeds = tuple((m, m) for m in layout.feeds)
            far = separator.look_ahead(
                lambda: (block[:, columns] for block in read("finding who is who")),
                KnownChannels(feeds=feeds, aside=layout.aside),
                not found or found.seconds < config.survey.brief_seconds,
                layout.isolation_db,
            ).found_far
        return Prepared(separator, columns, layout, bool(found and found.steady.all())), far

    prepared, far = made(layout)
    if far and close is None and not layout.mixes:
        # Taken as an array, each talker gets a track, and is still heard at their own microphone.
        prepared.separator.close()
        prepared, _ = made(Layout(music=layout.music))
    if len(channels) == 1:
        prepared.separator.warn(notice)
    for kind, own in (("copied", prepared.layout.copies), ("mixed", prepared.layout.mixes)):
        for m in own:
            prepared.separator.warn(f"channel {channels[m] + 1} {MESSAGES[kind]}")
    return prepared


def too_many_channels(whole: Whole, most: int) -> InputError:
    parts = ", or add --parts if the files follow one another" * (len(set(whole.origins)) > 1)
    return InputError(
        f"{whole.name} has {len(whole.origins)} channels; choose up to {most} with --channels,"
        f" e.g. --channels 1-{most}{parts}"
    )


def _distinct(found: Survey, whole: Whole, keywords: dict[str, Any], config: Config) -> list[int]:
    """The microphones, with one for each file that is really mono."""
    every = list(range(len(whole.origins)))
    kept: list[int] = []
    for origin in dict.fromkeys(whole.origins):
        own = [m for m in every if whole.origins[m] == origin]
        sole = sole_channel(found, own, config)
        kept += own if sole is None else [sole]
    if keywords.get("close_microphones") and len(kept) == 1 and found.steady.any():
        return every  # somebody has a microphone and says nothing
    if len(kept) == 1 and (
        _of_several(keywords) or keywords.get("sources") not in (None, "auto", 1)
    ):
        return every  # those settings ask for outputs that one channel would not have
    return sorted(kept)


def _of_several(keywords: dict[str, Any]) -> list[str]:
    """The settings that are in use and need several microphones."""
    switches = [
        name for name in ("residual", "dereverberate", "all_microphones") if keywords.get(name)
    ]
    return switches + ["geometry"] * (keywords.get("geometry") is not None)


def _may_be_close(keywords: dict[str, Any], count: int) -> bool:
    """Not if the settings ask for what close microphones would not give."""
    names = keywords.get("names")
    return (
        keywords.get("sources") in (None, "auto", count)
        and not (isinstance(names, Sequence) and len(names) > count)
        and keywords.get("reference") is None
        and keywords.get("geometry") is None
        and not keywords.get("all_microphones")
        and not (keywords.get("dereverberate") and count > check.MAX_CHANNELS)
    )


def _why_mono(found: Survey, channels: Sequence[int], kept: int) -> str:
    others = [m for m in range(len(found.powers)) if m != kept]
    kinds = "silent" if found.steady[others[0]] else "a copy of another"
    return f"channel {channels[others[0]] + 1} is {kinds}, so the audio is really mono"


def _for_mono(keywords: dict[str, Any], cause: str) -> tuple[dict[str, Any], str]:
    """The settings less those that need several microphones, and a line that says so."""
    names = keywords.get("names")
    unused = dict.fromkeys(name for name in _of_several(keywords) if name != "all_microphones")
    if isinstance(names, Sequence) and len(names) > 1:
        unused["names"] = None
    notice = f"{cause}; one microphone cannot tell people apart, so all of it is on one track"
    if unused:
        notice += f", without {', '.join(f'--{name}' for name in unused)}"
    return keywords | unused | {"sources": 1}, notice
