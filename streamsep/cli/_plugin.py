"""Install or remove the LV2 or VST3 plugin, for audio and video editors."""

import argparse
from pathlib import Path

from .._platform import common_plugin_folder, plugin_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("action", choices=("install", "uninstall"))
    parser.add_argument("--format", type=str.lower, choices=("lv2", "vst3"), default="lv2")
    parser.add_argument("--dir", type=Path, metavar="DIR", help="default: the user's own folder")


def run(flags: argparse.Namespace) -> None:
    from ..live import _bundle

    folder = flags.dir or plugin_folder(flags.format)
    if flags.action == "install":
        print(f"Installed {_bundle.install(folder, flags.format)}")
        if not flags.dir and (common := common_plugin_folder(flags.format)):
            print(
                "Some hosts, such as Ardour, do not look there. For those, install it as an"
                f' administrator with --dir "{common}"'
            )
    else:
        print(f"Removed {_bundle.uninstall(folder, flags.format)}")
