"""The contract of Separator: shapes, latency, determinism and errors."""

import copy
import os
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import RATE, gain, in_blocks, posix_only, scene, span

from streamsep import InputError, Separator, StreamsepError, separate

MODES = ["live", "block", "file"]


@pytest.mark.parametrize("mode", MODES)
def test_cuts_and_threads_leave_no_trace_and_outputs_add_up(mode):
    mix = scene(3)[0]
    whole = separate(mix, RATE, 2, mode=mode, hindsight=False)
    separator = Separator(RATE, 2, 2, mode=mode, threads=2)
    for sizes in ([1, 0, 7, 509], [4099]):
        np.testing.assert_array_equal(in_blocks(separator, mix, sizes)[separator.latency :], whole)
        separator.reset()
    assert whole.dtype == np.float32 and np.abs(whole[:, 0] - whole[:, 1]).max() > 0.1
    np.testing.assert_allclose(whole.sum(axis=1), mix[:, 0], atol=1e-5)


@pytest.mark.parametrize(("mode", "limit"), [("live", 0.016), ("block", 1), ("file", 30)])
@pytest.mark.parametrize("rate", [8000, 11025, 44100, 192000])
def test_an_impulse_arrives_after_the_latency(mode, limit, rate):
    separator = Separator(rate, 2, 2, mode=mode)
    impulse = np.zeros((100, 2), np.float32)
    impulse[5] = 1, 0.5
    output = in_blocks(separator, impulse, [100]).sum(axis=1)
    assert separator.latency <= limit * rate
    assert output.argmax() == 5 + separator.latency and output.max() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("rate", [22050, 96000])
def test_other_rates_separate(rate):
    mix, sources = scene(3, rate=rate)
    assert gain(sources, separate(mix, rate, mode="block"), mix, span(1.5, rate=rate)) > 8


def test_sample_types_and_strides_agree():
    whole = (scene(2)[0] * 32768).astype(np.int16)
    expected = separate(whole / np.float32(32768), RATE, mode="live")
    forms = [whole, whole.astype(np.int32) << 16, whole / 32768, whole.astype(">i2")]
    forms += [np.asfortranarray(whole / np.float32(32768)), np.repeat(whole, 2, axis=0)[::2]]
    for form in forms:
        np.testing.assert_array_equal(separate(form, RATE, mode="live"), expected)


@pytest.mark.parametrize("mode", ["live", "block"])
def test_stems_add_up_at_every_microphone(mode):
    mix = scene(3, channels=3)[0]
    stems = separate(mix, RATE, 2, mode=mode, all_microphones=True, residual=True)
    assert stems.shape == (len(mix), 3, 3) and stems[:, 2].any()
    np.testing.assert_allclose(stems.sum(axis=1), mix, atol=1e-5)
    second = separate(mix, RATE, 2, mode=mode, reference=1, residual=True)
    np.testing.assert_allclose(second.sum(axis=1), mix[:, 1], atol=1e-5)
    assert np.std(second - stems[:, :, 1]) < 0.1 * second.std()


@pytest.mark.parametrize("mode", MODES)
def test_degenerate_input_gives_finite_output(mode):
    mix = scene(2)[0]
    for audio in (0 * mix, mix[:, [0, 0]], mix[:100], mix[:1], mix[:0]):
        assert np.isfinite(separate(audio, RATE, mode=mode)).all()
        output = separate(audio, RATE, 2, mode=mode)
        assert output.shape == audio.shape
        np.testing.assert_allclose(output.sum(axis=1), audio[:, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Separator(4000, 2), "sample rate.*8000 to 192000"),
        (lambda: Separator(float("nan"), 2), "sample rate"),
        (lambda: Separator(RATE, 1, 2), "one microphone"),
        (lambda: Separator(RATE, 32), "channels.*1 to 8"),
        (lambda: Separator(RATE, 2, 0), "sources"),
        (lambda: Separator(RATE, 2, 2.5), "whole"),
        (lambda: Separator(RATE, 2, mode="fast"), "live, block, file"),
        (lambda: Separator(RATE, 2, mode="file", background=True), "background"),
        (lambda: Separator(RATE, 2, window=4096), "window.*seconds"),
        (lambda: Separator(RATE, 2, memory=1e9), "memory.*seconds"),
        (lambda: Separator(RATE, 2, reference=2), "reference"),
        (lambda: Separator(192000, 8, mode="file", memory=120, all_microphones=True), "GiB"),
        (lambda: Separator(RATE, 2).process(np.zeros(100)), "mono"),
        (lambda: separate(np.zeros((2, 100)), RATE), "transposed"),
        (lambda: separate(np.zeros((100, 2), complex), RATE), "float32"),
        (lambda: separate([[0.0, 1.0], [0.0]], RATE), "array"),
        (lambda: Separator(RATE, 2).process(np.zeros((9, 3))), r"\(frames, 2\)"),
        (lambda: Separator(RATE, 2).process(np.zeros((9, 2)), np.zeros((9, 2))), "out"),
    ],
)
def test_bad_requests_say_what_to_do(call, message):
    with pytest.raises(InputError, match=message) as error:
        call()
    assert "\n" not in str(error.value) and ";" in str(error.value)


