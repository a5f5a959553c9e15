"""The part of the page that plays the whole recording, by reference to its files."""

import html
import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

SPEEDS = 0.5, 0.75, 1, 1.25, 1.5, 2


class Track(NamedTuple):
    name: str
    url: str
    turns: Sequence[tuple[float, float]] = ()
    mixture: bool = False


class Said(NamedTuple):
    start: float
    end: float
    track: int
    text: str


def asset(name: str) -> str:
    return (resources.files(__package__) / name).read_text("utf-8")


def url_of(file: Path, page: Path) -> str:
    """Relative where it can be, so that the folder may move."""
    try:
        return "./" + quote(os.fsencode(Path(os.path.relpath(file, page.parent)).as_posix()))
    except ValueError:  # on another drive
        return file.absolute().as_uri()


def _clock(seconds: float) -> str:
    minutes, rest = divmod(int(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
    )


def _colour(number: int) -> str:
    """Of a track, wherever it shows. The golden angle keeps any number of them apart."""
    return f'style="--own: hsl({73 + 137 * number} 60% 38%)"'


def _controls(number: int, track: Track, talk: float) -> str:
    name, spoken = html.escape(track.name), sum(end - start for start, end in track.turns)
    buttons = "".join(
        f'<button class="{kind}" aria-pressed="false" aria-label="{kind} {name}">{kind}</button>'
        for kind in (("compare",) if track.mixture else ("mute", "solo"))
    )
    return (
        f'<div class="track" {_colour(number)}><b title="{name}">{name}</b><span class="share">'
        + (f"{spoken / talk:.0%}, {_clock(spoken)}" if spoken else "")
        + f'</span><span>{buttons}</span><audio preload="metadata" src="{html.escape(track.url)}">'
        "</audio></div>"
    )


def _lane(number: int, track: Track, seconds: float) -> str:
    bars = "".join(f"M{start:.2f} 0H{end:.2f}V1H{start:.2f}z" for start, end in track.turns)
    return (
        f'<svg class="lane" {_colour(number)} viewBox="0 0 {seconds:.2f} 1"'
        f' preserveAspectRatio="none"><path d="{bars}"/></svg>'
    )


def _line(said: Said, name: str) -> str:
    return (
        f'<button class="line" {_colour(said.track)} data-start="{said.start:.2f}"'
        f' data-end="{said.end:.2f}"><time>{_clock(said.start)}</time> <b>{html.escape(name)}</b>'
        f' <span dir="auto">{html.escape(said.text)}</span></button>'
    )


def review(tracks: Sequence[Track], seconds: float, transcript: Sequence[Said] = ()) -> str:
    seconds = max(seconds, 0.01)
    talk = sum(end - start for track in tracks for start, end in track.turns)
    controls = "".join(_controls(number, track, talk) for number, track in enumerate(tracks))
    lanes = "".join(_lane(number, track, seconds) for number, track in enumerate(tracks))
    lines = "".join(_line(said, tracks[said.track].name) for said in transcript)
    speeds = "".join(f'<option value="{s}"{" selected" * (s == 1)}>{s}×' for s in SPEEDS)
    return (
        f'<section id="review" data-seconds="{seconds}"><p><button id="play">play</button>'
        f' <output id="time">0:00</output> of {_clock(seconds)}'
        f' <label>speed <select id="speed">{speeds}</select></label>'
        ' <label>zoom <input id="zoom" type="range" min="0" max="100" value="0"></label>'
        f" Click a lane{' or a line' * bool(lines)} to play from there."
        f'<div id="panes"><div id="tracks">{controls}</div><div id="window"><div id="timeline">'
        f'<div id="axis"></div>{lanes}<div id="head"></div></div></div>'
        + (f'<div id="transcript">{lines}</div>' if lines else "")
        + f'</div><ul id="missing"></ul></section><script>{asset("review.js")}</script>'
    )
