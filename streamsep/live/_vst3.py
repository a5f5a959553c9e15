"""The files of the VST3 bundle."""

import platform
import plistlib
import sys

from .. import __version__


def files(library: bytes, helper: bytes) -> dict[str, bytes]:
    found, machine = {"Contents/Resources/helper": helper}, platform.machine().lower()
    if sys.platform == "win32":
        machine = machine.replace("amd64", "x86_64")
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
