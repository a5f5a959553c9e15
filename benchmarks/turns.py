"""Who spoke when: right quarter seconds, and the diarization error rate with no collar."""

import argparse
import tempfile
from pathlib import Path

from common import yardstick

import numpy as np
import soundfile as sf
from pyannote.core import Annotation, Segment, Timeline
from pyannote.database.util import load_rttm
from pyannote.metrics.diarization import DiarizationErrorRate
from scipy.optimize import linear_sum_assignment

from streamsep.cli import main


def found_turns(mix: np.ndarray, mode: str) -> Annotation:
    with tempfile.TemporaryDirectory() as folder:
        wav, rttm = Path(folder, "scene.wav"), Path(folder, "scene.rttm")
        sf.write(wav, mix, 16000, "FLOAT")
        flags = ["--sources", "auto", "--mode", mode, "--turns", str(rttm)]
        main(["separate", str(wav), "-o", folder, *flags])
        return load_rttm(rttm)["scene"]


def right_quarters(truth: np.ndarray, found: Annotation) -> np.ndarray:
    marks, middles = np.zeros((len(truth), 16), bool), (np.arange(len(truth)) + 0.5) / 4
    for segment, _, name in found.itertracks(yield_label=True):
        marks[(middles >= segment.start) & (middles < segment.end), int(name[6:]) - 1] = True
    order = linear_sum_assignment(truth.T.astype(float) @ marks, maximize=True)[1]
    return (marks[:, order] == truth).all(axis=1) & (marks.sum(axis=1) == truth.sum(axis=1))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mode", choices=["live", "block", "file"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11])
    flags, tool = parser.parse_args(), yardstick()
    error_rate, right, speakers = DiarizationErrorRate(), [], []
    for scene in (scene for seed in flags.seeds for scene in tool.scenes(tool.ARRAYS, seed)):
        found, truth = found_turns(scene.mix, flags.mode), Annotation()
        for quarter, talker in np.argwhere(scene.speaking):
            truth[Segment(quarter / 4, (quarter + 1) / 4), talker] = str(talker)
        error_rate(truth.support(), found, uem=Timeline([Segment(0, len(scene.speaking) / 4)]))
        right += list(right_quarters(scene.speaking, found))
        speakers += list(scene.speaking.sum(axis=1))
    one, several = (
        np.array(right)[which].mean() for which in (np.equal(speakers, 1), np.greater(speakers, 1))
    )
    print(f"right with one talker {one:.1%}, with several {several:.1%}; DER {abs(error_rate):.1%}")
