import runpy
import sys
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

toolchain = runpy.run_path("csrc/toolchain.py")
stable = toolchain["has_stable_abi"]()
clang = toolchain["find_clang"]() if sys.platform == "win32" else None


class Build(build_ext):
    def build_extension(self, extension: Extension) -> None:
        """On Windows, clang compiles the core, and Python's own compiler only cffi's glue."""
        if clang:
            ours = [file for file in extension.sources if file.startswith("csrc")]
            folder = str(Path(self.build_temp, extension.name))
            flags, extension.extra_compile_args = extension.extra_compile_args, []
            extension.extra_objects = toolchain["compile_with"](clang, ours, folder, flags)
            extension.sources = [file for file in extension.sources if file not in ours]
        super().build_extension(extension)


plugin_sources = toolchain["sources"]("audio", "helper", "plugin")
setup(
    cffi_modules=["csrc/build.py:ffi"],
    ext_modules=[
        Extension("_streamsep_lv2", plugin_sources, py_limited_api=stable, **toolchain["options"]())
    ],
    cmdclass={"build_ext": Build},
    options={"bdist_wheel": {"py_limited_api": "cp310"}} if stable else {},
)
