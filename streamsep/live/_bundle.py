"""Puts the plugins where audio applications look for them. One library serves both formats."""

import contextlib
import importlib.util
import logging
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from .._atomic import write_atomically
from .._core.link import packed_command
from .._errors import FileError, StreamsepError
from .._platform import helper_command, loader_settings
from . import _lv2, _vst3

logger = logging.getLogger("streamsep")

FILES = {"lv2": _lv2.files, "vst3": _vst3.files}


def install(folder: Path, format: str) -> Path:
    """Each file is replaced whole, so a host that has the plugin loaded is not disturbed."""
    if not (spec := importlib.util.find_spec("_streamsep_lv2")) or not spec.origin:
        raise StreamsepError("the plugin is not built; install streamsep again with pip")
    bundle, helper = (
        folder / f"streamsep.{format}",
        packed_command(loader_settings() + helper_command()),
    )
    for name, content in FILES[format](Path(spec.origin).read_bytes(), helper).items():
        (bundle / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(bundle / name, content)
    if sys.platform == "darwin" and format == "vst3":
        _sign(bundle)
    return bundle


def _sign(bundle: Path) -> None:
    """Ad hoc. Some hosts on Apple silicon do not list a bundle that has no signature."""
    command = ["codesign", "-f", "-s", "-", str(bundle)]
    try:
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        reason = str(getattr(error, "stderr", "") or error).strip()
        logger.warning(
            f"the bundle is not signed ({reason}); if a host does not list it, run"
            f" {shlex.join(command)}"
        )


def uninstall(folder: Path, format: str) -> Path:
    """Presets and whatever else was put there stay."""
    if not (bundle := folder / f"streamsep.{format}").is_dir():
        raise FileError(
            f"{bundle} does not exist; give the --format and the --dir that it was installed with"
        )
    shutil.rmtree(bundle / "Contents" / "_CodeSignature", ignore_errors=True)
    for name in FILES[format](b"", b""):
        (bundle / name).unlink(missing_ok=True)
        for parent in Path(name).parents:
            with contextlib.suppress(OSError):
                (bundle / parent).rmdir()
    return bundle
