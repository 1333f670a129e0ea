import collections
import inspect
import pickle
from pathlib import Path

import numpy as np
import pymanopt
import pytest
import reference
from pymanopt.optimizers.line_search import AdaptiveLineSearcher, BackTrackingLineSearcher
from reference import assert_close, assert_same, error_on

import trmanifold as trm
from trmanifold import StoppingCriterion as Stop
from trmanifold._geometry import manifold as manifolds
from trmanifold._geometry import metrics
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
    count(metrics, "factorised_grams")
    count(manifolds, "subchain_grams")
    kind(max_iterations=30).run(problem)
    grams = calls["factorised_grams"] + calls["subchain_grams"]
    assert grams in (range(4, 20) if kind is trm.LBFGS else [31])
    assert 31 <= calls["_walk"] <= walks * 31


@pytest.mark.parametrize("factors", [(-1, -1, -1), (1, 1, -1), (-1e-3, -1e-3, -1e-3)])
def test_a_wrong_gradient_is_not_reported_as_convergence(problem, factors):
    function = pymanopt.function.numpy(problem.manifold)
    wrong = pymanopt.Problem(
        problem.manifold,
        function(lambda *x: problem.cost(x)),
        euclidean_gradient=function(
            lambda *x: list(map(np.multiply, factors, problem.euclidean_gradient(x)))
        ),
    )
    for solver in trm.SteepestDescent, trm.ConjugateGradient, trm.LBFGS:
        result = solver(max_iterations=60).run(wrong, initial_point=problem.initial_point(0))
        assert not result.converged
        assert factors[0] > 0 or result.stopping_criterion is Stop.LINE_SEARCH_FAILED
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
        (trm.ConjugateGradient, {"restart_margin": -1}),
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


@pytest.mark.parametrize("scale", [1e-12, 1e-5, 1e9, 1e20])
@pytest.mark.parametrize("searcher", [AdaptiveLineSearcher, BackTrackingLineSearcher])
@pytest.mark.parametrize("solver", [trm.SteepestDescent, trm.ConjugateGradient, trm.LBFGS])
def test_a_search_that_has_units_never_converges_falsely(solver, searcher, scale):
    problem, _ = reference.small_problem(scale=scale)
    result = solver(searcher(), tolerance=1e-3).run(problem)
    assert result.converged == (result.history.training_error[-1] <= 1e-3)
    assert result.converged or result.stopping_criterion is Stop.LINE_SEARCH_FAILED
    assert result.converged or scale != 1e9  # its steps are tiny, but they grow


def test_tiny_steps_are_no_convergence(problem):
    result = trm.SteepestDescent(trm.Armijo(1e-12), max_iterations=5).run(problem)
    assert result.stopping_criterion is Stop.MAX_ITERATIONS


def test_a_gradient_that_only_shrank_from_a_far_start_is_no_convergence():
    problem, _ = reference.small_problem(trm.EuclideanMetric())
    start = [1e5 * matrix for matrix in problem.initial_point(0)]
    result = trm.LBFGS(min_relative_gradient=0.05, max_iterations=60).run(
        problem, initial_point=start
    )
    ratios = result.history.gradient_norm / result.history.training_error
    assert ratios[:-1].min() < 0.05 * ratios[0]  # where the rule alone would have stopped


def test_a_cost_of_ones_own_converges_from_its_solution(problem):
    function = pymanopt.function.numpy(problem.manifold)
    own = pymanopt.Problem(
        problem.manifold,
        function(lambda *x: problem.cost(x)),
        euclidean_gradient=function(lambda *x: problem.euclidean_gradient(x)),
    )
    solution = trm.LBFGS(**OFF).run(problem).point
    assert trm.LBFGS(**OFF).run(own, initial_point=solution).stopping_criterion is Stop.ROUNDING


def test_the_gradient_norm_is_that_of_the_damped_metric(problem):
    result = trm.ConjugateGradient(max_iterations=3).run(problem)
    point, gradient = result.point, problem.riemannian_gradient(result.point)
    square = problem.manifold.inner_product(
        point, gradient, problem.preconditioner(point, gradient)
    )
    assert_close(result.gradient_norm**2, square, 1e-9)
    assert result.gradient_norm < problem.manifold.norm(point, gradient)


