"""Events, talkers and their directions."""

import json
import subprocess
import time

import numpy as np
import pytest
import soundfile as sf
from support import (
    RATE,
    STREAMSEP,
    main,
    mixed,
    podcast,
    sizes_for,
    span,
    talker,
    turn_taking,
    wait_until,
)

from streamsep import Event, FileError, InputError, Separator
from streamsep._simulation import room_response, voice
from streamsep.learn.diarize._diarization import Merger
from streamsep.stream import _events
from streamsep.stream._driver import InlineDriver
from streamsep.stream._geometry import checked_geometry

BLOCK = RATE // 100


def check_order(events):
    """Returns who still speaks."""
    found, speaking = set(), set()
    assert [event.time for event in events] == sorted(event.time for event in events)
    for kind, _, who, into in events:
        assert (who in found) != (kind == "found") and (who in speaking) == (kind == "end")
        assert into is None or (kind == "merged" and into in found)
        (found if kind in ("found", "merged") else speaking).symmetric_difference_update({who})
    return speaking


def listen(separator, mix):
    """The events, and who is flagged after each block."""
    events, flagged = [], np.zeros((len(mix) // BLOCK, 8), bool)
    for row, block in zip(flagged, np.split(mix, len(flagged)), strict=True):
        separator.process(block)
        events += separator.events()
        row[list(separator.status().speaking)] = True
    return events, flagged


@pytest.mark.parametrize("kind", ["live", "block", "close", "call"])
def test_events_tell_who_speaks(kind):
    mix, own, speaking = turn_taking(30, 2 if kind in ("close", "call") else 3, 4)
    if kind in ("close", "call"):
        mix, own = podcast(30)
        mix, speaking = own if kind == "call" else mix, turn_taking(30, 2, 2)[2]
    mode, close = "block" if kind == "block" else "live", kind == "close"
    separator = Separator(RATE, mix.shape[1], "auto", mode=mode, close_microphones=close)
    events, flagged = listen(separator, mix)
    assert check_order(events) == set(separator.status().speaking)
    truth = speaking[: -separator.latency : BLOCK][1000:]
    flagged = flagged[-len(truth) :, : truth.shape[1]]
    assert (flagged == truth).mean() > (0.83 if close else 0.88) and flagged[truth].mean() > 0.75
    separator.close()
    assert not check_order(events + separator.events())


def test_live_starts_and_ends_are_prompt():
    mix, _, speaking = turn_taking(30)
    events, _ = listen(Separator(RATE, 4, "auto", mode="live"), mix)
    for kind, step, most in (("start", 1, 0.15), ("end", -1, 0.4)):
        frames, talkers = np.nonzero(np.diff(speaking.astype(int), axis=0) == step)
        lags = [
            min((e.time - at for e in events if e[::2] == (kind, n) and e.time > at), default=9)
            for at, n in zip(frames / RATE, talkers, strict=True)
            if 10 < at < 29
        ]
        assert np.median(lags) < most


def interrupted(noise):
    """Who is flagged while the first talker speaks alone, and while the second joins in."""
    first = talker(20, 40, 120, [(1, 5), (11, 19)], 4, 0.3)
    second = talker(20, 130, 210, [(6, 10), (14, 17)], 4, 0.3)
    flagged = listen(Separator(RATE, 4, "auto", mode="live"), mixed(first, second, noise=noise)[0])
    return flagged[1][span(11, 14, 100)], flagged[1][span(14, 17, 100)]


def test_a_second_voice_is_flagged_beside_the_first():
    alone, together = interrupted(noise=0.01)
    assert not alone[:, 1:].any() and together[:, :2].all(axis=1).mean() > 0.65


def test_a_talker_is_flagged_through_loud_hiss():
    alone, _ = interrupted(noise=0.5)
    assert alone[:, 0].mean() > 0.7 and not alone[:, 1:].any()


def test_events_do_not_depend_on_how_often_they_are_taken():
    mix = turn_taking(20)[0]
    separator = Separator(RATE, 4, "auto", mode="block")
    separator.process(mix)
    assert separator.events() == listen(Separator(RATE, 4, "auto", mode="block"), mix)[0] != []
    assert not separator.events()


@pytest.mark.parametrize("mode", ["live", "block"])
@pytest.mark.parametrize("background", ["thread", "process"])
def test_a_background_learner_has_events(background, mode):
    events = []
    with Separator(RATE, 4, "auto", mode=mode, background=background) as separator:
        for block in np.split(turn_taking(20)[0], 80):
            separator.process(block)
            wait_until(lambda: separator.status().load > 0)
            time.sleep(0.03)
            events += separator.events()
    assert not check_order(events + separator.events())
    assert len({event.talker for event in events if event.kind == "start"}) >= 2


def test_a_reset_ends_all_and_starts_the_clock_again():
    mix, separator = turn_taking(20)[0][span(0, 8)], Separator(RATE, 4, "auto", mode="live")
    separator.process(mix)
    separator.reset()
    separator.process(mix[:BLOCK])
    first = separator.events()
    separator.process(mix[BLOCK:])
    again = separator.events()
    assert not check_order(first) and again and again == first[: len(again)]


def test_an_overflow_is_reported(monkeypatch):
    monkeypatch.setattr(_events, "KEPT_EVENTS", 4)
    separator = Separator(RATE, 4, "auto", mode="live")
    separator.process(turn_taking(20)[0])
    assert not separator.status().warnings
    events = separator.events()
    assert len(events) == 4 and events[0].time > 10
    assert "events were lost" in separator.status().warnings[0]


def test_a_talker_who_is_withdrawn_is_announced():
    settings, log = sizes_for(2, mode="live"), _events.ChangeLog(0, 0.1, 0)
    queue, driver = _events.EventQueue(settings), InlineDriver(settings, None)
    driver.process(np.zeros((RATE, 2), np.float32), np.zeros((RATE, 8), np.float32))
    log.note_speakers({0, 1, 2}, ())
    log.note_turns(0, np.eye(3, dtype=bool)[[2, 0, 1]], set())
    log.note_speakers({0}, [Merger(1, 0, 2)])
    queue.update(driver.engine, log.log)
    expected = [Event("end", 0.3, 1), Event("merged", 0.3, 1, 0), Event("merged", 0.3, 2, None)]
    assert queue.take()[0][-3:] == expected


def test_events_from_a_pipe_come_before_it_ends(tmp_path):
    flags = ["--raw", f"float32:{RATE}:4", "--mode", "live", "--sources", "auto", "--events", "-"]
    command = [*STREAMSEP, "separate", "-", "-o", tmp_path, *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(turn_taking(20)[0][span(0, 6)].tobytes())
        process.stdin.flush()
        first = json.loads(process.stdout.readline())
        rest = [json.loads(line)["kind"] for line in process.communicate()[0].splitlines()]
    assert first | {"time": 0} == {"kind": "found", "time": 0, "talker": "source1", "into": None}
    assert process.returncode == 0 and rest[-1] == "end"


def test_events_replace_nothing(tmp_path, capsys):
    sf.write(tmp_path / "mix.wav", turn_taking(3)[0], RATE)
    (tmp_path / "events").write_text("mine")
    assert main("separate", tmp_path / "mix.wav", "-o", tmp_path, "--events", tmp_path / "events")
    assert main("separate", tmp_path / "mix.wav", "-o", "-", "--events", "-")
    assert (tmp_path / "events").read_text() == "mine" and "a file name" in capsys.readouterr().err


def around(geometry, angles):
    """Talkers at those azimuths speak for four seconds each."""
    rng, room, images = np.random.default_rng(2), np.array([5, 4.2, 2.7]), []
    centre, places = np.array([2.3, 2, 0.8]), np.array(checked_geometry(geometry, 4, False))
    for n, angle in enumerate(np.radians(angles)):
        dry = np.zeros(4 * RATE * len(angles))
        dry[span(4 * n + 0.5, 4 * n + 4)] = voice(rng, RATE, int(3.5 * RATE), 110 + 45 * n)
        mouth = centre + np.array([1.2 * np.cos(angle), 1.2 * np.sin(angle), 0.3])
        paths = (
            room_response(RATE, room, mouth, at, 0.25) for at in centre + places - places.mean(0)
        )
        images.append(np.stack([np.convolve(dry, path)[: len(dry)] for path in paths], axis=1))
    return mixed(*images)[0]


@pytest.mark.parametrize("mode", ["live", "file"])
def test_talkers_have_azimuths_and_separation_ignores_them(mode):
    mix = around("ring:0.05", [20, 130, 290])
    located, plain = (
        Separator(RATE, 4, "auto", mode=mode, geometry=geometry) for geometry in ("ring:0.05", None)
    )
    for step in (lambda each: each.process(mix), Separator.flush):
        np.testing.assert_array_equal(step(located), step(plain))
    outputs, names, azimuths, seconds = zip(*located.talkers(), strict=True)
    assert (outputs, names) == ((0, 1, 2), ("source1", "source2", "source3"))
    assert azimuths == pytest.approx([20, 130, 290], abs=6)
    assert seconds == pytest.approx([3.5] * 3, abs=0.8) and not located.status().warnings
    assert [talker.azimuth for talker in plain.talkers()] == [None] * 3


def test_a_line_cannot_tell_front_from_back():
    separator = Separator(RATE, 4, "auto", geometry="line:0.05")
    separator.process(around("line:0.05", [60, 230]))
    assert [talker.azimuth for talker in separator.talkers()] == pytest.approx([60, 130], abs=8)
    assert "front from back" in separator.status().warnings[0]


@pytest.mark.parametrize("wrong", ["ring:0.02", "ring:0.15", [[5, 0], [-5, 0], [0, 5], [0, -5]]])
def test_a_geometry_that_does_not_fit_gets_a_warning(wrong):
    geometry = wrong if isinstance(wrong, str) else np.array(wrong) / 100
    separator = Separator(RATE, 4, "auto", geometry=geometry)
    separator.process(around("ring:0.05", [20, 100, 260]))
    assert "does not fit" in separator.status().warnings[0]


def test_the_report_gives_the_directions(tmp_path):
    sf.write(tmp_path / "mix.wav", around("ring:0.05", [90, 200]), RATE)
    flags = ("--sources=auto", "--geometry=ring:0.05", "--report")
    assert not main("separate", tmp_path / "mix.wav", "-o", tmp_path, *flags)
    rows = (
        (tmp_path / "mix_report.html").read_text("utf-8").split("<h2>Directions")[1].split("<tr>")
    )
    assert [int(row.split("<td>")[1][:-1]) for row in rows[2:4]] == pytest.approx([90, 200], abs=6)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("0 0 0\n0.1 −2e-2 0", "utf-8"),
        ("# métres\r\nx,y,z\r\n0, 0, 0\r\n\r\n.1, -.02, 0 # right\r\n", "utf-8-sig"),
        ("0\t0\r0.1\t-0.02\r", "utf-16"),
        ('"x";"y"\n0;0\n0,1;-0,02\n', "cp1252"),
        ("[[0, 0, 0],\n [0.1, -0.02, 0]]", "utf-8"),
    ],
)
def test_a_geometry_file(text, encoding, tmp_path):
    (tmp_path / "places").write_bytes(text.encode(encoding))
    assert checked_geometry(tmp_path / "places", 2, False) == ((0, 0, 0), (0.1, -0.02, 0))


@pytest.mark.parametrize(
    ("geometry", "remedy"),
    [
        ([[0, 0], [10**400, 0]], "not a table"),
        ("ring:wide", "ring:RADIUS"),
        ("line:-1", "from 0.001"),
        ("circle:0.04", "ring:RADIUS"),
        (np.zeros((3, 3)), "3 places for 2 microphones"),
        ([[0, 0, 0], [np.nan, 0, 0]], "table of numbers"),
        ([[0, 0, 0], [50, 0, 0]], "in metres"),
        (__file__, "x, y and z a line"),
    ],
)
def test_a_bad_geometry_is_refused(geometry, remedy):
    with pytest.raises((InputError, FileError), match=remedy):
        Separator(RATE, 2, geometry=geometry)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("# metres\n0 0 0\n\n0.1 o 0", "line 4 holds what is no number"),
        ("0,,0\n0.1,,0", "line 1 holds what is no number"),
        ("0 0 0\n0.1 0", "line 2 has 2 numbers"),
        (f"0 0 0\n{'9' * 5000} 0 0", "line 2 holds a number that is out of range"),
        ("[[0, 0],\n [1 0]]", "line 2 is not JSON"),
        (f"[[0, 0], [{'9' * 5000}, 0]]", "not a table of numbers"),
        ("0 0 0\n" * 20000, "is over 64 kB"),
    ],
    ids=range(7),
)
def test_a_bad_geometry_file_is_refused_with_its_line(text, cause, tmp_path):
    (tmp_path / "places").write_text(text)
    with pytest.raises(InputError, match=cause):
        checked_geometry(tmp_path / "places", 2, False)
