"""`RecoveryProblem` on each kind of measurements, against dense matrices."""

import copy
import pickle
import runpy
from pathlib import Path

import numpy as np
import pymanopt
import pytest
import reference
import scipy.sparse
from reference import assert_close, flat
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import trmanifold as trm
from trmanifold._base.arrays import normal

SHAPE, RANK, COUNT = (5, 4, 6), (2, 1, 2), 110
FIELDS = pytest.mark.parametrize("complex_valued", [False, True], ids=["real", "complex"])
KINDS = "dense", "sparse", "operator", "product", "skewed", "own"


class Own(trm.Measurements):
    """A user's subclass, which writes only the two methods."""

    def __init__(self, matrix):
        self.matrix = matrix

    def apply(self, ring):
        return self.matrix @ ring.full().ravel()

    def adjoint(self, ring, weights):
        back = (weights @ self.matrix.conj()).reshape(ring.shape)
        u, v, w = (core.conj() for core in ring.cores)
        return [
            np.einsum("ijk,bjc,cka->aib", back, v, w),
            np.einsum("ijk,aib,cka->bjc", back, u, w),
            np.einsum("ijk,aib,bjc->cka", back, u, v),
        ]


def measurements_of(kind, complex_valued=False, scale=1.0, seed=0):
    """Return the measurements and their matrix."""
    rng = np.random.default_rng(seed)
    if kind in ("product", "skewed"):
        features = [normal(rng, (COUNT, n), complex_valued) for n in SHAPE]
        if kind == "skewed":
            mixes = [np.geomspace(1, 1e-3, n)[:, None] * rng.random((n, n)) for n in SHAPE]
            features = [part @ mix for part, mix in zip(features, mixes, strict=True)]
        features[1] *= scale
        matrix = np.einsum("si,sj,sk->sijk", *features).reshape(COUNT, -1)
        return trm.ProductMeasurements(features), matrix
    matrix = scale * normal(rng, (COUNT, np.prod(SHAPE)), complex_valued)
    matrix *= rng.random(matrix.shape) < 0.5
    wrap = {"sparse": scipy.sparse.coo_matrix, "operator": aslinearoperator}.get(kind, np.array)
    return Own(matrix) if kind == "own" else trm.LinearMeasurements(wrap(matrix)), matrix


def setting(kind, complex_valued=False, scale=1.0, size=1.0, metric=None, **options):
    measurements, matrix = measurements_of(kind, complex_valued, scale)
    truth = [size ** (1 / 3) * m for m in reference.random_point(SHAPE, RANK, 5, complex_valued)]
    values = matrix @ reference.full(truth, RANK).ravel()
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK, metric, complex_valued=complex_valued)
    return trm.RecoveryProblem(manifold, measurements, values, **options), matrix, values, truth


def near(truth, complex_valued):
    noise = reference.random_point(SHAPE, RANK, 6, complex_valued)
    return [matrix * (1 + 0.1 * part) for matrix, part in zip(truth, noise, strict=True)]


def slope(function, point, direction, step=1e-6):
    ahead, behind = (
        flat(function([x + t * v for x, v in zip(point, direction, strict=True)]))
        for t in (step, -step)
    )
    return (ahead - behind) / (2 * step)


@FIELDS
@pytest.mark.parametrize("loss", [None, trm.HuberLoss(20.0)], ids=repr)
@pytest.mark.parametrize("kind", KINDS)
def test_the_cost_and_its_derivatives(kind, loss, complex_valued):
    problem, matrix, values, _ = setting(kind, complex_valued, regularization=0.3, loss=loss)
    point, direction = (reference.random_point(SHAPE, RANK, k, complex_valued) for k in (1, 2))
    errors = abs(matrix @ reference.full(point, RANK).ravel() - values)
    terms = np.where((errors < 20) | (loss is None), errors**2 / 2, 20 * (errors - 10))
    rate = terms.sum() / (problem.cost(point) - 0.15 * np.linalg.norm(flat(point)) ** 2)
    exact = kind in ("dense", "sparse")
    assert rate == pytest.approx(np.mean(abs(matrix) ** 2) * COUNT, rel=1e-10 if exact else 0.4)
    gradient = np.vdot(flat(problem.euclidean_gradient(point)), flat(direction)).real
    assert_close(gradient, slope(lambda x: [np.array(problem.cost(x))], point, direction)[0], 1e-7)
    product = flat(problem.euclidean_hessian(point, direction))
    assert_close(product, slope(problem.euclidean_gradient, point, direction), 1e-6)
    if loss is None:
        coefficients = problem.line_polynomial(point, [100 * part for part in direction])
        for step in 0, 1e-3, -0.02:
            moved = [x + 100 * step * v for x, v in zip(point, direction, strict=True)]
            assert_close(np.polyval(coefficients[::-1], step), problem.cost(moved), 1e-10)


