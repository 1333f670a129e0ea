"""Pymanopt's optimizers on our problem, and a user's problems on our manifold."""

import functools
import pickle

import numpy as np
import pymanopt
import pytest
import reference
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from reference import assert_close, error_on, flat

import trmanifold as trm

BETA_RULES = ["FletcherReeves", "PolakRibiere", "HestenesStiefel", "HagerZhang", "LiuStorey"]
SEARCHES = [trm.Armijo, trm.ParabolicLineSearch, trm.ExactLineSearch]
OPTIMIZERS = {
    "SteepestDescent": SteepestDescent,
    **{rule: functools.partial(ConjugateGradient, rule) for rule in BETA_RULES},
    "TrustRegions": TrustRegions,
}
metrics = pytest.mark.parametrize("metric", [None, trm.EuclideanMetric()], ids=repr)
first_order = pytest.mark.parametrize("optimizer", [SteepestDescent, ConjugateGradient])


@pytest.mark.parametrize(
    ("metric", "name"),
    [(None, name) for name in OPTIMIZERS]
    + [(trm.EuclideanMetric(), name) for name in ("HestenesStiefel", "TrustRegions")],
)
def test_every_optimizer_solves_a_completion_problem(metric, name):
    train, test = reference.completion((14, 13, 12), 2, 1300)
    problem = reference.problem_on(train, 2, metric)
    options = {"line_searcher": trm.ParabolicLineSearch(), "max_iterations": 3000}
    options = {"max_iterations": 60} if name == "TrustRegions" else options
    optimizer = OPTIMIZERS[name](verbosity=0, min_gradient_norm=1e-3, **options)
    result = optimizer.run(problem, initial_point=problem.initial_point(0))
    assert error_on(test, problem, pickle.loads(pickle.dumps(result)).point) < 1e-4


@metrics
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_stock_settings_descend_from_a_random_point(metric, name):
    train, _ = reference.completion((9, 8, 7), 2, 300)
    manifolds = [trm.ProductUnfoldingManifold(train.shape, 2, metric, seed=1) for _ in range(2)]
    problem = trm.CompletionProblem(manifolds[0], train)
    result = OPTIMIZERS[name](verbosity=0, max_iterations=20).run(problem)
    assert result.cost < problem.cost(manifolds[1].random_point()) / 10


@pytest.mark.parametrize(
    ("optimizer", "seed"),
    [
        *((SteepestDescent(verbosity=0), seed) for seed in range(5)),
        (ConjugateGradient(verbosity=0), 0),
        (ConjugateGradient(line_searcher=trm.ParabolicLineSearch(), verbosity=0), 0),
    ],
)
def test_the_papers_noiseless_problem(optimizer, seed):
    problem, test = reference.paper_problem(seed)
    result = optimizer.run(problem, initial_point=problem.initial_point(seed))
    assert result.iterations <= (500 if isinstance(optimizer, SteepestDescent) else 150)
    assert error_on(test, problem, result.point) < 1e-9


@first_order
@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
@pytest.mark.parametrize("warm", [False, True])
def test_our_searches_keep_moving(optimizer, search, scale, warm):
    problem, _ = reference.small_problem(scale=scale)
    start = trm.LBFGS(tolerance=1e-7).run(problem).point if warm else problem.initial_point(0)
    result = optimizer(
        line_searcher=search(), min_gradient_norm=0, min_step_size=0, max_iterations=15, verbosity=0
    ).run(problem, initial_point=start)
    assert result.cost < problem.cost(start) / 5


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_trust_regions_on_scaled_data_with_the_documented_settings(scale):
    problem, test = reference.small_problem(scale=scale)
    start = problem.initial_point(0)
    size = problem.manifold.norm(start, start)
    optimizer = TrustRegions(
        min_gradient_norm=1e-10 * size, rho_regularization=0, max_iterations=100, verbosity=0
    )
    result = optimizer.run(problem, initial_point=start, Delta_bar=size)
    assert error_on(test, problem, result.point) < 1e-8


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pymanopt")  # it divides by the zero gradient
@metrics
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("search", [None, *SEARCHES])
def test_an_exact_solution_is_returned(metric, name, search):
    exact = [np.round(matrix) for matrix in reference.random_point((4, 5, 6), (2, 2, 2))]
    train = trm.Observations.from_dense(reference.full(exact, (2, 2, 2)))
    options = {"line_searcher": search()} if search and name != "TrustRegions" else {}
    optimizer = OPTIMIZERS[name](verbosity=0, **options)
    result = optimizer.run(reference.problem_on(train, 2, metric), initial_point=exact)
    reference.assert_same(result.point, exact)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:pymanopt")
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_running_on_past_convergence_stays_finite(name, dtype):
    problem, test = reference.small_problem(dtype=dtype)
    start = trm.GaussNewton(tolerance=0).run(problem).point
    options = {} if name == "TrustRegions" else {"line_searcher": trm.ParabolicLineSearch()}
    optimizer = OPTIMIZERS[name](
        min_gradient_norm=0, min_step_size=0, max_iterations=8, verbosity=0, **options
    )
    result = optimizer.run(problem, initial_point=start)
    assert flat(result.point).dtype == dtype
    assert error_on(test, problem, result.point) < 1e-5


