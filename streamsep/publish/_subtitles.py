"""Writes a transcript in the format that the file's ending names."""

import html
import json
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ._config import TranscriptConfig
from ._recogniser import Word
from ._transcript import Line

# SRT has no escapes, and its players take these for markup.
SRT_LOOKALIKES = str.maketrans("<>{}", "‹›()")
LABEL_CHARACTERS = 4  # beside the name: `<v >` in WebVTT, and a colon and a space in SRT

# Thai, Lao, Burmese, Khmer, Chinese and Japanese, whose rows may break with no space.
UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3041-\u9fff\U00020000-\U0003ffff]")


class Cue(NamedTuple):
    start: float
    end: float
    name: str
    rows: list[str]  # the first leaves room for the name


def _joined(words: Sequence[Word]) -> list[Word]:
    """A recogniser may give "3.5" or "well-known" in parts, which are to stay on one row."""
    joined: list[Word] = []
    for word in words:
        first = word.text[0]
        free = first.isspace() or (UNSPACED.match(first) and unicodedata.category(first) == "Lo")
        if joined and not free:
            start, _, text = joined.pop()
            word = Word(start, word.end, text + word.text)
        joined.append(word)
    return joined


def _pieces(word: Word, width: int) -> Iterator[Word]:
    """One that holds several words, or that no row could hold, shares out its time."""
    texts, at = re.findall(rf"\s*\S{{1,{width}}}", word.text), word.start
    for text in texts:
        seconds = (word.end - word.start) * len(text) / sum(map(len, texts))
        yield Word(at, at + seconds, text)
        at += seconds


def _cues_of(config: TranscriptConfig, line: Line, name: str) -> Iterator[Cue]:
    """They are about equally long, so that no word is left over for a cue of its own."""
    width, longest = config.line_characters, config.cue_seconds[1]

    def rows(words: Sequence[Word]) -> list[str]:
        """A word that does not fit beside the name leaves the name a row of its own."""
        wrapped, room = [""], width - len(name) - LABEL_CHARACTERS
        for word in words:
            if len(longer := " ".join((wrapped[-1] + word.text).split())) <= room:
                wrapped[-1] = longer
            else:
                wrapped, room = [*wrapped, word.text.strip()], width
        return wrapped

    words = [piece for word in _joined(line.words) for piece in _pieces(word, width)]
    while words:
        count = 1
        while (
            count < len(words)
            and words[count].end - words[0].start <= longest
            and len(rows(words[: count + 1])) <= config.cue_lines
        ):
            count += 1
        count = math.ceil(len(words) / math.ceil(len(words) / count))
        own, words = words[:count], words[count:]
        yield Cue(own[0].start, own[-1].end, name, rows(own))


def _labels(names: Sequence[str], most: int) -> list[str]:
    """Long names are cut. Those that would then be alike end in their track's number."""
    cut = [name if len(name) <= most else f"{name[: most - 1]}…" for name in names]
    return [
        label if cut.count(label) == 1 else f"{label[: most - 4]}… {number}"
        for number, label in enumerate(cut, 1)
    ]


def _cues(config: TranscriptConfig, lines: Sequence[Line], names: Sequence[str]) -> list[Cue]:
    """A short one stays on for longer, but not into its talker's next."""
    (shortest, longest), most = config.cue_seconds, config.line_characters - 2 * LABEL_CHARACTERS
    labels = _labels(names, most)
    found = [cue for line in lines for cue in _cues_of(config, line, labels[line.talker])]
    cues, next_starts = [], dict[str, float]()
    for cue in sorted(found, key=lambda cue: cue.start)[::-1]:
        start, room = round(cue.start, 3), next_starts.get(cue.name, math.inf)
        end = min(max(cue.end, start + shortest), room, start + longest - 0.001)
        cues.append(cue._replace(start=start, end=max(end, start + 0.01)))
        next_starts[cue.name] = start
    return cues[::-1]


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(1000 * seconds), 60000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{rest / 1000:06.3f}"


def _srt(config: TranscriptConfig, lines: Sequence[Line], names: Sequence[str]) -> str:
    parts = []
    for number, (start, end, name, rows) in enumerate(_cues(config, lines, names), 1):
        span = f"{_clock(start)} --> {_clock(end)}".replace(".", ",")
        text = "\n".join([f"{name}: {rows[0]}".rstrip(), *rows[1:]]).translate(SRT_LOOKALIKES)
        parts.append(f"{number}\n{span}\n{text}\n\n")
    return "".join(parts)


def _vtt(config: TranscriptConfig, lines: Sequence[Line], names: Sequence[str]) -> str:
    parts = ["WEBVTT\n\n"]
    for start, end, name, rows in _cues(config, lines, names):
        voice, text = (html.escape(part, quote=False) for part in (name, "\n".join(rows)))
        parts.append(f"{_clock(start)} --> {_clock(end)}\n<v {voice}>{text}\n\n")
    return "".join(parts)


def _text(config: TranscriptConfig, lines: Sequence[Line], names: Sequence[str]) -> str:
    parts, talker = [], None
    for line in lines:
        parts.append(
            f" {line.text}" if line.talker == talker else f"\n{names[line.talker]}: {line.text}"
        )
        talker = line.talker
    return "".join(parts)[1:] + "\n" * bool(parts)


def _json(config: TranscriptConfig, lines: Sequence[Line], names: Sequence[str]) -> str:
    rows = [
        {"start": round(line.start, 3), "end": round(line.end, 3)}
        | {"talker": names[line.talker], "text": line.text}
        for line in lines
    ]
    return json.dumps(rows, indent=1, ensure_ascii=False) + "\n"


FORMATS = {".srt": _srt, ".vtt": _vtt, ".txt": _text, ".json": _json}
