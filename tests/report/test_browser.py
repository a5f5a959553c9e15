"""The page of a long recording, in Chromium and in Firefox."""

import contextlib
import json
import re
import shutil
import subprocess

import numpy as np
import pytest
import servers
import soundfile as sf
from support import RATE, main, needs, turn_taking, wait_until
from websockets.sync.client import connect

from streamsep.report._review import Said, Track, asset, review

playwright = pytest.importorskip("playwright.sync_api")
AUDIO = "[...document.querySelectorAll('audio')]"
SOUNDING = f"{AUDIO}.map(a => !a.muted && !a.paused)"


@pytest.fixture
def page():
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page()
        browser.close()


@needs("chromium")
def test_a_meeting_can_be_reviewed(page, tmp_path):
    name = tmp_path / "<img src=x onerror=alert(1)> #1 é%.wav"
    sf.write(name, np.tile(turn_taking(20)[0], (2, 1)), RATE)
    assert not main("separate", name, "-o", tmp_path / "out", "--sources", "auto", "--report")
    folder = (tmp_path / "out").rename(tmp_path / "moved")
    page.goto((folder / f"{name.stem}_report.html").as_uri())
    assert page.inner_text("h1") == name.name and page.locator("img").count() == 1
    shares = [int(text.split("%")[0]) for text in page.locator(".share").all_inner_texts()[1:]]
    assert len(shares) == 3 and sum(shares) == pytest.approx(100, abs=1)

    lane = page.locator(".lane").nth(2)
    lane.click(position={"x": 0.8 * lane.bounding_box()["width"], "y": 5})
    page.wait_for_function(f"{AUDIO}.every(a => a.currentTime > 32.1)")
    assert page.evaluate(SOUNDING) == [False, True, True, True]
    for label, sounding in [
        ("mute source1", [False, False, True, True]),
        ("solo source3", [False, False, False, True]),
        ("compare mixture", [True, False, False, False]),
    ]:
        page.get_by_label(label).click()
        assert page.evaluate(SOUNDING) == sounding
    assert not page.inner_text("#missing")

    (folder / f"{name.stem}_source2.wav").unlink()
    page.reload()
    playwright.expect(page.locator("#missing")).to_contain_text("source2 is missing")


@pytest.fixture
def minute(tmp_path):
    """A page with a mixture, two tracks and a transcript."""
    sf.write(tmp_path / "a.wav", np.tile(turn_taking(20)[0][:, 0], 3), RATE)
    tracks = [Track(name, "./a.wav", [(1, 5)], name == "mixture") for name in ("mixture", "A", "B")]
    body = review(tracks, 60, [Said(1, 5, 1, "Hello"), Said(40, 50, 2, "<i>Goodbye")])
    (tmp_path / "page.html").write_text(f"<!doctype html><style>{asset('page.css')}</style>{body}")
    return (tmp_path / "page.html").as_uri()


@needs("chromium")
def test_a_line_plays_at_a_click_and_the_timeline_zooms(page, minute):
    page.goto(minute)
    page.get_by_label("speed").select_option("1.5")
    page.get_by_text("<i>Goodbye").click()
    page.wait_for_function(f"{AUDIO}.every(a => a.currentTime > 40.1 && a.playbackRate == 1.5)")
    playwright.expect(page.locator(".line.current")).to_contain_text("Goodbye")
    page.click("#play")
    assert page.locator("#axis span").first.inner_text() == "0:00"
    page.get_by_label("zoom").fill("100")
    playwright.expect(page.locator("#axis span").first).to_have_text(re.compile("0:[34]"))
    assert (
        page.locator("#timeline").bounding_box()["width"]
        > 10 * page.locator("#window").bounding_box()["width"]
    )


@contextlib.contextmanager
def firefox(url, profile, env):
    """Yields a function that evaluates an expression there, through WebDriver BiDi."""
    profile.mkdir()
    (profile / "user.js").write_text('user_pref("media.autoplay.default", 0);')
    command = ["firefox-esr", "--headless", "--remote-debugging-port=0", "--profile", profile]
    with subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL) as browser:
        try:
            wait_until((listening := profile / "WebDriverBiDiServer.json").exists, 90)
            wait_until(listening.read_text)
            port = json.loads(listening.read_text())["ws_port"]
            with connect(f"ws://127.0.0.1:{port}/session") as socket:

                def call(method, **parameters):
                    socket.send(json.dumps({"id": 1, "method": method, "params": parameters}))
                    return json.loads(socket.recv(90))["result"]

                def evaluate(code):
                    asked = {"expression": code, "target": target, "awaitPromise": False}
                    return call("script.evaluate", **asked)["result"].get("value")

                call("session.new", capabilities={})
                target = {"context": call("browsingContext.create", type="tab")["context"]}
                call("browsingContext.navigate", **target, url=url, wait="complete")
                yield evaluate
        finally:
            browser.terminate()


@needs("firefox-esr", "pulseaudio")
def test_firefox_plays_on_without_seeking(minute, tmp_path):
    with servers.pulseaudio() as server, firefox(minute, tmp_path / "profile", server.env) as run:
        run("document.querySelector('.line').click()")
        wait_until(lambda: run(f"{AUDIO}.every(a => a.currentTime > 1.5)"))
        run(f"seeks = 0; for (const a of {AUDIO}) a.addEventListener('seeking', () => seeks++)")
        wait_until(lambda: run(f"{AUDIO}[1].currentTime > 8"))
        assert run("seeks") <= 2 and run("leader().muted") is False
        assert run(f"Math.abs({AUDIO}[1].currentTime - {AUDIO}[2].currentTime)") < 0.3


def test_the_timeline_of_a_busy_hour_is_small():
    turns = [(start, start + 0.5) for start in range(0, 3600, 2)]
    assert len(review([Track(f"source{n}", "./a.wav", turns) for n in range(8)], 3600)) < 10**6
