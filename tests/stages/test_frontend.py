"""The noise estimates, dereverberation and the features each recover what a made-up input holds."""

import numpy as np
import pytest
from scipy import signal
from support import RATE, batches, decibels, reader, sizes_for, span

from streamsep._core.scene import unpacked
from streamsep._core.speakers import CEPSTRA
from streamsep._simulation import voice
from streamsep.learn._config import PRESETS
from streamsep.learn.features._extractor import FeatureExtractor
from streamsep.learn.features._music import MusicDetector
from streamsep.learn.features._tdoa import HERTZ, TdoaEstimator
from streamsep.learn.frontend._noise import MinimumStatistics, NoiseCovariance
from streamsep.learn.frontend._wpe import Wpe

CONFIG = PRESETS["block"]


def observations(audio, rate=RATE):
    sizes = sizes_for(audio.shape[1], rate=rate)
    whole = next(batches(audio, sizes, frames=len(audio)))
    return FeatureExtractor(sizes, sizes.channels, reader(audio)).update(whole)


def test_minimum_statistics_find_the_floor_under_bursts():
    floors, estimator = np.array([[1.0], [50.0]]), MinimumStatistics(CONFIG.noise, 2, 1)
    for frame in range(200):
        found = estimator.update(floors * (1 if frame % 80 < 40 else 1000))
    np.testing.assert_allclose(found, floors, rtol=0.01)


def test_the_noise_covariance_leaves_speech_out():
    rng, mixing = np.random.default_rng(0), np.array([[1, 0], [0.6j, 0.8]])
    estimator = NoiseCovariance(CONFIG.noise, np.zeros((2, 2, 32), np.float32))
    for _ in range(20):
        spectra = mixing @ (rng.normal(size=(16, 2, 32, 2)) @ [1, 1j]) / 2**0.5
        spectra[:8] += 30 * rng.normal(size=(8, 1, 32))
        spectra = spectra.astype(np.complex64)
        found = estimator.update(spectra, (abs(spectra) ** 2).mean(axis=1))
    np.testing.assert_allclose(unpacked(found).mean(axis=2), mixing @ mixing.conj().T, atol=0.1)


def test_wpe_removes_a_known_late_reflection():
    rng, sizes = np.random.default_rng(0), sizes_for(2, dereverberate=True)
    dry, responses = voice(rng, RATE, 12 * RATE, 130), np.zeros((1400, 2))
    responses[[0, 3, 900, 1300], [0, 1, 0, 1]] = 1, 1, 0.6, -0.5
    audio = signal.oaconvolve(dry[:, None], responses, axes=0)[: len(dry)]
    wpe = Wpe(sizes, 2, reader(audio + rng.normal(0, 1e-3, audio.shape)), None)
    for start in range(0, len(dry), RATE // 2):
        wpe.update(start, start + RATE // 2, False, np.full(64, 1e-6, np.float32))
    before, after = (decibels(dry, heard[:, 0] - dry) for heard in (audio, wpe.dry(0, len(dry))))
    assert after > before + 8


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_an_onset_has_the_tdoa_of_its_sound(rate):
    audio = np.random.default_rng(0).normal(0, 1e-5, (2 * rate, 2)).astype(np.float32)
    audio[rate, 0] = audio[rate + 3, 1] = 1
    (seen,) = observations(audio, rate)
    assert np.flatnonzero(seen.strengths > 30).tolist() == [15]
    assert seen.tdoas[15, 0, 0] * rate == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("metres", [0.04, 0.2])
def test_the_spacing_is_measured_from_diffuse_sound(metres):
    config, points = CONFIG.tdoa, np.full(len(HERTZ), 500.0)
    coherence = config.diffuse_share * np.sinc(2 * HERTZ * metres / 343) * points
    unit = TdoaEstimator(config, 2).update(coherence[None], points).units[0]
    aperture = (unit - config.resolution_seconds) / config.unit_aperture_share
    assert 343 * aperture == pytest.approx(metres, rel=0.06)


@pytest.mark.parametrize("pitch", [110, 210])
def test_the_embedding_holds_the_pitch_and_noise_is_not_voiced(pitch):
    rng = np.random.default_rng(0)
    audio = voice(rng, RATE, 8 * RATE, pitch)[:, None] + rng.normal(0, 0.01, (8 * RATE, 2))
    log_pitches, weight = sum(s.embeddings.sum(axis=0) for s in observations(audio))[CEPSTRA + 1 :]
    assert np.exp(log_pitches / weight) == pytest.approx(pitch, rel=0.1) and weight > 40
    bursts = rng.normal(size=audio.shape) * (0.01 + (np.arange(8 * RATE) % RATE < 2000))[:, None]
    assert sum(seen.voicing.sum() for seen in observations(bursts)) < 3


@pytest.mark.parametrize("music", [False, True])
def test_held_notes_are_told_from_speech(music):
    rng, sizes = np.random.default_rng(0), sizes_for(2)
    phases = np.cumsum(np.repeat(rng.uniform(200, 500, 10), RATE)) / RATE
    notes = sum(np.sin(2 * np.pi * partial * phases) / partial for partial in range(1, 7))
    sound = (notes if music else voice(rng, RATE, 10 * RATE, 130))[span(0, 10), None]
    detector = MusicDetector(sizes)
    verdicts = [detector.update(batch.spectra) for batch in batches(sound * [1, 1], sizes)]
    assert verdicts[-1] == (music, music)
