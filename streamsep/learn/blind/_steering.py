"""A start for W from the directions in which people have been sighted."""

import numpy as np

from ._window import Window

LOADING, SLACK = 0.03, 0.01  # on the mixture's covariance, and on the constraints


def steered(window: Window, slopes: np.ndarray) -> np.ndarray:
    """(bins, channels, channels), for plane waves of `slopes` (sources, channels) radians a bin.

    Each source's row passes it and cancels the others. The spare rows cancel them all.
    """
    waves = np.exp(-1j * np.arange(window.bins)[:, None, None] * slopes.T)
    x = window.get(np.flatnonzero(window.frame_weight)).T
    passed = np.linalg.solve(_loaded(x @ _adjoint(x), LOADING), waves)
    rows = np.linalg.solve(_loaded(_adjoint(waves) @ passed, SLACK), _adjoint(passed))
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
