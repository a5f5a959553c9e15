"""Starts for the demixing matrix W, from what is known of the sources' places."""

import numpy as np

from ._frames import Frames


def joint_diagonalizer(matrices: np.ndarray) -> np.ndarray:
    """W (bins, rows, channels), for complex covariances (bins, sources, channels, channels).

    It whitens their sum, and diagonalizes a sum in which each has another weight. That is exact for
    two sources, and for as many of rank one as there are channels.
    """
    weights = np.linspace(1, 0, matrices.shape[1])[:, None, None]
    whitening = np.linalg.inv(np.linalg.cholesky(matrices.sum(axis=1, dtype=complex)))
    contrast = whitening @ (weights * matrices).sum(axis=1) @ _adjoint(whitening)
    w = _adjoint(np.linalg.eigh(contrast)[1]) @ whitening
    return np.ascontiguousarray(w / np.linalg.norm(w, axis=2, keepdims=True), np.complex64)


def steered(frames: Frames, slopes: np.ndarray, loading: float, slack: float) -> np.ndarray:
    """(bins, channels, channels), for plane waves of `slopes` (sources, channels) radians a bin.

    Each source's row is an LCMV beamformer, which passes it and cancels the others. The spare rows
    cancel them all. `loading` is of the mixture's covariance, and `slack` of the constraints.
    """
    waves = np.exp(-1j * np.arange(frames.bins)[:, None, None] * slopes.T)
    x = frames.get(np.flatnonzero(frames.frame_weight)).T
    passed = np.linalg.solve(_loaded(x @ _adjoint(x), loading), waves)
    rows = np.linalg.solve(_loaded(_adjoint(waves) @ passed, slack), _adjoint(passed))
    spare = _adjoint(np.linalg.svd(waves)[0][:, :, len(slopes) :])
    q = np.concatenate([rows, spare], axis=1)
    q /= np.linalg.norm(q, axis=2, keepdims=True)
    # In the lowest bins all directions are one, and the rows would be too.
    alike = np.abs(np.linalg.det(q)) < 1e-2 ** len(slopes)
    q[alike] = np.eye(frames.channels)
    return np.ascontiguousarray(q, np.complex64)


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(1, 2)


def _loaded(matrices: np.ndarray, loading: float) -> np.ndarray:
    level = np.einsum("imm->i", matrices).real[:, None, None] / matrices.shape[1]
    return np.asarray(matrices / (level + 1e-20) + loading * np.eye(matrices.shape[1]))
