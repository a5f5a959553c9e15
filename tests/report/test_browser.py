"""The page of a long recording, in Chromium."""

import shutil

import numpy as np
import pytest
import soundfile as sf
from support import RATE, main, needs, turn_taking

from streamsep.report._review import Track, review

playwright = pytest.importorskip("playwright.sync_api")
pytestmark = needs("chromium")
SOUNDING = "[...document.querySelectorAll('audio')].map(a => !a.muted && !a.paused)"


@pytest.fixture
def page():
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page()
        browser.close()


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
    page.wait_for_function(
        "[...document.querySelectorAll('audio')].every(a => a.currentTime > 32.1)"
    )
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


def test_the_timeline_of_a_busy_hour_is_small():
    turns = [(start, start + 0.5) for start in range(0, 3600, 2)]
    assert len(review([Track(f"source{n}", "./a.wav", turns) for n in range(8)], 3600)) < 10**6
