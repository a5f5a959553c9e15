"""The C core against the paper's equations, at each instruction set and size."""

import itertools

import numpy as np
import pytest
from oracle import Paper

import streamsep
from streamsep._core import kernels
from streamsep.bss._frames import Frames
from streamsep.bss._model import Model

BINS, FRAMES, BASES = 19, 37, 3


@pytest.fixture(params=kernels.LEVELS, autouse=True)
def level(request, monkeypatch):
    monkeypatch.setenv("STREAMSEP_SIMD", request.param)


def noise(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)).astype(np.complex64)


def problem(channels, sources, kind):
    rng = np.random.default_rng(channels + 10 * sources)
    x = noise(rng, FRAMES, channels, BINS) * rng.uniform(0.2, 2, (FRAMES, 1, BINS))
    frames = Frames(BINS, channels, FRAMES)
    frames.put(np.arange(FRAMES), x)
    frames.noise_floor[:BINS] = 0
    model = Model.random(frames, sources, BASES, rng, np.ones(frames.bins, np.float32))
    model.q += 0.15 * noise(rng, *model.q.shape)
    if kind != "ilrma":
        model.g = rng.uniform(0.1, 1, (sources, channels, frames.bins)).astype(np.float32)
    if kind == "shared":
        model.z = rng.uniform(0.1, 1, (sources, sources * BASES)).astype(np.float32)
    return frames, model, noise(rng, *model.q.shape)


def transcribed(frames, model):
    z = np.repeat(np.eye(model.sources), BASES, axis=0) if model.z is None else model.z.T
    if model.g is None:
        rows = np.eye(model.sources)[:, np.minimum(range(frames.channels), model.sources - 1)]
        g = np.tile(rows, (BINS, 1, 1))
    else:
        g = model.g.transpose(2, 0, 1)[:BINS]
    x = frames.get(np.arange(FRAMES)).transpose(2, 0, 1)[:BINS]
    reals = [a.astype(float) for a in (model.t.T[:BINS], model.v[:, :FRAMES], z, g)]
    return Paper(x.astype(complex), model.q[:BINS].astype(complex), *reals)


def assert_agree(frames, model, paper):
    found = transcribed(frames, model)
    for name in "tvzg":
        np.testing.assert_allclose(getattr(found, name), getattr(paper, name), rtol=2e-4)
    np.testing.assert_allclose(found.Q, paper.Q, atol=1e-4)


CASES = [(m, m, kind) for m in range(2, 9) for kind in ("ilrma", "own", "shared")]
CASES += [(4, 2, "ilrma"), (5, 2, "own"), (2, 8, "own"), (3, 1, "shared"), (2, 3, "shared")]


@pytest.mark.parametrize("case", CASES)
def test_every_update_follows_the_paper(case):
    frames, model, prior = problem(*case)
    paper = transcribed(frames, model)
    names = {"ilrma": "tv", "own": "gtv", "shared": "gtvz"}[case[2]]
    kernels.iterate(frames, model, "q", [0.3], prior)
    paper.vcd(prior, 0.3)
    assert_agree(frames, model, paper)
    for name in names:
        model.iterate(frames, 1, name)
        paper.update(name)
        assert_agree(frames, model, paper)

    model.iterate(frames, 1)  # the fused sweep, where VCD must be iterative projection
    paper.iterative_projection()
    for name in names:
        paper.update(name)
    assert_agree(frames, model, paper)
    assert model.cost(frames, prior, 0.3) == pytest.approx(paper.cost(prior[:BINS], 0.3), rel=1e-5)
    images = model.images(frames, range(frames.channels)).transpose(3, 0, 1, 2)[:BINS]
    np.testing.assert_allclose(images, paper.wiener(), atol=2e-3)


@pytest.mark.parametrize("channels", range(2, 9))
@pytest.mark.parametrize("weight", [0, 1e-7, 0.5, 30])
def test_vcd_zeroes_the_gradient(channels, weight):
    frames, model, prior = problem(channels, channels, "shared")
    kernels.iterate(frames, model, "q", [weight], prior)
    paper = transcribed(frames, model)
    for i in (0, BINS - 1):  # the last row is the one that no later step has disturbed
        assert np.abs(paper.gradient(i, channels - 1, prior, weight)).max() < 1e-4 * (1 + weight)


def test_a_prior_of_zero_takes_the_papers_special_case():
    frames, model, prior = problem(3, 3, "own")
    paper = transcribed(frames, model)
    kernels.iterate(frames, model, "q", [0.5], 0 * prior)
    paper.vcd(0 * prior, 0.5)
    assert_agree(frames, model, paper)


@pytest.mark.parametrize("case", [(2, 2, "shared"), (4, 4, "ilrma"), (8, 3, "own")])
def test_cost_never_rises_and_normalizing_keeps_it(case):
    frames, model, prior = problem(*case)
    frames.noise_floor[:] = 1e-5
    costs = []
    for _ in range(30):
        model.iterate_towards(frames, prior, [0.1])
        costs.append(model.cost(frames, prior, 0.1))
    assert (np.diff(costs) < 1e-6 * np.abs(costs[0])).all()
    before = model.cost(frames)
    model.normalize()
    assert model.cost(frames) == pytest.approx(before, abs=0.05)


def test_faint_bins_get_the_last_third_of_the_iterations():
    (frames, model, _), (whole, once, _), (_, thrice, _) = (problem(2, 2, "own") for _ in range(3))
    frames.faint_bins = 16
    for each, data, count in ((model, frames, 3), (once, whole, 1), (thrice, whole, 3)):
        each.iterate(data, count, "qgt")
    np.testing.assert_array_equal(model.q[:BINS], [*thrice.q[:16], *once.q[16:BINS]])


def test_assignment_is_the_best_of_all_orders():
    rng = np.random.default_rng(0)
    for slots, items in [(1, 3), (2, 2), (3, 5), (6, 6)]:
        scores = rng.standard_normal((20, slots, items)).round(1)
        for table, found in zip(scores, kernels.assign(scores.transpose(1, 2, 0)), strict=True):
            orders = np.array(list(itertools.permutations(range(items), slots)))
            best = table[range(slots), orders].sum(axis=1).max()
            assert sorted(found) == list(range(items))
            assert table[range(slots), found[:slots]].sum() == pytest.approx(best, abs=1e-5)
    assert sorted(kernels.assign(np.full((8, 8), np.nan))) == list(range(8))


@pytest.mark.parametrize("size", range(2, 9))
def test_inverse(size):
    matrices = noise(np.random.default_rng(size), 9, size, size)
    matrices[0], matrices[1, 0, 0] = 0, 0
    inverses = kernels.invert(matrices)
    np.testing.assert_array_equal(inverses[0], np.eye(size))
    np.testing.assert_allclose(inverses[1:], np.linalg.inv(matrices[1:]), atol=1e-4)


def test_a_misshapen_array_never_reaches_c():
    frames, model, _ = problem(2, 2, "own")
    model.t = model.t[:, :-1]
    with pytest.raises(streamsep.StreamsepError, match="contiguous"):
        model.iterate(frames, 1)


def test_an_unknown_level_is_refused(monkeypatch):
    monkeypatch.setenv("STREAMSEP_SIMD", "mmx")
    with pytest.raises(streamsep.InputError, match=r"STREAMSEP_SIMD.*baseline"):
        streamsep.Separator(16000, 2)
