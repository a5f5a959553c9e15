"""The compiled library, and the checks that stand between NumPy arrays and C pointers."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._errors import StreamsepError

try:
    from _streamsep import ffi, lib
except ImportError as error:
    raise ImportError(
        "streamsep's C core is not built; run `pip install .` where a C compiler is installed"
    ) from error

__all__ = ["address", "check", "ffi", "lib", "owned", "pointer", "require", "rows_of"]

_INTEGER, _POINTER = ffi.typeof("uintptr_t"), ffi.typeof("void *")


def require(array: np.ndarray, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> None:
    """C will take `array` to have exactly this shape and type."""
    if array.shape != shape or array.dtype != dtype or not array.flags.c_contiguous:
        raise StreamsepError(
            f"internal error: the C core needs contiguous {np.dtype(dtype)} {shape},"
            f" not {array.dtype} {array.shape}; please report this"
        )


def pointer(array: np.ndarray | None, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Any:
    if array is None:
        return ffi.NULL
    require(array, shape, dtype)
    return ffi.cast(_POINTER, ffi.from_buffer(array))


def rows_of(spectra: np.ndarray) -> tuple[Any, int, np.ndarray]:
    """For complex (count, rows, bins) that may be the lowest bins of more: the pointer, a row's
    width, and the array that must outlive the call."""
    outer, row, item = spectra.strides
    plain = item == 8 and outer == row * spectra.shape[1] and row >= 8 * spectra.shape[2]
    if not (plain and spectra.dtype == np.complex64):
        spectra = np.ascontiguousarray(spectra, np.complex64)
        row = 8 * spectra.shape[2]
    return ffi.cast(_POINTER, spectra.ctypes.data), row // 8, spectra


def address(array: np.ndarray) -> int:
    """Of a contiguous array. With cold caches, NumPy's own ways to it take twice as long."""
    return int(ffi.cast(_INTEGER, ffi.from_buffer(array)))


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
