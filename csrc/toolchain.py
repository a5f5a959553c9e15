"""The compiler, its flags and the sources, on each system."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

FOLDER = Path("csrc")
FLAGS = ["-std=gnu11", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fvisibility=hidden"]
# Python's own flags make integers wrap. That, like traps, keeps plain loops from being vectorized.
FLAGS += ["-fno-wrapv", "-fno-trapping-math"]
LEAST_CLANG = 19  # for Microsoft's ABI, earlier ones hide AVX from a file not wholly built for it
NO_COMPILER = (
    f"streamsep's kernels need clang {LEAST_CLANG} or later, since Microsoft's compiler lacks"
    " vector extensions; install it with `winget install LLVM.LLVM`, beside the Visual Studio Build"
    " Tools, and try again"
)


def sources(*folders: str) -> list[str]:
    return sorted(p.as_posix() for folder in ("", *folders) for p in (FOLDER / folder).glob("*.c"))


def options(platform: str = sys.platform) -> dict[str, list[str]]:
    threads = [] if platform == "win32" else ["-pthread"]
    return {
        "depends": sorted(path.as_posix() for path in FOLDER.rglob("*.h")),
        "include_dirs": [str(FOLDER)],
        "libraries": [] if platform == "win32" else ["m"] + ["dl"] * (platform == "linux"),
        "extra_compile_args": FLAGS + threads,
        "extra_link_args": threads,
    }


def has_stable_abi() -> bool:
    """Free-threaded Python has none."""
    return not sysconfig.get_config_var("Py_GIL_DISABLED")


def find_clang() -> str:
    """On the path, or where LLVM's installer or Visual Studio's puts it."""
    programs = [Path(os.environ.get(name, "")) for name in ("PROGRAMFILES", "PROGRAMFILES(X86)")]
    studio = "Microsoft Visual Studio/*/*/VC/Tools/Llvm/x64/bin"
    folders = [*os.get_exec_path(), programs[0] / "LLVM" / "bin"]
    for folder in folders + [found for root in programs for found in root.glob(studio)]:
        if (clang := shutil.which("clang", path=folder)) and _version(clang) >= LEAST_CLANG:
            return clang
    raise SystemExit(NO_COMPILER)


def _version(clang: str) -> int:
    answer = subprocess.run([clang, "-dumpversion"], capture_output=True, text=True, check=False)
    major = answer.stdout.partition(".")[0]
    return int(major) if major.isdigit() else 0


def compile_with(clang: str, files: list[str], folder: str, flags: list[str]) -> list[str]:
    """Objects for Microsoft's linker, which bind to the same C library as Python."""
    Path(folder).mkdir(parents=True, exist_ok=True)
    objects = [str(Path(folder, f"{Path(file).stem}.obj")) for file in files]
    windows = ["-fms-runtime-lib=dll", "-D_CRT_SECURE_NO_WARNINGS", f"-I{FOLDER}"]
    processor = "aarch64" if sysconfig.get_platform() == "win-arm64" else "x86_64"
    windows.append(f"--target={processor}-pc-windows-msvc")  # MSYS2's clang would assume MinGW
    for file, target in zip(files, objects, strict=True):
        subprocess.run([clang, *flags, *windows, "-c", file, "-o", target], check=True)
    return objects
