"""People who talk over each other: nobody loses their track, and whatever is on one has a turn."""

from dataclasses import replace

import numpy as np
import pytest
import soundfile as sf
from support import (
    CORPUS,
    RATE,
    aligned,
    gain,
    main,
    mixed,
    needs_corpus,
    order,
    scene,
    span,
    talker,
    turn_taking,
)

from streamsep import Separator, separate
from streamsep._simulation import meeting
from streamsep.learn._config import PRESETS
from streamsep.learn.blind._ilrma_fastmnmf import IlrmaFastMnmf

MODES = pytest.mark.parametrize("mode", ["live", "block", "file"])
SEATS = (25, 110), (70, 210), (115, 150), (160, 250)


def people(seconds, *turns):
    images = (talker(seconds, *seat, own, 4) for seat, own in zip(SEATS, turns, strict=False))
    return mixed(*images, noise=0.03)


def seconds_of_turns(separator):
    turns = separator.turns()
    return np.bincount([t.talker for t in turns], [t.end - t.start for t in turns])


@pytest.mark.parametrize("sources", ["auto", 4])
@pytest.mark.parametrize(("mode", "least"), [("live", 4), ("block", 8), ("file", 12)])
def test_a_lively_opening_costs_nobody_a_track(mode, least, sources):
    turns = ((0.2, 7), (17, 22)), ((0.5, 8), (21, 26)), ((7.5, 13), (25, 30)), ((12, 18), (27, 32))
    mix, truth = people(32, *turns)
    output = separate(mix, RATE, sources, mode=mode)
    assert output.shape[1] == 4 and sorted(order(truth, output, span(0))) == [0, 1, 2, 3]
    assert gain(truth, output, mix) > least


@pytest.mark.parametrize("mode", ["block", "file"])
def test_a_known_talker_under_a_louder_one_keeps_their_turn_and_their_words(mode):
    quiet = talker(20, *SEATS[2], ((12, 19),), 4) / 6
    images = (
        talker(20, *SEATS[0], ((0.3, 5), (11, 20)), 4),
        talker(20, *SEATS[2], ((5.5, 10.5),), 4),
    )
    (mix, truth), under = mixed(images[0], images[1] + quiet, noise=0.01), span(13, 18)
    separator = Separator(RATE, 4, "auto", mode=mode)
    output = aligned(separator, mix)
    own = [(turn.start, turn.end) for turn in separator.turns() if turn.talker == 1]
    assert sum(end - start for start, end in own if start > 11) > 4
    assert gain(truth, output[:, :2], mix, under) > 12


@MODES
def test_a_proposal_takes_no_known_talkers_output(mode):
    mix, truth = people(30, ((0.3, 2.3), (26, 30)), ((3, 25),), ((3.2, 25),))
    output = separate(mix, RATE, "auto", mode=mode)
    assert len(set(order(truth, output, span(8)))) == 3
    assert order(truth, output, span(1, 2.3))[0] == order(truth, output, span(26.5))[0] == 0
    assert gain(truth[:, 1:], output[:, 1:], mix, span(12, 25)) > 8


@MODES
def test_talkers_who_are_never_alone_each_have_turns(mode):
    separator = Separator(RATE, 2, "auto", mode=mode)
    aligned(separator, scene(10)[0])
    assert len(seconds := seconds_of_turns(separator)) == 2 and seconds.min() > 7


@MODES
def test_no_blind_separation_runs_where_people_were_heard_alone(mode, monkeypatch):
    monkeypatch.setattr(IlrmaFastMnmf, "run", lambda *_: pytest.fail("it ran"))
    mix, truth = people(17, ((0.3, 5), (11, 17)), ((5.5, 17),))
    assert gain(truth, separate(mix, RATE, "auto", mode=mode), mix, span(11)) > 6


def test_fastmnmf_betters_the_wiener_filter_in_overlaps(monkeypatch):
    images, speaking = meeting(RATE, 20, lively=True)
    (mix, truth), overlaps = mixed(*images, noise=0.03), speaking.sum(axis=0) > 1
    both, config = gain(truth, separate(mix, RATE, "auto"), mix, overlaps), PRESETS["file"]
    monkeypatch.setitem(PRESETS, "file", replace(config, guided=replace(config.guided, share=0)))
    assert both > gain(truth, separate(mix, RATE, "auto"), mix, overlaps) + 0.1


@pytest.mark.parametrize("mode", ["block", "file"])
def test_frozen_it_goes_on_finding_who_speaks_and_learns_nothing(mode, tmp_path):
    (mix, truth, _), later, outputs = turn_taking(40), span(20), []
    for freezes in (False, True):
        separator = Separator(RATE, 4, "auto", mode=mode)
        first = separator.process(mix[span(0, 20)])
        if freezes:
            separator.freeze()
        separator.save_state(tmp_path / "before")
        rest = [separator.process(mix[later]), separator.flush()]
        outputs.append(np.concatenate([first, *rest])[separator.latency :])
    separator.save_state(tmp_path / "after")
    assert (tmp_path / "after").read_bytes() == (tmp_path / "before").read_bytes()
    assert gain(truth, outputs[1], mix, later) > max(15, gain(truth, outputs[0], mix, later) - 3)
    assert {turn.talker for turn in separator.turns() if turn.start > 21} == {0, 1, 2}


def test_frozen_block_mode_stays_near_unfrozen_while_heads_move():
    (images, _), half, gains = meeting(RATE, 40, lively=True), 20 * RATE, []
    mix, truth = mixed(*images, noise=0.03)
    for freezes in (False, True):
        separator = Separator(RATE, mix.shape[1], "auto")
        first = separator.process(mix[:half])
        if freezes:
            separator.freeze()
        output = np.concatenate([first, separator.process(mix[half:]), separator.flush()])
        gains.append(gain(truth, output[separator.latency :], mix, span(20)))
    assert gains[1] > max(10, gains[0] - 3)


@needs_corpus
def test_two_real_talkers_who_count_at_once_each_get_a_track_and_turns(tmp_path):
    path, turns = CORPUS.parent / "counted" / "2-lee-counting.flac", tmp_path / "turns.txt"
    assert not main("separate", path, "-o", tmp_path, "--sources", "auto", "--turns", turns)
    rows = [line.split() for line in turns.read_text().splitlines()]
    for name in ("source1", "source2"):
        seconds = sum(float(end) - float(start) for start, end, who in rows if who == name)
        assert seconds > 0.8 * sf.info(path).duration
    assert len(list(tmp_path.glob("*source*.wav"))) == 2
