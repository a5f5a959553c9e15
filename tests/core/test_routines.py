"""The learner's short loops, at each instruction set, against NumPy and SciPy."""

from dataclasses import asdict

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from streamsep._core import envelopes, kernels, rows
from streamsep._core.faults import KINDS, find_faults
from streamsep._core.fourier import Fourier
from streamsep._core.observations import LATER_FRAMES, STEP_FRAMES, NoiseFloor, OnsetDetector
from streamsep._core.speakers import decide_activity
from streamsep.bss._stft import analyze, synthesize
from streamsep.learn._config import FaultConfig


@pytest.fixture(params=kernels.LEVELS, autouse=True)
def level(request, monkeypatch):
    monkeypatch.setenv("STREAMSEP_SIMD", request.param)


def noise(*shape, kind=np.float32):
    real, imaginary = np.random.default_rng(sum(shape)).standard_normal((2, *shape))
    return (real + 1j * imaginary if kind is np.complex64 else real).astype(kind)


@pytest.mark.parametrize("size", [8, 32, 96, 500, 512, 675, 720, 1440, 4096, 11520, 12800])
def test_frames_there_and_back(size):
    length, hop, bins = size - size // 5 | 1, size // 3, slice(1, size // 3)
    audio, window = noise(length + 3 * hop + 1, 3), noise(length)
    frames = sliding_window_view(audio, length, axis=0)[::hop]
    for band in (bins, slice(None)):
        fourier, expected = Fourier(size, window, band), fft.rfft(frames * window, size)
        for layout in (audio, np.asfortranarray(audio), np.repeat(audio, 2, axis=1)[:, ::2]):
            assert_allclose(fourier.analyze(layout, hop), expected[..., band], atol=2e-4)
        kept, summed = np.zeros_like(expected), np.zeros((3, length + 3 * hop))
        expected[2, 1] = 0
        kept[..., band] = expected[..., band]
        for j, frame in enumerate(fft.irfft(kept, size)[..., :length]):
            summed[:, j * hop :][:, :length] += frame * window
        assert_allclose(fourier.synthesize(expected[..., band], hop), summed, atol=3e-5)


def test_the_stft_gives_back_its_input():
    audio = noise(4096, 2)
    assert_allclose(synthesize(analyze(audio, 512), 512), audio[384:-384], atol=1e-5)


def test_peaks_lie_at_the_delays():
    delays, heights = np.array([-200.3, 17.5, 90.0]), np.array([1, 0.7, 0.4])
    waves = np.exp(-2j * np.pi / 1024 * np.outer(delays, np.arange(6, 192)))
    fourier = Fourier(1024, np.ones(1), slice(6, 192))
    cross = np.tile(heights @ waves * np.hanning(186), (2, 1))
    lags, found = fourier.peaks(cross, 512, 3)
    assert_allclose(lags, [delays, delays], atol=0.1)
    assert_allclose(found[0], heights * 185 / 2, rtol=0.06)  # read at whole lags
    assert_allclose(fourier.peaks(cross, 128, 1)[0], 17.5, atol=0.1)
    assert np.isfinite(fourier.peaks(0 * cross, 512, 3)).all()


@pytest.mark.parametrize("bins", [1, 7, 45])
def test_sums_along_rows(bins):
    x, y, values = (
        noise(2, 3, bins + 4, kind=np.complex64),
        noise(3, 4, bins, kind=np.complex64),
        noise(9, bins),
    )
    for part in (x[..., :bins], x[:, ::2, 2:], x[..., ::2]):
        assert_allclose(rows.mean_power(part), np.mean(abs(part) ** 2, axis=1), rtol=1e-5)
    for left in (x[..., :bins], x.real[..., :bins]):
        assert_allclose(rows.product(left, y), np.einsum("abi,bci->aci", left, y), atol=1e-5)
    for width in (3, 4, 21):
        assert_allclose(rows.box(values, width), ndimage.uniform_filter1d(values, width), atol=1e-6)
    for before, after in ((0, 2), (12, 1)):
        expected = [values[max(0, j - before) : j + after + 1].sum(axis=0) for j in range(9)]
        assert_allclose(rows.summed(values, before, after), expected, atol=1e-5)
    apart = np.minimum((values[:, None] - values) ** 2, 2) @ values[0]
    assert_allclose(rows.distances(values, values[0], 2), apart, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1, 1), (9, 2, 32), (20, 3, 45)])
def test_smoothing_over_bands(shape):
    values, bands = noise(*shape), np.arange(shape[0])
    distance = abs(bands[:, None] - bands)
    expected = np.tensordot(np.exp(-distance / 2.5) * (distance < 16), values, 1)
    assert_allclose(envelopes.smoothed(values, 2.5), expected, atol=1e-5)


