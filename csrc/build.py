"""Tells cffi how to build the core at install time."""

from pathlib import Path

from cffi import FFI

FOLDER = Path("csrc")
FLAGS = ["-std=gnu11", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-pthread"]

header = (FOLDER / "streamsep.h").read_text()
ffi = FFI()
ffi.cdef(header.split("/* cffi: begin */")[1].split("/* cffi: end */")[0])
ffi.set_source(
    # Outside the package, so that the source folder can shadow an installed copy.
    "_streamsep",
    '#include "streamsep.h"',
    sources=sorted(map(str, FOLDER.rglob("*.c"))),
    depends=sorted(map(str, FOLDER.rglob("*.h"))),
    include_dirs=[str(FOLDER)],
    libraries=["m"],
    extra_compile_args=FLAGS,
    extra_link_args=["-pthread"],
    py_limited_api=True,
)