def test_a_selection_matrix_gives_the_completion_problem():
    train, _ = reference.completion(SHAPE, RANK, 90)
    rows = np.eye(np.prod(SHAPE))[np.ravel_multi_index(train.indices.T, SHAPE)]
    options = {"regularization": 0.01, "smoothness": {0: 0.1}, "loss": trm.HuberLoss(0.1)}
    entries = reference.problem_on(train, RANK, **options)
    same = trm.RecoveryProblem(
        entries.manifold, trm.LinearMeasurements(rows), train.values, **options
    )
    results = [trm.GaussNewton(max_iterations=4).run(problem) for problem in (entries, same)]
    assert_close(*(result.point for result in results), 1e-7)


OPTIMIZERS = {
    "descent": trm.SteepestDescent(tolerance=1e-5),
    "cg": trm.ConjugateGradient(trm.ExactLineSearch(), tolerance=1e-5),
    "lbfgs": trm.LBFGS(tolerance=1e-5),
    "gauss-newton": trm.GaussNewton(tolerance=1e-5),
    "als": trm.AlternatingLeastSquares(tolerance=1e-5),
    "their-cg": pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=1e-4),
    "trust-regions": pymanopt.optimizers.TrustRegions(verbosity=0, min_gradient_norm=1e-4),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize(("kind", "complex_valued"), [("own", False), ("product", True)])
def test_every_optimizer_converges(kind, complex_valued, name):
    problem, _, _, truth = setting(kind, complex_valued)
    result = OPTIMIZERS[name].run(problem, initial_point=near(truth, complex_valued))
    assert_close(reference.full(result.point, RANK), reference.full(truth, RANK), 1e-3)


@pytest.mark.parametrize("kind", ["dense", "operator", "skewed"])
@pytest.mark.parametrize(("scale", "size"), [(1e-30, 1), (1e25, 1e-40), (1, 1e30)])
def test_steps_do_not_depend_on_the_scale_of_operator_or_data(kind, scale, size):
    results = (
        trm.LBFGS(max_iterations=8).run(setting(kind, False, *s)[0]) for s in [(), (scale, size)]
    )
    assert_close(*(result.history.training_error for result in results), 1e-5)


@FIELDS
@pytest.mark.parametrize("solver", [trm.LBFGS, trm.AlternatingLeastSquares])
def test_steps_do_not_depend_on_the_basis_of_the_features(solver, complex_valued):
    problem, _, values, _ = setting("product", complex_valued)
    rng, start = np.random.default_rng(1), problem.initial_point(0)
    mixes = [normal(rng, (n, n), complex_valued) * np.geomspace(1, 1e6, n) for n in SHAPE]
    features = map(np.matmul, problem.measurements.features, mixes)
    mixed = trm.RecoveryProblem(problem.manifold, trm.ProductMeasurements(features), values)
    run = solver(max_iterations=4).run
    found = run(mixed, initial_point=list(map(np.linalg.solve, mixes, start)))
    expected = run(problem, initial_point=start)
    assert_close(found.history.training_error, expected.history.training_error, 1e-5)


@FIELDS
def test_the_preconditioner_inverts_the_block_for_independent_variables(complex_valued):
    """On a full grid, each block of the Hessian is exactly G ⊗ H plus the penalty's."""
    rng = np.random.default_rng(0)
    grid = np.indices((6, 6, 6)).reshape(3, -1)
    features = [
        (1 + normal(rng, (6, n), complex_valued))[i] for n, i in zip(SHAPE, grid, strict=True)
    ]
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK, complex_valued=complex_valued)
    point, vector = (reference.random_point(SHAPE, RANK, k, complex_valued) for k in (1, 2))
    measurements = trm.ProductMeasurements(features)
    values = measurements.apply(manifold.to_ring(point))
    problem = trm.RecoveryProblem(manifold, measurements, values, 0.5, smoothness=2.0)
    vector = [0 * vector[0], 0 * vector[1], vector[2]]
    product = [*vector[:2], problem.euclidean_hessian(point, vector)[2]]
    sharpened = manifold.euclidean_to_riemannian_gradient(point, product)
    assert_close(problem.preconditioner(point, sharpened), vector, 1e-6)


