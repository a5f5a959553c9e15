"""The source bank and the Wiener filter, on frames that are drawn from known covariances."""

import numpy as np
import pytest
from support import RATE, decibels, sizes_for

from streamsep._core.scene import normalized, packed, unmix, unpacked
from streamsep.bss._starts import joint_diagonalizer
from streamsep.learn.model._bank import SourceBank
from streamsep.learn.model._covariance import Sources, SpatialCovariance, loaded
from streamsep.learn.model._crosstalk import CrosstalkDetector
from streamsep.learn.model._gains import gain_change
from streamsep.learn.model._guided import guided_images

SIZES = sizes_for(3, 2, mode="file", window=0.128)
BINS, FRAMES_A_SECOND = SIZES.bank_bins, RATE // SIZES.hop


def steering(*delays):
    """(channels, bins) for a plane wave with those delays in samples."""
    return np.exp(-2j * np.pi * np.outer(delays, np.arange(BINS)) / SIZES.size)


def covariance_of(vectors):
    return vectors[:, None] * vectors.conj()


LEFT, RIGHT = steering(0, 2, 5), steering(0, -3, -4)


def sparse(rng, vectors, frames):
    """(frames, channels, bins) of a source whose power varies widely, as speech's does."""
    sound = (
        rng.normal(size=(frames, 1, BINS, 2)) @ [1, 1j] * rng.lognormal(0, 1.5, (frames, 1, BINS))
    )
    return (
        vectors * sound + 0.01 * rng.normal(size=(frames, len(vectors), BINS, 2)) @ [1, 1j]
    ).astype(np.complex64)


