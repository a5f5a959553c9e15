"""Dereverberation."""

from functools import cache

import numpy as np
import pytest
from scipy import signal
from support import RATE, decibels, gain, mixed, span, turn_taking

from streamsep import Separator, separate
from streamsep._simulation import voice


@cache
def hall(rate=RATE, seed=0, seconds=14):
    """A talker at three microphones, and what the first 50 ms of the room make of the voice."""
    rng = np.random.default_rng(seed)
    room = (
        rng.normal(0, 7 / rate**0.5, (rate // 2, 3))
        * np.exp(-np.arange(rate // 2) / rate * 9)[:, None]
    )
    room[[0, 2, 5], range(3)] = 1.5
    dry = voice(rng, rate, seconds * rate, 140)[:, None]
    late, early = (
        signal.oaconvolve(dry, h, axes=0)[: len(dry)] for h in (room, room[: rate // 20])
    )
    return mixed(late)[0], early * 0.5 / np.abs(late).max()


def clarity(output, early, during):
    return decibels(early[during], (output - early)[during])


@pytest.mark.parametrize(
    ("mode", "sources", "rate"),
    [("live", "auto", RATE), ("block", 1, RATE), ("file", "auto", RATE), ("block", "auto", 48000)],
)
def test_late_reverberation_goes_to_the_residual(mode, sources, rate):
    mix, early = hall(rate)
    settings = {"mode": mode, "dereverberate": True, "residual": True, "all_microphones": True}
    output, late = separate(mix, rate, sources, **settings), span(7, rate=rate)
    assert (clarity(output[:, 0], early, late) > clarity(mix, early, late) + 3).all()
    np.testing.assert_allclose(output.sum(axis=1), mix, atol=1e-4)


def test_a_dry_room_is_left_alone():
    mix, sources, _ = turn_taking(20, t60=0.1)
    plain, dried = (
        separate(mix, RATE, "auto", mode="block", dereverberate=on) for on in (False, True)
    )
    assert (
        decibels(sources, dried - sources).mean() > decibels(sources, plain - sources).mean() - 0.5
    )
    assert gain(sources, dried, mix) > 25


def test_held_notes_are_not_eaten():
    clock, rng = np.arange(RATE)[:, None] / RATE, np.random.default_rng(0)
    phases = rng.uniform(0, 6, (4, 2))
    notes = [
        sum(np.sin(2 * np.pi * hertz * (k + 1) * clock + phases[k]) / (k + 1) for k in range(4))
        for hertz in (220, 262, 220, 330) * 3
    ]
    mix = mixed(np.concatenate(notes))[0]
    plain, dried = (separate(mix, RATE, 1, mode="live", dereverberate=on) for on in (False, True))
    assert (dried**2).sum() > 0.9 * (plain**2).sum()


def test_no_burst_after_a_silence_a_move_or_bad_samples():
    mix = np.concatenate([hall()[0], np.zeros((3 * RATE, 3), np.float32), hall(seed=1)[0]])
    mix[span(8, 8.01), 1] = np.nan
    output = separate(mix, RATE, 1, mode="block", dereverberate=True)
    assert not output[span(15, 16.5)].any()
    levels = [(x[:, 0] ** 2).reshape(-1, RATE // 2).sum(axis=1) for x in (output, mix)]
    assert levels[0].max() < 1.2 * levels[1].max()
    early, late = hall(seed=1)[1][:, :1], slice(-3 * RATE, None)
    assert (
        clarity(output[-len(early) :], early, late)
        > clarity(hall(seed=1)[0][:, :1], early, late) + 3
    )


def test_a_saved_state_carries_it(tmp_path):
    mix, early = hall()
    separator = Separator(RATE, 3, "auto", mode="live", dereverberate=True)
    separator.process(mix)
    separator.save_state(tmp_path / "hall")
    output = separate(
        mix[span(0, 2)], RATE, mode="live", dereverberate=True, state=tmp_path / "hall"
    )
    assert (
        clarity(output, early[span(0, 2), :1], span(0.3)) > clarity(mix, early, span(0.3, 2))[0] + 3
    )
