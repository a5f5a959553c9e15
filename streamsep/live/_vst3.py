"""The files of the VST3 bundle."""

import platform
import plistlib
import sys
import sysconfig

from .. import __version__


def files(library: bytes, helper: bytes) -> dict[str, bytes]:
    found, machine = {"Contents/Resources/helper": helper}, platform.machine().lower()
    if sys.platform == "win32":
        # The library is built for this Python, which may be emulated on another processor.
        built = sysconfig.get_platform().removeprefix("win").lstrip("-")
        machine = {"amd64": "x86_64", "32": "x86"}.get(built, built)
        found[f"Contents/{machine}-win/streamsep.vst3"] = library
    elif sys.platform == "darwin":
        about = {
            "CFBundleExecutable": "streamsep",
            "CFBundleIdentifier": "streamsep.vst3",
            "CFBundleName": "streamsep",
            "CFBundlePackageType": "BNDL",
            "CFBundleVersion": __version__,
        }
        found["Contents/Info.plist"] = plistlib.dumps(about)
        found["Contents/PkgInfo"] = b"BNDL????"
        found["Contents/MacOS/streamsep"] = library
    else:
        found[f"Contents/{machine}-linux/streamsep.so"] = library
    return found
