"""The compiler, its flags and the sources, on each system."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

FOLDER = Path("csrc")
FLAGS = ["-std=gnu11", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
NO_COMPILER = (
    "streamsep's kernels need clang, since Microsoft's compiler lacks vector extensions; install"
    " it with `winget install LLVM.LLVM`, beside the Visual Studio Build Tools, and try again"
)


def sources(*folders: str) -> list[str]:
    return sorted(p.as_posix() for folder in ("", *folders) for p in (FOLDER / folder).glob("*.c"))


def options(platform: str = sys.platform) -> dict[str, list[str]]:
    threads = [] if platform == "win32" else ["-pthread"]
    return {
        "depends": sorted(path.as_posix() for path in FOLDER.rglob("*.h")),
        "include_dirs": [str(FOLDER)],
        "libraries": [] if platform == "win32" else ["m"],
        "extra_compile_args": FLAGS + threads,
        "extra_link_args": threads,
    }


def has_stable_abi() -> bool:
    """Free-threaded Python has none."""
    return not sysconfig.get_config_var("Py_GIL_DISABLED")


def find_clang() -> str:
    installed = Path(os.environ.get("PROGRAMFILES", ""), "LLVM", "bin")
    if not (clang := shutil.which("clang") or shutil.which("clang", path=installed)):
        raise SystemExit(NO_COMPILER)
    return clang


def compile_with(clang: str, files: list[str], folder: str, flags: list[str]) -> list[str]:
    """Objects for Microsoft's linker, which bind to the same C library as Python."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    objects = [str(Path(folder, f"{Path(file).stem}.obj")) for file in files]
    windows = ["-fms-runtime-lib=dll", "-D_CRT_SECURE_NO_WARNINGS", f"-I{FOLDER}"]
    for file, target in zip(files, objects, strict=True):
        subprocess.run([clang, *flags, *windows, "-c", file, "-o", target], check=True)
    return objects
