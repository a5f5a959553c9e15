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
from ._layout import Layout, layout_of, not_in_use, sole_channel
from ._survey import Survey, survey

ONE_MICROPHONE = "one microphone cannot tell people apart, so all of it is on one track"


class Whole(NamedTuple):
    """A recording. `read` is told what each pass is for; a pipe has none."""

    name: str
    rate: float
    channels: Sequence[int]  # their numbers in the input: the microphones, and then any playback
    origins: Sequence[int]  # the file, or the track in one, that each microphone is from
    read: Callable[[str], Iterable[np.ndarray]] | None
    several_files: bool = False


class Prepared(NamedTuple):
    separator: HostedSeparator
    columns: list[int]  # those of the recording's that it takes
    layout: Layout  # of those
    lifeless: bool  # whether the recording holds no more than silence or steady noise
    unused: tuple[int, ...]  # the outputs that are not worth keeping, since no talker is theirs


def prepare(whole: Whole, keywords: dict[str, Any], fixed_width: bool = False) -> Prepared:
    """`keywords` are those of `HostedSeparator.for_channels`. Unless the outputs have a
    `fixed_width`, the count is found by default, and a file that is really mono is one channel.

    The separator has no names yet, since those pass over the outputs that are no person's.
    """
    config = PRESETS[check.choice("mode", keywords["mode"], PRESETS)]
    rate = check.whole_number("the sample rate", whole.rate, MIN_RATE, MAX_RATE, " Hz")
    checked_names(keywords.get("names"), check.MAX_TRACKS)
    saved = None if keywords.get("state") is None else _state.load(keywords["state"])
    if (close := keywords.get("close_microphones")) is None and saved:
        close = saved.close
    kept = every = list(range(len(whole.origins)))
    surveyed = (
        survey(whole.read("listening"), rate, len(every), config.survey) if whole.read else None
    )
    if surveyed and not fixed_width and not (saved and saved.channels == len(every)):
        kept = _distinct(surveyed, whole, keywords, config)
    found, columns = (
        surveyed.of(kept) if surveyed else None,
        [*kept, *range(len(every), len(whole.channels))],
    )
    channels, notices = [whole.channels[column] for column in columns], []
    keywords = keywords | {"reference": _reference(whole, kept, keywords["reference"])}

    if close is None and not (found and _may_be_close(keywords, len(kept))):
        close = False
    layout = Layout(bool(close) and len(kept) > 1)
    if found and len(kept) > 1:
        layout = layout_of(found, [whole.origins[m] for m in kept], config.survey, close)
    if len(kept) > (most := check.most_microphones(layout.close)):
        raise too_many_channels(whole, most)
    if len(channels) == 1:
        keywords, notice = _for_mono(keywords, _why_mono(whole, surveyed, kept[0]))
        notices.append(notice)
    elif len(kept) > 1 and not fixed_width:
        keywords = counted(keywords)

    separator, layout, far = _rehearsed(whole, columns, keywords, layout, found)
    if far and close is None and not layout.mixes:
        # Taken as an array, each talker gets a track, and is still heard at their own microphone.
        separator.close()
        separator, layout, _ = _rehearsed(
            whole, columns, keywords, Layout(music=layout.music), found
        )
    for kind, own in (("copied", layout.copies), ("mixed", layout.mixes)):
        notices += [f"channel {channels[m] + 1} {MESSAGES[kind]}" for m in own]
    for notice in notices:
        separator.warn(notice)
    unused: tuple[int, ...] = ()
    if found and layout.close and close is None and not fixed_width:
        unused = (*layout.copies, *not_in_use(found, range(len(kept)), config))
    return Prepared(separator, columns, layout, bool(found and found.steady.all()), unused)


def _rehearsed(
    whole: Whole, columns: list[int], keywords: dict[str, Any], layout: Layout, found: Survey | None
) -> tuple[HostedSeparator, Layout, bool]:
    """A separator that has looked ahead, the layout that it has taken, and whether it found
    somebody who is near no microphone."""
    given = keywords | {"close_microphones": layout.close, "names": None}
    channels = [whole.channels[column] for column in columns]
    separator = HostedSeparator.for_channels(int(whole.rate), channels, **given)
    if not (read := whole.read):
        return separator, layout, False
    feeds = tuple((m, m) for m in layout.feeds)
    if not layout.close:
        # Music follows an array's talkers, unless a given count has no output to spare.
        layout = Layout(music=layout.music[: separator.sources - 1] * separator.settings.auto)
        feeds = tuple(enumerate(layout.music))
    hindsight = separator.look_ahead(
        lambda: (block[:, columns] for block in read("finding who is who")),
        KnownChannels(feeds=feeds, aside=layout.aside),
        not found or found.seconds < separator.settings.config.survey.brief_seconds,
        layout.isolation_db,
    )
    return separator, layout, hindsight.found_far


def _reference(whole: Whole, kept: Sequence[int], reference: int | None) -> int | None:
    """A microphone that was not kept gives way to the one of its file that was."""
    origins = dict(zip(whole.channels, whole.origins, strict=False))
    own = [whole.channels[m] for m in kept if whole.origins[m] == origins.get(reference or 0)]
    return own[0] if reference is not None and own and reference not in own else reference


def too_many_channels(whole: Whole, most: int) -> InputError:
    parts = ", or add --parts if the files follow one another" * whole.several_files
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


def _why_mono(whole: Whole, found: Survey | None, kept: int) -> str:
    if not found or len(whole.channels) == 1:
        return f"{whole.name} is mono"
    other = int(kept == 0)
    kind = "silent" if found.steady[other] else "a copy of another"
    return f"channel {whole.channels[other] + 1} is {kind}, so the audio is really mono"


def _for_mono(keywords: dict[str, Any], cause: str) -> tuple[dict[str, Any], str]:
    """The settings less those that need several microphones, and a line that says so."""
    names = keywords.get("names")
    unused = dict.fromkeys(name for name in _of_several(keywords) if name != "all_microphones")
    if isinstance(names, Sequence) and len(names) > 1:
        unused["names"] = None
    notice = f"{cause}; {ONE_MICROPHONE}"
    if unused:
        notice += f", without {', '.join(f'--{name}' for name in unused)}"
    return keywords | unused | {"sources": 1}, notice
