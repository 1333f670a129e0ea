import pickle

import numpy as np
import pytest
import reference
from reference import assert_close, error_on

import trmanifold as trm

SHAPE, RANK = (5, 5, 5), (2, 2, 2)
DATA = reference.random_observations(SHAPE)
POINT, U, V = ([matrix] * 3 for matrix in reference.random_point(SHAPE, RANK))


def samples(size, order, count, sign=1, seed=0):
    core = sign * np.random.default_rng(seed).random((2, size, 2))
    ring = trm.TensorRing([core] * order)
    indices = reference.random_indices(ring.shape, count + 500, seed)
    parts = indices[:count], indices[count:]
    return [trm.Observations(part, ring.at(part), ring.shape) for part in parts]


@pytest.mark.parametrize("metric", [trm.PreconditionedMetric(0.3), trm.SampledMetric(DATA, 0.3)])
def test_the_gradient_and_the_metric_are_sums_over_the_modes(metric):
    manifold = pickle.loads(pickle.dumps(trm.UniformRingManifold(SHAPE, 2, metric)))
    general = reference.problem_on(DATA, RANK, metric)
    total = sum(metric.matrices(general.manifold, POINT))
    gradient = np.linalg.solve(total, sum(general.euclidean_gradient(POINT))[..., None])[..., 0]
    assert manifold.dim == 20
    assert_close(manifold.inner_product(POINT, U, V), general.manifold.inner_product(POINT, U, V))
    assert_close(trm.CompletionProblem(manifold, DATA).riemannian_gradient(POINT), [gradient] * 3)


@pytest.mark.parametrize("metric", [None, trm.EuclideanMetric()])
def test_the_derivatives_pass_their_checks(metric):
    manifold = trm.UniformRingManifold(SHAPE, 2, metric)
    problem = trm.CompletionProblem(manifold, DATA, 0.1, smoothness={1: 0.5})
    assert trm.check_gradient(problem).slope == pytest.approx(2, abs=0.2)
    assert trm.check_hessian(problem).passed


@pytest.mark.parametrize("name", sorted(reference.OPTIMIZERS.keys() - {"als"}))
def test_two_percent_of_the_entries_give_the_ring(name):
    train, test = samples(20, 4, 3200)
    problem = trm.CompletionProblem(trm.UniformRingManifold(train.shape, 2), train)
    point = reference.OPTIMIZERS[name].run(problem, initial_point=problem.initial_point(0)).point
    assert error_on(test, problem, point) < 1e-6
    reference.assert_same(point, [point[0]] * 4)


def test_it_needs_fewer_samples_than_a_general_ring_has_parameters():
    train, test = samples(20, 4, 300)
    problem = trm.CompletionProblem(trm.UniformRingManifold(train.shape, 2), train)
    assert len(train) < trm.QuotientRingManifold(train.shape, 2).dim
    assert error_on(test, problem, trm.LBFGS().run(problem).point) < 1e-8


@pytest.mark.filterwarnings("error")
def test_negative_data_and_a_slice_that_only_other_modes_see():
    train, test = samples(12, 3, 600, sign=-1)
    kept = train.indices[:, 0] > 0
    train = trm.Observations(train.indices[kept], train.values[kept], train.shape)
    problem = trm.CompletionProblem(trm.UniformRingManifold(train.shape, 2), train)
    assert error_on(test, problem, trm.LBFGS().run(problem).point) < 1e-8


def test_what_is_not_uniform_is_refused():
    for shape, rank in ((5, 5, 6), 2), (SHAPE, (2, 2, 1)):
        with pytest.raises(ValueError, match="one size and one rank"):
            trm.UniformRingManifold(shape, rank)
    problem = trm.CompletionProblem(trm.UniformRingManifold(SHAPE, 2, seed=0), DATA)
    for start in trm.TensorRing.random(SHAPE, 2, seed=0), reference.random_point(SHAPE, RANK):
        with pytest.raises(ValueError, match="only one"):
            trm.LBFGS().run(problem, initial_point=start)
    with pytest.raises(TypeError, match="GaussNewton"):
        trm.AlternatingLeastSquares().run(problem, initial_point=problem.manifold.random_point())


@pytest.mark.parametrize("sampled", [False, True])
def test_only_the_sum_of_the_modes_smoothness_counts(sampled):
    data = reference.random_observations(SHAPE)
    manifold = trm.UniformRingManifold(SHAPE, RANK, trm.SampledMetric(data) if sampled else None)
    uneven, even = (
        trm.CompletionProblem(manifold, data, smoothness=weights) for weights in ((300, 0, 0), 100)
    )
    gradient = even.riemannian_gradient(POINT)
    steps = (problem.preconditioner(POINT, gradient) for problem in (uneven, even))
    reference.assert_close(*steps)