def test_redundant_features_and_raw_powers_are_fitted():
    x = np.random.default_rng(0).uniform(100, 200, (3, 400))
    features = [
        np.vander(x[0], 4),
        np.vander(x[1], 3)[:, [0, 1, 1, 2]],
        np.vander(x[2], 4) * [1, 0, 1, 1],
    ]
    values = x[0] ** 2 * x[1] + 1e4 * x[2]
    manifold = trm.ProductUnfoldingManifold((4, 4, 4), 2)
    problem = trm.RecoveryProblem(manifold, trm.ProductMeasurements(features), values)
    assert trm.GaussNewton(tolerance=1e-8).run(problem).history.training_error[-1] < 1e-7


def test_an_operator_may_reuse_its_buffer():
    problem, matrix, values, truth = setting("operator")
    buffer = np.empty(COUNT)
    products = {"matvec": lambda x: np.matmul(matrix, x, out=buffer), "rmatvec": matrix.T.dot}
    measurements = trm.LinearMeasurements(LinearOperator(matrix.shape, **products, dtype=float))
    reusing, point = trm.RecoveryProblem(problem.manifold, measurements, values), near(truth, False)
    assert_close(*(each.line_polynomial(point, truth) for each in (reusing, problem)))


def test_sparse_features_and_results_in_lists_are_taken():
    problem, matrix, values, truth = setting("product")
    sparse = trm.ProductMeasurements(map(scipy.sparse.csr_matrix, problem.measurements.features))
    assert_close(sparse.apply(problem.manifold.to_ring(truth)), values)
    methods = {"apply": lambda *a: list(Own.apply(*a)), "adjoint": lambda *a: iter(Own.adjoint(*a))}
    problems = (
        trm.RecoveryProblem(problem.manifold, kind(matrix), 0 * values)
        for kind in (Own, type("Lists", (Own,), methods))
    )
    reference.assert_same(*(each.euclidean_gradient(truth) for each in problems))


@pytest.mark.parametrize("kind", KINDS)
def test_a_real_operator_keeps_the_imaginary_part(kind):
    measurements, matrix = measurements_of(kind)
    if kind == "operator":  # as a function that was written for real vectors may behave
        products = {"matvec": lambda x: matrix @ x.real, "rmatvec": lambda y: y.real @ matrix}
        measurements = trm.LinearMeasurements(LinearOperator(matrix.shape, **products))
    ring = trm.TensorRing.random(SHAPE, RANK, 0, complex_valued=True)
    weights = normal(np.random.default_rng(0), (COUNT,), True)
    assert_close(measurements.apply(ring), matrix @ ring.full().ravel())
    assert_close(measurements.adjoint(ring, weights), Own(matrix).adjoint(ring, weights))


