"""The Wiener filter that the engine runs for two microphones in live mode."""

import numpy as np
import pytest
from support import RATE, gain, scene, span

from streamsep import Separator


@pytest.mark.parametrize("rate", [RATE, 11025, 48000])
def test_it_beats_the_fixed_filters_and_keeps_the_sum_at_each_microphone(rate):
    mix, sources = scene(5, talkers=3, rate=rate)
    gains = []
    for frozen in (False, True):
        separator = Separator(rate, 2, 3, mode="live", all_microphones=True)
        start = separator.process(mix[span(0, 4, rate)])
        if frozen:
            separator.freeze()
        output = np.concatenate([start, separator.process(mix[span(4, None, rate)])])
        output, late = output[separator.latency :], span(4.1, 4.9, rate)
        np.testing.assert_allclose(output.sum(axis=1)[late], mix[late], atol=1e-4)
        gains.append(gain(sources, output[:, :, 0], mix, late))
    assert gains[0] > gains[1] + 0.5


def test_freezing_and_resuming_make_no_click():
    clock = np.arange(RATE) / RATE
    hum = 0.3 * np.sin(2 * np.pi * 200 * clock[:, None] + [0, 0.1]).astype(np.float32)
    separator = Separator(RATE, 2, mode="live")
    separator.process(np.concatenate([scene(3)[0], hum]))
    output = [separator.process(hum)]
    for change in (separator.freeze, separator.resume):
        change()
        output.append(separator.process(hum))
    assert np.abs(np.diff(np.concatenate(output), 2, axis=0)).max() < 0.03
