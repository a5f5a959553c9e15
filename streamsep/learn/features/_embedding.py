"""The speaker embedding, which needs no training: mean mel cepstra (MFCCs), and the mean log pitch.

It is kept as sums, so that those of one speaker can be added: CEPSTRA sums and their weight, then
the sum of log pitches and its weight. Saved states hold it, so its layout and scale are fixed.
The cepstra's second moments come with it, which help to know people on another day.
"""

import numpy as np
from scipy import fft

from ..._core.speakers import CEPSTRA, EMBEDDING_SIZE

MEL_BANDS, MEL_HERTZ = 40, (100, 7000)
# The standard deviation of each cepstrum in speech, by which all are made to count alike.
SPREADS = 4.8 * np.arange(1, CEPSTRA + 1) ** -0.58


class Embedder:
    def __init__(self, hertz: np.ndarray) -> None:
        lowest, highest = np.log(700 + np.minimum(MEL_HERTZ, hertz[-1]))
        centres, width = np.linspace(lowest, highest, MEL_BANDS + 2, retstep=True)
        bands = 1 - np.abs(np.log(700 + hertz)[:, None] - centres[1:-1]) / width
        self._bands = bands.clip(0).astype(np.float32)
        self._cosines = fft.dct(np.eye(MEL_BANDS), norm="ortho")[:, 1 : CEPSTRA + 1] / SPREADS

    def __call__(
        self, levels: np.ndarray, loud: np.ndarray, voicing: np.ndarray, log_pitches: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(steps, EMBEDDING_SIZE) and the moments (steps, CEPSTRA, CEPSTRA), from the powers
        (steps, frames, bins) of the `loud` frames, and from each step's voicing and pitch."""
        weights, embeddings = loud[:, None] / loud.shape[1], np.empty((len(loud), EMBEDDING_SIZE))
        cepstra = np.log(levels @ self._bands + 1e-30) @ self._cosines
        embeddings[:, :CEPSTRA] = (weights @ cepstra)[:, 0]
        embeddings[:, CEPSTRA:] = np.transpose(
            [weights.sum(axis=(1, 2)), voicing * log_pitches, voicing]
        )
        return embeddings, (cepstra.swapaxes(1, 2) * weights) @ cepstra