SHAPE, RANK = (7, 6, 8), (2, 1, 2)


def own_problem(kind):
    """Return least squares on the whole of a tensor, written as a user would, and as we do."""
    target = trm.TensorRing.random(SHAPE, RANK, seed=5).full()
    ours = reference.problem_on(trm.Observations.from_dense(target), RANK)
    manifold = ours.manifold
    if kind.endswith("gradient"):
        function = pymanopt.function.numpy(manifold)

        def misfit(point):
            return ours.sampled_values(point) - target.ravel()

        def gradient(*point):
            parts = tuple(ours.sampled_adjoint(point, misfit(point)))
            if kind == "euclidean_gradient":
                return parts
            return manifold.euclidean_to_riemannian_gradient(point, parts)

        cost = function(lambda *point: misfit(point) @ misfit(point) / 2)
        return pymanopt.Problem(manifold, cost, **{kind: function(gradient)}), ours
    xp = pytest.importorskip({"pytorch": "torch"}.get(kind, f"{kind}.numpy"))
    goal = target if kind == "autograd" else xp.asarray(target)

    def cost(*point):
        slices = (matrix.reshape(len(matrix), -1, r) for matrix, r in zip(point, RANK, strict=True))
        return ((xp.einsum("iba,jcb,kac->ijk", *slices) - goal) ** 2).sum() / 2

    if kind == "jax":
        cost = pytest.importorskip("jax").jit(cost)
    return pymanopt.Problem(manifold, getattr(pymanopt.function, kind)(manifold)(cost)), ours


@pytest.mark.parametrize(
    "kind", ["euclidean_gradient", "riemannian_gradient", "autograd", "pytorch", "jax"]
)
def test_a_problem_of_ones_own_works_with_both_families(kind):
    problem, ours = own_problem(kind)
    start = ours.initial_point(0)
    assert_close(problem.riemannian_gradient(start), ours.riemannian_gradient(start), 1e-9)
    assert trm.check_gradient(problem)
    optimizers = [
        trm.SteepestDescent(),
        trm.ConjugateGradient(trm.ExactLineSearch(), max_iterations=25),
        trm.LBFGS(),
        ConjugateGradient(verbosity=0),
        SteepestDescent(trm.Armijo(), verbosity=0),
    ]
    if not kind.endswith("gradient"):
        assert trm.check_hessian(problem)
        optimizers.append(TrustRegions(verbosity=0))
    for optimizer in optimizers:
        assert ours.cost(optimizer.run(problem, initial_point=start).point) < 1e-9


@pytest.mark.parametrize(
    "optimizer",
    [
        trm.SteepestDescent(),
        trm.ConjugateGradient(),
        trm.LBFGS(),
        SteepestDescent(trm.Armijo(), verbosity=0),
        ConjugateGradient(verbosity=0),
        TrustRegions(verbosity=0),
    ],
    ids=lambda optimizer: f"{type(optimizer).__module__}.{type(optimizer).__name__}",
)
def test_the_manifold_nests_in_a_product(optimizer):
    _, ours = own_problem("euclidean_gradient")
    product = pymanopt.manifolds.Product([ours.manifold, pymanopt.manifolds.Sphere(3)])
    function, pole = pymanopt.function.numpy(product), np.eye(3)[0]
    problem = pymanopt.Problem(
        product,
        function(lambda *x: ours.cost(x[:3]) + (x[3] - pole) @ (x[3] - pole) / 2),
        euclidean_gradient=function(lambda *x: [*ours.euclidean_gradient(x[:3]), x[3] - pole]),
        euclidean_hessian=function(lambda *x: [*ours.euclidean_hessian(x[:3], x[4:7]), x[7]]),
    )
    assert trm.check_gradient(problem)
    assert trm.check_hessian(problem)
    result = optimizer.run(problem, initial_point=[ours.initial_point(0), np.eye(3)[1]])
    assert ours.cost(result.point[0]) < 1e-9
    assert_close(result.point[1], pole, 1e-4)


@pytest.mark.parametrize(("rank", "scale"), [(3, 1), (4, 1e3)])
def test_a_penalty_does_not_pull_the_random_point_of_a_high_order_to_zero(rank, scale):
    train, test = reference.completion((3,) * 10, rank, 2000, scale=scale)
    manifold = trm.ProductUnfoldingManifold(train.shape, rank, seed=10)
    norm = np.sqrt(np.mean(train.values**2) * 3**10)
    problem = trm.CompletionProblem(manifold, train, 1e-3 * norm**1.8)
    result = ConjugateGradient(max_iterations=25, verbosity=0).run(problem)
    assert error_on(test, problem, result.point) < 0.2
