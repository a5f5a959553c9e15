"""Regularized FastMNMF on overlapped speech, guided by the activity and by the source bank.

The bank's covariances are of other frames, and a head has moved since. Here Q is fitted to the
overlap itself. It starts from the bank's W, which is also the mean of its prior, and a source's
activations are zero wherever it is silent.
"""

import numpy as np

from ..._core import scene
from ..._core.kernels import padded
from ..._core.rows import floats, mean_power
from ...bss._frames import Frames
from ...bss._model import TINY, Model
from ...bss._starts import joint_diagonalizer
from ...bss._stft import analyze
from .._sizes import Sizes


def _factorize(variances: np.ndarray, t: np.ndarray, v: np.ndarray, iterations: int) -> None:
    """In place, NMF of (sources, frames, bins) into t (sources, bases, bins) and v (sources, bases,
    frames). It takes the Kullback-Leibler divergence, which gets the loud points right quickly."""
    for _ in range(iterations):
        t *= v @ (variances / (v.swapaxes(1, 2) @ t + TINY)) / (v.sum(2, keepdims=True) + TINY)
        ratios = variances / (v.swapaxes(1, 2) @ t + TINY)
        v *= t @ ratios.swapaxes(1, 2) / (t.sum(2, keepdims=True) + TINY)


def _lone_frames(matrices: np.ndarray, spectra: np.ndarray) -> np.ndarray:
    """(sources × channels, channels, bins): for each source, frames that have just its covariance,
    at the level of `spectra`. They stand for all the speech that the bank has learned it from."""
    channels = matrices.shape[2]
    frames = np.linalg.cholesky(matrices.astype(complex)) @ np.fft.fft(np.eye(channels))
    frames = frames.transpose(1, 3, 2, 0) * np.sqrt(mean_power(spectra).mean(axis=0))
    return frames.reshape(-1, *spectra.shape[1:]).astype(np.complex64)


def guided_images(
    spectra: np.ndarray, audible: np.ndarray, known: np.ndarray, rows: list[int], sizes: Sizes
) -> np.ndarray:
    """The images (frames, sources, rows, bins) in `spectra` (frames, channels, bins).

    `audible` is (frames, sources). `known` are their packed covariances, and last the noise's.
    """
    config, (count, channels, bins), sources = sizes.config.guided, spectra.shape, len(known) - 1
    matrices = scene.unpacked(known[:-1]).transpose(3, 0, 1, 2)
    matrices += config.loading * np.eye(channels, dtype=np.float32)
    spectra = np.concatenate([spectra, _lone_frames(matrices, spectra)])
    audible = np.concatenate([audible, np.eye(sources, dtype=bool).repeat(channels, axis=0)])
    powers = mean_power(spectra)
    levels = np.sqrt(powers).mean(axis=1, keepdims=True)
    levels += config.level_floor_share * levels.mean() + TINY
    bin_power = (powers / levels**2).mean(axis=0) + TINY
    weights = (bin_power / bin_power.max()) ** sizes.config.window.loudness_exponent
    floor = config.noise_floor_share * bin_power
    frames = Frames.of(spectra / levels[:, None], weights, floor, sizes.threads)
    frames.frame_weight[count : len(spectra)] = config.lone_frames / channels

    w = joint_diagonalizer(matrices)
    rng = np.random.default_rng(0)
    model = Model.random(frames, sources, config.bases, rng, np.ones(bins, np.float32))
    diagonals = (w[:, None] @ matrices * w[:, None].conj()).real.sum(axis=3)
    model.q, model.g = w.copy(), floats(diagonals.transpose(1, 2, 0).clip(TINY))

    # Random factors would drag Q away, so they start from the Wiener filter's variances.
    variances = scene.unmix(spectra, known, audible, sizes.config.wiener.iterations)
    variances = variances.swapaxes(0, 1) / (levels**2 * bin_power)
    t, v = model.bases_by_source(), model.v.reshape(sources, config.bases, -1)[:, :, : len(spectra)]
    _factorize(variances, t, v, config.first_iterations[0])
    t[:] = np.maximum(t, config.least_factor * t.mean() + TINY) * bin_power
    v[:] = np.maximum(v, config.least_factor) * audible.T[:, None] + TINY
    model.iterate(frames, config.first_iterations[1], "tv")
    model.iterate_towards(frames, w, [config.prior_weight] * config.iterations)
    return np.asarray(model.images(frames, rows) * levels[:, None, None])[:count]


def refine_overlaps(
    images: np.ndarray,
    audio: np.ndarray,
    audible: np.ndarray,
    active: np.ndarray,
    known: np.ndarray,
    rows: list[int],
    sizes: Sizes,
) -> None:
    """Averages it into the overlaps of the Wiener filter's `images` of the `active` sources. The
    `audio` and who is `audible` reach equally far beyond those on either side."""
    config, own = sizes.config.guided, slice((len(audible) - len(images)) // 2, None)
    # Q can cancel only as many sources as it has rows.
    voices = audible[own][: len(images)].sum(axis=1)
    if not (config.share and (overlaps := (voices > 1) & (voices <= audio.shape[1])).any()):
        return
    bins = min(padded(config.highest_hz * sizes.size // sizes.rate), sizes.bank_bins)
    used = audible.any(axis=1) & ~np.delete(audible, active, axis=1).any(axis=1)
    spectra, known = analyze(audio, sizes.size, bins)[used], floats(known[..., :bins])
    guided = guided_images(spectra, audible[used][:, active], known, rows, sizes)
    guided = guided[used.cumsum()[own][: len(images)][overlaps] - 1]
    images[overlaps, ..., :bins] += config.share * (guided - images[overlaps, ..., :bins])
