"""`complete`."""

import contextlib
from collections.abc import Sequence
from typing import Literal

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array
from trmanifold._complete.budget import Budget, OutOfTimeError
from trmanifold._complete.contest import Contest
from trmanifold._complete.fit import Fit
from trmanifold._complete.gaps import bridged
from trmanifold._complete.moves import Request
from trmanifold._data.observations import Observations
from trmanifold._data.samples import (
    Observed,
    Samples,
    samples_of,
    warn_of_empty_slices,
    within_range,
)
from trmanifold._kernels.threads import serial_blas
from trmanifold._problem.penalty import Penalty
from trmanifold._ring import resize
from trmanifold._ring.ring import TensorRing


def complete(
    data: Array | Observed,
    rank: checks.Rank | None = None,
    *,
    regularization: float | None = None,
    smooth: Literal["auto"] | Sequence[int] | None = "auto",
    initial: TensorRing | Fit | None = None,
    seed: checks.Seed = 0,
    max_time: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fill in the gaps of a tensor, choosing the rank and the penalties by validation.

    A tenth of the samples is held out. Rings are fitted to the rest along a decreasing path of λ,
    and the best is refitted to all. The mean and the additive model (the mean plus one effect per
    index) compete too. Ctrl-C returns the best fit so far.

    Parameters
    ----------
    data : array_like of shape (n_1, ..., n_d), or Observations
        In an array, NaN and masked entries are missing.
    rank : int or sequence of d ints, optional
        The rank of the result. By default it is chosen bond by bond.
    regularization : float, optional
        The λ of `CompletionProblem`. If given, the result is a plain ring with this λ.
    smooth : "auto", sequence of ints, or None
        The modes whose neighbouring slices are alike, such as pixels or times. With ``"auto"``,
        validation decides for each mode; it always chooses the strength.
    initial : TensorRing or Fit, optional
        A ring to start from.
    seed : int or numpy.random.Generator, optional
        Fixes the split and the start. With one seed, machine and thread count, a search that is
        not cut short gives one fit.
    max_time : float, optional
        Seconds for the whole call. It may be overrun by one sort of the samples and one step.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in a terminal or a notebook.

    Returns
    -------
    Fit

    Warns
    -----
    UserWarning
        If a slice has no samples, unless `smooth` names its mode. It is filled from its neighbours
        if the mode is smooth, and else with the mean of the other slices.

    Examples
    --------
    >>> import numpy as np
    >>> truth = TensorRing.random((12, 12, 12), rank=2, seed=1).full()
    >>> gappy = np.where(np.random.default_rng(0).random(truth.shape) < 0.5, truth, np.nan)
    >>> np.allclose(complete(gappy).filled(), truth)
    True
    """
    budget = Budget(checks.time_limit(max_time), progress)
    with budget.bar:
        observed = _as_samples(data)
        given = samples_of("data", observed)
        order = len(given.shape)
        request = Request(
            None if rank is None else checks.rank(rank, given.shape),
            None if regularization is None else checks.number("regularization", regularization),
            checks.smooth(smooth, order),
        )
        samples = within_range(given)
        start = None if initial is None else _as_start(initial, samples, request)
        warn_of_empty_slices(samples, [k in (request.smooth or ()) for k in range(order)])
        contest = Contest(samples, request, budget, checks.generator(seed))
        try:
            with serial_blas:
                with contextlib.suppress(OutOfTimeError):
                    contest.search(start)
                budget.begin_refit()
                with contextlib.suppress(OutOfTimeError):
                    contest.refit()
        except KeyboardInterrupt:
            budget.interrupted = True
    best = contest.best
    ring = bridged(
        resize.added(best.parts, request.rank), given.summary.slice_counts, request.smooth
    )
    penalty = best.candidate.penalty if best.candidate else Penalty(0.0, (0.0,) * order)
    return Fit(
        ring=_cast(ring, given),
        model=best.model,
        regularization=penalty.regularization,
        smoothness=penalty.smoothness,
        smoothness_order=penalty.order,
        validation_error=best.error,
        mean_error=contest.mean_error,
        samples=len(given),
        validation_samples=contest.validation_samples,
        path=tuple(contest.path),
        interrupted=budget.interrupted,
        timed_out=budget.timed_out,
        time=budget.elapsed,
        observations=observed if isinstance(observed, Observations) else None,
    )


def _as_samples(data: Array | Observed) -> Observed:
    if isinstance(data, Observed):
        return data
    return (
        Observations.from_sparse(data) if arrays.is_sparse(data) else Observations.from_dense(data)
    )


def _as_start(initial: TensorRing | Fit, samples: Samples, request: Request) -> TensorRing:
    ring = initial.ring if isinstance(initial, Fit) else initial
    checks.instance("initial", ring, TensorRing, "Pass a ring, or a Fit.")
    if ring.shape != samples.shape or ring.rank != (request.rank or ring.rank):
        raise ValueError(
            f"initial has shape {ring.shape} and rank {ring.rank}. It must have the data's shape, "
            f"{samples.shape}, and `rank` must be its rank or be left out."
        )
    return _cast(ring, samples)


def _cast(ring: TensorRing, samples: Samples) -> TensorRing:
    like = samples.summary.like
    return TensorRing([arrays.floats_like(arrays.to_host(core), like) for core in ring.cores])
