"""A run's options. They load no numerical library, so that a batch starts its workers at once."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class RawFormat:
    sample_type: str
    rate: int
    channels: int


@dataclass(frozen=True)
class RunOptions:
    """Channels count from 0. `separator` holds keywords for Separator."""

    separator: dict[str, Any] = field(default_factory=dict)
    channels: Sequence[int] | None = None
    reference: int | None = None
    raw: RawFormat | None = None
    format: str = "wav"
    sample_type: str | None = None
    force: bool = False
    parts: bool = False
    sync: bool | None = None  # by default the files decide
    hindsight: bool = True
    all_tracks: bool = False
    turns: str | None = None  # the format of a batch's turns files
    room_tone: float | None = None  # in dB against the recording's
    piped: bool = False  # the outputs go to one stream, whose width the reader depends on

    @property
    def tone_share(self) -> float:
        """Of the background's power, where one is kept."""
        return float(10 ** ((self.room_tone or 0) / 10))
