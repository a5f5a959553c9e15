"""Close microphones: each track keeps its own talker. One that hears no other stays as it is."""

import numpy as np

from .._core import scene
from ..bss._model import power
from ..bss._stft import hann
from ..learn._sizes import Sizes
from ..learn.people._talkers import Talkers

ITERATIONS = 3
# A word that was taken for bleed still gets through, if the others cannot explain it.
SILENT_ACTIVITY = 0.1
# The filters leave about this much of the bleed. Noise is let through from this far above it.
LEFT_BY_FILTERS, OVER_NOISE = 0.25, 3


def unmix_tracks(
    talkers: Talkers, spectra: np.ndarray, audible: np.ndarray, sizes: Sizes, out: np.ndarray
) -> None:
    """Fills `out`, (frames, tracks + 1, 1, bins), with what each track is to lose."""
    assert talkers.bled is not None
    bins, tracks = sizes.voice_bins, np.flatnonzero(talkers.bled)
    if not len(tracks):
        return
    known = np.stack([*(voice.covariance for voice in talkers.voices), talkers.noise])
    activity, at = np.where(audible, 1, SILENT_ACTIVITY), np.arange(sizes.channels)[:, None]
    own = scene.unmix(spectra[:, :, :bins], known, activity, ITERATIONS, at, sizes.threads)
    own, heard = own[:, tracks, 0], spectra[:, tracks]
    out[:, tracks, 0, :bins] = heard[:, :, :bins] - own
    # Above the learned band, a track loses the share that it loses below.
    kept = power(own).sum(axis=2) / (power(heard[:, :, :bins]).sum(axis=2) + 1e-30)
    out[:, tracks, 0, bins:] = heard[:, :, bins:] * np.maximum(1 - kept, 0)[:, :, None]


def complete_tracks(kept: np.ndarray, heard: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The outputs, (time, outputs, ...). The residual is what the reference track lost."""
    if not sizes.residual:
        return kept
    return np.concatenate([kept, (heard - kept)[:, sizes.reference, None]], axis=1)


def leaks_of(talkers: Talkers, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """For the audio thread's ducker: (to, from) of power, and each track's noise."""
    assert talkers.bled is not None
    levels = np.array([np.einsum("mmi,i->m", v.covariance, v.spectrum) for v in talkers.voices])
    leaks = LEFT_BY_FILTERS * levels.T / (levels.diagonal() + 1e-30)
    noise = np.einsum("mmi->m", talkers.noise) * 2 / (sizes.size * (hann(sizes.size) ** 2).sum())
    return (
        np.ascontiguousarray(leaks * talkers.bled[:, None], np.float32),
        (OVER_NOISE * noise * talkers.bled).astype(np.float32),
    )
