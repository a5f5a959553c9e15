"""Quality in generated rooms, beside the peers."""

import argparse
from collections.abc import Iterable

from common import offline_peer, online_peer

import numpy as np
from measures import scorer
from runs import MODES
from scenes.material import parse
from scenes.random_rooms import generate

from streamsep import separate


def show(name: str, values: Iterable[object], kind: str = ".1f") -> None:
    print(f"{name:56}", *(f"{value:>9{kind}}" for value in values), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=200)
    parser.add_argument("--count", type=int, default=20)
    parser.add_argument("--no-peers", action="store_true", help="they take most of the time")
    flags, material = parse(parser, turns=False)
    show("SDR improvement, dB", MODES if flags.no_peers else (*MODES, "fastmnmf2", "oobss"), "s")
    rows = []
    for seed in range(flags.first, flags.first + flags.count):
        scene = generate(seed, material)
        given = scene.mix, scene.rate, scene.sources.shape[1]
        outputs = [separate(*given, mode=mode) for mode in MODES]
        if not flags.no_peers:
            outputs += [offline_peer(*given), online_peer(*given)]
        rows.append(list(map(scorer(scene.sources, scene.mix), outputs)))
        show(scene.name, rows[-1])
    show("mean", np.mean(rows, axis=0))
    show("worse than the mixture", np.less(rows, 0).sum(axis=0), "d")
