"""The compiled library, and the checks that stand between NumPy arrays and C pointers."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._errors import StreamsepError

try:
    from .._native import ffi, lib
except ImportError as error:
    raise ImportError(
        "streamsep's C core is not built; run `pip install .` where a C compiler is installed"
    ) from error

__all__ = ["check", "ffi", "lib", "owned", "pointer"]


def pointer(array: np.ndarray | None, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Any:
    """The address of `array`, which C will take to have exactly this shape and type."""
    if array is None:
        return ffi.NULL
    if array.shape != shape or array.dtype != dtype or not array.flags.c_contiguous:
        raise StreamsepError(
            f"internal error: the C core needs contiguous {np.dtype(dtype)} {shape},"
            f" not {array.dtype} {array.shape}; please report this"
        )
    return ffi.cast("void *", ffi.from_buffer(array))


def check(result: int) -> None:
    if result == lib.SS_NO_MEMORY:
        raise MemoryError("streamsep's C core ran out of memory")
    if result != lib.SS_OK:
        raise StreamsepError("internal error: the C core refused its arguments; please report this")


def owned(handle: Any, destroy: Any) -> Any:
    """Frees a C object when the last reference to it goes, so no thread can use it after."""
    if handle == ffi.NULL:
        raise MemoryError("streamsep's C core could not allocate its buffers")
    return ffi.gc(handle, destroy)
