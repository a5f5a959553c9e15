"""Counting and blind separation recover the number, delays and moves of made-up talkers."""

from itertools import groupby
from threading import Event

import numpy as np
import pytest
from support import RATE, batches, mixed, reader, scene, sizes_for, talker, turn_taking

from streamsep._core.scene import unpacked
from streamsep._simulation import voice
from streamsep.learn.blind._coverage import Coverage, coverage_of
from streamsep.learn.blind._proposer import Proposer
from streamsep.learn.diarize._clustering import SpeakerClustering
from streamsep.learn.features._extractor import FeatureExtractor


def proposed(mix, sources="auto", mode="block", poor=True, absent=0, at_once=False, **keywords):
    """The counter, and all the proposals, if the bank explains the sound that badly throughout."""
    sizes, read, found = sizes_for(mix.shape[1], sources, mode, **keywords), reader(mix), []
    extractor = FeatureExtractor(sizes, sizes.channels, read)
    clustering = SpeakerClustering(sizes, extractor.metric, extractor.whitening)
    proposer = Proposer(sizes, sizes.channels, read, clustering.directions, Event(), at_once)
    for batch in batches(mix, sizes, frames=4):
        clustering.update(extractor.update(batch))
        found += proposer.update(
            batch, batch.healthy, False, lambda _: Coverage(poor, poor, set(), absent)
        )
        found += proposer.propose(batch.end)
    return proposer.counter, found


def delays_of(covariances, size):
    """In samples, from the first microphone to the second: the peak of each source's GCC-PHAT."""
    cross = covariances[:, 1, 0]
    lags = np.abs(np.fft.irfft(cross / np.abs(cross), 8 * size)).argmax(axis=1)
    return sorted(((lags + 4 * size) % (8 * size) - 4 * size) / 8)


@pytest.mark.parametrize(("talkers", "channels"), [(2, 2), (3, 4)])
def test_talkers_at_once_are_counted(talkers, channels):
    counter, found = proposed(scene(8, talkers, channels)[0])
    assert (len(found[-1].covariances), counter.outnumbered) == (talkers, False)
    assert found[-1].since < RATE and found[-1].until is None


def test_a_count_beyond_the_outputs_is_reported():
    counter = proposed(scene(8, 3, 4)[0], max_sources=2)[0]
    assert (counter.count, counter.outnumbered) == (2, True)


def test_a_stream_withdraws_a_given_count_that_does_not_all_sound_and_counts_for_itself():
    counter, found = proposed(scene(8, 2, 4)[0], 4, at_once=True)
    assert [n for n, _ in groupby(len(each.covariances) for each in found)] == [4, 0, 2]
    assert counter.count == 2 and not counter.assumed


@pytest.mark.parametrize("mode", ["block", "file"])
def test_a_source_that_is_found_is_proposed_though_a_known_speaker_has_no_turn(mode):
    assert proposed(scene(8, 3, 4)[0], 3, mode, absent=1)[0].count == 3


def test_nothing_is_proposed_for_turn_taking_or_for_sound_that_the_bank_explains():
    assert not proposed(turn_taking(20)[0])[1] and not proposed(scene(8)[0], poor=False)[1]


def test_proposals_end_once_one_talker_is_left():
    counter, found = proposed(mixed(talker(26, 45, 120), talker(26, 130, 200, ((0, 8),)))[0])
    assert counter.count == 0 and 7 < found[-1].until / RATE < 16


@pytest.mark.parametrize(
    ("shares", "lone_seconds", "proposing", "poor"),
    [
        ((1, 1), (0, 0), False, True),
        ((1, 0.4), (3, 2), False, False),  # most of the speech is of one alone
        ((1, 1), (5, 3), False, False),  # both are known from before
        ((1, 0), (8, 0), False, True),  # the one source may be a blend
        ((1, 0), (8, 3), False, False),
        ((1, 0.2), (6, 0), True, True),  # proposals that failed make all sound seem one's
    ],
)
def test_the_bank_explains_sound_badly_while_it_lacks_lone_speech(
    shares, lone_seconds, proposing, poor
):
    config, turns = sizes_for(2).config.counter, np.arange(250)[:, None] < 250 * np.array(shares)
    assert (
        coverage_of(
            config, turns, dict(enumerate(lone_seconds)), {0, 1} if proposing else set()
        ).poor
        == poor
    )


@pytest.mark.parametrize("delays", [(-2, 1), (-3, 0, 2)])
def test_fastmnmf_and_the_cacgmm_recover_each_sources_delay(delays):
    rng, size = np.random.default_rng(0), sizes_for(2).size
    voices = (voice(rng, RATE, 8 * RATE, 110 + 50 * n) for n in range(len(delays)))
    images = (np.column_stack([x, np.roll(x, d)]) for x, d in zip(voices, delays, strict=True))
    found = proposed(mixed(*images)[0], len(delays))[1]
    assert found[-1].covariances[0].trust > 0.9 and not any(each.until for each in found)
    covariances = unpacked(np.array([source.matrix for source in found[-1].covariances]))
    np.testing.assert_allclose(delays_of(covariances, size), delays, atol=0.15)


def test_a_move_ends_the_old_proposals_where_it_happened():
    mover = talker(16, 95, 200, ((0, 10),)) + talker(16, 140, 200, ((10, 16),))
    found = proposed(mixed(talker(16, 45, 120), mover)[0], 2, "file")[1]
    (move,) = (each.until for each in found if each.until)
    assert move / RATE == pytest.approx(10, abs=0.6) and found[-1].since == move
