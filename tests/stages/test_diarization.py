"""Each stage of diarization recovers the speakers, seats and turns of a made-up input."""

from dataclasses import replace

import numpy as np
import pytest
from support import RATE, batches, mixed, podcast, reader, sizes_for, talker, turn_taking

from streamsep._core.speakers import CEPSTRA, EMBEDDING_SIZE, Clusters
from streamsep._simulation import voice
from streamsep.learn._config import PRESETS, for_first_pass
from streamsep.learn._first_pass import FirstPass
from streamsep.learn.diarize._close_mic_vad import CloseMicVad
from streamsep.learn.diarize._clustering import SpeakerClustering
from streamsep.learn.diarize._diarization import Merger
from streamsep.learn.diarize._labels import LabelAssigner, Member
from streamsep.learn.diarize._overlap import OverlapDetector
from streamsep.learn.diarize._scoring import SpeakerScorer
from streamsep.learn.diarize._tracklets import Tracklet, TrackletBuilder
from streamsep.learn.features._extractor import FeatureExtractor
from streamsep.learn.features._tdoa import TdoaEstimator
from streamsep.learn.frontend._framing import STEP_SECONDS, short_frame_length
from streamsep.learn.model._bank import SourceBank
from streamsep.learn.model._covariance import SpatialCovariance
from streamsep.stream._turns import TurnList

CONFIG = PRESETS["block"]


def observed(mix, sizes):
    """The extractor, and its observations batch by batch."""
    extractor = FeatureExtractor(sizes, sizes.channels, reader(mix))
    return extractor, map(extractor.update, batches(mix, sizes))


def clustered(mix, sizes):
    extractor, observations = observed(mix, sizes)
    clustering = SpeakerClustering(sizes, extractor.metric, extractor.whitening)
    for seen in observations:
        clustering.update(seen)
    return clustering


def delayed(*turns):
    """Two microphones in a free field. A turn is its seconds, the delay in samples, and a pitch."""
    rng = np.random.default_rng(0)
    dry = [(voice(rng, RATE, seconds * RATE, pitch), delay) for seconds, delay, pitch in turns]
    audio = np.concatenate([np.column_stack([x, np.roll(x, delay)]) for x, delay in dry])
    return audio + rng.normal(0, 0.01, audio.shape)


def right_share(diarization, speaking):
    """Of the observations of lone speech, those that went to the speaker's own output."""
    weights = diarization.read(0, diarization.steps, speaking.shape[1])[0]
    truth = speaking[
        ((np.arange(len(weights)) + 0.5) * STEP_SECONDS * RATE)
        .astype(int)
        .clip(0, len(speaking) - 1)
    ]
    lone = truth.sum(axis=1) == 1
    assert weights[lone].sum() > 50
    return (weights * truth)[lone].sum() / weights[lone].sum()


def test_each_tracklet_has_one_speakers_tdoa():
    builder, tracklets = TrackletBuilder(CONFIG.tracklets), set()
    for observations in observed(delayed((3, 2, 120), (3, -1, 200)), sizes_for(2))[1]:
        for seen in observations:
            tracklets.update(builder.update(seen))
    assert len(tracklets) >= 4
    for tracklet in tracklets:
        middle = (tracklet.start + tracklet.end) / 2 * STEP_SECONDS
        assert tracklet.tdoa[0] * RATE == pytest.approx(2 if middle < 3 else -1, abs=0.1)


def test_tracklets_are_merged_by_their_seats_unless_kept_apart():
    seats, tracklets = np.tile([0, 1, 2], 5), []
    reverbs = np.random.default_rng(0).standard_normal((3, 500), np.float32)
    scorer = SpeakerScorer(for_first_pass(CONFIG).clustering)
    metric = TdoaEstimator(CONFIG.tdoa, 2).metric
    for n, seat in enumerate(seats):
        tdoa = np.array([3e-4 * (seat - 1), 0, 0])
        parts = tdoa, np.zeros(EMBEDDING_SIZE), reverbs[seat], np.zeros(1), np.zeros(1)
        tracklets.append(Tracklet(40 * n, 40 * n + 20, *parts, weight=8, voiced=8))
        found = scorer.cluster(tracklets, metric, range(len(tracklets)), [])
    assert found.members.tolist() == seats.tolist()
    assert (found.scores < 0).all() and (found.moved.round() == 1 - np.eye(3)).all()
    members = scorer.cluster(tracklets, metric, range(len(tracklets)), [(0, 12)]).members
    assert members[0] != members[12]


