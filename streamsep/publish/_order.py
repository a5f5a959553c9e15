"""What is asked for beside the tracks."""

from dataclasses import dataclass
from pathlib import Path

from .. import _checks as check
from .._errors import InputError
from ._config import TranscriptConfig
from ._recogniser import Recogniser, load_transformers
from ._subtitles import FORMATS

MIX_ENDINGS = ".wav", ".flac", ".w64", ".caf"
DEFAULT_MODEL = "openai/whisper-small"


@dataclass(frozen=True)
class Order:
    """It is checked as it is made, so that no work is done in vain."""

    mix: Path | None = None
    loudness: float | None = None
    transcript: Path | None = None
    model: str | None = None
    language: str | None = None

    def __post_init__(self) -> None:
        for path, endings in ((self.mix, MIX_ENDINGS), (self.transcript, tuple(FORMATS))):
            if path and path.suffix.lower() not in endings:
                raise InputError(
                    f"the format of {path} is unknown; end it with {', '.join(endings)}"
                )
        if self.loudness is not None:
            check.number("--loudness", self.loudness, -50, -5, " LUFS")
            if not self.mix:
                raise InputError("--loudness is that of the mix; add --mix FILE")
        if (self.model or self.language) and not self.transcript:
            raise InputError("--model and --language are for the transcript; add --transcript FILE")
        if self.transcript:
            load_transformers()

    def recogniser(self) -> Recogniser | None:
        if not self.transcript:
            return None
        return Recogniser(TranscriptConfig(), self.model or DEFAULT_MODEL, self.language)

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.mix, self.transcript) if path]
