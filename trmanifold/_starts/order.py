"""The order of the modes around the ring."""

import itertools
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
from tqdm.auto import tqdm

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import HostArray
from trmanifold._base.progress import kept_on_interrupt, progress_bar
from trmanifold._data.samples import LocalSamples, Observed, RelativeError, samples_of
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._problem.problem import CompletionProblem
from trmanifold._starts import draws
from trmanifold._starts.race import Race
from trmanifold._starts.spectral import leading, sampling_rate, summed

Order = tuple[int, ...]

_HELD_OUT = 0.1  # of the samples; all errors below are on those
_EXACT = 1e-4  # an error that ends the search
_BETTER, _CLEARLY = 0.9, 0.8  # shares of the best order's error, and of the given one's
_TRIAL_STEPS, _FULL_STEPS = 80, 400  # of a race: for about two heats, and for the contenders
_MOST_NEIGHBOURS = 30
_GUESSES = 10  # climbs from a random order to a high sum of affinities
_WIDEST = 9  # the directions of a mode that count in its affinities


def find_mode_order(
    observations: Observed,
    rank: checks.Rank,
    seed: checks.Seed = 0,
    max_time: float | None = None,
    *,
    progress: bool | None = None,
) -> Order:
    """Find the order of the modes in which a ring fits the observations best.

    A ring ties each mode to its two neighbours, so the wrong order needs far larger ranks. The
    first guess puts those modes side by side that share the most information. Then segments are
    reversed and modes moved, for as long as a short race finds a better fit to held-out samples.

    Parameters
    ----------
    observations : Observations
    rank : int or sequence of d ints
        The rank at which orders are compared. Of a sequence, the largest serves every bond.
    seed : int or numpy.random.Generator, optional
        Fixes the held-out samples and the starts.
    max_time : float, optional
        After this many seconds, return the best order so far.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in a terminal or a notebook.

    Returns
    -------
    tuple of d ints
        As ``observations.transpose`` and ``np.transpose`` take it, with mode 0 first. It is
        ``(0, 1, ..., d - 1)`` unless another order lowers the held-out error by a fifth.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, with the best order so far as its ``result`` attribute.
    """
    deadline = time.perf_counter() + checks.time_limit(max_time)
    samples, generator = samples_of("observations", observations), checks.generator(seed)
    given = tuple(range(len(samples.shape)))
    rank = max(checks.rank(rank, samples.shape))
    if len(given) < 4 or rank == 1 or len(samples) < 2:  # all orders give the same rings
        return given
    with progress_bar("Ordering the modes", "orders", progress) as bar:
        search = _Search(observations, rank, generator, deadline, bar)
        with kept_on_interrupt("best order", search.answer):
            search.run()
    return search.answer()


