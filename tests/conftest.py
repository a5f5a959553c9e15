import os

# The oracle's small matrices gain nothing from threads, which would take a core from the servers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
import soundfile as sf
from support import RATE, scene

from streamsep._core import kernels


@pytest.fixture(autouse=True)
def instruction_set():
    """It is chosen once in a process, and tests choose others."""
    kernels.chosen_level.cache_clear()


@pytest.fixture
def clip(tmp_path):
    """A short two-talker WAV file."""
    path = tmp_path / "clip.wav"
    sf.write(path, scene(2)[0], RATE, "PCM_16")
    return path
