"""Spare microphones, too few microphones, start-up and a change of seat, on real recordings."""

from common import CORPUS, load, scorer

import numpy as np

from streamsep import separate

if __name__ == "__main__":
    for mode in ("live", "block", "file"):
        figures = {}
        mix, sources, rate = load(CORPUS / "scenes" / "talk2-mic4-noise")
        for name, channels in (("four microphones", [0, 1, 2, 3]), ("the outer two", [0, 3])):
            figures[name] = scorer(sources, mix)(separate(mix[:, channels], rate, 2, mode=mode))
        mix, sources, rate = load(CORPUS / "scenes" / "talk3-office")
        figures["three on two"] = scorer(sources, mix)(separate(mix[:, ::2], rate, 3, mode=mode))
        mix, sources, rate = load(CORPUS / "scenes" / "moved2-office")
        outputs = separate(mix, rate, mode=mode)
        for start, end in ((2, 4), (10, 15), (19, 24)):  # the move is at 15 s
            part = slice(start * rate, end * rate)
            figures[f"moved2, {start}-{end} s"] = scorer(sources[part], mix[part])(outputs[part])
        # The same seconds with no move to follow: the learner hears the new seat twice over.
        again = separate(np.tile(mix[15 * rate :], (2, 1)), rate, mode=mode)
        figures["the same, with no move"] = scorer(sources[part], mix[part])(again[part])
        print(mode, *(f"{name}: {gain:.1f} dB;" for name, gain in figures.items()), flush=True)