@pytest.mark.parametrize(("offset", "speakers"), [(0, 2), (25, 1)])
def test_near_seats_are_two_speakers_if_they_speak_at_once(offset, speakers):
    metric, tracklets = TdoaEstimator(CONFIG.tdoa, 2).metric, []
    for n in range(8):
        start, tdoa = n // 2 * 50 + n % 2 * offset, np.array([n % 2 * 1.9 * metric.units[0], 0, 0])
        parts = tdoa, np.zeros(EMBEDDING_SIZE), np.ones(9, np.float32), np.zeros(1), np.zeros(1)
        tracklets.append(Tracklet(start, start + 20, *parts, weight=8, voiced=8))
    found = SpeakerScorer(for_first_pass(CONFIG).clustering).cluster(
        tracklets, metric, range(8), []
    )
    assert len(found.scores) == speakers


@pytest.mark.parametrize(("later", "speakers"), [(2, 2), (20, 1)])
def test_a_like_voice_proves_a_change_of_seat_only_with_more_than_a_few_words(later, speakers):
    metric, tracklets = TdoaEstimator(CONFIG.tdoa, 2).metric, []
    for n in range(20 + later):
        seat, embedding = int(n >= 20), np.zeros(EMBEDDING_SIZE)
        embedding[[CEPSTRA, -1]] = 5  # the steps behind one and the same voice
        tdoa, reverb = np.array([6e-4 * seat, 0, 0]), np.eye(2, dtype=np.float32)[seat]
        parts = tdoa, embedding, reverb, np.zeros(1), np.zeros(1)
        tracklets.append(Tracklet(40 * n, 40 * n + 20, *parts, weight=5, voiced=5))
    scorer = SpeakerScorer(for_first_pass(CONFIG).clustering)
    assert len(scorer.cluster(tracklets, metric, range(len(tracklets)), []).scores) == speakers


def test_strays_that_blur_a_seat_cost_no_speaker_their_output():
    rng, sizes = np.random.default_rng(0), sizes_for(2, mode="file")
    metric, whitening = TdoaEstimator(CONFIG.tdoa, 2).metric, np.ones((1, 2, 2))
    clustering = SpeakerClustering(sizes, metric, whitening, first_pass=True)
    # The delay, and all and voiced observations: of a host, a guest beside them, and two noises.
    heard = [(0, 8, 8)] * 3 + [(3, 7, 7)] * 2 + [(14, 4, 0.8), (-14, 4, 0.8)]
    for n, (delay, weight, voiced) in enumerate(heard):
        tdoa, reverb = np.array([delay * metric.units[0], 0, 0]), rng.standard_normal(500)
        parts = tdoa, np.zeros(EMBEDDING_SIZE), reverb, np.zeros((1, 4)), np.zeros(1)
        tracklet = Tracklet(40 * n, 40 * n + 20, *parts, weight=weight, voiced=voiced)
        tracklet.observations.append((40 * n, 1))
        clustering._members.append(Member(tracklet))
    clustering._labels.extend(0, np.ones(400), None)
    assert len(clustering.finish().profiles) == 2


def test_online_clustering_finds_the_speakers_in_their_order():
    mix, _, speaking = turn_taking(20)
    clustering = clustered(mix, sizes_for(4))
    diarization = clustering.diarization()
    assert {n for n, profile in diarization.profiles.items() if profile.established} == {0, 1, 2}
    assert right_share(diarization, speaking) > 0.95 and not diarization.outnumbered


def test_a_diarization_does_not_change_once_it_is_returned():
    clustering = clustered(turn_taking(20)[0], sizes_for(4))
    before = clustering.diarization()
    labels = before.read(0, before.steps, 3)[0]
    clustering._merge(2, 0)
    assert set(before.profiles) == {0, 1, 2} and not before.mergers
    np.testing.assert_array_equal(before.read(0, before.steps, 3)[0], labels)
    after = clustering.diarization().read(0, before.steps, 3)[0]
    np.testing.assert_array_equal(after[:, 0], labels[:, 0] + labels[:, 2])


def test_labels_are_limited_to_the_outputs():
    diarization = clustered(turn_taking(20)[0], sizes_for(4, max_sources=2)).diarization()
    assert set(diarization.profiles) == {0, 1} and diarization.outnumbered


def test_the_first_pass_labels_even_the_first_words():
    (mix, _, speaking), sizes = turn_taking(20), sizes_for(4, mode="file")
    first_pass = FirstPass(sizes, (0, 1, 2, 3), reader(mix))
    for batch in batches(mix, sizes):
        first_pass.update(batch)
    result = first_pass.finish()
    assert right_share(result.diarization, speaking) > 0.98


