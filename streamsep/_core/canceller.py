"""The acoustic echo canceller; see `ss_canceller`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .binding import ffi, lib, owned, pointer


class Canceller:
    """`config` has the fields of `ss_canceller_config`. With a `handle`, it is an engine's own."""

    def __init__(self, handle: Any = None, **config: Any) -> None:
        self._block, self._microphones = config["block"], config["microphones"]
        self._inputs = self._microphones + config["loudspeakers"]
        self._handle = handle or owned(
            lib.ss_canceller_create(ffi.new("ss_canceller_config *", config)),
            lib.ss_canceller_destroy,
        )

    def process(self, audio: np.ndarray) -> np.ndarray:
        """Whole blocks of (frames, inputs), to the microphones and then the echo's power."""
        blocks, audio = len(audio) // self._block, np.ascontiguousarray(audio, np.float32)
        out = np.empty((blocks * self._block, self._microphones + 1), np.float32)
        given = pointer(audio, (len(out), self._inputs))
        lib.ss_canceller_process(self._handle, given, pointer(out, out.shape), blocks)
        return out

    def rehearse(self, takes: Sequence[np.ndarray]) -> None:
        """Learns the echo from each take, all of which start where the real input will."""
        for take in takes:
            self.process(take)
            lib.ss_canceller_restart(self._handle, True)
