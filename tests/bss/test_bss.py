import numpy as np
import pytest
from support import gain, scene

from streamsep import InputError, bss
from streamsep.bss._align import Cues
from streamsep.bss._frames import Frames
from streamsep.bss._model import Model
from streamsep.bss._stft import analyze, synthesize

SIZE = 1024
ALGORITHMS = [bss.ilrma, bss.fastmnmf, bss.regularized_fastmnmf]


def spectrogram(mix):
    return analyze(np.pad(mix, ((3 * SIZE // 4, SIZE), (0, 0))), SIZE).transpose(0, 2, 1)


@pytest.mark.parametrize(("algorithm", "least"), list(zip(ALGORITHMS, (5, 10, 10), strict=True)))
def test_separates_and_adds_up(algorithm, least):
    mix, sources = scene(6)
    X = spectrogram(mix)
    untouched = X.copy()
    Y = algorithm(X, n_iter=50, n_components=4)
    assert Y.shape == X.shape and Y.dtype == X.dtype
    assert gain(sources, synthesize(Y.transpose(0, 2, 1), SIZE)[: len(mix)], mix) > least
    np.testing.assert_allclose(Y.sum(axis=2), X[:, :, 0], atol=1e-3 * np.abs(X).max())
    np.testing.assert_array_equal(X, untouched)
    np.testing.assert_array_equal(Y, algorithm(X, n_iter=50, n_components=4, threads=3))


@pytest.mark.parametrize(
    "init", ["identity", "pca", "ilrma", np.tile([[1, 1], [1, -1]], (513, 1, 1))]
)
def test_the_papers_settings_lower_the_cost_from_each_start(init):
    _, costs = bss.regularized_fastmnmf(
        spectrogram(scene(2)[0]),
        n_iter=12,
        weight=1e-7,
        init=init,
        align=False,
        g_init="identity",
        shared_bases=True,
        return_cost=True,
    )
    assert len(costs) == 12
    assert (np.diff(costs) < 0).all()


def test_a_strong_prior_holds_q_and_annealing_lets_it_go():
    X = spectrogram(scene(2)[0])
    prior = np.tile(np.eye(2), (513, 1, 1))

    def distance(weight):
        found = bss.regularized_fastmnmf(X, 2, 20, weight=weight, prior=prior, return_filters=True)
        return np.abs(found[1] - prior).mean()

    assert distance(1e8) < 1e-3 < 0.05 < distance((1e8, 1e-8))


@pytest.mark.parametrize(("channels", "sources"), [(2, 1), (2, 8), (5, 2), (8, 8)])
@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
def test_any_shape_and_scale_gives_finite_output(channels, sources, scale):
    X = scale * np.random.default_rng(0).standard_normal((5, 3, 2 * channels)).view(complex)
    X[:, 1, 1] = X[:, 1, 0]
    for algorithm in ALGORITHMS[sources > channels :]:
        Y = algorithm(X, sources, 40)
        assert Y.shape == (5, 3, sources) and np.isfinite(Y).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"X": np.ones((4, 4))}, "frames, bins, channels"),
        ({"X": np.ones((2, 9, 40))}, "2 to 8"),
        ({"X": np.full((4, 4, 2), np.nan)}, "NaN"),
        ({"n_src": 9}, "n_src"),
        ({"n_iter": -1}, "n_iter"),
        ({"init": "random"}, "choose from"),
        ({"init": np.zeros((4, 2, 2))}, "singular"),
        ({"prior": np.eye(2)}, "shape"),
        ({"weight": (1, 0)}, "annealed"),
    ],
)
def test_bad_arguments_are_named(keywords, message):
    with pytest.raises(InputError, match=message):
        bss.regularized_fastmnmf(**{"X": np.ones((4, 4, 2))} | keywords)


@pytest.mark.parametrize(("count", "widest_delay"), [(2, 1), (3, 50), (8, 50)])
def test_alignment_undoes_a_shuffle_of_every_bin(count, widest_delay):
    rng = np.random.default_rng(1)
    bins, length = 1024, 64
    delays = rng.uniform(-widest_delay, widest_delay, (count, count))
    mixing = np.exp(-1j * np.pi * np.arange(bins)[:, None, None] / bins * delays)
    mixing += 0.25 * rng.standard_normal((bins, count, 2 * count)).view(complex)
    sources = rng.standard_normal((bins, count, 2 * length)).view(complex)
    frames = Frames(bins, count, length)
    frames.put(np.arange(length), (mixing @ (sources * rng.random((count, length)) ** 3)).T)
    frames.noise_floor[:] = 1e-9
    model = Model.random(frames, count, 1, rng, np.ones(bins, np.float32))
    shuffle = rng.permuted(np.tile(np.arange(count), (bins, 1)), axis=1)
    model.q[:] = np.take_along_axis(np.linalg.inv(mixing), shuffle[:, :, None], 1)
    for _ in range(3):
        order = Cues.of_rows(frames, model, count).best_order(search=True)
        model.reorder(order)
        shuffle = np.take_along_axis(shuffle, order, 1)
    assert (shuffle == shuffle[bins // 2]).all(axis=1).mean() > 0.95