@pytest.mark.parametrize("horizon", [240, 4])
def test_a_first_pass_keeps_a_voice_that_passed_for_music_at_first(horizon):
    mix, sizes = delayed((3, 2, 120), (7, -1, 200)), sizes_for(2, mode="file")
    short = replace(sizes.config.clustering, horizon_tracklets=horizon, first_tracklets=6)
    sizes = replace(sizes, config=replace(sizes.config, clustering=short))
    extractor, observations = observed(mix, sizes)
    clustering = SpeakerClustering(sizes, extractor.metric, extractor.whitening, first_pass=True)
    for batch, seen in enumerate(observations):
        clustering.update(seen, music=batch < 5)
    assert len(clustering.finish().profiles) == 2


def test_directions_give_each_speakers_delay_and_share():
    directions = clustered(delayed((6, 2, 120), (3, -1, 200)), sizes_for(2)).directions(0)
    np.testing.assert_allclose(directions.arrivals[:2, 1] * RATE, [2, -1], atol=0.1)
    np.testing.assert_allclose(directions.shares[:3], [2 / 3, 1 / 3, 0], atol=0.1)
    assert directions.alternation < 0.1


def test_overlap_detection_finds_the_second_of_two_known_speakers():
    spans = ((0, 4), (8, 16)), ((4, 8), (12, 16))
    mix = mixed(talker(16, 45, 120, spans[0], 3), talker(16, 130, 200, spans[1], 3))[0]
    sizes = sizes_for(3, 2)
    bank, detector = SourceBank(sizes, 3), OverlapDetector(sizes, 3)
    eye = np.eye(3, dtype=np.float32)[:, :, None].repeat(sizes.bank_bins, axis=2)
    for output in range(2):
        bank.add(output, SpatialCovariance(eye, 0 * eye[0, 0]))
    evidence = []
    for batch in batches(mix, sizes):
        evidence.append(
            detector.evidence(detector.update(batch.spectra, bank.sources.noise), bank.sources)
        )
        if batch.end < 8 * RATE:
            bank.add_frames(batch.positions, batch.spectra[..., : sizes.bank_bins], True)
            audible = (bank.waiting[:, None] - sizes.size // 2) // (4 * RATE) == [0, 1]
            bank.update(audible, audible, batch.end)
    lone, both = (part.mean(axis=0) for part in np.array_split(np.concatenate(evidence), 4)[2:])
    threshold = CONFIG.activity.array_audible.threshold
    assert lone[1] < threshold < min(lone[0], *both)


def test_the_close_microphone_vad_ignores_crosstalk_at_unequal_gains():
    mix, own = podcast(20)
    vad = CloseMicVad(sizes_for(2), 2, reader(mix * [1, 4]), crosstalk=True)
    evidence = vad.update(0, len(mix) // (hop := short_frame_length(RATE)), learn_gains=True)
    powers = (own[: len(evidence) * hop] ** 2).reshape(-1, hop, 2).mean(axis=1)[150:]
    for track in range(2):
        lone = (powers[:, track] > powers[:, track].mean()) & (powers[:, 1 - track] < 1e-9)
        means = evidence[150:][lone].mean(axis=0)
        assert means[track] > 0.5 and means[1 - track] < 0.02
    assert np.diff(vad.gains.decibels) == pytest.approx(12, abs=3)


def test_turns_are_corrected_when_two_outputs_prove_to_be_one_person():
    turns, speaking = TurnList(0.1), np.zeros((100, 3), bool)
    speaking[0:20, 0] = speaking[20:40, 2] = speaking[70:80, 2] = True
    turns.update(speaking, 90, [Merger(2, 0, 25)])
    assert turns.turns() == [(0, 4, 0), (7, 8, 2)]


@pytest.mark.parametrize(("alone", "nats"), [(False, -1.0), (False, -3.0), (True, -1.0)])
def test_a_small_cluster_may_be_a_reflection_unless_it_was_alone(alone, nats):
    config, nothing = CONFIG.labels, np.zeros(0)
    sizes = 5 * config.speaker_observations, 0.7 * config.speaker_observations
    members = [
        Member(Tracklet(0, 9, *[nothing] * 5, voiced=size), alone=size * (alone or not n))
        for n, size in enumerate(sizes)
    ]
    clusters = Clusters(np.arange(2), np.ones(2), np.full((2, 2), nats), np.ones((2, 2)))
    labels = LabelAssigner(config, range(4), set(), False).assign(members, clusters, set(), 10)
    assert labels.outputs == [0, 1] and labels.doubted == (set() if alone else {1})
    first = LabelAssigner(config, range(4), set(), True).assign(members, clusters, set(), 10)
    assert len(set(first.outputs)) == 1 + (nats < -2)
