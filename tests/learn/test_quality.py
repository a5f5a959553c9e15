"""Quality floors, in simulated rooms and on real recordings."""

import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from support import RATE, decibels, gain, mixed, needs_corpus, order, recorded, scene, span, talker

from streamsep import separate
from streamsep.learn.blind._change import ChangeDetector
from streamsep.learn.blind._ilrma_fastmnmf import IlrmaFastMnmf

STREAMING = pytest.mark.parametrize("mode", ["live", "block"])


@needs_corpus
@pytest.mark.parametrize(("mode", "least"), [("live", 8), ("block", 11), ("file", 13)])
def test_real_talkers(mode, least):
    mix, sources = recorded("talk2-office")
    assert gain(sources, separate(mix, 16000, 2, mode=mode), mix) > least


@STREAMING
def test_level_does_not_matter(mode):
    mix, sources = scene(6)
    loud, quiet = (gain(sources, separate(g * mix, RATE, 2, mode=mode), mix) for g in (1, 1e-3))
    assert loud > 6 and abs(loud - quiet) < 0.3


@STREAMING
def test_start_up_is_quick_and_has_no_burst(mode):
    mix, sources = scene(6)
    output = separate(mix, RATE, 2, mode=mode)
    assert gain(sources, output, mix, span(2, 3)) > 7

    def power(audio):
        return uniform_filter1d(audio.astype(float) ** 2, RATE // 20, axis=0)

    recent = maximum_filter1d(power(mix[:, 0]), RATE // 4)
    assert (power(output).max(axis=1) < 1.26 * recent + 1e-9).all()


@pytest.mark.parametrize("other_goes_on", [False, True])
def test_everybody_returns_separated_after_a_minute(other_goes_on):
    spans = ((0, 8), (68, 72))
    first = talker(72, 45, 120, ((0, 72),) if other_goes_on else spans)
    mix, sources = mixed(first, talker(72, 130, 200, spans))
    output = separate(mix, RATE, 2, mode="live")
    assert order(sources, output, span(68, 70)) == order(sources, output, span(4, 8))
    assert gain(sources, output, mix, span(68, 70)) > 10


@STREAMING
def test_a_lone_talker_stays_whole_and_a_late_one_is_found(mode):
    mix, sources = mixed(talker(16, 45, 120), talker(16, 130, 200, ((8, 16),)))
    output = separate(mix, RATE, 2, mode=mode)
    energy = (output[span(3, 8)] ** 2).sum(axis=0)
    assert energy.max() > 10 * energy.min()
    assert order(sources, output, span(11))[0] == energy.argmax()
    assert gain(sources, output, mix, span(10, 12)) > 5


def test_a_lone_talker_is_not_taken_for_noise():
    mix, sources = mixed(talker(6, 45, 120, channels=4, t60=0.4), noise=0.03)
    output = separate(mix, RATE, 2, mode="block")[span(2)]
    assert (output**2).sum(axis=0).max() > 0.7 * (sources[span(2)] ** 2).sum()


def test_talkers_who_never_overlap_keep_their_outputs():
    turns = [((0, 6), (12, 18)), ((6, 12), (18, 24))]
    mix, sources = mixed(talker(24, 45, 120, turns[0]), talker(24, 130, 200, turns[1]))
    output = separate(mix, RATE, 2, mode="live")
    assert gain(sources, output, mix, span(12)) > 10


@pytest.mark.parametrize("mode", ["live", "block", "file"])
def test_a_change_of_seat(mode):
    mover = talker(18, 95, 200, ((0, 10),)) + talker(18, 140, 200, ((10, 18),))
    mix, sources = mixed(talker(18, 45, 120), mover)
    output = separate(mix, RATE, 2, mode=mode)
    assert gain(sources, output, mix, span(14)) > max(
        10, gain(sources, output, mix, span(5, 9.5)) - 3
    )
    assert order(sources, output, span(14)) == order(sources, output, span(5, 9.5))


@needs_corpus
def test_the_talker_who_stayed_keeps_the_output():
    mix, sources = (audio[9 * 16000 : 24 * 16000] for audio in recorded("moved2-office"))
    output = separate(mix, 16000, 2, mode="block")
    before, after = slice(2 * 16000, 6 * 16000), slice(10 * 16000, None)
    assert order(sources, output, after) == order(sources, output, before)
    assert gain(sources, output, mix, after) > 4


@needs_corpus
def test_spare_microphones_do_not_slow_the_start():
    mix, sources = (audio[: 6 * 16000] for audio in recorded("talk2-mic4-noise"))
    output = separate(mix, 16000, 2, mode="block")
    assert gain(sources, output, mix, slice(2 * 16000, 4 * 16000)) > 7


def test_microphones_far_apart_in_a_live_room():
    talkers = [talker(8, *seat, channels=8, t60=0.45)[:, ::7] for seat in ((45, 120), (130, 200))]
    mix, sources = mixed(*talkers, noise=0.05)
    assert gain(sources, separate(mix, RATE, 2, mode="block"), mix, span(3)) > 6


def test_spare_microphones_take_the_noise():
    talkers = [talker(10, *seat, channels=4, t60=0.3) for seat in ((45, 120), (130, 200))]
    mix, sources = mixed(*talkers, noise=0.25)
    output = separate(mix, RATE, 2, mode="block", residual=True)
    outer = separate(mix[:, [0, 3]], RATE, 2, mode="block")
    assert gain(sources, output[:, :2], mix, span(4)) > gain(sources, outer, mix, span(4)) + 2
    noise = mix[:, 0] - sources.sum(axis=1)
    assert np.corrcoef(noise, output[:, 2])[0, 1] > 0.4


@pytest.mark.parametrize(("mode", "least"), [("live", 5.5), ("block", 8), ("file", 8)])
def test_three_talkers_on_two_microphones(mode, least):
    mix, sources = scene(10, talkers=3)
    assert gain(sources, separate(mix, RATE, 3, mode=mode), mix) > least


@pytest.mark.parametrize("mode", ["live", "block", "file"])
def test_a_model_that_separates_nothing_gives_way_to_the_mixture(mode, monkeypatch):
    def stuck(method, plan, closing):
        """Each output takes a broad beam, which holds much of both talkers."""
        model = run(method, plan, closing)
        model.q[:] = np.array([[1, 0.2], [0.2, 1]])
        model.g[:] = np.array([[1, 0.02], [0.02, 1]])[:, :, None]
        model.t[:], model.v[:] = model.t.mean(axis=0), model.v.mean(axis=0)
        return model

    (mix, sources), run = scene(6), IlrmaFastMnmf.run
    assert gain(sources, separate(mix, RATE, 2, mode=mode), mix) > 6
    monkeypatch.setattr(IlrmaFastMnmf, "run", stuck)
    monkeypatch.setattr(ChangeDetector, "update", lambda *_: None)  # which would end it early
    output, late = separate(mix, RATE, 2, mode=mode), span(3)
    assert decibels(mix[late, 0], output[late, 0] - output[late, 1]) > 30


@needs_corpus
@pytest.mark.parametrize(
    ("name", "mode", "least"),
    [
        ("sisec-female3-130ms", "file", 10),
        ("leuven-mic5-babble", "block", 5.5),
        ("moving1-1", "live", 0.7),
    ],
)
def test_mixtures_that_other_groups_made(name, mode, least):
    mix, sources = recorded(f"../outside/{name}")
    assert gain(sources, separate(mix, 16000, sources.shape[1], mode=mode), mix) > least


@needs_corpus
def test_two_walking_talkers_gain_in_file_mode_and_lose_little_live():
    mix, sources = recorded("../outside/moving1-2")
    live, file = (gain(sources, separate(mix, 16000, 2, mode=m), mix) for m in ("live", "file"))
    assert live > -1.5 and file > 1
