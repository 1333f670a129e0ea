"""Measurements, complex values and Huber's loss on every back end, against NumPy."""

import numpy as np
import pytest
import reference
from reference import assert_close

import trmanifold as trm
from trmanifold._base.arrays import normal

SHAPE, RANK, COUNT = (3, 4, 2), (2, 1, 2), 20


@pytest.mark.parametrize(
    ("kind", "dtype"), [("entries", "complex128"), ("linear", "float64"), ("product", "complex128")]
)
def test_steps_and_hessians_are_numpys(backend, kind, dtype):
    complex_valued = dtype == "complex128"
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK, complex_valued=complex_valued)
    point, vector = (reference.random_point(SHAPE, RANK, k, complex_valued) for k in range(2))

    def outcome(moved):
        rng, options = np.random.default_rng(0), {"loss": trm.HuberLoss(1.0), "smoothness": 9.0}
        values = moved(normal(rng, (COUNT,), complex_valued))
        if kind == "entries":
            train = trm.Observations(reference.random_indices(SHAPE, COUNT), values, SHAPE)
            problem = trm.CompletionProblem(manifold, train.take(range(19)), **options)
        elif kind == "linear":
            measurements = trm.LinearMeasurements(moved(rng.standard_normal((COUNT, 24))))
            problem = trm.RecoveryProblem(manifold, measurements, values)
        else:
            features = [moved(normal(rng, (COUNT, n), complex_valued)) for n in SHAPE]
            measurements = trm.ProductMeasurements(features)
            problem = trm.RecoveryProblem(manifold, measurements, values, **options)
        start = [*map(moved, point)]
        if backend.name == "jax":  # which compiles every operation that it meets
            return problem.euclidean_gradient(start)
        found = list(problem.riemannian_hessian(start, [*map(moved, vector)]))
        for solver in trm.SteepestDescent, trm.AlternatingLeastSquares:
            found += solver(max_iterations=1).run(problem, initial_point=start).point
        return found

    assert_close(backend.host(outcome(backend.array), dtype), outcome(np.array), 1e-6)