class _Search:
    def __init__(
        self,
        observations: Observed,
        rank: int,
        generator: np.random.Generator,
        deadline: float,
        bar: tqdm,
    ) -> None:
        self._parts = observations.split(_HELD_OUT, generator)
        self._rank, self._generator, self._deadline, self._bar = rank, generator, deadline, bar
        self._best = self._given = tuple(range(len(observations.shape)))
        self._errors = {self._given: 1.0}  # on the held-out samples

    def answer(self) -> Order:
        clear = self._errors[self._best] < _CLEARLY * self._errors[self._given]
        return self._best if clear else self._given

    def run(self) -> None:
        self._try(self._given, 2 * _TRIAL_STEPS)
        if self._over():
            return
        samples = draws.downhill(self._problem(self._given)._function, self._generator)
        assert samples is not None
        affinities = _affinities(samples, self._rank, self._generator, self._over)

        def score(order: Order) -> float:
            return float(affinities[order, order[1:] + order[:1]].sum())

        def climbed(order: Order) -> Order:
            while not self._over() and score(best := max(_near(order), key=score)) > score(order):
                order = best
            return order

        shuffles = (self._generator.permutation(self._given).tolist() for _ in range(_GUESSES))
        guess, centre = max(map(climbed, map(_canonical, shuffles)), key=score), None
        self._try(guess, _FULL_STEPS)
        while centre != self._best:
            centre = self._best
            # Where no order fits at all yet, the guess is the likelier to be near the truth.
            near = _near(guess if self._errors[centre] > _BETTER else centre) - set(self._errors)
            for order in sorted(near, key=score, reverse=True)[:_MOST_NEIGHBOURS]:
                if self._best == centre:
                    self._try(order, _TRIAL_STEPS)
        self._try(self._given, _FULL_STEPS)  # it may have lost by a bad start alone

    def _over(self) -> bool:
        return self._errors[self._best] < _EXACT or time.perf_counter() > self._deadline

    def _try(self, order: Order, steps: int) -> None:
        if self._over():
            return
        problem, held_out = self._problem(order), self._parts[1].transpose(order)._samples
        point = Race(problem, self._generator, self._over, steps).run().point
        error = RelativeError(held_out, problem.manifold.rank)(point)
        self._errors[order] = min(error, self._errors.get(order, 1.0))
        if self._errors[order] < _BETTER * self._errors[self._best]:
            self._best = order
        self._bar.set_postfix_str(f"least error {self._errors[self._best]:.2g}", refresh=False)
        self._bar.update()

    def _problem(self, order: Order) -> CompletionProblem:
        samples = self._parts[0].transpose(order)._samples
        kind = arrays.is_complex(samples.summary.like)
        manifold = ProductUnfoldingManifold(samples.shape, self._rank, complex_valued=kind)
        return CompletionProblem(manifold, samples)


def _affinities(
    samples: LocalSamples, rank: int, generator: np.random.Generator, stop: Callable[[], bool]
) -> HostArray:
    """Estimate S_j + S_k - S_jk, where S = -log tr G² for an unfolding's Gram matrix of trace 1.

    That is the mutual information of two modes, by Rényi's entropy. Neighbours have the most, as
    their joint unfolding has a rank of r² and not r⁴.
    """
    shape, values, count = samples.shape, samples.values, len(samples)
    rate, width = sampling_rate(samples), min(rank**2, _WIDEST)
    hashes = samples.positions.astype(np.uint64) * generator.integers(
        2**64, size=len(shape), dtype=np.uint64
    )
    total = hashes.sum(axis=1)

    def fibres(*modes: int) -> HostArray:
        return np.unique(total - hashes[:, modes].sum(axis=1), return_inverse=True)[1]

    def entropy(rows: HostArray, *modes: int) -> float:
        sums = summed(rows, fibres(*modes))
        own = rows.conj().T @ rows
        purity = np.linalg.norm(sums.conj().T @ sums - (1 - rate) * own) / (rate * own.trace().real)
        return -2 * math.log(purity)

    bases = [
        leading(values[:, None, None], column, fibres(k), size, min(width, size), rate, generator)[
            column, 0
        ].conj()
        for k, (size, column) in enumerate(zip(shape, samples.positions.T, strict=True))
    ]
    alone = [entropy(values[:, None] * basis, k) for k, basis in enumerate(bases)]
    result = np.zeros((len(shape), len(shape)))
    for j, k in itertools.combinations(range(len(shape)), 2):
        if stop():
            break
        rows = (values[:, None, None] * bases[j][:, :, None] * bases[k][:, None]).reshape(count, -1)
        result[j, k] = result[k, j] = alone[j] + alone[k] - entropy(rows, j, k)
    return result


def _near(order: Order) -> set[Order]:
    """Return the other cycles that reverse one segment, or move one mode."""
    found = set()
    for j, k in itertools.combinations(range(len(order) + 1), 2):
        part = order[j:k]
        for changed in part[::-1], part[1:] + part[:1], part[-1:] + part[:-1]:
            found.add(_canonical(order[:j] + changed + order[k:]))
    return found - {order}


def _canonical(order: Sequence[int]) -> Order:
    """Of the ways to write a cycle, pick the one from mode 0 towards its lesser neighbour."""
    rest = (*order[order.index(0) + 1 :], *order[: order.index(0)])
    return (0, *min(rest, rest[::-1]))
