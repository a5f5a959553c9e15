"""Whether a saved state knows the same people a week later, and what it costs against none.

`kept` is the share of people who are on their old output, where a stranger must be on a new one.
"""

import argparse
import tempfile
from dataclasses import replace
from pathlib import Path

import common  # noqa: F401

import numpy as np
from measures import matched, si_sdr
from runs import MODES, run
from scenes.material import RATE, parse
from scenes.meetings import PLANS, Meeting, render

CHANGES: dict[str, dict] = {
    "same seats": {},
    "other seats": {"seat_shift": 1},
    "a stranger": {"stranger": True},
}


def heard(scene: Meeting, mode: str, **files: Path) -> tuple[np.ndarray, float]:
    """Each person's output, and the mean SI-SDR."""
    outputs = run(scene.mix, RATE, mode, **files)[0]
    own = si_sdr(scene.sources, matched(scene.sources, outputs)).diagonal()
    return si_sdr(scene.sources, outputs).argmax(axis=1), float(own.mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=["live", "file"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[20])
    flags, material = parse(parser)
    rows: dict[tuple[str, str], list] = {}
    teams = [(name, seed) for seed in flags.seeds for name in PLANS if name.startswith("table")]
    with tempfile.TemporaryDirectory() as folder:
        for name, seed in teams:
            plan, before = replace(PLANS[name], seconds=120, week=1), {}
            first = render(name, plan, material, seed)
            states = {mode: Path(folder, f"{name}-{seed}-{mode}") for mode in flags.modes}
            for mode, state in states.items():
                before[mode] = heard(first, mode, save_state=state)[0]
            for change, fields in CHANGES.items():
                scene = render(name, replace(plan, week=2, **fields), material, seed)
                for mode, state in states.items():
                    after, warm = heard(scene, mode, load_state=state)
                    kept = after == before[mode]
                    if "stranger" in fields:
                        kept[-1] = after[-1] not in before[mode]
                    loss = heard(scene, mode)[1] - warm
                    rows.setdefault((mode, change), []).append((kept.mean(), loss))
    for (mode, change), own in sorted(rows.items()):
        share, loss = np.mean(own, axis=0)
        print(f"{mode}, {change}: kept {share:.0%}, loss {loss:.1f} dB")
