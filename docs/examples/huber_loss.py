"""Huber's loss against least squares, on data with outliers."""

import numpy as np

import trmanifold as trm

shape, rank = (30, 30, 30), 2
truth = trm.TensorRing.random(shape, rank, seed=0)
clean, test = trm.Observations.from_dense(truth.full()).split(0.7, seed=0)
rng = np.random.default_rng(0)
noise = np.where(rng.random(len(clean)) < 0.05, 1.0, 0.01) * rng.standard_normal(len(clean))
train = trm.Observations(clean.indices, clean.values + noise, shape)

manifold = trm.ProductUnfoldingManifold(shape, rank)
errors = {}
for name, loss in [("least squares", None), ("Huber", trm.HuberLoss(threshold=0.03))]:
    result = trm.LBFGS().run(trm.CompletionProblem(manifold, train, loss=loss), test=test)
    errors[name] = result.history.test_error[-1]
    print(f"{name}: test error {errors[name]:.1e}")
