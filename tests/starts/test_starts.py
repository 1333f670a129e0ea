"""Each start is a valid point of any problem, and the race finds rings that one start misses."""

import math

import numpy as np
import pytest
from starts import sample

import trmanifold as trm
from trmanifold._data.samples import LocalSamples
from trmanifold._starts import race
from trmanifold._starts.spectral import sampled_svd

METHODS = "random", "identity", "spectral", "race"


def problem_of(data, rank, kind=trm.ProductUnfoldingManifold, **options):
    manifold = kind(data.shape, rank, complex_valued=np.iscomplexobj(data.values))
    return trm.CompletionProblem(manifold, data, **options)


def error(problem, point, test):
    misfit = problem.manifold.to_ring(point).at(test.indices) - test.values
    return np.linalg.norm(misfit) / np.linalg.norm(test.values)


def normal(shape, seed=0, complex_valued=False):
    parts = np.random.default_rng(seed).standard_normal((2, *shape))
    return parts[0] + 1j * parts[1] if complex_valued else parts[0]


def counted_race(problem):
    asked = []
    return race.race(problem, np.random.default_rng(0), lambda: asked.append(1)), len(asked)


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("shape", "rank"), [((4, 5, 3, 4), 1), ((6, 7), (2, 2)), ((320, 310), (1, 3))]
)
def test_the_svd_of_all_entries_is_exact(shape, rank, seed, complex_valued):
    ring = trm.TensorRing.random(shape, rank, seed, complex_valued=complex_valued)
    data = trm.Observations.from_dense(ring.full())
    samples = LocalSamples(data.indices, data.values, shape)
    cores = sampled_svd(samples, ring.rank, np.random.default_rng(seed))
    np.testing.assert_allclose(trm.TensorRing(cores).full(), ring.full(), atol=1e-6)


def test_the_spectral_start_points_at_the_tensor_from_few_samples():
    case, truth = sample("normal", (12,) * 4, 2, 1500, 0)
    problem = problem_of(case.train, 2)
    start = problem.manifold.to_ring(problem.initial_point(0, "spectral"))
    assert start.inner(truth) / (start.norm() * truth.norm()) > 0.3


@pytest.mark.parametrize(
    "spec",
    [
        ("normal", (6,) * 6, 2, 1500),
        ("skewed", (14,) * 3, 2, 1700),
        ("positive", (80,) * 3, 3, 3200),
        ("wave", (2,) * 18, 2, 1500),
    ],
    ids=lambda spec: spec[0],
)
def test_the_race_recovers_hard_rings(spec):
    case, _ = sample(*spec, 0)
    problem = problem_of(case.train, spec[2])
    result = trm.LBFGS(max_iterations=100).run(
        problem, initial_point=problem.initial_point(0, "race")
    )
    assert error(problem, result.point, case.test) < 1e-4


@pytest.mark.parametrize(("noise", "most"), [(0, 80), (0.02, 350)])
def test_the_race_ends_soon_after_a_success(noise, most):
    case, _ = sample("normal", (10,) * 4, 2, 2500, 1)
    values = case.train.values + noise * case.train.values.std() * normal([2500])
    problem = problem_of(trm.Observations(case.train.indices, values, (10,) * 4), 2)
    point, steps = counted_race(problem)
    assert steps < most
    assert error(problem, point, case.test) < noise / 2 + 1e-4


def test_a_hopeless_race_keeps_its_budget():
    data = trm.Observations.from_dense(normal((6,) * 4))
    assert 300 < counted_race(problem_of(data, 2))[1] < 1.2 * race.STEPS


def test_ctrl_c_carries_the_leader():
    problem, steps = problem_of(trm.Observations.from_dense(normal((6,) * 4)), 2), iter(range(100))

    def stop():
        if next(steps, None) is None:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        race.race(problem, np.random.default_rng(0), stop)
    assert problem.cost(caught.value.result) < problem.cost(problem.initial_point(0)) / 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-60, -1e60])
