"""pocketsphinx's word error rate on a conversation of whole utterances in a live room."""

from common import CORPUS, yardstick

import numpy as np
import soundfile as sf
from pocketsphinx import Decoder
from scipy import signal

from streamsep import separate

RATE, VOICES, UTTERANCES, OVERLAP = 16000, ("19", "163"), 4, 1.5


def errors(said: list[str], heard: list[str]) -> int:
    row = list(range(len(heard) + 1))
    for count, word in enumerate(said, 1):
        previous, row = row, [count]
        for place, guess in enumerate(heard):
            row.append(min(previous[place] + (word != guess), previous[place + 1] + 1, row[-1] + 1))
    return row[-1]


def conversation() -> tuple[np.ndarray, list[tuple[int, slice, list[str]]]]:
    """The dry voices, and each utterance's talker, place and words."""
    folder, utterances, now = CORPUS / "conversations" / "voices", [], RATE // 2
    dry = np.zeros((150 * RATE, len(VOICES)))
    for line in range(1, UTTERANCES + 1):
        for talker, name in enumerate(VOICES):
            first, last, words = (folder / f"{name}.tsv").read_text().splitlines()[line].split("\t")
            sound = sf.read(folder / f"{name}.flac", start=int(first), stop=int(last))[0]
            dry[now : now + len(sound), talker] = sound / sound.std()
            utterances.append((talker, slice(now, now + len(sound)), words.lower().split()))
            now += len(sound) - int(OVERLAP * RATE)
    return dry[: now + 3 * RATE], utterances


if __name__ == "__main__":
    dry, utterances = conversation()
    responses = np.load(CORPUS / "conversations" / "rooms" / "circle8.npz")["responses"]
    images = [
        signal.oaconvolve(voice[:, None], h / np.linalg.norm(h), axes=0)[: len(dry)]
        for voice, h in zip(dry.T, responses[:, 0, :, ::2].astype(float), strict=False)
    ]
    mix = sum(images) + np.random.default_rng(0).normal(
        0, 0.01 * sum(images).std(), images[0].shape
    )
    tracks = {"mixture": mix[:, [0, 0]], "separated": separate(mix, RATE, "auto")}
    tracks |= {"dereverberated": separate(mix, RATE, "auto", dereverberate=True), "dry": dry}
    decoder, truth = Decoder(loglevel="FATAL"), np.stack([image[:, 0] for image in images], 1)
    for name, audio in tracks.items():
        order = range(2) if name == "dry" else yardstick().si_sdr(truth, audio).argmax(axis=1)
        wrong = 0
        for talker, place, words in utterances:
            sound = audio[place, order[talker]]
            decoder.start_utt()
            decoder.process_raw(
                (sound / np.abs(sound).max() * 2e4).astype("<i2").tobytes(), full_utt=True
            )
            decoder.end_utt()
            wrong += errors(words, decoder.hyp().hypstr.split() if decoder.hyp() else [])
        print(f"{name}: {wrong / sum(len(words) for *_, words in utterances):.0%}", flush=True)