class Fixed(trm.Solver):
    """Takes `count` steps of a fixed size, and stops for good."""

    def __init__(self, count, size=0.2, **rules):
        super().__init__(**rules)
        self.count, self.size, self.seen = count, size, []

    def steps(self, objective, current):
        while len(self.seen) < self.count:
            current = objective.move(current, -self.size * current.gradient)
            self.seen.append(current)
            yield current


def test_a_solver_of_ones_own_gets_the_rules_and_the_history():
    problem, test = reference.small_problem(trm.PreconditionedMetric(0.1))
    solver, points = Fixed(9, max_iterations=4), []
    result = solver.run(problem, test=test, callback=lambda step: points.append(step.point))
    assert (result.stopping_criterion, len(result.history.test_error)) == (Stop.MAX_ITERATIONS, 5)
    for last, point, iterate in zip(points, points[1:], solver.seen, strict=False):
        step = -0.2 * problem.riemannian_gradient(last)
        assert_close(point, step + last)
        assert_close(iterate.step, step)
        assert_close(iterate.step_size, problem.manifold.norm(last, step))
    assert Fixed(2).run(problem).stopping_criterion is Stop.LINE_SEARCH_FAILED


def test_a_solver_that_yields_something_else_is_told(problem):
    class Careless(trm.Solver):
        def steps(self, objective, current):
            yield objective.search(current, current.gradient, trm.Armijo())

    with pytest.raises(TypeError, match="When search gives None, return"):
        Careless().run(problem)


RULES = {
    "max_iterations": 7,
    "tolerance": 0.25,
    "min_relative_change": 0.125,
    "min_relative_gradient": 0.5,
    "max_time": 3.0,
}
BACKTRACKING = {"contraction": 0.5, "sufficient_decrease": 0.25, "min_step": 0.125}
SETTINGS = [
    (trm.SteepestDescent, RULES | {"line_searcher": trm.Armijo("rbb1")}),
    (trm.ConjugateGradient, RULES | {"line_searcher": trm.Armijo(), "restart_margin": 0.0}),
    (trm.LBFGS, RULES | {"line_searcher": trm.ExactLineSearch(), "memory": 3}),
    (trm.GaussNewton, RULES | {"max_inner_iterations": 4}),
    (trm.AlternatingLeastSquares, RULES | {"damped": False}),
    (Fixed, RULES | {"count": 2, "size": 0.5}),
    (trm.Armijo, BACKTRACKING | {"initial_step": 2.0}),
    (trm.ParabolicLineSearch, BACKTRACKING),
    (trm.ExactLineSearch, BACKTRACKING),
    (trm.EuclideanMetric, {}),
    (trm.PreconditionedMetric, {"delta": 0.5}),
    (trm.SampledMetric, {"observations": reference.random_observations((3, 3)), "delta": 0.5}),
    (trm.HuberLoss, {"threshold": 0.5}),
]


@pytest.mark.parametrize(("kind", "arguments"), SETTINGS)
def test_every_argument_is_an_attribute_and_in_the_repr(kind, arguments):
    made = kind(**arguments)
    assert inspect.signature(kind).parameters.keys() - {"rules"} <= arguments.keys()
    for name, value in arguments.items():
        assert getattr(made, name) == value
        assert f"{name}={value!r}" in repr(made)
    assert " at 0x" not in repr(made)


def test_solvers_pickled_by_version_0_1_keep_their_settings(problem):
    *solvers, reason = pickle.loads((Path(__file__).parent / "solvers-0.1.0.pickle").read_bytes())
    expected = [
        trm.SteepestDescent(trm.Armijo("rbb1", **BACKTRACKING), **RULES),
        trm.ConjugateGradient(**RULES),
        trm.LBFGS(memory=3, **RULES),
        trm.GaussNewton(max_inner_iterations=4, **RULES),
        trm.AlternatingLeastSquares(damped=False, **RULES),
    ]
    assert list(map(repr, solvers)) == list(map(repr, expected))
    for old, new in zip(solvers, expected, strict=True):
        assert_same(old.run(problem).point, new.run(problem).point)
    assert reason is Stop.LINE_SEARCH_FAILED


@pytest.mark.parametrize("scale", [1e-25, 1e22])
def test_the_test_error_of_single_precision_whose_squares_are_out_of_range(scale):
    problem, test = reference.small_problem(scale=scale, dtype=np.float32)
    result = trm.LBFGS(max_iterations=3).run(problem, test=test)
    assert result.history.test_error[-1] == pytest.approx(error_on(test, problem, result.point))
