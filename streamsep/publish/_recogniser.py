"""A speech recogniser from Hugging Face, or from a folder."""

import importlib
import warnings
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, StreamsepError
from ._config import TranscriptConfig


class Word(NamedTuple):
    """Its `text` begins with a space where the script has one. A model that cannot time its words
    gives a whole passage as one."""

    start: float
    end: float
    text: str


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
                f"cannot load the recogniser {model} ({reason}); give --model a name on Hugging"
                " Face, such as openai/whisper-small, or a folder"
            ) from error
        self._config = config
        self._model: Any = self._pipeline.model
        self._whisper = self._model.config.model_type == "whisper"
        generation = getattr(self._model, "generation_config", None)
        self._languages: dict[str, int] = getattr(generation, "lang_to_id", None) or {}
        self._timed = self._pipeline.type.startswith("ctc") or bool(
            getattr(generation, "alignment_heads", None)
        )
        self.language = self._token_for(language, model) if language else None

    def _token_for(self, language: str, model: str) -> str | None:
        """A model of one language needs none."""
        from transformers.models.whisper.tokenization_whisper import TO_LANGUAGE_CODE

        token = f"<|{TO_LANGUAGE_CODE.get(language.lower(), language.lower())}|>"
        if self._languages and token not in self._languages:
            raise InputError(f"{model} has no language {language!r}; give a code such as en or hi")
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

    def words(self, sound: np.ndarray, language: str | None) -> tuple[list[Word], bool]:
        """In seconds from the sound's start, and whether the model may have run out of tokens."""
        seconds, most = len(sound) / self._config.rate, np.inf
        options: dict[str, Any] = {"return_timestamps": "word"} if self._timed else {}
        if self._whisper:
            most = self._model.config.max_target_positions - 4  # which its prompt takes
            asked = {"language": language, "task": "transcribe"} if self._languages else {}
            options["generate_kwargs"] = asked | {"max_new_tokens": most, "num_beams": 1}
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
        tokens = self._pipeline.tokenizer(found["text"]).input_ids
        return words, len(tokens) > self._config.full_share * most