def learned(*seconds):
    """A bank after these seconds. Each gives its active sources' steering vectors, by output."""
    rng, bank = np.random.default_rng(0), SourceBank(SIZES, 3)
    eye = np.eye(3, dtype=np.float32)[:, :, None].repeat(BINS, axis=2)
    for output in range(2):
        bank.add(output, SpatialCovariance(eye, np.zeros(BINS, np.float32)))
    active = np.array([[n in second for n in range(2)] for second in seconds])
    for n, second in enumerate(seconds):
        positions = SIZES.hop * (1 + n * FRAMES_A_SECOND + np.arange(FRAMES_A_SECOND))
        spectra = sum(sparse(rng, vectors, FRAMES_A_SECOND) for vectors in second.values())
        bank.add_frames(positions, spectra, for_noise=False)
        audible = active[(bank.waiting // SIZES.hop - 1) // FRAMES_A_SECOND]
        bank.update(audible, audible, int(positions[-1]))
    return bank


def error(covariance, vectors):
    """The mean distance of its entries from the true ones, which are of size one.

    The first guess is off by two thirds.
    """
    return np.abs(unpacked(covariance.matrix) - covariance_of(vectors)).mean()


def test_lone_frames_give_each_sources_covariance():
    found = learned(*[{0: LEFT}] * 3, *[{1: RIGHT}] * 3).sources.covariances
    assert error(found[0], LEFT) < 0.01 and error(found[1], RIGHT) < 0.01
    assert found[0].lone_frames == found[1].lone_frames == 3 * FRAMES_A_SECOND


def test_a_source_that_is_never_alone_is_learned_from_overlaps():
    found = learned(*[{0: LEFT}] * 3, *[{0: LEFT, 1: RIGHT}] * 6).sources.covariances
    assert error(found[0], LEFT) < 0.1 and error(found[1], RIGHT) < 0.2
    assert found[1].lone_frames == 0


def test_a_source_that_wins_hardly_a_point_does_not_take_the_level_of_another():
    bank, frames = learned(*[{0: LEFT}] * 3), np.arange(FRAMES_A_SECOND)
    spectra = sparse(np.random.default_rng(1), LEFT, len(frames))
    bank.add_frames(3 * RATE + SIZES.hop * (1 + frames), spectra, for_noise=False)
    audible = np.stack([bank.waiting > 0, bank.waiting > 3 * RATE], axis=1)
    real, phantom = bank.update(audible, audible, 9 * RATE).covariances.values()
    assert 0 < phantom.spectrum.sum() < 1e-3 * real.spectrum.sum()


def test_the_bank_follows_a_move_and_remembers_the_earlier_place():
    bank = learned(*[{0: LEFT}] * 10, *[{0: RIGHT}] * 10)
    now, then = bank.sources, bank.around(2 * RATE, 3 * RATE, bank.sources.noise)
    assert error(now.covariances[0], RIGHT) < 0.2 and error(then.covariances[0], LEFT) < 0.2


def test_a_source_that_has_rested_falls_back_on_all_its_postures():
    bank = learned(*[{0: LEFT}] * 20, *[{0: RIGHT}] * 4)
    latest = bank.sources.covariances[0]
    assert not bank.forget_postures(26 * RATE) and bank.sources.covariances[0] is latest
    assert bank.forget_postures(40 * RATE) and not bank.forget_postures(41 * RATE)
    assert error(bank.sources.covariances[0], LEFT) < 0.2 < 0.4 < error(latest, LEFT)


def test_frames_from_a_fault_on_are_not_learned():
    bank = learned(*[{0: LEFT}] * 3, {0: RIGHT})
    bank.discard_since(3 * FRAMES_A_SECOND * SIZES.hop + 1)
    audible = np.tile([True, False], (len(bank.waiting), 1))
    assert error(bank.update(audible, audible, 9 * RATE).covariances[0], LEFT) < 0.01


def test_the_wiener_filter_and_guided_fastmnmf_recover_the_images_from_true_covariances():
    rng = np.random.default_rng(0)
    images = np.stack([sparse(rng, vectors, 40) for vectors in (LEFT, RIGHT)], axis=1)
    known = loaded(
        packed(np.array([covariance_of(LEFT), covariance_of(RIGHT)], np.complex64)), 1e-3
    )
    known, mix, both = np.stack([*known, 0 * known[0]]), images.sum(axis=1), np.ones((40, 2), bool)
    wanted = images[:, :, 1, 30:]
    for found in (
        unmix(mix, known, both, 5, np.ones((2, 1))),
        guided_images(mix, both, known, [1], SIZES),
    ):
        assert decibels(np.abs(wanted).ravel(), np.abs(found[:, :, 0, 30:] - wanted).ravel()) > 20


@pytest.mark.parametrize(("sources", "rank"), [(2, 3), (3, 1)])
def test_the_banks_w_diagonalizes_its_covariances(sources, rank):
    roots = np.random.default_rng(0).normal(size=(5, sources, 3, rank, 2)) @ [1, 1j]
    matrices = roots @ roots.conj().swapaxes(2, 3)
    w = joint_diagonalizer(matrices)[:, None]
    np.testing.assert_allclose(
        w @ matrices @ w.conj().swapaxes(2, 3) * (1 - np.eye(3)), 0, atol=1e-4
    )


def test_a_proposal_stands_for_its_own_stretch_and_the_source_goes_on_from_it():
    bank, matrix = learned(*[{0: LEFT}] * 5), loaded(packed(covariance_of(RIGHT))[None], 1e-3)[0]
    proposal = SpatialCovariance(matrix, np.ones(BINS, np.float32), 99, 0, 99, proposed=True)
    bank.adopt({1: proposal}, bank.sources.noise, since=RATE)
    assert bank.sources.proposed == [1] and bank.established == {0}
    bank.release(3 * RATE)
    stood = [bank.around(at, at, bank.sources.noise).proposed for at in (0, 2 * RATE, 4 * RATE)]
    assert stood == [[], [1], []] and not bank.sources.proposed
    assert (
        error(bank.sources.covariances[0], LEFT) < 0.01 > error(bank.sources.covariances[1], RIGHT)
    )


def close_microphones(*gains):
    """The covariance of a speaker who reaches each track with those gains."""
    vectors = steering(*range(len(gains))) * np.array(gains)[:, None]
    matrix = covariance_of(vectors) + 1e-4 * np.eye(len(gains))[:, :, None]
    return SpatialCovariance(normalized(packed(matrix.astype(np.complex64))), np.ones(BINS), 100)


def test_only_tracks_that_pick_up_another_speaker_have_crosstalk():
    sizes = sizes_for(3, None, close_microphones=True, window=0.128)
    speakers = map(close_microphones, [1, 0, 0], [0.2, 1, 0], [0, 0, 1])
    sources = Sources(dict(enumerate(speakers)), 1e-4 * np.eye(3)[:, :, None] * np.ones(BINS))
    detector = CrosstalkDetector(sizes, [0, 1, 2], np.zeros(3, bool), assigned=False)
    detector.update(Sources({n: close_microphones(1, 1, 1) for n in range(3)}, sources.noise))
    assert not detector.update(sources).any()  # as yet, nothing shows that they share a sound
    detector.add_frames(sparse(np.random.default_rng(0), steering(0, 1, 2), 20))
    detector.update(Sources({n: close_microphones(1, 1, 1) for n in range(3)}, sources.noise))
    assert detector.update(sources).tolist() == [False, True, False]


@pytest.mark.parametrize("knob", [1, 3])
def test_a_turned_knob_is_measured(knob):
    known, noise = close_microphones(1, 0.2).matrix, np.full((2, 2, BINS), 1e-6, np.float32)
    spectra = sparse(np.random.default_rng(0), steering(0, 1) * [[1], [0.2 * knob]], 6)
    factors = gain_change(SIZES.config.gains, 0, spectra, known, noise)
    if knob == 1:
        assert factors is None
    else:
        np.testing.assert_allclose(factors[..., 0], [[1, knob], [knob, knob**2]], rtol=0.03)
