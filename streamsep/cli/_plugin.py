"""Install or remove the LV2 plugins, for Ardour, Carla, REAPER and others."""

import argparse
from pathlib import Path

from .._platform import lv2_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("install", "uninstall"))
    parser.add_argument("--dir", type=Path, metavar="DIR", help="default: the user's LV2 folder")


def run(flags: argparse.Namespace) -> None:
    from ..live import _bundle

    folder = flags.dir or lv2_folder()
    if flags.action == "install":
        print(f"Installed {_bundle.install(folder)}")
    else:
        print(f"Removed {_bundle.uninstall(folder)}")
