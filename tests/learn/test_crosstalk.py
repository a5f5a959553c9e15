"""People who all talk at once, and real rooms."""

import numpy as np
import pytest
import soundfile as sf
from support import CORPUS, RATE, gain, main, mixed, needs_corpus, order, scene, span, talker

from streamsep import Separator, separate


@pytest.mark.parametrize(("talkers", "channels", "least"), [(2, 2, 12), (3, 4, 10), (3, 2, 6)])
def test_they_are_counted(talkers, channels, least):
    mix, sources = scene(8, talkers, channels)
    output = separate(mix, RATE, "auto")
    assert output.shape[1] == talkers and gain(sources, output, mix) > least


@pytest.mark.parametrize("seed", range(12))
def test_a_hard_clip_gains_and_no_output_stays_empty(seed):
    """Talkers who start together, and are 15 degrees or 10 dB apart."""
    rng, near = np.random.default_rng(seed), seed % 2
    degrees, channels = rng.uniform(55, 80), rng.choice([2, 3, 6])
    seats = zip(
        (degrees, degrees + (15 if near else 50)), rng.integers(100, 240, 2).tolist(), strict=True
    )
    first, second = (talker(4, *seat, channels=channels) for seat in seats)
    mix, sources = mixed(first, second * (1 if near else 0.32), noise=0.02)
    output = separate(mix, RATE, 2, mode=("file", "block", "live")[seed % 3])
    assert output.std(axis=0).min() > 0.4 * sources.std(axis=0).min()
    assert gain(sources, output, mix) > 0.5


def test_with_auto_everybody_keeps_an_output_from_crosstalk_to_turns():
    spans = [((0, 10), *((start, start + 2.6) for start in range(n, 40, 6))) for n in (10, 13)]
    mix, sources = mixed(talker(42, 45, 120, spans[0]), talker(42, 130, 200, spans[1]))
    output = separate(mix, RATE, "auto", mode="block")
    assert output.shape[1] == 2 and order(sources, output, span(5, 10)) == order(
        sources, output, span(30)
    )
    assert min(gain(sources, output, mix, part) for part in (span(5, 10), span(30))) > 10


def test_a_settled_model_rests():
    separator, counts = Separator(RATE, 2, mode="block"), []
    for part in np.split(scene(60)[0], 4):
        separator.process(part)
        counts.append(separator.status().updates)
    assert counts[3] - counts[2] < counts[0] / 4


@needs_corpus
def test_one_real_person_who_walks_is_one_track(tmp_path):
    recording = CORPUS.parent / "real" / "av16-walker-array1" / "mix.flac"
    assert not main("separate", recording, "-o", tmp_path, "--sources", "auto")
    assert [path.name for path in tmp_path.iterdir()] == ["mix_source1.wav"]


@needs_corpus
def test_two_real_loudspeakers_are_counted_and_separated():
    mix, rate = sf.read(CORPUS.parent / "real" / "aira-noisy-2source" / "mix.flac")
    output = separate(mix, rate, "auto")
    assert output.shape[1] == 2 and abs(np.corrcoef(output.T)[0, 1]) < 0.2
