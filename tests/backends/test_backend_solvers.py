"""Every optimizer and metric on every back end, against the compiled kernels on NumPy."""

import numpy as np
import pymanopt
import pytest
import reference
from reference import assert_close

import trmanifold as trm
from trmanifold._base import arrays

SHAPE, RANK = (8, 7, 6), (2, 2, 2)
TRAIN, TEST = reference.completion(SHAPE, RANK, 220, noise=0.05)
SIX = {"max_iterations": 6, "min_relative_change": 0, "min_relative_gradient": 0}

SOLVERS = {
    "armijo": trm.SteepestDescent(**SIX),
    "exact": trm.SteepestDescent(trm.ExactLineSearch(), **SIX),
    "cg": trm.ConjugateGradient(**SIX),
    "lbfgs": trm.LBFGS(**SIX),
    "gauss-newton": trm.GaussNewton(max_inner_iterations=5, **SIX),
    "als": trm.AlternatingLeastSquares(**SIX),
}
PROBLEMS = {
    "default": lambda data: reference.problem_on(data, RANK),
    "delta": lambda data: reference.problem_on(data, RANK, trm.PreconditionedMetric(1e-3)),
    "euclidean": lambda data: reference.problem_on(data, RANK, trm.EuclideanMetric()),
    "sampled": lambda data: reference.problem_on(data, RANK, trm.SampledMetric(data)),
    "penalties": lambda data: reference.problem_on(  # weak and strong smoothness
        data, RANK, regularization=1e-3, smoothness={0: 1e-2, 1: 1e3}
    ),
    "huber": lambda data: reference.problem_on(data, RANK, loss=trm.HuberLoss(1e-3)),
    "quotient": lambda data: trm.CompletionProblem(trm.QuotientRingManifold(SHAPE, RANK), data),
}
RUNS = [(name, "default") for name in SOLVERS] + [("cg", name) for name in list(PROBLEMS)[1:]]
without_jax = pytest.mark.parametrize(
    "library", ["numpy", "strict", "torch", "cupy"], indirect=True
)


def iterates(solver, problem):
    points = []
    solver.run(problem, callback=lambda step: points.append(step.point))
    assert len(points) == 7
    return points


# JAX compiles every operation, so it gets one run, with all that works in place under NumPy.
@pytest.mark.parametrize(
    ("library", "solver", "problem"),
    [(library, *run) for library in ("numpy", "strict", "torch", "cupy") for run in RUNS]
    + [("jax", "lbfgs", "penalties")],
    indirect=["library"],
)
def test_iterates_agree_with_the_compiled_path(backend, compiled, solver, problem):
    solver, make = SOLVERS[solver], PROBLEMS[problem]
    with compiled():
        expected = iterates(solver, make(TRAIN))
    assert_close(backend.host(iterates(solver, make(backend.observations(TRAIN)))), expected, 1e-9)


@pytest.mark.parametrize("name", ["SteepestDescent", "ConjugateGradient"])
def test_pymanopts_iterates_agree_with_the_compiled_path(backend, compiled, name):
    def run(data):
        problem = reference.problem_on(data, RANK)
        optimizer = getattr(pymanopt.optimizers, name)(
            max_iterations=7, verbosity=0, log_verbosity=1
        )
        result = optimizer.run(problem, initial_point=problem.initial_point(seed=0))
        return result.log["iterations"]["point"]

    with compiled():
        expected = run(TRAIN)
    assert len(expected) == 7
    assert_close(backend.host(run(backend.observations(TRAIN))), expected, 1e-9)


@without_jax
def test_riemannian_hessian(backend, compiled):
    point, direction = (reference.random_point(SHAPE, RANK, seed) for seed in (1, 2))
    with compiled():
        expected = list(PROBLEMS["default"](TRAIN).riemannian_hessian(point, direction))
    problem = PROBLEMS["default"](backend.observations(TRAIN))
    found = problem.riemannian_hessian(backend.arrays(point), backend.arrays(direction))
    assert_close(backend.host(found), expected, 1e-9)


@pytest.mark.parametrize("solver", ["cg", "als"])
def test_default_kernels_return_the_callers_arrays(library, solver):
    expected = SOLVERS[solver].run(reference.problem_on(TRAIN, RANK), test=TEST)
    problem = reference.problem_on(library.observations(TRAIN), RANK)
    result = SOLVERS[solver].run(problem, test=library.observations(TEST))
    assert_close(library.host(result.point), expected.point, 1e-9)
    assert_close(result.history.test_error, expected.history.test_error, 1e-9)


def test_one_seed_gives_one_start_and_one_tangent_vector(backend):
    def draw(data):
        manifold = trm.ProductUnfoldingManifold(SHAPE, RANK, seed=3)
        start = trm.CompletionProblem(manifold, data).initial_point(seed=5)
        return start, list(manifold.random_tangent_vector(start))

    start, vector = backend.host(draw(backend.observations(TRAIN)))
    reference.assert_same(start, draw(TRAIN)[0])
    assert_close(vector, draw(TRAIN)[1])


@without_jax
def test_float32_stays_float32(backend):
    single = trm.Observations(TRAIN.indices, TRAIN.values.astype(np.float32), SHAPE)
    problem = reference.problem_on(backend.observations(single), RANK)
    result = trm.ConjugateGradient(max_iterations=30).run(problem)
    assert reference.error_on(TEST, problem, backend.host(result.point, "float32")) < 0.1
    backend.host(problem.manifold.random_tangent_vector(result.point), "float32")


