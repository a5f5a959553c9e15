"""What a host relies on: the background learner and the controls."""

import gc
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import soundfile as sf
from scipy import signal
from support import RATE, gain, scene, span, turn_taking, wait_until

from streamsep import InputError, Separator, StreamsepError
from streamsep.learn.blind._estimator import BlindEstimator


def paced(separator, audio):
    """Gives the learner the time that a sound card would, however slow this machine is."""
    driver, blocks = separator._driver, []
    for start in range(0, len(audio), 256):
        blocks.append(separator.process(audio[start : start + 256]))
        wait_until(lambda: driver.error or driver.learner.due > start)  # noqa: B023
    return np.concatenate(blocks)


def learners():
    return [thread for thread in threading.enumerate() if thread.name == "streamsep-learner"]


@pytest.mark.parametrize("mode", ["live", "block"])
def test_background_learning_and_reset(mode):
    mix, sources = scene(6)
    with Separator(RATE, 2, 2, mode=mode, background=True) as separator:
        output = paced(separator, mix)[separator.latency :]
        assert gain(sources[: len(output)], output, mix[: len(output)], span(3)) > 8
        np.testing.assert_allclose(output.sum(axis=1), mix[: len(output), 0], atol=1e-5)
        status = separator.status()
        assert status.updates > 5 and status.load > 0 and min(status.output_levels) > 0
        separator.reset()
        assert not separator.flush().any()
        wait_until(lambda: separator.status().updates == 0)
    assert not learners()


@pytest.mark.parametrize("mode", ["live", "block"])
def test_a_conversation_in_the_background(mode):
    mix, sources, _ = turn_taking(12)
    with Separator(RATE, 4, "auto", mode=mode, background=True) as separator:
        output = paced(separator, mix)[separator.latency :]
        assert gain(sources[: len(output)], output, mix[: len(output)]) > 6
        assert separator.status().talkers == 3 and separator.turns()[0].talker == 0


@pytest.mark.parametrize("mode", ["live", "block"])
def test_audio_flows_while_the_learner_is_stuck(mode, monkeypatch):
    mix, sources = scene(16)
    release, update = threading.Event(), BlindEstimator._update
    with Separator(RATE, 2, 2, mode=mode, background=True) as separator:
        first = paced(separator, mix[span(0, 5)])
        monkeypatch.setattr(
            BlindEstimator, "_update", lambda *a, **k: release.wait() and update(*a, **k)
        )
        output = np.concatenate([first, separator.process(mix[span(5)]), separator.flush()])
        output = output[separator.latency :]
        release.set()
        np.testing.assert_allclose(output.sum(axis=1), mix[:, 0], atol=1e-5)
        assert gain(sources, output, mix, span(8)) > 8
        wait_until(lambda: separator.process(mix[:256]).size and separator.status().skipped_updates)


def test_a_failed_learner_is_reported_once_and_its_filters_stay(monkeypatch):
    mix, sources = scene(6)
    with Separator(RATE, 2, 2, mode="live", background=True) as separator:
        paced(separator, mix)
        monkeypatch.setattr(BlindEstimator, "_update", lambda *_, **__: 1 / 0)
        separator.process(mix[: 2 * RATE])
        wait_until(lambda: not learners())
        with pytest.raises(StreamsepError, match="ZeroDivisionError"):
            separator.process(mix)
        output = np.concatenate([separator.process(mix), separator.flush()])[separator.latency :]
    assert gain(sources, output, mix, span(1)) > 8


def test_a_forgotten_separator_ends_its_thread():
    Separator(RATE, 2, background=True)
    gc.collect()
    wait_until(lambda: not learners())


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_out_allocates_no_array(dtype):
    block, out = np.ones((4096, 2), dtype), np.empty((4096, 2), np.float32)
    with Separator(48000, 2, 2, mode="live", background=True) as separator:
        separator._driver.close()  # tracemalloc would count the learner's thread too
        separator.process(block, out=out)
        tracemalloc.start()
        assert separator.process(block, out=out) is out
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < block.nbytes / 4


def unaligned(block):
    return np.frombuffer(b"-" + block.tobytes(), np.float32, offset=1).reshape(block.shape)


