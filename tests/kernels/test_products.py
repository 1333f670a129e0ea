"""The kernels for product measurements, on every path, against the dense tensor."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_close

import trmanifold as trm
from trmanifold._base import arrays
from trmanifold._ext import products
from trmanifold._kernels.products import Products


def dense_values(features, cores):
    tensor = functools.reduce(lambda a, b: np.tensordot(a, b, 1), cores).trace(axis1=0, axis2=-1)
    rows = zip(*features, strict=True)
    return np.array([np.sum(functools.reduce(np.multiply.outer, row) * tensor) for row in rows])


@pytest.mark.parametrize("path", trm.kernel_info().available)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(1, 6), st.integers(1, 9)), min_size=2, max_size=4),
    st.integers(1, 140),
    st.sampled_from("fdFD"),
)
def test_values_and_gradients_are_those_of_the_dense_tensor(path, modes, count, dtype):
    rng, (shape, rank) = np.random.default_rng(count), zip(*modes, strict=True)

    def draw(*shape):
        return arrays.normal(rng, shape, dtype.isupper()).astype(dtype)

    features, slopes = [draw(count, n) for n in shape], draw(count)
    cores = [draw(rank[k], n, rank[(k + 1) % len(rank)]) for k, n in enumerate(shape)]
    with trm.use_kernels(path):
        values, gradients = Products(features)(cores), Products(features)(cores, slopes)
    tolerance, expected = 300 * np.finfo(dtype).eps, dense_values(features, cores)
    assert values.dtype == dtype
    assert np.linalg.norm(values - expected) <= 10 * tolerance * np.linalg.norm(expected)
    for k, gradient in enumerate(gradients):
        change = draw(*cores[k].shape)
        terms = slopes * dense_values(features, [*cores[:k], change, *cores[k + 1 :]])
        assert gradient.dtype == dtype
        assert abs(np.sum(gradient * change) - terms.sum()) <= 10 * tolerance * abs(terms).sum()


def test_threads_and_rounds_share_the_samples_out():
    rng = np.random.default_rng(0)
    packed = products.Products(list(rng.standard_normal((3, 1000, 4))), 16)
    cores = list(rng.standard_normal((3, 2, 4, 2)))
    for slopes in None, rng.standard_normal(1000):
        assert_close(packed(cores, slopes, 3, 70), packed(cores, slopes, 1, 1000))


def test_cores_that_do_not_fit_are_refused():
    packed = products.Products([np.ones((5, 2))] * 2, 16)
    for shapes in [(1, 2, 1)], [(1, 2, 2), (1, 2, 1)], [(1, 3, 1)] * 2, [(1, 2, 1)] * 3:
        with pytest.raises(ValueError, match="do not fit"):
            packed([np.ones(shape) for shape in shapes], None, 1, 10)