@pytest.mark.parametrize("library", ["strict"], indirect=True)
@pytest.mark.parametrize(("solver", "problem"), RUNS)
def test_a_step_reads_only_a_few_scalars(backend, monkeypatch, solver, problem):
    reads, uploads, _ = traffic(backend, monkeypatch, SOLVERS[solver], PROBLEMS[problem])
    assert 0 < max(reads) <= (20 if solver == "gauss-newton" else 12)
    assert not any(uploads[1:])


@pytest.mark.parametrize("library", ["strict"], indirect=True)
@pytest.mark.parametrize("problem", ["default", "penalties", "huber"])
def test_an_lbfgs_step_waits_for_the_device_five_times_or_fewer(backend, monkeypatch, problem):
    reads, uploads, trials = traffic(
        backend, monkeypatch, trm.LBFGS(max_iterations=12), PROBLEMS[problem]
    )
    assert (trials == 1).sum() > 5
    assert 3 <= min(reads) <= max(reads[trials == 1]) <= 5
    assert max(reads - 2 * (trials - 1)) <= 6  # a rejected trial reads its misfit and its penalty
    assert not any(uploads)


def traffic(backend, monkeypatch, solver, make):
    """Return the numbers of reads from the device, uploads to it and trial points, per step."""
    reads, uploads, trials, steps = [], [], [], []

    def counted(method):
        def read(array, *arguments, **options):
            reads.append(array.size)
            return method(array, *arguments, **options)

        return read

    def upload(value, asarray=backend.xp.asarray, **options):
        uploads.extend([value] if isinstance(value, np.ndarray | list) else [])
        return asarray(value, **options)

    array_type = type(backend.array([0.0]))
    for name in "__float__", "__bool__", "__int__", "__index__", "__dlpack__":
        monkeypatch.setattr(array_type, name, counted(getattr(array_type, name)))
    monkeypatch.setattr(backend.xp, "asarray", upload)
    problem = make(backend.observations(TRAIN))
    compute = problem.cost.compute
    problem.cost.compute = lambda *point, **how: trials.append(how) or compute(*point, **how)
    solver.run(problem, callback=lambda _: steps.append([*map(len, (reads, uploads, trials))]))
    assert uploads  # setting up makes some, so they are being seen
    # The largest is the exact line search's (d + 1)² sums, from which come its coefficients.
    assert max(reads[steps[0][0] :]) <= 16
    return np.diff(steps, axis=0).T


@pytest.mark.parametrize("per_slice", [False, True])
def test_a_failed_factorisation_is_noticed(backend, per_slice):
    class Indefinite(trm.Metric):
        def matrices(self, manifold, point):
            matrix = np.diag([1.0, 1.0, -1.0, 1.0])
            return backend.arrays(
                np.tile(matrix, (n, 1, 1)) if per_slice else matrix for n in SHAPE
            )

    problem = reference.problem_on(backend.observations(TRAIN), RANK, Indefinite())
    with pytest.raises(ValueError, match="not positive definite"):
        problem.riemannian_gradient(problem.initial_point(seed=0))


@pytest.mark.parametrize("library", ["torch", "jax"], indirect=True)
def test_host_arrays_reach_the_compiled_kernels_without_a_copy(library, monkeypatch):
    problem = reference.problem_on(library.observations(TRAIN), RANK)
    point, views, to_host = problem.initial_point(seed=0), [], arrays.to_host
    monkeypatch.setattr(arrays, "to_host", lambda a: views.append(to_host(a)) or views[-1])
    problem.cost_and_gradient(point)
    addresses = [
        a.data_ptr() if library.name == "torch" else a.unsafe_buffer_pointer() for a in point
    ]
    assert {view.ctypes.data for view in views} == set(addresses)


@pytest.mark.parametrize("library", ["jax"], indirect=True)
@pytest.mark.parametrize("path", ["portable", "array-api"])
def test_jax_without_x64(library, path):
    import jax

    with jax.enable_x64(False), trm.use_kernels(path):
        problem = reference.problem_on(library.observations(TRAIN), RANK)
        point = trm.ConjugateGradient(max_iterations=30).run(problem).point
        assert reference.error_on(TEST, problem, library.host(point, "float32")) < 0.1
        counts = trm.Observations(TRAIN.indices, library.array(np.arange(220)), SHAPE)
        library.host(counts.values, "float32")
        huge = trm.Observations(TRAIN.indices, library.array(1e20 * TRAIN.values), SHAPE)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            reference.problem_on(huge, RANK)


@pytest.mark.parametrize("library", ["torch"], indirect=True)
@pytest.mark.parametrize("path", ["portable", "array-api"])
def test_solvers_build_no_autograd_graph(library, path):
    data = trm.Observations(TRAIN.indices, library.array(TRAIN.values).requires_grad_(), SHAPE)
    with trm.use_kernels(path):
        problem = reference.problem_on(data, RANK)
        start = [matrix.requires_grad_() for matrix in problem.initial_point(seed=0)]
        result = SOLVERS["cg"].run(problem, initial_point=start)
    assert not any(matrix.requires_grad for matrix in result.point)


# JAX is left out for time: it compiles everything again at each rank.
@pytest.mark.parametrize("library", ["strict", "torch", "cupy"], indirect=True)
def test_increase_rank(backend, compiled):
    solver = trm.ConjugateGradient(max_iterations=5)
    with compiled():
        expected = trm.increase_rank(TRAIN, TEST, 2, solver=solver)
    found = trm.increase_rank(*map(backend.observations, (TRAIN, TEST)), 2, solver=solver)
    assert max(expected.ring.rank) == 2
    assert_close(backend.host(found.ring.cores), expected.ring.cores, 1e-9)
