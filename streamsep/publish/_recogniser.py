"""A speech recogniser from Hugging Face, or from a folder."""

import importlib
import logging
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, StreamsepError
from ._config import TranscriptConfig
from ._whisper import Confidence, complete_settings


class Word(NamedTuple):
    """Its `text` begins with a space where the script has one. A model that cannot time its words
    gives a whole passage as one."""

    start: float
    end: float
    text: str


class Heard(NamedTuple):
    words: list[Word]
    full: bool = False  # whether the model may have run out of tokens
    no_speech: float = 0  # the probability, by Whisper's own token for it
    log_probability: float = 0  # the mean of its tokens'


def load_transformers() -> ModuleType:
    try:
        importlib.import_module("torch")
        return importlib.import_module("transformers")
    except ImportError as error:
        raise StreamsepError(
            f"--transcript needs {error.name}; run pip install 'streamsep[transcribe]'"
        ) from error


class Recogniser:
    def __init__(self, config: TranscriptConfig, model: str, language: str | None) -> None:
        transformers = load_transformers()
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        try:
            self._pipeline: Any = transformers.pipeline("automatic-speech-recognition", model)
        except Exception as error:  # each of its back ends has its own
            reason = (str(error).strip() or repr(error)).splitlines()[0]
            raise InputError(
                f"cannot load the recogniser {model} ({reason}); check the name and that Hugging"
                " Face can be reached, or give --model a folder that holds a model"
            ) from error
        self._config = config
        self._model: Any = self._pipeline.model
        if self._model.device.type == "cpu":
            self._model.float()  # a processor only emulates half precision
        self._whisper = self._model.config.model_type == "whisper"
        self._languages: dict[str, int] = {}
        if self._whisper:
            self._languages = complete_settings(self._model, self._pipeline.tokenizer)
        self.language = self._token_for(language, model) if language else None

    def _token_for(self, language: str, model: str) -> str | None:
        """A model of one language needs none."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        token = f"<|{TO_LANGUAGE_CODE.get(language.lower(), language.lower())}|>"
        if not self._whisper:
            logging.getLogger("streamsep").warning(f"{model} takes no --language; it has its own")
        elif token not in (self._languages or ["<|en|>"]):
            remedy = "a code such as en or hi" if self._languages else "a multilingual --model"
            raise InputError(f"{model} has no language {language!r}; give {remedy}")
        return token if self._languages else None

    def language_of(self, sound: np.ndarray) -> str | None:
        if self.language or not self._languages:
            return self.language
        extract = self._pipeline.feature_extractor
        features = extract(sound, sampling_rate=self._config.rate, return_tensors="pt")
        found = self._model.detect_language(
            features.input_features.to(self._model.device, self._model.dtype)
        )
        return next(token for token, number in self._languages.items() if number == int(found[0]))

    def hear(self, sound: np.ndarray, language: str | None) -> Heard:
        """The words are timed from the sound's start."""
        if not self._whisper:
            timed = self._pipeline.type.startswith("ctc")
            return Heard(self._words(sound, **{"return_timestamps": "word"} if timed else {}))
        from transformers.models.whisper.tokenization_whisper import LANGUAGES

        tokenizer = self._pipeline.tokenizer
        most = self._model.config.max_target_positions - 4  # which its prompt takes
        asked: dict[str, Any] = {"max_new_tokens": most, "num_beams": 1}
        asked["generation_config"] = self._model.generation_config  # not the pipeline's old copy
        if language := language or self.language_of(sound):
            asked |= {"language": language, "task": "transcribe"}
            tokenizer.language = LANGUAGES[language.strip("<|>")]  # which tells it what a word is
        with Confidence(self._model) as confidence:
            asked["logits_processor"] = [confidence]
            words = self._words(sound, return_timestamps="word", generate_kwargs=asked)
        tokens = tokenizer("".join(word.text for word in words), add_special_tokens=False).input_ids
        full = len(tokens) > self._config.full_share * most
        return Heard(words, full, confidence.no_speech, confidence.log_probability)

    def _words(self, sound: np.ndarray, **options: Any) -> list[Word]:
        seconds = len(sound) / self._config.rate
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = self._pipeline({"raw": sound, "sampling_rate": self._config.rate}, **options)
        words, whole = [], {"text": f" {found['text'].strip()}", "timestamp": (0, seconds)}
        for chunk in found.get("chunks") or [whole]:
            start, end = (seconds if at is None else min(at, seconds) for at in chunk["timestamp"])
            if chunk["text"].strip():
                words.append(
                    Word(start, max(start, end), " " * (not self._whisper) + chunk["text"])
                )
        return words
