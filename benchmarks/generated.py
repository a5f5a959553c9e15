"""Quality in generated rooms, beside the peers. Seeds below 100 were used for tuning."""

import argparse

from common import CORPUS, offline_peer, online_peer, scorer

import numpy as np
from rooms import generate

from streamsep import separate

MODES = ("live", "block", "file")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--count", type=int, default=20)
    flags = parser.parse_args()
    print(f"{'SDR improvement, dB':56}   live  block   file  fastmnmf2  oobss")
    layout, rows = "{:56}{:7.1f}{:7.1f}{:7.1f}{:11.1f}{:7.1f}", []
    for seed in range(flags.first, flags.first + flags.count):
        scene = generate(seed, CORPUS / "scenes")
        given = scene.mix, scene.rate, scene.sources.shape[1]
        outputs = [separate(*given, mode=mode) for mode in MODES]
        outputs += [offline_peer(*given), online_peer(*given)]
        rows.append(list(map(scorer(scene.sources, scene.mix), outputs)))
        print(layout.format(scene.name, *rows[-1]), flush=True)
    print(layout.format("mean", *np.mean(rows, axis=0)))
    print(
        layout.replace(".1f", "d").format("worse than the mixture", *np.less(rows, 0).sum(axis=0))
    )
