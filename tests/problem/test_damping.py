"""The switch that damps a metric, and problems on batches."""

import numpy as np
import pytest
import reference
from reference import assert_close, assert_same

import trmanifold as trm

RANK = (2, 2, 2)
TRAIN, _ = reference.completion((8, 7, 6), RANK, 250)
POINT, VECTOR = (reference.random_point(TRAIN.shape, RANK, seed) for seed in range(2))


class InOtherUnits(trm.Metric):
    def matrices(self, manifold, point):
        return [1e6 * gram for gram in trm.PreconditionedMetric().matrices(manifold, point)]


def steps(metric, **options):
    problem = reference.problem_on(TRAIN, RANK, metric, **options)
    return trm.ConjugateGradient(max_iterations=5).run(problem).point


@pytest.mark.parametrize(
    ("metric", "default"),
    [
        (trm.PreconditionedMetric(), True),
        (trm.SampledMetric(TRAIN), True),
        (trm.PreconditionedMetric(1e-3), False),
        (trm.EuclideanMetric(), False),
        (InOtherUnits(), False),
    ],
    ids=lambda value: type(value).__name__,
)
def test_damping_is_a_switch_under_any_metric(metric, default):
    assert_same(steps(metric), steps(metric, damping=default))
    plain, damped = (reference.problem_on(TRAIN, RANK, metric, damping=on) for on in (False, True))
    assert_same(plain.preconditioner(POINT, VECTOR), VECTOR)
    norm = plain.manifold.norm
    assert norm(POINT, damped.preconditioner(POINT, VECTOR)) < 0.9 * norm(POINT, VECTOR)


def test_without_damping_the_steps_are_those_of_the_paper():
    assert_close(steps(None, damping=False), steps(trm.PreconditionedMetric(1e-12)), 1e-5)


def test_damping_does_not_depend_on_the_units_of_a_metric():
    options = {"regularization": 0.1, "smoothness": [0, 0.01, 50], "damping": True}
    assert_close(steps(InOtherUnits(), **options), steps(None, **options), 1e-6)


@pytest.mark.parametrize("damping", ["yes", None, 0.5, np.ones(2)], ids=repr)
def test_damping_takes_only_its_three_settings(damping):
    with pytest.raises(ValueError, match="damping must be True, False"):
        reference.problem_on(TRAIN, RANK, damping=damping)


@pytest.mark.parametrize("path", trm.kernel_info().available)
def test_the_gradients_of_batches_average_to_the_whole_without_a_warning(path):
    rows = np.random.default_rng(0).permutation(np.tile(np.arange(len(TRAIN)), 2))
    with trm.use_kernels(path):
        expected = reference.problem_on(TRAIN, RANK).euclidean_gradient(POINT)
        for batches in np.split(rows, 50), [rows]:  # with empty slices, and with repeats
            problems = (reference.problem_on(TRAIN.take(batch), RANK) for batch in batches)
            gradients = [reference.flat(each.euclidean_gradient(POINT)) for each in problems]
            assert_close(np.mean(gradients, axis=0), reference.flat(expected))
