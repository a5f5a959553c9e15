"""Counting and blind separation recover the number, delays and moves of made-up talkers."""

from threading import Event

import numpy as np
import pytest
from support import RATE, batches, mixed, reader, scene, sizes_for, talker, turn_taking

from streamsep._core.scene import unpacked
from streamsep._simulation import voice
from streamsep.learn.blind._counter import Segment, SourceCounter, StoredCounter
from streamsep.learn.blind._estimator import BlindEstimator
from streamsep.learn.diarize._clustering import SpeakerClustering
from streamsep.learn.features._extractor import FeatureExtractor


def counted(mix, **keywords):
    sizes, read = sizes_for(mix.shape[1], **keywords), reader(mix)
    extractor = FeatureExtractor(sizes.config, RATE, sizes.channels, read)
    clustering = SpeakerClustering(sizes, extractor.metric, extractor.whitening)
    counter = SourceCounter(sizes, read, clustering, None)
    for batch in batches(mix, sizes):
        seen = extractor.update(batch.positions[0] - sizes.size, batch.positions, batch.healthy)
        clustering.update(seen, counter.segment.proven)
        if counter.update(batch.positions, batch.healthy, False) and counter.segment.proven:
            clustering.mark_overlapped(counter.segment.since)
    return counter


def estimated(mix, count, mode="block"):
    """The last model, and the positions of the moves that were reported."""
    sizes, model, moves = sizes_for(mix.shape[1], count, mode), None, []
    estimator = BlindEstimator(sizes, tuple(range(sizes.channels)), count, None, Event())
    for batch in batches(mix, sizes, frames=4):
        estimator.add_frames(batch.spectra, batch.positions, batch.faults, music=False)
        moves += filter(None, [estimator.detect_change()])
        if estimate := estimator.update(batch.end, None):
            model = estimate.model
    return model, moves


def delays_of(covariances, size):
    """In samples, from the first microphone to the second: the peak of each source's GCC-PHAT."""
    cross = covariances[:, 1, 0]
    lags = np.abs(np.fft.irfft(cross / np.abs(cross), 8 * size)).argmax(axis=1)
    return sorted(((lags + 4 * size) % (8 * size) - 4 * size) / 8)


@pytest.mark.parametrize(("talkers", "channels"), [(2, 2), (3, 4)])
def test_talkers_at_once_are_counted(talkers, channels):
    segment = counted(scene(8, talkers, channels)[0]).segment
    assert (segment.sources, segment.proven, segment.outnumbered) == (talkers, True, False)
    assert segment.since < RATE


def test_a_count_beyond_the_outputs_is_reported():
    segment = counted(scene(8, 3, 4)[0], max_sources=2).segment
    assert (segment.sources, segment.outnumbered) == (2, True)


def test_turn_taking_is_not_dense():
    assert [segment.sources for segment in counted(turn_taking(20)[0]).segments] == [0]


def test_the_end_of_dense_sound_is_found_and_replayed():
    mix = mixed(talker(26, 45, 120), talker(26, 130, 200, ((0, 8),)))[0]
    segments = counted(mix).segments
    assert [segment.sources for segment in segments] == [0, 2, 0]
    assert 8 < segments[2].edge / RATE < 20
    stored = StoredCounter([Segment(2, proven=True), segments[2]])
    for end, count in ((segments[2].edge - 1, 2), (segments[2].edge, 0)):
        stored.update(np.array([end]), np.array([True]), False)
        assert stored.segment.sources == count


@pytest.mark.parametrize("delays", [(-2, 1), (-3, 0, 2)])
def test_fastmnmf_and_the_cacgmm_recover_each_sources_delay(delays):
    rng, size = np.random.default_rng(0), sizes_for(2).size
    voices = (voice(rng, RATE, 8 * RATE, 110 + 50 * n) for n in range(len(delays)))
    images = (np.column_stack([x, np.roll(x, d)]) for x, d in zip(voices, delays, strict=True))
    model, moves = estimated(mixed(*images)[0], len(delays))
    assert model.confidence > 0.9 and not moves
    for covariances in (model.covariances(), unpacked(model.free)):
        np.testing.assert_allclose(delays_of(covariances, size), delays, atol=0.15)


def test_a_move_is_detected_where_it_happened():
    mover = talker(16, 95, 200, ((0, 10),)) + talker(16, 140, 200, ((10, 16),))
    moves = estimated(mixed(talker(16, 45, 120), mover)[0], 2, "file")[1]
    assert len(moves) == 1 and moves[0] / RATE == pytest.approx(10, abs=0.6)
