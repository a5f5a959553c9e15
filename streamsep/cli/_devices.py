"""List the audio devices."""

import argparse

from ._terminal import say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(flags: argparse.Namespace) -> None:
    from ..live._devices import devices

    if not (found := devices()):
        say("streamsep: no audio devices; plug one in, or start the audio server")
        return
    print("  #  inputs  outputs    rate  name")
    for d in found:
        print(f"{d.index:3}  {d.inputs:6}  {d.outputs:7}  {d.sample_rate:6}  {d.name} ({d.host})")