def test_starts_follow_the_units(method, scale):
    train = sample("normal", (5, 6, 4), 2, 110, 0, tests=1)[0].train
    rings = []
    for factor in np.sign(scale), scale:
        problem = problem_of(trm.Observations(train.indices, factor * train.values, (5, 6, 4)), 1)
        rings.append(problem.manifold.to_ring(problem.initial_point(3, method)).full() / factor)
    np.testing.assert_allclose(*rings, atol=1e-2 * abs(rings[0]).max())


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize(
    ("array", "rank"),
    [
        (np.zeros((3, 4, 3)), 2),
        (np.ones((3, 4, 3), np.float32), 2),
        (np.ones((1, 1)), 1),
        (np.eye(4), (2, 3)),
        (np.eye(1, 24).reshape(2, 3, 4), 2),
        (np.eye(1, 800).reshape(400, 2), 2),
        (normal((2, 1, 3, 2)), (3, 2, 4, 2)),
        (normal((3, 2, 3), complex_valued=True).astype(np.complex64), 3),
    ],
)
def test_odd_data_gives_a_point(method, array, rank):
    problem = problem_of(trm.Observations.from_dense(array), rank)
    point = problem.initial_point(0, method)
    assert {matrix.dtype for matrix in point} == {array.dtype}
    assert problem.cost(point) <= 2.01 * np.linalg.norm(array) ** 2
    assert method != "race" or problem.cost(point) <= 1e-8 * np.linalg.norm(array) ** 2


@pytest.mark.parametrize("method", METHODS[1:3])
@pytest.mark.parametrize(("size", "order"), [(3, 70), (400, 8)])
def test_draws_never_form_the_tensor(method, size, order):
    indices = np.random.default_rng(0).permuted(np.indices((400, order))[0] % size, axis=0)
    problem = problem_of(trm.Observations(indices, normal([400]), (size,) * order), 2)
    ring = problem.manifold.to_ring(problem.initial_point(0, method))
    assert ring.norm() == pytest.approx(math.sqrt(size**order * np.mean(normal([400]) ** 2)))


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize("kind", [trm.QuotientRingManifold, trm.UniformRingManifold])
def test_the_other_manifolds(kind, complex_valued):
    truth = trm.TensorRing([normal((2, 6, 2), 1, complex_valued)] * 4)
    train, test = trm.Observations.from_dense(truth.full()).split(0.4, 0)
    problem = problem_of(train, 2, kind)
    for method in METHODS:
        start = problem.initial_point(0, method)
        assert problem.manifold.norm(start, problem.riemannian_gradient(start)) < math.inf
    assert error(problem, start, test) < 1e-4


@pytest.mark.parametrize("remedy", ["weights", "loss"])
def test_the_race_sees_past_outliers(remedy):
    case, _ = sample("normal", (8,) * 5, 2, 4000, 0)
    spoilt, size = np.arange(4000) % 50 == 0, case.train.values.std()
    values = case.train.values + 30 * size * spoilt * normal([4000])
    weights = np.where(spoilt, 1e-9, 1) if remedy == "weights" else None
    loss = trm.HuberLoss(0.1 * size) if remedy == "loss" else None
    problem = problem_of(
        trm.Observations(case.train.indices, values, (8,) * 5, weights), 2, loss=loss
    )
    point = (
        trm.LBFGS(max_iterations=50)
        .run(problem, initial_point=problem.initial_point(0, "race"))
        .point
    )
    assert error(problem, point, case.test) < 0.02


def test_the_race_descends_the_cost_of_a_subclass():
    class Doubled(trm.CompletionProblem):
        def cost(self, point):
            return np.sum((self.sampled_values(point) - 2 * data.values) ** 2) / 2

        def euclidean_gradient(self, point):
            return self.sampled_adjoint(point, self.sampled_values(point) - 2 * data.values)

    data = trm.Observations.from_dense(trm.TensorRing.random((3, 4, 3), 1, 0).full())
    problem = Doubled(trm.ProductUnfoldingManifold(data.shape, 1), data)
    assert problem.cost(problem.initial_point(0, "race")) < 1e-9


