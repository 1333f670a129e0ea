"""Histories of any optimizer, and what they count."""

import collections
import functools
import time

import numpy as np
import pymanopt
import pytest
import reference
from pymanopt.optimizers import ConjugateGradient, NelderMead, SteepestDescent, TrustRegions
from reference import assert_same, error_on

import trmanifold as trm
from trmanifold import StoppingCriterion as Stop

THEIRS = {
    "descent": SteepestDescent,
    "descent with our search": functools.partial(SteepestDescent, trm.Armijo()),
    "CG": ConjugateGradient,
    "CG with our search": functools.partial(ConjugateGradient, line_searcher=trm.ExactLineSearch()),
    "trust regions": TrustRegions,
}


def counted(ours):
    """Return a problem of a user's with the same cost, and the counts of its calls."""
    calls, function = collections.Counter(), pymanopt.function.numpy(ours.manifold)

    def counting(name, compute):
        return function(lambda *x: calls.update([name]) or compute(x))

    problem = pymanopt.Problem(
        ours.manifold,
        counting("cost", ours.cost),
        euclidean_gradient=counting("gradient", ours.euclidean_gradient),
        euclidean_hessian=function(lambda *x: ours.euclidean_hessian(x[:3], x[3:])),
    )
    return problem, calls


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("name", THEIRS)
def test_an_optimizer_takes_the_steps_that_it_takes_alone(name, own):
    ours, test = reference.small_problem()
    problem, start = counted(ours)[0] if own else ours, ours.initial_point(0)
    result = trm.record(
        THEIRS[name](max_iterations=7, verbosity=0), problem, initial_point=start, test=test
    )
    history, extra = result.history, name.startswith("CG")  # it counts the start as an iteration
    assert (result.iterations, result.stopping_criterion) == (7 - extra, Stop.MAX_ITERATIONS)
    for steps in range(1, len(history)):
        optimizer = THEIRS[name](max_iterations=steps + extra, verbosity=0)
        alone = optimizer.run(problem, initial_point=start)
        assert history.cost[steps] == alone.cost
        assert history.test_error[steps] == pytest.approx(error_on(test, ours, alone.point))
    assert_same(result.point, alone.point)
    gradient = ours.riemannian_gradient(alone.point)
    assert result.gradient_norm == pytest.approx(ours.manifold.norm(alone.point, gradient))
    assert (history.training_error is None) == own
    assert history.cost[0] == ours.cost(start)


def test_a_rejected_step_repeats_the_iterate():
    problem, _ = reference.small_problem()
    start = problem.manifold.to_ring(problem.initial_point(0))
    optimizer = TrustRegions(max_iterations=3, verbosity=0)
    result = trm.record(optimizer, problem, initial_point=start, Delta_bar=1e9)
    assert result.history.step_size.tolist() == [0] * 4
    assert np.all(np.diff(result.history.cost_evaluations) == 1)


@pytest.mark.parametrize(
    "optimizer",
    [
        *(kind(max_iterations=6) for kind in (trm.SteepestDescent, trm.LBFGS)),
        *(kind(max_iterations=6, verbosity=0) for kind in (ConjugateGradient, TrustRegions)),
    ],
)
def test_the_counts_are_the_calls(optimizer):
    ours, test = reference.small_problem()
    problem, calls = counted(ours)
    history = trm.record(optimizer, problem, initial_point=ours.initial_point(0), test=test).history
    assert history.cost_evaluations[-1] == calls["cost"]
    assert history.gradient_evaluations[-1] == calls["gradient"]
    assert history.cost_evaluations[0] == history.gradient_evaluations[0] == 1


def test_measuring_is_neither_timed_nor_counted():
    problem, _ = reference.small_problem()

    def measure(progress):
        time.sleep(0.05)
        problem.cost([2 * matrix for matrix in progress.point])

    result = trm.ConjugateGradient(max_time=0.2).run(problem, callback=measure)
    history = result.history
    assert (result.stopping_criterion, result.iterations <= 3) == (Stop.MAX_TIME, True)
    assert history.time[-1] <= result.time - 0.05 * len(history)
    plain = trm.ConjugateGradient(max_iterations=result.iterations).run(problem)
    assert history.cost_evaluations.tolist() == plain.history.cost_evaluations.tolist()
    assert np.all(history.gradient_evaluations > np.arange(len(history)))


def test_an_optimizer_without_gradients():
    plane = pymanopt.manifolds.Euclidean(2)
    problem = pymanopt.Problem(plane, pymanopt.function.numpy(plane)(lambda x: x @ x + 1))
    plane.random_point = functools.partial(np.random.default_rng(0).normal, size=2)
    result = trm.record(NelderMead(max_iterations=30, verbosity=0), problem)
    assert np.all(np.diff(result.history.cost) <= 0)
    assert result.history.cost[0] > 1.01 > result.cost == problem.cost(result.point)
    assert np.isnan(result.gradient_norm)


def test_a_stock_search_that_fails_is_no_success():
    problem, _ = reference.small_problem(scale=1e-8)
    optimizer, start = ConjugateGradient(min_gradient_norm=0, verbosity=0), problem.initial_point(0)
    with np.errstate(invalid="ignore"):  # its β is 0 / 0
        result = trm.record(optimizer, problem, initial_point=start)
    assert result.stopping_criterion is Stop.LINE_SEARCH_FAILED


def test_an_interrupt_keeps_the_run():
    class Interrupted(trm.Armijo):
        def search(self, *arguments):
            if self._last_step:
                raise KeyboardInterrupt
            return super().search(*arguments)

    with pytest.raises(KeyboardInterrupt) as caught:
        trm.record(SteepestDescent(Interrupted(), verbosity=0), reference.small_problem()[0])
    assert caught.value.result.iterations == 1
    with pytest.raises(TypeError, match="optimizer"):
        trm.record(SteepestDescent, reference.small_problem()[0])


def test_a_large_training_error_names_the_race():
    train, _ = reference.completion((9, 8, 7), 2, 400, normal=True)
    assert 'method="race"' in str(trm.LBFGS().run(reference.problem_on(train, 1)))
    solved = str(trm.LBFGS().run(reference.small_problem()[0]))
    assert "training error" in solved
    assert "local minimum" not in solved


def test_a_reason_loads_from_the_words_of_earlier_releases():
    words = "The gradient vanished. To go on, lower min_relative_gradient."
    assert Stop(words) is Stop.GRADIENT_NORM


def test_a_population_on_a_product_is_passed_on():
    spheres = pymanopt.manifolds.Product([pymanopt.manifolds.Sphere(2)] * 2)
    problem = pymanopt.Problem(spheres, pymanopt.function.numpy(spheres)(lambda x, y: x @ y))
    swarm = [[np.array([np.cos(t), np.sin(t)]) for t in (k, k * k + 1)] for k in range(3)]
    optimizer = pymanopt.optimizers.ParticleSwarm(max_iterations=2, population_size=3, verbosity=0)
    best = min(map(problem.cost, swarm))
    assert trm.record(optimizer, problem, initial_point=swarm).cost <= best + 1e-12
