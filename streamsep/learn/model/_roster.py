"""The people whom a saved state knows, by output. Some of them may have been absent last time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..._core.speakers import CEPSTRA, EMBEDDING_SIZE
from .._config import IdentityConfig


class Voice(NamedTuple):
    """Sums over somebody's speech. See `features/_embedding.py`."""

    embedding: np.ndarray
    moments: np.ndarray | float = 0.0  # states before version 4 have none

    @property
    def steps(self) -> float:
        return float(self.embedding[CEPSTRA])

    def followed_by(self, later: "Voice", memory: float) -> "Voice":
        """Both together, with the earlier cut to `memory` steps, since a voice changes."""
        if not np.any(self.moments):
            return later
        kept = min(1, memory / (self.steps + 1e-9))
        return Voice(kept * self.embedding + later.embedding, kept * self.moments + later.moments)


NO_VOICE = Voice(np.zeros(EMBEDDING_SIZE))


@dataclass(frozen=True)
class Roster:
    voices: Mapping[int, Voice] = field(default_factory=dict)
    names: tuple[str, ...] = ()  # by output; an empty one stands for none

    @property
    def outputs(self) -> list[int]:
        return sorted({*self.voices, *(n for n, name in enumerate(self.names) if name)})

    def name_of(self, output: int) -> str:
        return self.names[output] if output < len(self.names) else ""

    def with_names(self, names: Sequence[str]) -> "Roster":
        """Those of further outputs stay."""
        return replace(self, names=(*names, *self.names[len(names) :]))

    def with_voices(self, heard: Mapping[int, Voice], config: IdentityConfig) -> "Roster":
        voices = dict(self.voices)
        for output, voice in heard.items():
            if voice.steps >= config.member_steps:
                earlier = voices.get(output)
                voices[output] = (
                    earlier.followed_by(voice, config.memory_steps) if earlier else voice
                )
        return replace(self, voices=voices)