@pytest.mark.parametrize("kind", ["sparse", "product"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_the_same_problem(kind, clone):
    problem, *_ = setting(kind, damping=False)
    first, second = (trm.LBFGS(max_iterations=3).run(p) for p in (problem, clone(problem)))
    reference.assert_same(first.point, second.point)


def test_single_precision_stays_unless_the_cost_would_overflow():
    _, matrix, values, _ = setting("dense")
    for scale, dtype in (1, np.float32), (1e-20, np.float64):
        measurements = trm.LinearMeasurements((scale * matrix).astype("f"))
        problem = trm.RecoveryProblem(MANIFOLD, measurements, values.astype("f"))
        assert trm.LBFGS(max_iterations=3).run(problem).point[0].dtype == dtype


MANIFOLD, MATRIX = trm.ProductUnfoldingManifold(SHAPE, RANK), measurements_of("dense")[1]
FEATURES, VALUES = measurements_of("product")[0].features, np.ones(COUNT)


def own(**methods):
    return type("Mine", (Own,), methods)(MATRIX)


def vast(kind):
    if kind == "sparse":
        return scipy.sparse.coo_array(([1.0], ([0], [5])), (1, 2**50))
    return LinearOperator((1, 2**50), np.sum, np.sum, dtype=float)


@pytest.mark.parametrize(
    ("make", "values", "error", "cause"),
    [
        (lambda: MATRIX, VALUES, TypeError, "Wrap a matrix in LinearMeasurements"),
        (lambda: trm.LinearMeasurements(np.sum), VALUES, TypeError, "LinearOperator"),
        (lambda: trm.LinearMeasurements(MATRIX.T), VALUES, ValueError, "110 columns"),
        (lambda: trm.LinearMeasurements(MATRIX.reshape(-1, *SHAPE)), VALUES, ValueError, "reshape"),
        (lambda: trm.LinearMeasurements(MATRIX * np.nan), VALUES, ValueError, "operator.*NaN"),
        (lambda: trm.LinearMeasurements(0 * MATRIX), VALUES, ValueError, "zeros"),
        (lambda: trm.LinearMeasurements(1j * MATRIX), VALUES, TypeError, "complex_valued=True"),
        (lambda: trm.LinearMeasurements(MATRIX), 1j * VALUES, TypeError, "complex_valued=True"),
        (lambda: trm.LinearMeasurements(MATRIX), VALUES[1:], ValueError, r"values.*\(110,\)"),
        (lambda: trm.LinearMeasurements(MATRIX), VALUES * np.nan, ValueError, "values.*NaN"),
        (lambda: trm.LinearMeasurements(vast("sparse")), VALUES, MemoryError, "Product"),
        (lambda: trm.LinearMeasurements(vast("operator")), VALUES, MemoryError, "Product"),
        (
            lambda: trm.LinearMeasurements(LinearOperator(MATRIX.shape, MATRIX.dot)),
            VALUES,
            TypeError,
            "no adjoint.*rmatvec",
        ),
        (lambda: trm.ProductMeasurements(FEATURES[:1]), VALUES, ValueError, "2 or more"),
        (lambda: trm.ProductMeasurements(FEATURES[:2]), VALUES, ValueError, r"\(5, 4\), not"),
        (lambda: trm.ProductMeasurements([f.T for f in FEATURES]), VALUES, ValueError, "row per"),
        (lambda: trm.ProductMeasurements([MATRIX * np.nan] * 2), VALUES, ValueError, "NaN"),
        (lambda: own(apply=lambda _, ring: ring.full()), VALUES, ValueError, "Mine.apply.*Flat"),
        (lambda: own(apply=lambda *_: VALUES * np.nan), VALUES, ValueError, "Mine.apply.*NaN"),
        (lambda: own(adjoint=lambda *_: [VALUES]), VALUES, ValueError, "Mine.adjoint.*shapes"),
        (lambda: own(adjoint=lambda _, ring, w: ring.cores), VALUES, UserWarning, "not the grad"),
    ],
)
def test_bad_input_names_the_fix(make, values, error, cause):
    with pytest.raises(error, match=cause):
        trm.RecoveryProblem(MANIFOLD, make(), values)


def test_the_cosine_transform_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/cosine_transform.py"))
    names["plt"].close()
    assert names["errors"]["preconditioned"] < min(0.045, 0.9 * names["errors"]["Euclidean"])
    assert (tmp_path / "cosine_transform.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("bend", "slope"), [(abs, np.sign), (lambda x: x + 1e-3, np.ones_like)])
def test_measurements_that_are_not_linear_are_warned_of(bend, slope):
    linear = trm.LinearMeasurements(np.random.default_rng(0).standard_normal((9, 24)))

    class Bent(trm.Measurements):
        def apply(self, ring):
            return bend(linear.apply(ring))

        def adjoint(self, ring, weights):
            return linear.adjoint(ring, weights * slope(linear.apply(ring)))

    with pytest.warns(UserWarning, match="Bent.apply is not linear"):
        trm.RecoveryProblem(trm.ProductUnfoldingManifold((2, 3, 4), 2), Bent(), np.ones(9))


def test_a_problem_pickled_by_version_0_3_keeps_its_cost_and_its_whitening():
    stored = Path(__file__).with_name("recovery-0.3.0.pickle").read_bytes()
    problem, point, cost, preconditioned = pickle.loads(stored)
    assert problem.cost(point) == pytest.approx(cost)
    reference.assert_close(problem.preconditioner(point, point), preconditioned)
