"""Checks and converts the arrays that callers bring."""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import MAX_CHANNELS
from .._core.binding import address
from .._errors import InputError


def checked_samples(block: ArrayLike, channels: int | None, most: int = MAX_CHANNELS) -> np.ndarray:
    """`block` as (frames, channels), uncopied. With `channels` None, up to `most` will do."""
    try:
        samples = np.asarray(block)
    except (ValueError, TypeError) as error:
        raise InputError("the audio is not an array; give (frames, channels)") from error
    kind, shape = samples.dtype.kind, samples.shape
    if kind != "f" and not (kind == "i" and samples.dtype.itemsize in (2, 4)):
        raise InputError(f"the audio is {samples.dtype}; give float32, float64, int16 or int32")
    allowed = range(1, most + 1) if channels is None else (channels,)
    if len(shape) == 2 and shape[1] in allowed:
        return samples
    if len(shape) == 1 and 1 in allowed:
        return samples[:, None]
    if len(shape) == 1 or shape[1:] == (1,):
        problem = f"is mono; give (frames, {channels})"
    elif len(shape) == 2 and shape[0] in allowed:
        problem = "looks transposed; give (frames, channels), e.g. with .T"
    else:
        problem = f"does not fit; give (frames, {channels or f'1 to {most} channels'})"
    raise InputError(f"audio of shape {shape} {problem}")


def convert(samples: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Into float32, with integers scaled to ±1."""
    with np.errstate(over="ignore", invalid="ignore"):
        np.copyto(out, samples, casting="unsafe")
    if samples.dtype.kind == "i":
        out *= 2.0 ** (1 - 8 * samples.dtype.itemsize)
    return out


def check_output(out: np.ndarray, shape: tuple[int, ...], samples: np.ndarray) -> None:
    """`out` may be the input itself, as plugin hosts like, but no shifted view of it."""
    usable = isinstance(out, np.ndarray) and out.shape == shape and out.dtype == np.float32
    if not (usable and out.flags.carray):
        raise InputError(f"out does not fit; give a writable, contiguous float32 array of {shape}")
    if _overlap(out, samples):
        raise InputError("out overlaps the input; give the input itself, or a separate array")


def _overlap(out: np.ndarray, samples: np.ndarray) -> bool:
    """NumPy's own test releases the GIL, which an audio thread would then have to wait for."""
    if not (samples.flags.c_contiguous and samples.dtype.isnative):
        return np.may_share_memory(out, samples)
    distance = address(out) - address(samples)
    if not -out.nbytes < distance < samples.nbytes:
        return False
    return distance != 0 or out.nbytes != samples.nbytes or samples.dtype != out.dtype
