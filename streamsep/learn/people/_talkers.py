"""What a conversation has taught, in a form that no longer changes, so any thread may read it."""

from dataclasses import dataclass, replace

import numpy as np

from ..._core import onsets
from ..._core.engine import Seating
from ._places import covariances_of, signatures_of
from ._voices import Voice

LEAST_FRAMES = 4


@dataclass(frozen=True)
class Talkers:
    """One entry a place. A talker who has changed seat owns several."""

    microphones: tuple[int, ...]
    owners: tuple[int, ...]
    whitening: np.ndarray
    signatures: np.ndarray
    heard: np.ndarray  # the weight behind each bin of a signature
    voices: tuple[Voice, ...]
    noise: np.ndarray
    # With close microphones: the tracks that hear other talkers. There are no signatures then.
    bled: np.ndarray | None = None

    @property
    def count(self) -> int:
        if self.bled is not None:
            return sum(voice.frames > LEAST_FRAMES for voice in self.voices)
        return len(set(self.owners))

    def seating(self) -> Seating:
        """The part that the audio thread's gate can use."""
        short = slice(onsets.BINS)
        return Seating(
            self.owners, self.microphones, self.whitening[short], self.signatures[:, short]
        )

    def heard_by(self, microphones: tuple[int, ...]) -> "Talkers":
        """The same talkers through some of the microphones, for when the others have failed."""
        kept = [self.microphones.index(m) for m in microphones]
        rows, columns = np.ix_(kept, kept)
        colour = np.linalg.inv(self.whitening.astype(float))
        room = (colour @ colour.swapaxes(1, 2))[:, rows, columns]
        whitening = np.tril(np.linalg.inv(np.linalg.cholesky(room))).astype(np.float32)
        covariances = covariances_of(self.signatures, self.whitening)[:, :, rows, columns]
        return replace(
            self,
            microphones=microphones,
            whitening=whitening,
            signatures=signatures_of(covariances, whitening),
            voices=tuple(replace(v, covariance=v.covariance[rows, columns]) for v in self.voices),
            noise=self.noise[rows, columns],
        )
