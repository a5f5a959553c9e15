"""Tells cffi how to build the core at install time."""

import runpy
from pathlib import Path

from cffi import FFI

toolchain = runpy.run_path("csrc/toolchain.py")

ffi = FFI()
for name in ("streamsep.h", "learn/routines.h"):
    header = Path("csrc", name).read_text("utf-8")
    ffi.cdef(header.split("/* cffi: begin */")[1].split("/* cffi: end */")[0])
ffi.set_source(
    # Outside the package, so that the source folder can shadow an installed copy.
    "_streamsep",
    '#include "learn/routines.h"',
    sources=toolchain["sources"]("audio", "helper", "learn"),
    py_limited_api=toolchain["has_stable_abi"](),
    **toolchain["options"](),
)
