"""The audio path: rings, the engine, and the callbacks for a sound card."""

import ctypes
import itertools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .binding import address, ffi, lib, owned, pointer, require

UNGUARDED: int = lib.SS_UNGUARDED
UNGATED: int = lib.SS_UNGATED
EPOCH_SHIFT: int = lib.SS_EPOCH_SHIFT
STEREO_BINS: int = lib.SS_STEREO_BINS


def _address(cdata: Any) -> int:
    return int(ffi.cast("uintptr_t", cdata))


# cffi releases the GIL around every call, and getting it back from a busy thread takes a whole
# switch interval, 5 ms. A call through PYFUNCTYPE keeps it, so a short block never waits.
_process_holding_gil, _process_releasing_gil = (
    kind(None, *[ctypes.c_void_p] * 3, ctypes.c_int64)(
        _address(ffi.addressof(lib, "ss_engine_process"))
    )
    for kind in (ctypes.PYFUNCTYPE, ctypes.CFUNCTYPE)
)
_SHORT_BLOCK_FRAMES = 8192
_FLOAT32 = np.dtype(np.float32)


class Ring:
    """Stamped packets of (block, width) samples, between one writer and one reader."""

    def __init__(self, packets: int, block: int, width: int) -> None:
        self.packets, self.block, self.width = packets, block, width
        self.handle = owned(lib.ss_ring_create(packets, block * width), lib.ss_ring_destroy)

    def _transfer(self, function: Any, stamps: np.ndarray, samples: np.ndarray) -> int:
        count = len(stamps)
        data = pointer(samples, (count * self.block, self.width))
        return int(function(self.handle, pointer(stamps, (count,), np.int64), data, count))

    def write(self, first_stamp: int, samples: np.ndarray) -> None:
        """Packets that do not fit are dropped."""
        stamps = first_stamp + np.arange(len(samples) // self.block, dtype=np.int64)
        self._transfer(lib.ss_ring_write, stamps, np.ascontiguousarray(samples, np.float32))

    def read(self, most: int) -> list[tuple[int, np.ndarray]]:
        """Runs of consecutive packets, as (first stamp, samples)."""
        stamps = np.empty(most, np.int64)
        samples = np.empty((most * self.block, self.width), np.float32)
        count = self._transfer(lib.ss_ring_read, stamps, samples)
        edges = [0, *(np.flatnonzero(np.diff(stamps[:count]) != 1) + 1), count]
        return [
            (int(stamps[first]), samples[first * self.block : end * self.block])
            for first, end in itertools.pairwise(edges)
            if end > first
        ]


class GateModel(NamedTuple):
    """`ss_gate_model`. With no owners, the rest is not read."""

    owners: tuple[int, ...] = ()
    microphones: tuple[int, ...] = ()
    whitening: np.ndarray = np.empty(0)
    signatures: np.ndarray = np.empty(0)


def packed_gate_model(gate_model: GateModel | None) -> bytearray:
    """The bytes of an `ss_gate_model`. None turns the gate off."""
    content = bytearray(ffi.sizeof("ss_gate_model"))
    given = ffi.from_buffer("ss_gate_model *", content)
    given.places = len(gate_model.owners) if gate_model else -1
    if gate_model and gate_model.owners:
        given.owners[0 : given.places] = gate_model.owners
        given.channels = len(gate_model.microphones)
        given.microphones[0 : given.channels] = gate_model.microphones
        for name in ("whitening", "signatures"):
            values = getattr(gate_model, name)
            room = np.frombuffer(ffi.buffer(getattr(given, name)), np.float32)
            room[: values.size] = values.ravel()
    return content


def stereo_frame(rate: int) -> int:
    return int(lib.ss_stereo_frame(rate))


def packed_stereo(covariances: np.ndarray, trust: float) -> bytes:
    """The bytes of an `ss_stereo_model`."""
    return struct.pack("=if", covariances.shape[3], trust) + covariances.astype("f").tobytes()


class Engine:
    """`ss_engine`; the keywords are the fields of `ss_engine_config`."""

    def __init__(self, to_learner: Ring, from_learner: Ring | None, **config: Any) -> None:
        self.to_learner, self.from_learner = to_learner, from_learner
        self.channels, self.outputs = config["channels"], config["sources"] * config["images"]
        self.inputs = self.channels + config.get("loudspeakers", 0)
        self._filter_shape = (config["taps"], self.outputs, self.channels)
        config["to_learner"] = to_learner.handle
        config["from_learner"] = from_learner.handle if from_learner else ffi.NULL
        created = lib.ss_engine_create(ffi.new("ss_engine_config *", config))
        self.handle = owned(created, lib.ss_engine_destroy)
        self._address = _address(self.handle)

    def process(self, samples: np.ndarray, out: np.ndarray) -> None:
        frames = len(samples)
        require(samples, (frames, self.inputs))
        require(out, (frames, self.outputs) if out.ndim == 2 else self._stems(frames))
        process = _process_holding_gil if frames <= _SHORT_BLOCK_FRAMES else _process_releasing_gil
        process(self._address, address(samples), address(out), frames)

    def try_process(self, samples: Any, out: Any, frame_shape: tuple[int, ...]) -> bool:
        """Takes only a short block that C can use as it is, and an `out` that lies apart from it.

        Between two callbacks the interpreter leaves the cache. The general checks then take as long
        as the FIR filters, so this has few steps and no helpers.
        """
        if not (type(samples) is type(out) is np.ndarray and samples.ndim == 2):
            return False
        frames, inputs = samples.shape
        if not (
            samples.dtype is out.dtype is _FLOAT32
            and frames <= _SHORT_BLOCK_FRAMES
            and inputs == self.inputs
            and out.shape[1:] == frame_shape
            and out.size == frames * self.outputs
            and samples.flags.c_contiguous
            and samples.flags.aligned
            and out.flags.carray
        ):
            return False
        source, target = address(samples), address(out)
        if -out.nbytes < target - source < samples.nbytes:
            return False
        _process_holding_gil(self._address, source, target, frames)
        return True

    def _stems(self, frames: int) -> tuple[int, int, int]:
        return frames, self.outputs // self.channels, self.channels

    @property
    def canceller(self) -> Any:
        return lib.ss_engine_canceller(self.handle)

    def play(self, first_stamp: int, samples: np.ndarray) -> None:
        assert self.from_learner
        self.from_learner.write(first_stamp, samples)

    def set_filters(self, filters: np.ndarray, epoch: int) -> None:
        lib.ss_engine_set_filters(self.handle, pointer(filters, self._filter_shape), epoch)

    def set_gate_model(self, gate_model: GateModel | None, epoch: int) -> None:
        lib.ss_engine_set_gate_model(
            self.handle, ffi.from_buffer("ss_gate_model *", packed_gate_model(gate_model)), epoch
        )

    def set_stereo(self, model: bytes, epoch: int) -> None:
        given = ffi.cast("ss_stereo_model *", ffi.from_buffer(model))
        lib.ss_engine_set_stereo(self.handle, given, len(model), epoch)

    def set_leaks(self, leaks: np.ndarray, floors: np.ndarray) -> None:
        shape = (self.channels,)
        lib.ss_engine_set_leaks(self.handle, pointer(leaks, shape * 2), pointer(floors, shape))

    def reset(self) -> None:
        lib.ss_engine_reset(self.handle)

    def set_bypass(self, on: bool) -> None:
        lib.ss_engine_set_bypass(self.handle, on)

    def set_linear(self, on: bool) -> None:
        lib.ss_engine_set_linear(self.handle, on)

    def set_sharers(self, count: int) -> None:
        lib.ss_engine_set_sharers(self.handle, count)

    def status(self) -> Any:
        status = ffi.new("ss_engine_status *")
        lib.ss_engine_read_status(self.handle, status)
        return status

    def changes(self, first: int, end: int, epoch: int) -> tuple[list[tuple[int, int]], bool]:
        """Of the changes in who speaks with those numbers: the block and the talkers' bits of each
        in that epoch, and whether some are no longer kept."""
        start = max(first, end - lib.SS_KEPT_CHANGES // 2)  # the rest may be being overwritten
        packed = ffi.new("uint64_t[]", end - start)
        lib.ss_engine_read_changes(self.handle, start, end - start, packed)
        zero = (epoch << EPOCH_SHIFT + lib.SS_TALKER_BITS) % 2**64
        changes = (divmod(change - zero, 1 << lib.SS_TALKER_BITS) for change in packed)
        return [change for change in changes if change[0] >> EPOCH_SHIFT == 0], start > first


class Device:
    """`ss_device`: the state behind PortAudio's callbacks.

    The engine's inputs beyond the `channel_map` come from a second device.
    """

    def __init__(
        self,
        engine: Engine,
        block: int,
        device_inputs: int,
        channel_map: Sequence[int],
        speakers: int,
        playback_backlog: int,
        to_recorder: Ring | None,
        one_device: bool,
        held_frames: int = 0,
    ) -> None:
        self._keep_alive = engine, to_recorder
        self._gain_shape = (speakers, engine.outputs)
        config = {
            "engine": engine.handle,
            "channels": engine.inputs,
            "outputs": engine.outputs,
            "device_inputs": device_inputs,
            "channel_map": list(channel_map),
            "second_inputs": engine.inputs - len(channel_map),
            "held_frames": held_frames,
            "speakers": speakers,
            "one_device": one_device,
            "playback_backlog": playback_backlog,
            "block": block,
            "to_recorder": to_recorder.handle if to_recorder else ffi.NULL,
        }
        created = lib.ss_device_create(ffi.new("ss_device_config *", config))
        self._handle = owned(created, lib.ss_device_destroy)

    def callback(self, kind: str) -> tuple[int, int]:
        """The addresses of the "capture", "listen" or "play" callback and of its user data."""
        name = f"ss_device_{kind}"
        return _address(ffi.addressof(lib, name)), _address(self._handle)

    def route(self, gains: np.ndarray) -> None:
        lib.ss_device_route(self._handle, pointer(gains, self._gain_shape))

    def mute_second(self, muted: bool) -> None:
        lib.ss_device_mute_second(self._handle, muted)

    def status(self) -> Any:
        status = ffi.new("ss_device_status *")
        lib.ss_device_read_status(self._handle, status)
        return status