@pytest.mark.parametrize("stems", [False, True])
@pytest.mark.parametrize(
    "form",
    [
        np.copy,
        lambda block: np.frombuffer(block.tobytes(), np.float32).reshape(block.shape),
        unaligned,
        np.asfortranarray,
        lambda block: block.astype(">f4"),
        lambda block: block.astype(float),
        np.ndarray.tolist,
    ],
)
def test_a_callback_may_give_its_blocks_in_any_form(form, stems):
    mix = np.random.default_rng(0).uniform(-0.5, 0.5, (1024, 2)).astype(np.float32)
    with Separator(RATE, 2, 2, mode="live", background=True, all_microphones=stems) as separator:
        separator.bypass()
        out = np.empty((len(mix), 2, 2) if stems else mix.shape, np.float32)
        for start in range(0, len(mix), 128):
            separator.process(form(mix[start : start + 128]), out=out[start : start + 128])
    heard = mix[: -separator.latency, slice(None) if stems else 0]
    np.testing.assert_array_equal(out[separator.latency :], np.stack([heard / 2] * 2, axis=1))


def test_a_callback_is_told_of_arrays_that_do_not_fit():
    memory, out = np.zeros((130, 2), np.float32), np.zeros((128, 2), np.float32)
    block, locked = memory[1:-1], out.copy()
    locked.flags.writeable = False
    misfits = [out[1:], out.ravel(), out[:, None], out.astype(float), out[::-1], unaligned(out)]
    with Separator(RATE, 2, 2, mode="live", background=True) as separator:
        for misfit in [*misfits, locked, out.tolist()]:
            with pytest.raises(InputError, match="out does not fit"):
                separator.process(block, out=misfit)
        for shifted in (memory[:-2], memory[2:]):
            with pytest.raises(InputError, match="overlaps"):
                separator.process(block, out=shifted)
        for shape in ((), (128,), (128, 1), (128, 3), (128, 2, 1)):
            with pytest.raises(InputError, match="audio of shape"):
                separator.process(np.zeros(shape, np.float32), out=out)
        assert separator._driver.engine_status().blocks == 0
        assert separator.process(block, out=block) is block


def test_process_keeps_the_gil():
    block, out, turns = np.ones((128, 2), np.float32), np.empty((128, 2), np.float32), []
    done, interval = threading.Event(), sys.getswitchinterval()

    def count_turns():
        while not done.wait(1e-4):
            turns.append(None)

    with Separator(48000, 2, 2, mode="live", background=True) as separator:
        threading.Thread(target=count_turns).start()
        sys.setswitchinterval(100)  # from here on, only a release lets the other thread run
        try:
            wait_until(lambda: turns)
            before = len(turns)
            for _ in range(2000):
                separator.process(block, out=out)
            assert len(turns) == before
        finally:
            sys.setswitchinterval(interval)
            done.set()


@pytest.mark.parametrize("mode", ["live", "block"])
def test_bypass_keeps_the_latency(mode):
    mix = scene(6)[0]
    separator = Separator(RATE, 2, 2, mode=mode)
    separator.process(mix)
    separator.bypass()
    output = separator.process(mix)[separator.latency + RATE :]
    np.testing.assert_array_equal(output, mix[RATE : -separator.latency, [0, 0]] / 2)
    assert separator.status().bypassed
    separator.bypass(False)
    assert np.abs(np.diff(separator.process(mix))).max() > 0.1


@pytest.mark.parametrize("rate", [8000, 22050])
def test_frozen_output_is_plain_convolution_with_the_exported_filters(rate, tmp_path):
    mix = scene(3, channels=3, rate=rate)[0]
    separator = Separator(rate, 3, 2, mode="live")
    separator.process(mix)
    separator.freeze()
    updates = separator.status().updates
    separator.export_filters(tmp_path / "filters.wav")
    output = separator.process(mix)
    filters, filter_rate = sf.read(tmp_path / "filters.wav")
    convolved = signal.fftconvolve(mix[:, None], filters.reshape(-1, 2, 3), axes=0).sum(axis=2)
    np.testing.assert_allclose(output[rate // 2 :], convolved[rate // 2 : len(mix)], atol=2e-5)
    assert filter_rate == rate and separator.status().updates == updates
    separator.resume()
    separator.process(mix)
    assert separator.status().updates > updates
