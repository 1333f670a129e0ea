import collections
import pickle

import numpy as np
import pymanopt
import pytest
import reference
from reference import assert_close, assert_same, error_on

import trmanifold as trm
from trmanifold import StoppingCriterion as Stop
from trmanifold._kernels import choice
from trmanifold._kernels.contractions import Contractions

OFF = {"tolerance": 0, "min_relative_change": 0, "min_relative_gradient": 0}


@pytest.fixture
def problem():
    return reference.small_problem(noise=1e-3)[0]


@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize(
    ("rules", "reason", "converged"),
    [
        ({"tolerance": 1e-2}, Stop.TOLERANCE, True),
        ({"min_relative_change": 1e-4}, Stop.RELATIVE_CHANGE, True),
        ({"min_relative_gradient": 1e-2}, Stop.GRADIENT_NORM, True),
        ({}, Stop.ROUNDING, True),
        ({"max_iterations": 4}, Stop.MAX_ITERATIONS, False),
        ({"max_time": 0}, Stop.MAX_TIME, False),
    ],
)
def test_each_stopping_rule(scale, rules, reason, converged):
    result = trm.LBFGS(**OFF | rules).run(reference.small_problem(noise=1e-3, scale=scale)[0])
    assert (result.stopping_criterion, result.converged) == (reason, converged)
    errors = result.history.training_error
    measures = {
        "tolerance": errors,
        "min_relative_change": 1 - errors[1:] / errors[:-1],
        "min_relative_gradient": (ratio := result.history.gradient_norm / errors) / ratio[0],
    }
    for name in rules.keys() & measures:  # it stopped at the first chance
        assert measures[name][-1] <= rules[name] < measures[name][:-1].min()


@pytest.mark.parametrize("steps", [0, 5])
def test_the_history_describes_each_iterate(steps, capsys):
    train, test = reference.completion((9, 8, 7), 2, 300)
    problem = reference.problem_on(train, 2, trm.PreconditionedMetric(0.1), regularization=0.1)
    manifold, points = problem.manifold, []
    result = trm.ConjugateGradient(max_iterations=steps).run(
        problem, test=test, callback=lambda progress: points.append(progress.point)
    )
    result = pickle.loads(pickle.dumps(result))
    history = result.history
    assert result.iterations == steps == len(history) - 1 == len(points) - 1
    for k, point in enumerate(points):
        last = points[max(k - 1, 0)]
        assert_close(history.cost[k], problem.cost(point))
        assert_close(history.training_error[k], error_on(train, problem, point))
        assert_close(history.test_error[k], error_on(test, problem, point))
        assert_close(
            history.gradient_norm[k], manifold.norm(point, problem.riemannian_gradient(point))
        )
        assert_close(history.step_size[k], manifold.norm(last, list(map(np.subtract, point, last))))
    assert (np.diff([0, *history.time, result.time]) >= 0).all()
    assert (result.cost, result.gradient_norm) == (history.cost[-1], history.gradient_norm[-1])
    assert_same(result.point, points[-1])
    assert capsys.readouterr() == ("", "")


def test_a_callback_can_stop_a_run_but_not_spoil_it(problem):
    def callback(progress):
        progress.point[0][:] = np.nan
        return progress.iteration == 3

    start = problem.initial_point(0)
    result = trm.LBFGS().run(problem, initial_point=start, callback=callback)
    assert (result.stopping_criterion, result.converged) == (Stop.CALLBACK, False)
    assert result.history.test_error is None
    assert_same(result.point, trm.LBFGS(max_iterations=3).run(problem).point)
    assert_same(start, problem.initial_point(0))


@pytest.mark.parametrize(
    "kind", [trm.SteepestDescent, trm.ConjugateGradient, trm.LBFGS, trm.GaussNewton]
)
def test_a_solver_keeps_nothing_between_runs(problem, kind):
    solver = kind(max_iterations=6)
    first = solver.run(problem).point
    assert_same(solver.run(problem).point, first)
    assert_same(pickle.loads(pickle.dumps(solver)).run(problem).point, first)


@pytest.mark.parametrize(
    ("kind", "walks"), [(trm.SteepestDescent, 1.5), (trm.LBFGS, 1.3), (trm.ConjugateGradient, 2.3)]
)
def test_a_step_repeats_no_work(problem, kind, walks, monkeypatch):
    calls = collections.Counter()

    def count(owner, name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a: calls.update([name]) or original(*a))

    count(Contractions, "_walk")
    count(choice, "subchain_grams")
    kind(max_iterations=30).run(problem)
    assert calls["subchain_grams"] in (range(4, 20) if kind is trm.LBFGS else [31])
    assert 31 <= calls["_walk"] <= walks * 31


def test_a_subclass_may_change_the_cost(problem):
    class Offset(trm.CompletionProblem):
        def cost(self, point):
            return super().cost(point) + 1

    changed = Offset(problem.manifold, problem._observations)
    result = trm.LBFGS(max_iterations=3).run(changed, initial_point=problem.initial_point(0))
    assert result.cost == pytest.approx(problem.cost(result.point) + 1)


def test_a_wrong_gradient_is_not_reported_as_convergence(problem):
    function = pymanopt.function.numpy(problem.manifold)
    wrong = pymanopt.Problem(
        problem.manifold,
        function(lambda *x: problem.cost(x)),
        euclidean_gradient=function(lambda *x: -problem.euclidean_gradient(x)),
    )
    for solver in trm.SteepestDescent, trm.ConjugateGradient, trm.LBFGS:
        result = solver().run(wrong, initial_point=problem.initial_point(0))
        assert (result.stopping_criterion, result.converged) == (Stop.LINE_SEARCH_FAILED, False)
    for solver in trm.GaussNewton, trm.AlternatingLeastSquares:
        with pytest.raises(TypeError, match="must be a CompletionProblem"):
            solver().run(wrong)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (trm.LBFGS, {"max_iterations": -1}),
        (trm.LBFGS, {"max_iterations": 2.5}),
        (trm.LBFGS, {"tolerance": np.nan}),
        (trm.LBFGS, {"max_time": -1}),
        (trm.LBFGS, {"memory": 0}),
        (trm.LBFGS, {"max_iter": 3}),
        (trm.GaussNewton, {"max_inner_iterations": 0}),
        (trm.SteepestDescent, {"line_searcher": trm.Armijo}),
        (trm.ConjugateGradient, {"line_searcher": "exact"}),
        (trm.Armijo, {"initial_step": "rbb3"}),
        (trm.Armijo, {"initial_step": 0}),
        (trm.ExactLineSearch, {"contraction": 1}),
    ],
)
def test_a_bad_option_is_named(kind, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        kind(**options)


def test_bad_arguments_of_run(problem):
    start = problem.initial_point(0)
    for arguments, cause in [
        ({"problem": problem.manifold}, "problem must be"),
        ({"initial_point": start[::-1]}, "initial_point must be"),
        ({"initial_point": [x * np.nan for x in start]}, "NaN"),
        ({"initial_point": [x * 1e120 for x in start]}, "not finite at initial_point"),
        ({"test": reference.random_observations((3, 3, 3))}, "test has shape"),
        ({"callback": 3}, "callback"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            trm.LBFGS().run(**{"problem": problem} | arguments)
