"""People in a car, beside a loudspeaker, or at a recorder that is turned or too hot."""

import numpy as np
import pytest
from scipy import signal
from support import RATE, mixed, needs, separated, si_sdr, span, talker, turn_taking, two_sentences

from streamsep import separate
from streamsep._simulation import room_response, voice

SEATS = (35, 110), (100, 210), (150, 150)


def from_the_corner(dry, level):
    room, first = np.array([5.0, 4.2, 2.7]), np.array([2.3, 1.7, 1.2])
    microphones = (first + np.array([0.08 * m, 0, 0]) for m in range(4))
    paths = (room_response(RATE, room, np.array([4.6, 3.8, 1.5]), m, 0.2) for m in microphones)
    image = np.stack([signal.oaconvolve(dry, h)[: len(dry)] for h in paths], axis=1)
    return image * level / image.std()


def people(seconds, *turns, turned=0):
    seated = zip(SEATS, turns, strict=False)
    return [talker(seconds, degrees + turned, pitch, own, 4) for (degrees, pitch), own in seated]


@pytest.mark.parametrize("mode", ["block", "file"])
def test_a_drone_hides_nobody(mode):
    mix, _, speaking = turn_taking(30)
    noise = np.random.default_rng(1).standard_normal(mix.shape)
    drone = signal.sosfilt(signal.butter(2, 200, fs=RATE, output="sos"), noise, axis=0)
    _, said = separated(mix + drone * 3 * mix.std() / drone.std(), mode=mode)
    assert said.any(axis=0).sum() == 3
    assert ((said[:, :3] & speaking).sum(axis=0) > 0.8 * speaking.sum(axis=0)).all()


def test_a_television_is_in_nobodys_turns():
    starts = (0.3, 15, 30), (5, 20, 35)
    images = people(45, *([(start, start + 4.6) for start in own] for own in starts))
    show = np.concatenate(
        [voice(np.random.default_rng(p), RATE, 15 * RATE, p) for p in (130, 240, 170)]
    )
    mix, sources = mixed(*images, from_the_corner(show, 0.3 * sum(images).std()), noise=0.02)
    tracks, said = separated(mix)
    pairs = si_sdr(sources[:, :2], tracks)
    silence = np.arange(len(mix)) / RATE % 15 > 10.5
    assert said[silence][:, pairs.argmax(axis=1)].mean() < 0.05
    assert pairs.max(axis=1).min() > 12


def test_a_quiet_person_who_fills_every_pause_is_no_television():
    starts = np.arange(0.3, 40, 8)
    loud, quiet = people(40, [(s, s + 3.9) for s in starts], [(s + 4, s + 7.9) for s in starts])
    _, said = separated(mixed(loud, 0.3 * quiet, noise=0.01)[0])
    assert said.any(axis=0).sum() == 2 and said[:, :2].all(axis=1).mean() < 0.1


def test_people_keep_their_tracks_when_the_recorder_is_turned():
    turns = [[(t + 4 * n, t + 4 * n + 3.8) for t in (0, 12)] for n in range(3)]
    # The third ends up where the second was.
    before, after = (people(24, *turns, turned=degrees) for degrees in (0, -50))
    mix, sources = mixed(*np.concatenate([before, after], axis=1), noise=0.02)
    tracks = separate(mix, RATE, "auto")
    assert tracks.shape[1] == 3 and si_sdr(sources, tracks).diagonal().min() > 14


@pytest.mark.parametrize("mode", ["block", "file"])
def test_somebody_whose_loud_words_clip_is_not_lost(mode):
    starts = np.arange(0, 35, 7)
    quiet, loud = people(35, [(s, s + 5.4) for s in starts], [(s + 5.6, s + 6.8) for s in starts])
    mix, sources = mixed(quiet, 4 * loud, noise=0.01)
    ceiling = np.quantile(np.abs(mix), 0.995)
    tracks, _ = separated(mix.clip(-ceiling, ceiling), mode=mode)
    assert si_sdr(sources, tracks).max(axis=1).min() > 12


@needs("espeak-ng")
def test_a_steady_voice_opens_no_tracks_as_music_would():
    assert separate(two_sentences(), 16000, "auto").shape[1] == 2


def test_an_opening_tune_has_no_persons_turns_and_costs_the_talk_little():
    rng, clock = np.random.default_rng(0), np.arange(RATE * 6 // 10) / RATE
    pitches = 220 * 2 ** (rng.choice([0, 2, 4, 5, 7, 9, 12], (40, 2)) / 12)
    partials = np.arange(1, 8)[:, None, None, None]
    notes = (np.sin(2 * np.pi * partials * pitches[..., None] * clock) / partials).sum(axis=(0, 2))
    tune = np.pad((notes * np.exp(-2 * clock)).ravel(), (0, 24 * RATE))
    images = people(48, *([(s, s + 3.6), (s + 12, s + 15.6)] for s in (24.3, 28.3, 32.3)))
    mix, sources = mixed(*images, from_the_corner(tune, sum(images).std()), noise=0.02)
    talk, (tracks, said) = span(24), separated(mix)
    pairs = si_sdr(sources[talk, :3], tracks[talk])
    without = si_sdr(sources[talk, :3], separated(mix[talk])[0])
    assert said[span(0, 24), pairs.argmax(axis=1)].sum() < 2 * RATE
    assert pairs.max(axis=1).mean() > without.max(axis=1).mean() - 3
