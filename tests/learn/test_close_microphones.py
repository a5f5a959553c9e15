"""A microphone each."""

import numpy as np
import pytest
from support import RATE, decibels, podcast, span

from streamsep import InputError, Separator, separate

MODES = pytest.mark.parametrize("mode", ["live", "block", "file"])


def improvement(own, output, mix, during=slice(None)):
    return decibels(own[during], (output - own)[during]) - decibels(
        own[during], (mix - own)[during]
    )


@pytest.mark.parametrize(("mode", "least"), [("live", 5), ("block", 10), ("file", 12)])
def test_each_track_keeps_its_own_talker_whatever_the_gains(mode, least):
    mix, own = (audio * [1, -0.1, 0.5] for audio in podcast(20, 3))
    output = separate(mix, RATE, mode=mode, close_microphones=True, residual=True, reference=1)
    assert (improvement(own, output[:, :3], mix) > least).all()
    np.testing.assert_allclose(output[:, 1] + output[:, 3], mix[:, 1], atol=1e-5)


@MODES
def test_an_empty_seat_is_nearly_silent(mode):
    mix = podcast(20, 3, speakers=2)[0]
    output = separate(mix, RATE, mode=mode, close_microphones=True)
    assert decibels(mix[span(8), 2], output[span(8), 2]) > 20


@MODES
def test_tracks_with_no_bleed_come_out_as_they_went_in(mode, caplog):
    own = podcast(20, 3)[1]
    gated = np.where(np.abs(own) > 1e-9, own, 0).astype(np.float32)
    np.testing.assert_allclose(
        separate(gated, RATE, mode=mode, close_microphones=True), gated, atol=1e-6
    )
    assert not caplog.messages


def test_the_whole_band_is_kept_at_96_khz():
    mix, own = podcast(8, rate=96000)
    output = separate(mix, 96000, mode="block", close_microphones=True)
    high = [np.diff(audio, 4, axis=0) for audio in (own, output)]
    assert (improvement(own, output, mix) > 8).all() and (
        high[1].std(0) > 0.7 * high[0].std(0)
    ).all()


@pytest.mark.parametrize("mode", ["live", "block"])
def test_sixteen_tracks_and_their_state(mode, tmp_path):
    rng = np.random.default_rng(0)
    mix, own = podcast(20, 3)
    mix = np.column_stack([mix, rng.normal(0, 1e-4, (len(mix), 13))])[span(0, 10)]
    separator = Separator(RATE, 16, mode=mode, close_microphones=True)
    separator.process(mix)
    assert separator.status().talkers == 3 and [t.talker for t in separator.turns()][:3] == [
        0,
        1,
        2,
    ]
    separator.save_state(tmp_path / "desk")
    mix, own = mix[span(0, 4)], own[span(0, 4), :1]
    output = separate(mix, RATE, mode=mode, close_microphones=True, state=tmp_path / "desk")
    assert improvement(own, output[:, :1], mix[:, :1]) > 5


@pytest.mark.parametrize("settings", [{"sources": 3}, {"all_microphones": True}])
def test_settings_that_contradict_it_are_refused(settings):
    with pytest.raises(InputError, match="close microphones"):
        Separator(RATE, 2, close_microphones=True, **settings)
