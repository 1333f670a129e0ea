"""The rank-increasing strategy: grow one bond at a time while held-out error improves."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array
from trmanifold._data.samples import Observed, RelativeError, samples_of, within_range
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.metrics import Metric
from trmanifold._problem.problem import CompletionProblem
from trmanifold._problem.start import random_start
from trmanifold._ring.resize import grown
from trmanifold._ring.ring import TensorRing
from trmanifold._solvers.descent import ConjugateGradient

_EXACT = 1e-10  # a held-out error that no rank can usefully improve
_LEAST_GAIN = 0.01  # more iterations alone often gain less than this


@dataclass(frozen=True)
class RankIncrease:
    """The outcome of `increase_rank`."""

    ring: TensorRing
    validation_error: float
    trials: tuple[tuple[tuple[int, ...], float], ...]


def increase_rank(
    observations: Observed,
    validation: Observed,
    max_rank: checks.Rank,
    *,
    solver: Any = None,
    metric: Metric | None = None,
    regularization: float = 0.0,
    seed: checks.Seed = 0,
) -> RankIncrease:
    """Fit rings of growing rank, from rank 1, as in the paper's experiments on functions.

    The bonds take turns. Each turn adds one to a bond's rank, solves from the last fit, and is kept
    if the held-out error falls by 1%. It ends when no bond can grow.

    Parameters
    ----------
    observations, validation : Observations
        The entries to fit, and those to judge by.
    max_rank : int or sequence of d ints
        The largest rank of each bond.
    solver : optional
        Any of ours or of Pymanopt's. By default ``ConjugateGradient(max_iterations=50)``.
    metric : Metric, optional
        As for `ProductUnfoldingManifold`.
    regularization : float
        As for `CompletionProblem`.
    seed : int or numpy.random.Generator, optional
        Fixes the start and the new entries.

    Returns
    -------
    result
        With the attributes ``ring`` (the best fit), ``validation_error`` (its relative error) and
        ``trials`` (each rank tried, with its error).

    References
    ----------
    B. Gao, R. Peng and Y. Yuan, "Riemannian preconditioned algorithms for tensor completion via
    tensor ring decomposition", Computational Optimization and Applications 88, 2024.
    """
    samples = samples_of("observations", observations)
    shape = samples.shape
    held_out = samples_of("validation", validation, shape)
    limit, generator = checks.ring_rank(max_rank, len(shape), "max_rank"), checks.generator(seed)
    solver = ConjugateGradient(max_iterations=50) if solver is None else solver
    if isinstance(solver, type) or not hasattr(solver, "run"):
        raise TypeError(
            f"solver must be an object with a run method, such as LBFGS(), got {solver!r}."
        )
    kind = arrays.is_complex(samples.summary.like)
    rings = functools.partial(ProductUnfoldingManifold, shape, metric=metric, complex_valued=kind)
    first = CompletionProblem(rings(1), observations, regularization)
    trials = []

    def fit(problem: CompletionProblem, start: Sequence[Array]) -> tuple[list[Array], float]:
        point, rank = solver.run(problem, initial_point=start).point, problem.manifold.rank
        trials.append((rank, RelativeError(held_out, rank)(point)))
        return point, trials[-1][1]

    manifold, refusals = first.manifold, 0
    point, error = fit(first, random_start(within_range(samples).summary, manifold.rank, generator))
    for bond in itertools.cycle(range(len(shape))):
        if refusals == len(shape) or error < _EXACT:
            break
        refusals += 1
        if manifold.rank[bond] < limit[bond]:
            rank = tuple(r + (k == bond) for k, r in enumerate(manifold.rank))
            larger = rings(rank)
            problem = CompletionProblem(larger, samples, regularization)
            new_point, new_error = fit(problem, grown(point, manifold.rank, rank, error, generator))
            if new_error < (1 - _LEAST_GAIN) * error:
                manifold, point, error, refusals = larger, new_point, new_error, 0
    return RankIncrease(manifold.to_ring(point), error, tuple(trials))
