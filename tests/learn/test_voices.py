"""A saved state knows people by their voices, wherever they sit."""

import logging
from functools import cache

import numpy as np
import pytest
import soundfile as sf
from scipy import signal
from support import FIXTURES, RATE, aligned, main, mixed, read_sources, si_sdr, span

from streamsep import Separator, separate
from streamsep._simulation import seat_images, voice
from streamsep.learn import _state
from streamsep.learn._config import IdentityConfig
from streamsep.learn.diarize._identity import permutation
from streamsep.learn.model._roster import Voice

ANN, BOB, CY, STRANGER = range(4)
PITCHES, RESONANCES_HZ = (210, 110, 150, 270), (2600, 700, 1500, 3400)
SEATS, TURN_SECONDS = (30, 90, 150), 4


@cache
def week(people, seed):
    """They sit and speak in that order, twice round. Returns the mixture and the sources."""
    rng, frames, images = np.random.default_rng(seed), 2 * len(people) * TURN_SECONDS * RATE, []
    turn, within = np.divmod(np.arange(frames) / RATE, TURN_SECONDS)
    for place, who in enumerate(people):
        dry = voice(rng, RATE, frames, PITCHES[who])
        dry += 8 * signal.lfilter(*signal.iirpeak(RESONANCES_HZ[who], 4, RATE), dry)
        speaks = (turn % len(people) == place) & (within > 0.4)
        images.append(seat_images(RATE, dry / dry.std() * speaks, SEATS[place], 4, 0.25))
    return mixed(*images, noise=0.01)


def tracks(people, folder, *flags, seed=1):
    """Each person's output, and its SI-SDR."""
    mix, sources = week(people, seed)
    sf.write(folder / "mix.wav", mix, RATE, "FLOAT")
    for old in folder.glob("out/*"):
        old.unlink()
    assert not main("separate", folder / "mix.wav", "-o", folder / "out", "--sources=auto", *flags)
    pairs = si_sdr(sources, read_sources(folder / "out"))
    return pairs.argmax(axis=1).tolist(), pairs.max(axis=1)


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    assert tracks((ANN, BOB, CY), folder, "--save-state", folder / "team", seed=0)[0] == [0, 1, 2]
    return folder / "team"


@pytest.mark.parametrize(
    "people", [(ANN, BOB, CY), (CY, ANN, BOB), (CY, ANN), (STRANGER, CY, BOB)], ids=str
)
def test_everybody_keeps_their_output_and_loses_nothing(people, team, tmp_path, caplog):
    outputs, warm = tracks(people, tmp_path, "--load-state", team)
    assert outputs == list(people) and "voice" not in caplog.text
    assert np.mean(np.minimum(tracks(people, tmp_path)[1], 25) - warm) < 0.5


@pytest.mark.parametrize("mode", ["live", "block"])
def test_a_stream_finds_people_in_other_seats(mode, team):
    people = (CY, ANN, BOB)
    (mix, sources), late = week(people, 1), span(3 * TURN_SECONDS)
    separator = Separator(RATE, 4, "auto", mode=mode, state=team)
    pairs = si_sdr(sources[late], aligned(separator, mix)[late])
    assert pairs.argmax(axis=1).tolist() == list(people) and pairs.max(axis=1).min() > 10
    speaker = [next(t.talker for t in separator.turns() if t.start < at < t.end) for at in (3, 7)]
    assert speaker == [CY, ANN]


def test_in_the_same_seats_the_first_words_are_already_separated(team):
    (mix, sources), first = week((ANN, BOB, CY), 1), span(TURN_SECONDS, TURN_SECONDS + 1)
    cold, warm = (separate(mix, RATE, "auto", mode="live", state=s) for s in (None, team))
    shares = [
        np.sum(out[first, BOB] ** 2) / np.sum(sources[first, BOB] ** 2) for out in (cold, warm)
    ]
    assert shares[1] > max(0.8, shares[0])


def test_somebody_absent_is_still_known_a_week_later(team, tmp_path):
    later = tmp_path / "later"
    tracks((CY, ANN), tmp_path, "--load-state", team, "--save-state", later)
    assert tracks((BOB, CY), tmp_path, "--load-state", later, seed=2)[0] == [BOB, CY]


def test_a_doubtful_match_is_reported_and_teaches_the_state_nothing(team, tmp_path, caplog):
    """Bob's saved voice is so short that it proves little."""
    separator = Separator(RATE, 4, "auto", mode="file", state=team)
    saved = _state.load(team).checked_for(separator._settings)
    share = IdentityConfig().reliable_steps / 20 / saved.roster.voices[BOB].steps
    faint = Voice(*(share * part for part in saved.roster.voices[BOB]))
    roster = type(saved.roster)({**saved.roster.voices, BOB: faint}, ("Ann", "Bob"))
    (state := tmp_path / "state").write_bytes(
        _state.encode(saved._replace(roster=roster), separator._settings)
    )
    sf.write(tmp_path / "mix.wav", week((BOB, CY, ANN), 1)[0], RATE)
    flags = "--load-state", state, "--save-state", tmp_path / "after"
    with caplog.at_level(logging.WARNING):
        assert not main("separate", tmp_path / "mix.wav", "-o", tmp_path, *flags)
    assert "the voice on output 2 may not be the saved Bob" in caplog.text
    assert _state.load(tmp_path / "after").roster.voices[BOB].steps == pytest.approx(faint.steps)


@pytest.mark.parametrize("version", [2, 3])
def test_an_earlier_state_of_other_people_does_no_harm(version, tmp_path, caplog):
    mix, sources = week((CY, ANN), 1)
    sf.write(tmp_path / "mix.wav", mix[:, :2], RATE, "FLOAT")
    scores = []
    for flags in ((), ("--load-state", FIXTURES / f"version{version}.state")):
        out = tmp_path / str(len(flags))
        assert not main("separate", tmp_path / "mix.wav", "-o", out, "--sources=auto", *flags)
        scores.append(si_sdr(sources, read_sources(out)).max(axis=1).clip(max=25).mean())
    assert scores[0] - scores[1] < 0.5
    assert ("only by their seats" in caplog.text) == (version == 2)


def test_outputs_give_way_to_those_that_move():
    assert permutation({0: 2, 1: 0}, 4) == [2, 0, 1, 3]
