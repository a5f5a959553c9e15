"""The part of the page that plays the whole recording, by reference to its files."""

import html
import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote


class Track(NamedTuple):
    name: str
    url: str
    turns: Sequence[tuple[float, float]] = ()
    mixture: bool = False


def asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def url_of(file: Path, page: Path) -> str:
    """Relative where it can be, so that the folder may move."""
    try:
        return "./" + quote(os.fsencode(Path(os.path.relpath(file, page.parent)).as_posix()))
    except ValueError:  # on another drive
        return file.absolute().as_uri()


def _clock(seconds: float) -> str:
    return f"{round(seconds) // 60}:{round(seconds) % 60:02}"


def _row(number: int, track: Track, seconds: float, talk: float) -> str:
    name, spoken = html.escape(track.name), sum(end - start for start, end in track.turns)
    bars = "".join(f"M{start:.2f} 0H{end:.2f}V1H{start:.2f}z" for start, end in track.turns)
    buttons = "".join(
        f'<button class="{kind}" aria-pressed="false" aria-label="{kind} {name}">{kind}</button>'
        for kind in (("compare",) if track.mixture else ("mute", "solo"))
    )
    return (
        f'<div class="track"><b>{name}</b><span>{buttons}</span><span class="share">'
        + (f"{spoken / talk:.0%}, {_clock(spoken)}" if spoken else "")
        + f'</span><svg class="lane" viewBox="0 0 {seconds:.2f} 1" preserveAspectRatio="none">'
        f'<path fill="hsl({210 + 137 * number} 60% 45%)" d="{bars}"/><rect class="head" height="1"'
        f' width="{seconds / 600:.4f}"/></svg>'
        f'<audio preload="metadata" src="{html.escape(track.url)}"></audio></div>'
    )


def review(tracks: Sequence[Track], seconds: float) -> str:
    seconds = max(seconds, 0.01)
    talk = sum(end - start for track in tracks for start, end in track.turns)
    rows = "".join(_row(number, track, seconds, talk) for number, track in enumerate(tracks))
    return (
        f'<section id="review" data-seconds="{seconds}"><p><button id="play">play</button>'
        f' <output id="time">0:00</output> of {_clock(seconds)}. Click a lane to play from there.'
        f'{rows}<ul id="missing"></ul></section><script>{asset("review.js")}</script>'
    )