@pytest.mark.parametrize("complex_valued", [False, True])
@pytest.mark.parametrize("kind", ["linear", "product"])
def test_measurements(kind, complex_valued):
    shape = 4, 5, 4
    truth = trm.TensorRing([normal((2, n, 2), k, complex_valued) for k, n in enumerate(shape)])
    if kind == "linear":
        measurements = trm.LinearMeasurements(1e3 * normal((200, 80), 5, complex_valued))
    else:  # features of very unequal sizes
        features = [normal((400, n), 5 + k, complex_valued) for k, n in enumerate(shape)]
        measurements = trm.ProductMeasurements([f * 3.0 ** np.arange(f.shape[1]) for f in features])
        truth = trm.TensorRing([c / 3.0 ** np.arange(c.shape[1])[:, None] for c in truth.cores])
    manifold = trm.ProductUnfoldingManifold(shape, 2, complex_valued=complex_valued)
    values = measurements.apply(truth)
    problem = trm.RecoveryProblem(manifold, measurements, values)
    found = {m: measurements.apply(manifold.to_ring(problem.initial_point(0, m))) for m in METHODS}
    sizes = np.linalg.norm(values) * np.linalg.norm(found["spectral"])
    assert np.vdot(found["spectral"], values).real > 0.5 * sizes
    assert np.linalg.norm(found["race"] - values) < 1e-4 * np.linalg.norm(values)


def test_the_identity_start_of_a_regression_is_nearly_constant():
    points = np.random.default_rng(0).uniform(0, 2, (6, 300))
    measurements = trm.ProductMeasurements([np.vander(x, 4) for x in points])
    manifold = trm.ProductUnfoldingManifold((4,) * 6, 2)
    problem = trm.RecoveryProblem(manifold, measurements, -points.sum(axis=0))
    values = measurements.apply(manifold.to_ring(problem.initial_point(0, "identity")))
    assert values.std() < -0.5 * values.mean()


def test_shards_give_the_same_starts():
    distributed, da = pytest.importorskip("dask.distributed"), pytest.importorskip("dask.array")
    options = {"processes": False, "dashboard_address": None, "set_as_default": False}
    options |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}  # or it takes port 8787
    local = trm.Observations.from_dense(trm.TensorRing.random((5, 4, 6), 1, 0).full())
    with distributed.Client(n_workers=1, **options) as client, client.as_current():
        parts = (da.from_array(array, 60) for array in (local.indices, local.values))
        manifold = trm.ProductUnfoldingManifold(local.shape, 1)
        data = trm.ShardedObservations(*parts, local.shape), local
        problems = [trm.CompletionProblem(manifold, each) for each in data]
        for method in METHODS:
            rings = (manifold.to_ring(each.initial_point(0, method)).full() for each in problems)
            np.testing.assert_allclose(*rings, rtol=1e-4)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match=r"method must be one of .*'race', got 'svd'"):
        problem_of(trm.Observations.from_dense(np.eye(3)), 1).initial_point(0, "svd")


@pytest.mark.parametrize("method", ["random", "spectral"])
def test_real_values_on_a_complex_manifold_get_complex_cores(method):
    core = np.random.default_rng(0).random((1, 5, 1))
    data = trm.Observations.from_dense(-trm.TensorRing([core] * 4).full())  # needs a root of -1
    problem = trm.CompletionProblem(
        trm.UniformRingManifold(data.shape, 1, complex_valued=True), data
    )
    result = trm.LBFGS().run(problem, initial_point=problem.initial_point(0, method))
    assert error(problem, result.point, data) < 1e-8