def test_processing_in_place():
    mix = scene(2)[0]
    expected = Separator(RATE, 2, mode="live").process(mix)
    np.testing.assert_array_equal(Separator(RATE, 2, mode="live").process(mix, out=mix), expected)
    with pytest.raises(InputError, match="overlaps"):
        Separator(RATE, 2).process(mix[:-1], out=mix[1:])


@pytest.mark.parametrize("seed", range(12))
def test_any_settings_and_any_order_of_calls(seed):
    rng = np.random.default_rng(seed)
    channels, sources = int(rng.integers(2, 9)), int(rng.integers(1, 9))
    mode, stems, residual = MODES[seed % 3], seed % 4 == 0, seed % 5 == 0
    separator = Separator(
        int(rng.choice([8000, 9999])),
        channels,
        "auto" if seed % 4 == 1 else sources,
        max_sources=sources,
        dereverberate=seed % 5 < 2,
        mode=mode,
        background=mode != "file" and seed % 2,
        reference=int(rng.integers(channels)),
        all_microphones=stems,
        residual=residual,
        window=rng.choice([0.032, 0.1, 0.512 if channels < 4 else 0.05]),
        memory=4,
        threads=int(rng.integers(1, 4)),
    )
    shape = (sources + residual, channels) if stems else (sources + residual,)
    controls = [separator.reset, separator.freeze, separator.resume, separator.bypass]
    with separator:
        for _ in range(12):
            block = rng.laplace(size=(rng.choice([0, 1, 63, 2000, 4500]), channels))
            block *= 10 ** rng.uniform(-30, 5) if rng.random() < 0.3 else 1
            block[rng.random(block.shape) < rng.choice([0, 0, 0.01])] = rng.choice([np.nan, 1e300])
            output = separator.process(block[:: rng.choice([1, -1])])
            assert output.shape == (len(block), *shape) and np.isfinite(output).all()
            if rng.random() < 0.3:
                rng.choice(controls)()
            if rng.random() < 0.1:
                assert np.isfinite(separator.flush()).all()
        assert len(separator.flush()) == separator.latency
    separator.close()
    separator.reset()
    assert len(separator.status().input_levels) == channels
    with pytest.raises(StreamsepError, match="closed"):
        separator.flush()


def test_two_separators_on_two_threads_do_not_meet():
    mixes = [scene(2, seed=seed)[0] for seed in (0, 1)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(lambda mix: separate(mix, RATE, mode="block"), mixes))
    np.testing.assert_array_equal(together, [separate(mix, RATE, mode="block") for mix in mixes])


def test_one_separator_misused_from_two_threads_refuses_instead_of_crashing():
    separator, mix = Separator(RATE, 2, mode="live"), scene(3)[0]
    with ThreadPoolExecutor(2) as pool:
        errors = [call.exception() for call in [pool.submit(separator.process, mix) for _ in "ab"]]
    assert all(error is None or "one thread" in str(error) for error in errors)
    assert np.isfinite(separator.flush()).all()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@posix_only
def test_threads_survive_a_fork():
    program = """
import os, numpy as np, streamsep
x = np.random.default_rng(0).laplace(size=(16000, 2))
s = streamsep.Separator(8000, 2, threads=2)
s.process(x)
r, w = os.pipe()
if not os.fork():
    os.write(w, s.process(x)[-99:].tobytes()); os._exit(0)
assert os.read(r, 999) == s.process(x)[-99:].tobytes()
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=60, check=False).returncode == 0


@pytest.mark.parametrize("duplicate", [pickle.dumps, copy.deepcopy])
def test_pickling_is_refused_with_the_remedy(duplicate):
    with pytest.raises(StreamsepError, match="save_state"):
        duplicate(Separator(RATE, 2))
