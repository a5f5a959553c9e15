"""The full-rank and prediction kernels against plain NumPy, at each instruction set."""

import numpy as np
import pytest
from scipy import ndimage

from streamsep._core import kernels, scene
from streamsep._core.wpe import WpePredictor
from streamsep.bss._frames import Frames
from streamsep.bss._model import Model, near_one_hot

BINS = 32


@pytest.fixture(params=kernels.LEVELS, autouse=True)
def level(request, monkeypatch):
    monkeypatch.setenv("STREAMSEP_SIMD", request.param)


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64)


@pytest.mark.parametrize("channels", [2, 5, 11])
def test_unmix(channels):
    rng = np.random.default_rng(channels)
    x, roots = normal(rng, 6, channels, BINS), normal(rng, 3, channels, channels + 2, BINS)
    R = (
        np.einsum("naki,nbki->nabi", roots, roots.conj())
        * np.array([1, 1, 0.01])[:, None, None, None]
    )
    activity = np.array([[1, 1], [1, 0], [0, 0], [0.5, 1], [1, 1], [0, 1]])
    level, noise = (abs(x) ** 2).mean(axis=1), np.einsum("mmi->i", R[2]).real / channels
    first = level * np.maximum(1 - 2 * noise / level, 0.1) / np.maximum(activity.sum(1), 1)[:, None]
    sigma = first[:, None] * activity[:, :, None]
    for step in range(3):
        inverse = np.linalg.inv(np.einsum("jni,nabi->jiab", sigma, R[:2]) + R[2].transpose(2, 0, 1))
        u = np.einsum("jiab,jbi->jai", inverse, x)
        images = np.einsum("jni,nabi,jbi->jnai", sigma, R[:2], u)
        explained = sigma * np.einsum("jai,jnai->jni", u.conj(), images).real
        modelled = sigma * np.einsum("jiab,nbai->jni", inverse, R[:2]).real
        pool = np.outer([0.5, 1, 0.5], [0.5, 1, 0.5])[:, None]
        explained, modelled = (
            ndimage.convolve(a, pool, mode="constant") for a in (explained, modelled)
        )
        sigma = explained / (modelled + 1e-20) * activity[:, :, None] if step < 2 else sigma
    at = np.array([[1], [0]])
    found = scene.unmix(x, scene.packed(R), activity, 2, at, threads=2)
    np.testing.assert_allclose(found[:, :, 0], images[:, [0, 1], [1, 0]], atol=3e-3)
    weights, sums = rng.random((6, BINS)), np.zeros((channels, channels, BINS), np.float32)
    scene.add_covariances(x, weights, sums)
    expected = np.einsum("ji,jai,jbi->abi", weights, x, x.conj())
    np.testing.assert_allclose(scene.unpacked(sums), expected, atol=1e-4)


@pytest.mark.parametrize("loud", [False, True])
@pytest.mark.parametrize(("channels", "sources"), [(2, 3), (5, 2), (8, 9)])
def test_cluster(channels, sources, loud):
    rng, frames = np.random.default_rng(channels), Frames(2 * BINS, channels, 20, threads=2)
    x, roots = normal(rng, 16, channels, BINS), normal(rng, sources, channels, 3 * channels, BINS)
    frames.put(np.arange(16), x)
    frames.frame_weight[:16] = weight = rng.random(16) * (np.arange(16) != 3)
    model = Model.random(frames, sources, 1, rng, frames.noise_floor)
    model.g = near_one_hot(sources, channels, frames.bins)
    R = np.einsum("naki,nbki->niab", roots, roots.conj()) / (6 * channels)
    volume, level = np.linalg.det(R).real ** (1 / channels), (abs(x) ** 2).mean(axis=1)[:, None]
    distance = np.einsum("jai,niab,jbi->jni", x.conj(), np.linalg.inv(R), x).real * volume / level
    likelihood = distance**-channels / (distance**-channels).sum(axis=1, keepdims=True)
    known = scene.packed(R.transpose(0, 2, 3, 1))
    found = kernels.likelihoods(frames, model, known).transpose(1, 2, 0, 3)
    np.testing.assert_allclose(found.reshape(likelihood.shape), likelihood, atol=1e-4)
    priors = rng.uniform(0.1, 1, (BINS // kernels.ALIGN, 16, sources))
    share = likelihood * np.repeat(priors.transpose(1, 2, 0), kernels.ALIGN, axis=2)
    share /= share.sum(axis=1, keepdims=True)
    emphasis = share**2 / np.sqrt(level) if loud else share / distance / (level + 1)
    expected = np.einsum("j,jni,jai,jbi->nabi", weight, emphasis, x, x.conj())
    found = scene.unpacked(kernels.cluster(frames, model, known, priors, loud))
    np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())


@pytest.mark.parametrize(("channels", "taps"), [(2, 5), (3, 4)])
def test_prediction(channels, taps):
    rng, delay = np.random.default_rng(0), 2
    predictor, noise = WpePredictor(BINS, channels, delay, taps, threads=2), np.full(BINS, 0.1, "f")
    x, weights = normal(rng, predictor.reach + 75, channels, BINS), rng.random(75)
    now = x[predictor.reach :]
    past = np.concatenate([x[taps - 1 - k :][:75] for k in range(taps)], axis=1)
    G = np.zeros((BINS, taps * channels, channels))
    for _ in range(2):
        late = np.einsum("ikm,jki->jmi", G, past)
        parts = [(abs(part) ** 2).sum(axis=1) for part in (now, now - late, late, past)]
        variance = parts[1] + 0.1 * parts[0] + 1e-3 / taps * parts[3] + channels * noise
        weighted = past.conj() * (weights[:, None] / variance)[:, None]
        R = np.einsum("jki,jli->ikl", weighted, past)
        G = np.linalg.solve(
            R + 0.01 * R * np.eye(len(R[0])), np.einsum("jki,jmi->ikm", weighted, now)
        )
        powers = predictor.add(x, weights, noise, 0.1, 0)
        predictor.solve(0.01)
        np.testing.assert_allclose(powers, weights @ np.array(parts[:3]), rtol=1e-3)
        np.testing.assert_allclose(
            predictor.filters.reshape(-1, channels, BINS), G.transpose(1, 2, 0), atol=1e-3
        )
