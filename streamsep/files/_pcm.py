"""Samples as little-endian bytes."""

import numpy as np

SAMPLE_BYTES = {"uint8": 1, "int16": 2, "int24": 3, "int32": 4, "float32": 4, "float64": 8}


def decode(data: bytes, sample_type: str, channels: int) -> np.ndarray:
    """Whole frames to float32 (frames, channels), with integers scaled to ±1."""
    width = SAMPLE_BYTES[sample_type]
    if sample_type.startswith("float"):
        with np.errstate(over="ignore", invalid="ignore"):
            return np.frombuffer(data, f"<f{width}").astype(np.float32).reshape(-1, channels)
    wide = np.zeros((len(data) // width, 4), np.uint8)
    wide[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width)
    if sample_type == "uint8":
        wide[:, 3] ^= 0x80
    return (wide.view("<i4").astype(np.float32) * np.float32(2.0**-31)).reshape(-1, channels)


def encode(samples: np.ndarray, sample_type: str) -> bytes:
    """Integers clip at full scale."""
    width = SAMPLE_BYTES[sample_type]
    if sample_type.startswith("float"):
        return samples.astype(f"<f{width}").tobytes()
    scale = 2.0 ** (8 * width - 1)
    whole = np.clip(np.rint(samples.astype(float) * scale), -scale, scale - 1)
    whole += scale * (sample_type == "uint8")
    return whole.astype("<i4", order="C").view(np.uint8).reshape(-1, 4)[:, :width].tobytes()
