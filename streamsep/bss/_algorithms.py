"""The paper's three algorithms, on a whole spectrogram."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._errors import InputError
from ._align import Cues
from ._delays import steered_g
from ._frames import Frames
from ._model import Model, identity, near_one_hot, power

MAX_COMPONENTS = 256
# Relative to each bin's power: low enough to change nothing, high enough to keep a dead
# channel's covariance invertible.
NOISE_FLOOR = 1e-7
# In alignment. A stream trusts activity more; here that would group notes that sound together.
ACTIVITY_WEIGHT = 0.2


class _Problem:
    """A checked spectrogram at unit power, and what the algorithms share."""

    def __init__(
        self, X: ArrayLike, n_src: int | None, n_components: int, seed: int, threads: int
    ) -> None:
        X = np.asarray(X)
        if X.ndim != 3 or X.dtype.kind not in "fciu" or 0 in X.shape:
            raise InputError(
                f"X is {X.dtype} of shape {X.shape}; give a complex (frames, bins, channels) array"
            )
        count, self.bins, self.channels = X.shape
        if not 2 <= self.channels <= check.MAX_CHANNELS:
            raise InputError(
                f"X of shape {X.shape} has {self.channels} channels; give (frames, bins, channels)"
                f" with 2 to {check.MAX_CHANNELS} channels"
            )
        peak = float(np.abs(X).max())
        if not np.isfinite(peak):
            raise InputError("X holds NaN or infinite values; replace them, e.g. with nan_to_num")
        n_src = self.channels if n_src is None else n_src
        self.sources = check.whole_number("n_src", n_src, 1, check.MAX_SOURCES)
        self.bases = check.whole_number("n_components", n_components, 1, MAX_COMPONENTS)
        self.rng = np.random.default_rng(check.whole_number("seed", seed, 0))
        self.dtype = np.result_type(X.dtype, np.complex64)
        threads = check.whole_number("threads", threads, 1, check.MAX_THREADS)

        peak = peak if peak > np.finfo(self.dtype).tiny else 1
        X = (X / peak).astype(np.complex64, copy=False)
        bin_power = power(X).mean(axis=0, dtype=np.float64).mean(axis=1)
        level = float(bin_power.mean()) or 1
        self.scale = peak * level**0.5
        self.frames = Frames(self.bins, self.channels, count, threads)
        self.frames.put(np.arange(count), X.transpose(0, 2, 1))
        self.frames.x /= level**0.5
        self.bin_power = np.ones(self.frames.bins, np.float32)
        self.bin_power[: self.bins] = bin_power / level + 1e-10
        self.frames.weigh_bins(self.frames.bin_weight, NOISE_FLOOR * self.bin_power)

    def model(self, sources: int, q: np.ndarray) -> Model:
        model = Model.random(self.frames, sources, self.bases, self.rng, self.bin_power)
        model.q = q.copy()
        return model

    def matrix(self, name: str, value: str | ArrayLike) -> np.ndarray:
        """A start for Q, padded to the kernels' bins."""
        q = identity(self.frames.bins, self.channels)
        if isinstance(value, str):
            check.choice(name, value, ("identity", "pca"))
            return self.frames.principal_axes() if value == "pca" else q
        given, shape = np.asarray(value), q[: self.bins].shape
        usable = given.shape == shape and given.dtype.kind in "fciu"
        if not usable or not (np.abs(given) < 1e15).all():
            raise InputError(f"{name} has shape {given.shape}; give finite matrices of {shape}")
        if not np.isfinite(np.linalg.slogdet(given)[1]).all():
            raise InputError(f"{name} holds a singular matrix; give an invertible one in each bin")
        q[: self.bins] = given
        return q

    def ilrma_model(self, init: str | ArrayLike | None) -> Model:
        """With microphones to spare, one more source takes the rows that are left over."""
        if init is None:
            init = "pca" if self.sources < self.channels else "identity"
        return self.model(min(self.sources + 1, self.channels), self.matrix("init", init))

    def demixing(self, n_iter: int, align: bool) -> Model:
        """ILRMA, for a start or a prior. Half-way through, its bins are aligned."""
        n_iter = check.whole_number("ilrma_iter", n_iter, 0)
        model = self.ilrma_model(None)
        model.iterate(self.frames, n_iter - n_iter // 2)
        if align:
            model.normalize()
            cues = Cues.of_rows(
                self.frames, model, min(self.sources, self.channels), ACTIVITY_WEIGHT
            )
            model.reorder(cues.best_order(search=True))
            model = self.model(model.sources, model.q)
            model.iterate(self.frames, 3, "tv")
        model.iterate(self.frames, n_iter // 2)
        model.normalize()
        return model

    def full_rank_model(
        self, q: np.ndarray, ilrma: Model | None, g_init: str, shared_bases: bool
    ) -> Model:
        model = self.model(self.sources, q)
        model.g = near_one_hot(self.sources, self.channels, self.frames.bins)
        if check.choice("g_init", g_init, ("one-hot", "identity")) == "identity":
            model.g[:] = 1
        elif ilrma and self.sources > self.channels:
            delays = Cues.of_rows(self.frames, ilrma, self.channels).delays
            slopes = delays.cluster(self.sources, self.frames.bin_weight)
            model.g, ilrma = steered_g(q, slopes, np.arange(len(q))), None
        if shared_bases:
            model.z = self.rng.uniform(0.1, 1, (self.sources, len(model.t))).astype(np.float32)
            model.z /= model.z.sum()
        elif ilrma and len(ilrma.t) >= len(model.t):
            model.t[:], model.v[:] = ilrma.t[: len(model.t)], ilrma.v[: len(model.v)]
        return model

    def solve(
        self,
        model: Model,
        prior: np.ndarray | None,
        weights: np.ndarray,
        reference: int,
        return_filters: bool,
        return_cost: bool,
    ) -> Any:
        reference = check.whole_number("reference", reference, 0, self.channels - 1)
        costs = []
        if len(weights):
            # A good Q would be undone by a first update under random variances.
            model.iterate(self.frames, 1, "t")
        if return_cost:
            for weight in weights:
                model.iterate_towards(self.frames, prior, [weight])
                costs.append(model.cost(self.frames, prior, weight))
        else:
            model.iterate_towards(self.frames, prior, weights)
        images = model.images(self.frames, [reference])[:, : self.sources, 0, : self.bins]
        Y = images.transpose(0, 2, 1).astype(self.dtype, order="C")
        Y *= self.scale
        extras = [model.q[: self.bins]] * bool(return_filters) + [np.array(costs)] * bool(
            return_cost
        )
        return (Y, *extras) if extras else Y


def _schedule(weight: float | Sequence[float], n_iter: int) -> np.ndarray:
    """λ(l) = λ_0 (λ_end / λ_0)^(l / L), or a fixed λ."""
    n_iter = check.whole_number("n_iter", n_iter, 0)
    if not isinstance(weight, tuple | list):
        return np.full(n_iter, check.number("weight", weight, 0, 1e12))
    if len(weight) != 2:
        raise InputError(f"weight is {weight!r}; give one number or a (first, last) pair")
    first, last = (check.number("an annealed weight", value, 1e-30, 1e12) for value in weight)
    return first * (last / first) ** (np.arange(n_iter) / max(n_iter, 1))


def ilrma(
    X: ArrayLike,
    n_src: int | None = None,
    n_iter: int = 50,
    n_components: int = 10,
    *,
    init: str | ArrayLike | None = None,
    reference: int = 0,
    seed: int = 0,
    threads: int = 1,
    return_filters: bool = False,
    return_cost: bool = False,
) -> Any:
    """Independent low-rank matrix analysis, by iterative projection.

    Minimises L_I = sum_ijn (|w^H x|^2 / r + log r) - 2J sum_i log|det W|, where r = sum_k t v.
    X is (frames, bins, channels). Returns Y, (frames, bins, n_src): each source as heard at
    microphone `reference`. `init` is "identity", "pca" or matrices (bins, channels, channels).
    `return_filters` adds W to the result, and `return_cost` adds L after each iteration; both
    are for X at unit power.
    """
    problem = _Problem(X, n_src, n_components, seed, threads)
    if problem.sources > problem.channels:
        raise InputError(
            f"ILRMA cannot find {n_src} sources with {problem.channels} channels;"
            " use fastmnmf or regularized_fastmnmf"
        )
    weights = _schedule(0, n_iter)
    return problem.solve(
        problem.ilrma_model(init), None, weights, reference, return_filters, return_cost
    )


def fastmnmf(
    X: ArrayLike,
    n_src: int | None = None,
    n_iter: int = 300,
    n_components: int = 10,
    *,
    init: str | ArrayLike = "ilrma",
    ilrma_iter: int = 50,
    align: bool = True,
    g_init: str = "one-hot",
    shared_bases: bool = False,
    reference: int = 0,
    seed: int = 0,
    threads: int = 1,
    return_filters: bool = False,
    return_cost: bool = False,
) -> Any:
    """FastMNMF: `regularized_fastmnmf` with no prior, so that VCD is iterative projection.

    Minimises L_F = sum_ijm (|q^H x|^2 / R + log R) - 2J sum_i log|det Q|, R = sum_nk t v z g.
    """
    return regularized_fastmnmf(
        X,
        n_src,
        n_iter,
        n_components,
        weight=0,
        init=init,
        ilrma_iter=ilrma_iter,
        align=align,
        g_init=g_init,
        shared_bases=shared_bases,
        reference=reference,
        seed=seed,
        threads=threads,
        return_filters=return_filters,
        return_cost=return_cost,
    )


def regularized_fastmnmf(
    X: ArrayLike,
    n_src: int | None = None,
    n_iter: int = 300,
    n_components: int = 10,
    *,
    weight: float | tuple[float, float] = (1, 1e-3),
    prior: ArrayLike | None = None,
    init: str | ArrayLike = "ilrma",
    ilrma_iter: int = 50,
    align: bool = True,
    g_init: str = "one-hot",
    shared_bases: bool = False,
    reference: int = 0,
    seed: int = 0,
    threads: int = 1,
    return_filters: bool = False,
    return_cost: bool = False,
) -> Any:
    """FastMNMF with ILRMA's demixing matrix as the prior of Q, by vectorwise coordinate descent.

    Minimises L_R = L_F + J sum_im λ |q - q_hat|^2. X is (frames, bins, channels). Returns Y,
    (frames, bins, n_src): the multichannel Wiener filter's output at microphone `reference`.

    weight: λ, fixed, or annealed over a (first, last) pair.
    prior: the mean of Q, (bins, channels, channels). By default it comes from `ilrma_iter`
        iterations of ILRMA, with rows of unit length, and its bins aligned if `align`.
    init: the start of Q: "ilrma", "identity", "pca" or matrices.
    g_init: "one-hot" ties source n to row n of Q; "identity" is the paper's start.
    shared_bases: learn which source each basis serves (the paper's z), instead of giving each
        source `n_components` of its own.
    return_filters, return_cost: add Q, and L after each iteration, for X at unit power.
    """
    problem = _Problem(X, n_src, n_components, seed, threads)
    weights = _schedule(weight, n_iter)
    mean = None if prior is None else problem.matrix("prior", prior)
    if isinstance(init, str):
        check.choice("init", init, ("ilrma", "identity", "pca"))
    if isinstance(init, str) and init == "ilrma":
        start = problem.demixing(ilrma_iter, align)
        model = problem.full_rank_model(start.q, start, g_init, shared_bases)
        mean = start.q if mean is None else mean
    else:
        model = problem.full_rank_model(problem.matrix("init", init), None, g_init, shared_bases)
        if mean is None and weights.any():
            mean = problem.demixing(ilrma_iter, align).q
    return problem.solve(model, mean, weights, reference, return_filters, return_cost)
