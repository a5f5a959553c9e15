"""Who said what. The recogniser hears only each talker's turns, so silence yields no words."""

import re
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import soxr

from ..stream._turns import Turn
from ._config import TranscriptConfig
from ._recogniser import Heard, Recogniser, Word

SENTENCE_END = re.compile(r"[.?!…。？！।؟][\"'”’)]*\s*$")
# A full stop after an initial or a title ends no sentence.
ABBREVIATION = re.compile(
    r"\W*([A-HJ-Z]|Mrs?|Ms|Mx|Dra?|Prof|Rev|Gen|Sen|Gov|Capt|Sgt|Lt|St|Mt|Sra?|Srta|Hr|Fr|Mme|vs)\.\s*"
)

Read = Callable[[int, int, int], np.ndarray]  # from one frame to another, of a track


class Line(NamedTuple):
    """A sentence, more or less."""

    talker: int
    words: tuple[Word, ...]

    @property
    def start(self) -> float:
        return self.words[0].start

    @property
    def end(self) -> float:
        return self.words[-1].end

    @property
    def text(self) -> str:
        return " ".join("".join(word.text for word in self.words).split())


def _compression(words: list[Word]) -> float:
    text = "".join(word.text for word in words).encode()
    return len(text) / len(zlib.compress(text))


def _without_loops(words: list[Word], repeats: int) -> list[Word]:
    """Of letters or words that come so many times running, only the first time is kept."""
    loop = re.compile(rf"(\D+?)\1{{{repeats - 1},}}.*")  # which runs on to its word's end
    words = [word._replace(text=loop.sub(r"\1", word.text)) for word in words]
    keys, kept, at = [word.text.strip(" ,.").lower() for word in words], [], 0
    while at < len(words):
        length, end = 1, at + 1
        for size in range(1, (len(words) - at) // repeats + 1):
            if keys[at : at + size * repeats] == keys[at : at + size] * repeats:
                length, end = size, at + size * repeats
                while end < len(keys) and keys[end] == keys[end - size]:
                    end += 1
                break
        kept += words[at : at + length]
        at = end
    return kept


class Transcriber:
    def __init__(
        self, config: TranscriptConfig, recogniser: Recogniser, read: Read, rate: int
    ) -> None:
        self._config, self._recogniser, self._read, self._rate = config, recogniser, read, rate

    def passages(self, turns: Iterable[Turn]) -> list[Turn]:
        """Each talker's turns, joined across short pauses, and cut to what the model takes."""
        config, joined = self._config, list[Turn]()
        for start, end, talker in sorted(turns, key=lambda turn: (turn.talker, turn.start)):
            if (
                joined
                and joined[-1].talker == talker
                and start < joined[-1].end + config.pause_seconds
            ):
                start = joined.pop().start
            joined.append(Turn(start, end, talker))
        passages = []
        for start, end, talker in joined:
            start, end = max(0, start - config.margin_seconds), end + config.margin_seconds
            while end - start > config.longest_seconds:
                latest = start + min(config.longest_seconds, 2 * (end - start) / 3)
                cut = self._quietest(Turn((start + latest) / 2, latest, talker))
                passages.append(Turn(start, cut, talker))
                start = cut
            passages.append(Turn(start, end, talker))
        return sorted(passages)

    def lines(
        self, passages: list[Turn], progress: Callable[[float], object] = lambda seconds: None
    ) -> list[Line]:
        """`progress` is told the seconds of the passages that are done."""
        lines, done = list[Line](), 0.0
        by_length = sorted(passages, key=lambda passage: passage.end - passage.start)
        longest = {passage.talker: passage for passage in by_length}
        usual = {n: self._recogniser.language_of(self._sound(p)) for n, p in longest.items()}
        for passage in passages:
            short = (seconds := passage.end - passage.start) < self._config.language_seconds
            language = usual[passage.talker] if short else self._recogniser.language
            lines += self._sentences(passage.talker, self._words(passage, language))
            progress(done := done + seconds)
        return sorted(lines, key=lambda line: line.start)

    def _sound(self, span: Turn) -> np.ndarray:
        """At the model's rate and a usual level."""
        start, end, talker = span
        sound = self._read(round(start * self._rate), round(end * self._rate), talker)
        sound = soxr.resample(sound, self._rate, self._config.rate)
        return np.asarray(sound * (0.5 / (np.abs(sound).max(initial=0) + 1e-20)), np.float32)

    def _quietest(self, span: Turn) -> float:
        seconds, sound = self._config.quiet_seconds, self._sound(span)
        length = round(seconds * self._config.rate)
        powers = np.square(sound[: len(sound) // length * length]).reshape(-1, length).sum(axis=1)
        return span.start + seconds * (int(powers.argmin()) + 0.5)

    def _words(self, passage: Turn, language: str | None) -> list[Word]:
        (start, end, talker), sound = passage, self._sound(passage)
        config = self._config
        heard = self._recogniser.hear(sound, language) if sound.any() else Heard([])
        if heard.full and end - start > config.shortest_seconds:
            cut = self._quietest(Turn((2 * start + end) / 3, (start + 2 * end) / 3, talker))
            halves = Turn(start, cut, talker), Turn(cut, end, talker)
            return [word for half in halves for word in self._words(half, language)]
        words = heard.words
        if heard.full or _compression(words) > config.most_compression:
            words = _without_loops(words, config.loop_repeats)
        # A model is very sure of each token of a loop, so there its certainty says nothing.
        looped = words != heard.words
        doubted = looped or heard.log_probability < config.least_log_probability
        if doubted and heard.no_speech > config.no_speech_probability:
            return []
        if sum(any(map(str.isalnum, word.text)) for word in words) <= looped:
            return []  # no more than marks, or one sound over and over
        return [Word(start + word.start, start + word.end, word.text) for word in words]

    def _sentences(self, talker: int, words: list[Word]) -> Iterator[Line]:
        first = 0
        for end, word in enumerate(words, 1):
            if end == len(words) or (
                SENTENCE_END.search(word.text) and not ABBREVIATION.fullmatch(word.text)
            ):
                yield Line(talker, tuple(words[first:end]))
                first = end
