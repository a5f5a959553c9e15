"""The choices of the build that cannot be made for real on this system."""

import runpy
import sys
import sysconfig

import pytest
from support import ROOT, posix_only

toolchain = runpy.run_path(str(ROOT / "csrc" / "toolchain.py"))


def pretend_clang(folder, version):
    folder.mkdir(parents=True)
    (folder / "clang").write_text(f"#!/bin/sh\necho {version}\n")
    (folder / "clang").chmod(0o755)
    return str(folder / "clang")


@posix_only
@pytest.mark.parametrize(
    "place", ["LLVM/bin", "Microsoft Visual Studio/2022/BuildTools/VC/Tools/Llvm/x64/bin"]
)
def test_an_old_clang_is_passed_over_or_refused_with_the_remedy(place, tmp_path, monkeypatch):
    monkeypatch.setenv("PROGRAMFILES", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path / "old"))
    pretend_clang(tmp_path / "old", "18.1.8")
    with pytest.raises(SystemExit, match=r"clang 19 or later.*winget install LLVM"):
        toolchain["find_clang"]()
    assert pretend_clang(tmp_path / place, "20.1.0") == toolchain["find_clang"]()


@pytest.mark.parametrize("free_threaded", [False, True])
def test_abi3_is_asked_for_only_where_it_exists(free_threaded, monkeypatch):
    setuptools, asked, real = pytest.importorskip("setuptools"), {}, sysconfig.get_config_var
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr(setuptools, "setup", asked.update)
    monkeypatch.setattr(
        sysconfig,
        "get_config_var",
        lambda name: free_threaded if name == "Py_GIL_DISABLED" else real(name),
    )
    if sys.platform != "win32":
        runpy.run_path("setup.py")
        assert bool(asked["options"]) == asked["ext_modules"][0].py_limited_api != free_threaded
    keywords = runpy.run_path("csrc/build.py")["ffi"]._assigned_source[3]
    assert keywords["py_limited_api"] != free_threaded
