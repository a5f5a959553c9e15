"""Scores mixtures that were recorded or made elsewhere.

Each subfolder holds `mix`, with a channel a microphone. With `sources`, which holds each source as
the first microphone hears it, the score is the SDR improvement. With `dry`, which holds what each
loudspeaker played, it is the SIR improvement. With neither, only the tracks are counted.
"""

import argparse
from pathlib import Path

from common import read_part, scene_folders

import numpy as np
from measures import sdr_improvement, sir_improvement
from runs import MODES, run


def score(folder: Path, mode: str, told: bool) -> tuple[float, int]:
    """The improvement in dB, or NaN, and the tracks that sound."""
    mix, rate = read_part(folder, "mix")
    name = next((name for name in ("sources", "dry") if any(folder.glob(f"{name}.*"))), None)
    known = read_part(folder, name)[0] if name else mix[:, :0]
    outputs = run(mix, rate, mode, known.shape[1] if told and name else "auto")[0]
    measure = sdr_improvement if name == "sources" else sir_improvement
    gain = measure(known, mix, outputs) if known.shape[1] > 1 else np.nan
    return gain, int((outputs.std(axis=0) > 0.1 * mix[:, 0].std()).sum())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    parser.add_argument("--told", action="store_true", help="give the number of sources")
    flags, rows = parser.parse_args(), []
    print(f"{'':28}", *(f"{mode:>18}" for mode in flags.modes))
    for folder in scene_folders(flags.folder):
        rows.append([score(folder, mode, flags.told) for mode in flags.modes])
        print(f"{folder.name:28}", *(f"{g:5.1f} dB, {n} tracks" for g, n in rows[-1]), flush=True)
    means = np.ma.masked_invalid(np.array(rows)[:, :, 0]).mean(axis=0).filled(np.nan)
    print(f"{'mean':28}", *(f"{mean:5.1f} dB{'':10}" for mean in means))
