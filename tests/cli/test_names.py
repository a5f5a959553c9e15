"""Names, from the flag, the tracks or a saved state, to wherever they show."""

import contextlib
import json
import os
import struct

import pytest
import soundfile as sf
from support import FIXTURES, RATE, main, podcast, run, turn_taking

from streamsep import InputError, Separator
from streamsep.files._ixml import Ixml, read_ixml
from streamsep.files._naming import for_people
from streamsep.files.write._metadata import Metadata
from streamsep.files.write._writing import FileWriter
from streamsep.learn import _state

IXML = """<?xml version="1.0" encoding="UTF-8"?>
<BWFXML><SCENE>12A</SCENE><TAKE>3</TAKE><TRACK_LIST><TRACK_COUNT>2</TRACK_COUNT>
<TRACK><CHANNEL_INDEX>5</CHANNEL_INDEX><INTERLEAVE_INDEX>2</INTERLEAVE_INDEX><NAME>Zoë &amp; co</NAME></TRACK>
<TRACK><CHANNEL_INDEX>3</CHANNEL_INDEX><INTERLEAVE_INDEX>1</INTERLEAVE_INDEX><NAME> Boom </NAME></TRACK>
</TRACK_LIST></BWFXML>"""  # noqa: E501


@pytest.fixture(autouse=True)
def talk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sf.write("talk.wav", turn_taking(12)[0], RATE)


def poly(folder, ixml=None):
    ixml = ixml or IXML.encode()
    sf.write(path := folder / "poly.wav", podcast(8)[0], RATE)
    content = (
        path.read_bytes() + b"iXML" + struct.pack("<I", len(ixml)) + ixml + bytes(len(ixml) % 2)
    )
    path.write_bytes(b"RIFF" + struct.pack("<I", len(content) - 8) + content[8:])
    return path


def listed(folder):
    return {path.name for path in folder.iterdir()}


