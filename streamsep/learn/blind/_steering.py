"""A start for W: an LCMV beamformer towards each direction that speech has come from."""

import numpy as np

from .._config import BlindConfig
from ._window import Window


def steered(config: BlindConfig, window: Window, slopes: np.ndarray) -> np.ndarray:
    """(bins, channels, channels), for plane waves of `slopes` (sources, channels) radians a bin.

    Each source's row passes it and cancels the others. The spare rows cancel them all.
    """
    waves = np.exp(-1j * np.arange(window.bins)[:, None, None] * slopes.T)
    x = window.get(np.flatnonzero(window.frame_weight)).T
    passed = np.linalg.solve(_loaded(x @ _adjoint(x), config.steering_loading), waves)
    rows = np.linalg.solve(
        _loaded(_adjoint(waves) @ passed, config.steering_slack), _adjoint(passed)
    )
    spare = _adjoint(np.linalg.svd(waves)[0][:, :, len(slopes) :])
    q = np.concatenate([rows, spare], axis=1)
    q /= np.linalg.norm(q, axis=2, keepdims=True)
    # In the lowest bins all directions are one, and the rows would be too.
    alike = np.abs(np.linalg.det(q)) < 1e-2 ** len(slopes)
    q[alike] = np.eye(window.channels)
    return np.ascontiguousarray(q, np.complex64)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(1, 2)


def _loaded(matrices: np.ndarray, loading: float) -> np.ndarray:
    level = np.einsum("imm->i", matrices).real[:, None, None] / matrices.shape[1]
    return np.asarray(matrices / (level + 1e-20) + loading * np.eye(matrices.shape[1]))
