import re
from html.parser import HTMLParser

import numpy as np
import soundfile as sf
from support import RATE, main, scene

from streamsep.report._overview import EXCERPT_SECONDS, MAX_COLUMNS, Overview


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "|"


def test_the_page_is_self_contained_scored_and_keeps_names_as_text(tmp_path):
    mix, sources = scene(3)
    name = tmp_path / "<script>$x$ & é.wav"
    sf.write(name, mix, RATE)
    name.write_bytes(name.read_bytes()[:-10])
    sf.write(tmp_path / "truth.wav", sources, RATE)
    assert not main(
        "separate", name, "-o", tmp_path, "--report", "--references", tmp_path / "truth.wav"
    )
    page = Page(tmp_path / f"{name.stem}_report.html")
    assert page.tags.count("script") == 1 and name.name in page.text and "truncated" in page.text
    assert page.tags.count("audio") == 3 and all(url.startswith("data:") for url in page.sources)
    assert "SDR|SIR|SAR" in page.text and "times real time" in page.text
    figures = [float(figure) for figure in re.findall(r"(-?[\d.]+) dB", page.text)]
    assert len(figures) == 8 and min(figures) > 8


def test_a_report_of_nothing(tmp_path):
    sf.write(tmp_path / "a.wav", np.zeros((0, 2)), RATE)
    assert not main("separate", tmp_path / "a.wav", "-o", tmp_path, "--report", tmp_path / "a.html")
    assert "holds no audio" in Page(tmp_path / "a.html").text


def test_the_overview_is_bounded_and_covers_the_whole():
    overview = Overview(RATE, 1)
    for second in range(200):
        overview.add(np.full((RATE, 1), second >= 150, np.float32))
    loud = overview.power[0, 0] > 0
    assert len(loud) <= MAX_COLUMNS and abs(loud.mean() - 0.25) < 0.01
    assert len(overview.excerpt) == EXCERPT_SECONDS * RATE
