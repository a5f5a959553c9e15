"""The mix, by ffmpeg's meter, and tracks that are pleasant to hear."""

import re
import subprocess
import tracemalloc

import numpy as np
import pytest
import soundfile as sf
from scipy import signal
from support import RATE, main, mixed, needs, podcast, read_sources, si_sdr, span

from streamsep import Turn, separate
from streamsep._simulation import seat_images, voice
from streamsep.learn._config import RoomToneConfig
from streamsep.publish._loudness import LoudnessMeter
from streamsep.publish._mix import Mixer
from streamsep.publish._spool import Spool
from streamsep.render._room_tone import frame_size

TURNS = [(2, 6), (9, 13)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def metered(path, start=0, end=1e4):
    """The integrated loudness, and the true peak."""
    measure = f"atrim={start}:{end},ebur128=peak=true"
    command = ["ffmpeg", "-nostats", "-i", path, "-af", measure, "-f", "null", "-"]
    summary = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return [float(re.findall(rf"{name}:\s+(\S+)", summary)[-1]) for name in ("I", "Peak")]


def interview(rate=RATE, noise=0.02, tilt=0.0):
    """Two people with a pause between them. The second is 14 dB quieter."""
    clock, images = np.arange(16 * rate) / rate, []
    for n, (start, end) in enumerate(TURNS):
        dry = voice(np.random.default_rng(n), rate, len(clock), 120 + 80 * n)
        dry = signal.lfilter([1], [1, -tilt], dry) * ((clock > start) & (clock < end))
        images.append(0.2**n * seat_images(rate, dry, 40 + 90 * n, 3))
    return mixed(*images, noise=noise)


def levels(samples, rate=RATE):
    """Of each half second, in dB."""
    return 10 * np.log10(np.mean(samples.reshape(-1, rate // 2) ** 2, axis=1) + 1e-30)


@needs("ffmpeg")
@pytest.mark.parametrize("rate", [8000, 22050, 48000, 96000])
def test_the_meter_agrees_with_ffmpeg(rate):
    sound = 0.02 * voice(np.random.default_rng(0), rate, 12 * rate, 120)
    sound[3 * rate : 7 * rate] *= 0.1  # under the relative gate
    sf.write("sound.wav", sound, rate, "FLOAT")
    meter = LoudnessMeter(rate)
    for block in np.array_split(sound, 37):
        meter.add(block)
    assert meter.lufs == pytest.approx(metered("sound.wav")[0], abs=0.25)


@needs("ffmpeg")
@pytest.mark.parametrize(
    ("rate", "name", "lufs", "level"),
    [(16000, "mix.wav", None, 1), (44100, "mix.flac", -23, 1e-3), (8000, "mix.caf", -12, 1)],
)
def test_the_mix_is_levelled_loud_enough_and_under_the_ceiling(rate, name, lufs, level):
    sf.write("talk.wav", level * interview(rate, noise=3e-3)[0], rate, "FLOAT")
    flags = ("--loudness", lufs) if lufs else ()
    assert not main("separate", "talk.wav", "-o", "out", "--sources=auto", "--mix", name, *flags)
    loudness, peak = metered(name)
    assert loudness == pytest.approx(lufs or -16, abs=0.5) and peak < -1
    assert np.ptp([metered(name, *turn)[0] for turn in TURNS]) < 3
    assert (sf.info(name).frames, sf.info(name).channels) == (16 * rate, 1)


def test_the_mix_of_close_microphones_is_in_time_with_them():
    mix, own = podcast(20)
    sf.write("talk.wav", mix, RATE, "FLOAT")
    assert not main("separate", "talk.wav", "-o", "out", "--close-microphones", "--mix", "mix.wav")
    assert si_sdr(own.sum(axis=1)[:, None], sf.read("mix.wav")[0][:, None]) > 10


def test_room_tone_keeps_the_background_steady():
    mix, sources = interview()
    sf.write("talk.wav", mix, RATE, "FLOAT")
    common = "separate", "talk.wav", "--sources=auto", "-o"
    assert not main(*common, "plain", "--mix", "mix.wav")
    assert not main(*common, "toned", "--room-tone", "-6")
    pauses, background = [1, 2, 14, 15, 16, 28, 29, 30], levels(mix[:, 0])[1]
    plain, toned = read_sources("plain"), read_sources("toned")
    for n in range(2):
        assert levels(plain[:, n])[pauses].mean() < background - 20
        others = [*pauses, *range(2 * TURNS[1 - n][0] + 1, 2 * TURNS[1 - n][1] - 1)]
        assert np.abs(levels(toned[:, n])[others] - (background - 6)).max() < 2
    assert si_sdr(sources, toned).diagonal().min() > 15
    assert np.ptp(levels(sf.read("mix.wav")[0])[pauses]) < 2


def test_a_silent_recording_gives_a_silent_mix():
    sf.write("talk.wav", np.zeros((RATE, 2)), RATE)
    assert not main("separate", "talk.wav", "-o", "out", "--mix", "mix.wav", "--room-tone=0")
    assert np.array_equal(sf.read("mix.wav")[0], np.zeros(RATE))


@pytest.mark.parametrize(
    "flags",
    [
        ("--mix", "a.mp3"),
        ("--mix", "talk.wav"),
        ("--loudness=-16",),
        ("--mix=a.wav", "--loudness=3"),
    ],
)
def test_a_bad_order_is_refused_before_any_work(flags, tmp_path):
    sf.write("talk.wav", podcast(20)[0], RATE)
    assert main("separate", "talk.wav", "-o", "out", "--force", *flags)
    assert [path.name for path in tmp_path.iterdir()] == ["talk.wav"]


def test_the_mixers_memory_does_not_grow_with_the_length(tmp_path):
    def peak(minutes):
        tracks, sound = Spool(tmp_path / "mix", 2), podcast(20)[1]
        for _ in range(3 * minutes):
            tracks.append(sound)
        noise = np.zeros((2, frame_size(RoomToneConfig(), RATE) // 2 + 1))
        mixer = Mixer(
            tracks, [Turn(0, 60 * minutes, n) for n in (0, 1)], {}, set(), RATE, noise, 1, print
        )
        tracemalloc.start()
        frames = sum(map(len, mixer.blocks(-16, tmp_path / "mix", lambda seconds: None)))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop(), tracks.close()
        assert frames == 60 * minutes * RATE
        return most

    assert peak(6) < 1.1 * peak(1)


@pytest.mark.parametrize("mode", ["live", "block", "file"])
def test_a_lone_talker_keeps_the_band_up_to_16_khz(mode):
    """The voice falls with frequency, so that up there it lies hardly over the noise."""
    (mix, sources), during = interview(48000, noise=0.03, tilt=0.9), span(3.5, 6, 48000)
    track = separate(mix, 48000, "auto", mode=mode)[during, 0]
    hertz, own = signal.welch(sources[during, 0], 48000, nperseg=96)
    common = signal.csd(sources[during, 0], track, 48000, nperseg=96)[1].real
    for low in range(8500, 16000, 2000):
        band = (hertz >= low) & (hertz < low + 2000)
        assert abs(20 * np.log10(common[band].sum() / own[band].sum())) < 1