def test_the_cues_of_alignment():
    shares, weights, templates = noise(5, 32, 3, 16), noise(2, 3, 80), noise(5, 2, 32)
    expected = np.einsum("btrk,nrbk->bnt", shares, weights.reshape(2, 3, 5, 16))
    assert_allclose(envelopes.centroids(shares, weights), expected, atol=1e-4)
    expected = np.einsum("btrk,bnt->nrbk", shares, templates).reshape(2, 3, 80)
    assert_allclose(envelopes.correlations(shares, templates), expected, atol=1e-4)

    weight = noise(32) ** 2
    expected = (shares - np.average(shares, 1, weight)[:, None]) * np.sqrt(weight)[:, None, None]
    envelopes.standardize(shares, weight)
    assert_allclose(shares, expected / np.linalg.norm(expected, axis=1)[:, None], atol=1e-5)

    phases, slopes = noise(3, 4, 4096, kind=np.complex64), noise(2, 4) / 4
    waves = np.exp(-1j * slopes[:, :, None].astype(float) * np.arange(4096))
    expected = np.einsum("npi,rpi->nri", waves, phases).real / 4
    assert_allclose(envelopes.follow_slopes(phases, slopes), expected, atol=1e-3)


def test_the_floor_falls_at_once_rises_slowly_and_outlasts_silence():
    levels = np.repeat([100, 1, 0, 100], 31)[:, None] * np.ones(13)
    floors = NoiseFloor(13, rise=1.03).update(levels)[:, 0]
    assert floors[61] == pytest.approx(1, rel=1e-3)
    assert 10 * np.log10(floors[-1]) == pytest.approx(4, abs=0.1)


def test_an_onset_has_the_phases_and_levels_of_its_sound():
    spectra = 1e-3 * noise(8 * STEP_FRAMES + LATER_FRAMES, 3, 50, kind=np.complex64)
    spectra[5 * STEP_FRAMES] = np.array([1, 10j, 0.1])[:, None]
    spectra[6 * STEP_FRAMES : 7 * STEP_FRAMES, :, :30] = 0.03
    detector = OnsetDetector(3, 50, slice(5, 45), np.array([[1, 2], [0, 0]]), 2, 5, 1.03)
    found = detector.update(spectra)
    assert found.onsets.sum(axis=1).round().tolist() == [50 * (j == 20) for j in range(32)]
    assert_allclose(found.cross[5], np.outer([1j, 1], np.ones(40)), atol=1e-3)
    assert_allclose(found.decibels[5], [0, 20, -20], atol=1e-3)
    assert found.lasting[5] < 1e-3
    assert found.tails.tolist() == [STEP_FRAMES] * 25 + [0] * 15
    assert_allclose(found.coherence, [found.tails] * 2, atol=1e-4)


def test_each_fault_shows_on_its_own_channel():
    audio, time = noise(5 * 1024, 8) / 10, np.arange(5 * 1024) / 16000
    audio[:, 0], audio[:, 2], audio[:, 3] = 0, audio[:, 1] / 2, audio[:, 3].clip(-0.1, 0.1)
    audio[:, 5] += 0.3
    audio[:, 6] += 0.3 * np.sin(2 * np.pi * 50 * time)
    audio[:, 7] /= 20
    raw, limits = audio.copy(), asdict(FaultConfig())
    raw[-1, 4] = np.nan
    faults, scales, _ = find_faults(
        limits, raw, analyze(audio, 4096), slice(17, 2048), [13, 15], 1e5
    )
    found = {
        kind: np.flatnonzero(mask).tolist() for kind, mask in zip(KINDS, faults[1], strict=True)
    }
    assert found == dict(
        dead=[0], copied=[2], clipped=[3], corrupt=[4], offset=[5], hum=[6], weak=[7]
    )
    assert not faults[0, KINDS.index("corrupt")].any() and scales.all()
    faults, scales, _ = find_faults(
        limits, 0 * audio, analyze(0 * audio, 4096), slice(17, 2048), [13, 15], 1
    )
    assert not faults.any() and not scales.any()


def test_a_turn_goes_on_through_a_short_gap_and_needs_its_share():
    evidence = np.zeros((60, 2))
    evidence[[*range(5, 12), *range(15, 22), *range(40, 47)], 0] = 20
    evidence[5:12, 1] = evidence[30:35, 1] = 1
    evidence[55, 1] = 1  # too brief
    rule = dict(reach=2, threshold=0.5, share=0.1, gap=3, lead=1, tail=2, instant_share=0.7)
    verdicts = decide_activity(rule, evidence)
    assert np.flatnonzero(verdicts[:, 0]).tolist() == [*range(4, 24), *range(39, 49)]
    assert np.flatnonzero(verdicts[:, 1]).tolist() == list(range(29, 37))