def test_any_name_stays_text(tmp_path):
    names = ["Ann Lee", "../../x", "<b>C, D"]
    flags = "--sources=auto", "--names", 'Ann Lee,../../x,"<b>C, D"', "--save-state", "team"
    extras = "--turns", "turns.rttm", "--events", "events.jsonl", "--report", "page.html"
    sf.write("talk.wav", turn_taking(36)[0], RATE)
    assert not main("separate", "talk.wav", "-o", "out", *flags, *extras)
    assert listed(tmp_path / "out") == {"talk_Ann Lee.wav", "talk__._.._x.wav", "talk__b_C, D.wav"}
    rows = [line.split() for line in (tmp_path / "turns.rttm").read_text().splitlines()]
    assert {len(row) for row in rows} == {10}
    assert {row[7] for row in rows} == {"Ann_Lee", "../../x", "<b>C,_D"}
    events = map(json.loads, (tmp_path / "events.jsonl").read_text().splitlines())
    assert {event["talker"] for event in events} == set(names)
    page = (tmp_path / "page.html").read_text()
    assert "&lt;b&gt;C, D" in page and "<b>C, D" not in page
    assert read_ixml("out/talk__._.._x.wav").tracks == {0: "../../x"}

    separator = Separator(RATE, 4, state="team", names=[None, "Bob"], mode="live")
    separator.process(turn_taking(12)[0])
    assert [talker.name for talker in separator.talkers()] == ["Ann Lee", "Bob", "<b>C, D"]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        *(([a, b], "alike") for a, b in [("Al", "al"), ("a/b", "a:b"), ("a b", "a_b")]),
        (["é", "e\u0301"], "alike"),
        (["source2"], "alike"),
        (["Residual"], "alike"),
        (["a", "b", "c"], "3 names for 2 outputs"),
        (["x" * 121], "too long"),
        ("Host", "list them"),
        ([1], "as text"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(InputError, match=message):
        Separator(RATE, 2, names=names)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_state_of_any_version_is_named_once(version, tmp_path, capsys):
    original = FIXTURES / f"version{version}.state"
    (state := tmp_path / "team").write_bytes(original.read_bytes())
    assert not main("talkers", state) and state.read_bytes() == original.read_bytes()
    assert not main("talkers", state, "--name", "2=The Guest", "--name", "1=Host")
    assert "2\tThe Guest\t" in capsys.readouterr().out
    named = state.read_bytes()
    assert main("talkers", state, "--name", "1=the guest") and main("talkers", state, "--name=7=X")
    assert state.read_bytes() == named and _state.load(state).roster.names[:2] == (
        "Host",
        "The Guest",
    )
    for path in (original, state):
        Separator(RATE, 2, state=path).export_filters(f"{path.name}.wav")
    assert (tmp_path / "team.wav").read_bytes() == (tmp_path / f"{original.name}.wav").read_bytes()


@pytest.mark.parametrize(
    ("flags", "files"),
    [
        ((), ["poly_source1.wav", "poly_source2.wav"]),
        (("--names", "auto"), ["poly_Boom.wav", "poly_Zoë & co.wav"]),
        (("--names", "auto", "--channels", "2,1"), ["poly_Zoë & co.wav", "poly_Boom.wav"]),
    ],
)
def test_tracks_carry_their_name_scene_and_take(flags, files, tmp_path):
    assert not main("separate", poly(tmp_path), "-o", "out", "--close-microphones", *flags)
    assert listed(tmp_path / "out") == set(files)
    found = [read_ixml(f"out/{name}") for name in files][:: -1 if "--channels" in flags else 1]
    assert [each.tracks for each in found] == [{0: "Boom"}, {0: "Zoë & co"}]
    assert all(each.slate == {"SCENE": "12A", "TAKE": "3"} for each in found)


@pytest.mark.parametrize(
    "ixml",
    [
        IXML.encode() + bytes(301),
        IXML.encode() + b" " * 300,
        IXML.replace("\n", "\r\n").encode("utf-8-sig"),
        b"\n" + IXML.encode(),
        IXML.replace("UTF-8", "UTF-16").encode("utf-16"),
        IXML.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    ],
    ids=["zeros", "spaces", "bom", "blank line", "utf-16", "latin-1"],
)
def test_ixml_as_recorders_write_it(ixml, tmp_path):
    assert read_ixml(str(poly(tmp_path, ixml))).tracks == {0: "Boom", 1: "Zoë & co"}


def test_damaged_ixml_costs_only_the_names(tmp_path, caplog):
    path = poly(tmp_path, IXML.encode()[:150])
    assert not main("separate", path, "-o", "out", "--close-microphones", "--names=auto")
    assert len(listed(tmp_path / "out")) == 2 and "has no track names" in caplog.text


def test_a_name_is_listed_in_any_encoding():
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert b"3\tZo\\xeb\t" in run("talkers", FIXTURES / "version4.state", env=env).stdout


def test_files_give_their_own_names(tmp_path):
    for name, track in zip(("Host", "Guest"), podcast(8)[0].T, strict=True):
        sf.write(f"{name}.wav", track, RATE)
    flags = "--names=auto", "--turns", "turns.json"
    assert not main("separate", "Host.wav", "Guest.wav", "-o", "out", *flags)
    turns = json.loads((tmp_path / "turns.json").read_text())
    assert {turn["talker"] for turn in turns} == {"Host", "Guest"}
    assert listed(tmp_path / "out") == {"Host.wav", "Guest.wav"}


def with_track_name(path, track, name):
    named = Metadata(ixml=Ixml(tracks={0: name}))
    with contextlib.closing(FileWriter(path, RATE, 1, "wav", "float32", print, named)) as writer:
        writer.write(track[:, None])
    return path


@pytest.mark.parametrize(
    ("paths", "files"),
    [
        (["Ann.wav", "Bob.wav"], {"Ann.wav", "Bob.wav"}),
        (["Ann/0001.wav", "Bob/0001.wav"], {"0001_Ann.wav", "0001_Bob.wav"}),
    ],
)
def test_recorders_that_call_their_tracks_alike_go_by_their_files(paths, files, tmp_path):
    tracks = zip(paths, podcast(8)[0].T, ("Tr 1", "TR_1"), strict=True)
    inputs = [with_track_name(tmp_path / path, *rest) for path, *rest in tracks]
    assert not main("separate", *inputs, "-o", "out", "--names=auto")
    assert listed(tmp_path / "out") == files


@pytest.mark.parametrize(
    ("names", "placed"),
    [("AB", ["", "A", "B"]), ("MAB", [*"MAB"]), (["", "A"], ["", "A", ""]), ("A", ["", "A", ""])],
)
def test_names_pass_over_an_output_that_is_nobodys(names, placed):
    assert for_people(list(names), 3, [0]) == placed


def test_a_name_that_is_not_utf8_is_refused(capsys):
    latin = "Zoë".encode("latin-1").decode(errors="surrogateescape")
    assert not main("separate", "talk.wav", "-o", "first", "--save-state", "room.state")
    for command in (
        ("separate", "talk.wav", f"--names={latin},Bob"),
        ("talkers", "room.state", f"--name=1={latin}"),
    ):
        assert main(*command) and "is not UTF-8" in capsys.readouterr().err


def test_outputs_keep_the_timecodes_rate_and_no_other_tracks_name(tmp_path):
    stamp = "TIMESTAMP_SAMPLES_SINCE_MIDNIGHT"
    speed = {"TIMECODE_RATE": "30000/1001", "TIMECODE_FLAG": "DF", "FILE_SAMPLE_RATE": str(RATE)}
    speed |= {"TIMESTAMP_SAMPLE_RATE": str(RATE), f"{stamp}_HI": "0", f"{stamp}_LO": "4000000000"}
    path = poly(tmp_path, Ixml(tracks={0: "Boom", 1: "Lav"}, speed=speed).encoded())
    lines = b"sSPEED=029.970-DF\r\nsTRK1=Boom\r\nsTRK2=Lav\r\nsNOTE=wind\r\n"
    content = path.read_bytes() + struct.pack("<4sI602s", b"bext", 602, lines)
    path.write_bytes(b"RIFF" + struct.pack("<I", len(content) - 8) + content[8:])
    assert not main("separate", path, "-o", "out", "--names=auto")
    output = next((tmp_path / "out").glob("*Lav.wav"))
    assert read_ixml(str(output)).speed == speed and b"Boom" not in output.read_bytes()
    assert b"sSPEED=029.970-DF\r\nsNOTE=wind\r\n\0" in output.read_bytes()
    doubled = Metadata.of(str(path), (RATE, 2 * RATE), 1).ixml.speed
    assert doubled["FILE_SAMPLE_RATE"] == doubled["TIMESTAMP_SAMPLE_RATE"] == str(2 * RATE)
    assert int(doubled[f"{stamp}_HI"]) << 32 | int(doubled[f"{stamp}_LO"]) == 8e9 - 2 * RATE
