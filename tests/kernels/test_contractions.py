"""Every sum over the samples, on every path, against products of slices sample by sample."""

import functools
import sys

import array_api_strict
import numpy as np
import pytest
import reference
import threadpoolctl
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_close

import trmanifold as trm
from trmanifold._kernels import compiled, layout, threads, tree
from trmanifold._kernels.contractions import Contractions
from trmanifold._kernels.grams import factorised_grams, scaled_grams, subchain_grams

TOLERANCE = {np.float64: 1e-11, np.float32: 1e-4, np.complex128: 1e-11, np.complex64: 1e-4}
each_dtype = pytest.mark.parametrize("dtype", TOLERANCE)


class Case:
    """Random samples, on which every sum is checked without and with weights."""

    def __init__(self, shape, rank, indices):
        self.shape, self.rank, self.indices = shape, rank, indices.astype(np.int32)
        self.weights = np.maximum(np.random.default_rng(4).normal(1, 1, len(indices)), 0)
        self.truth = functools.cache(self.truth)

    def truth(self, complex_valued):
        """Return a line, observed values and slopes, and what brute force finds for them."""
        line = [
            reference.random_point(self.shape, self.rank, seed, complex_valued) for seed in (1, 2)
        ]
        draws = np.random.default_rng(3).normal(size=(2, 2, len(self.indices)))
        numbers = draws[0] + 1j * draws[1] if complex_valued else draws[0]
        both = np.ones_like(self.weights), self.weights  # a sixth of these are zero
        return line, numbers, [self.brute_force(*line, *numbers, weights) for weights in both]

    def brute_force(self, point, direction, observed, slopes, weights):
        rank, indices = self.rank, self.indices
        values = functools.partial(reference.values, rank=rank, indices=indices)

        def adjoint(slopes, at=point):
            return [part.conj() for part in reference.adjoint(at, rank, indices, slopes.conj())]

        def hessian(slopes):
            total = adjoint(2 * weights * change)
            for k, part in enumerate(direction):
                parts = adjoint(2 * slopes, [*point[:k], part, *point[k + 1 :]])
                total = [x if j == k else x + parts[j] for j, x in enumerate(total)]
            return total

        def row_grams(mode):
            rows = reference.sampled_rows(point, rank, indices, mode)
            grams = np.zeros((self.shape[mode], rows.shape[1], rows.shape[1]), rows.dtype)
            products = np.einsum("s,sa,sb->sab", weights, rows, rows.conj())
            np.add.at(grams, indices[:, mode], products)
            return grams[self.shape[mode] // 2 :]

        # The residual's coefficients, from its values at the roots of unity.
        steps = np.exp(2j * np.pi * np.arange(len(rank) + 1) / (len(rank) + 1))
        ends = [values([x + s * v for x, v in zip(point, direction, strict=True)]) for s in steps]
        terms = np.fft.fft(ends - observed, axis=0) / len(steps)
        products = np.fliplr(terms * weights @ terms.conj().T).real
        residual, change = values(point) - observed, reference.variation(values, point, direction)
        return [
            values(point),
            adjoint(slopes),
            squares := weights @ abs(residual) ** 2,
            [squares, adjoint(2 * weights * residual)],
            adjoint(2 * weights * change),
            hessian(weights * residual),
            hessian(slopes),
            np.array([products.trace(k) for k in range(len(rank), -len(rank) - 1, -1)]),
            [row_grams(mode) for mode in range(len(rank))],
        ]

    def check(self, dtype=np.float64, own=np.asarray, back=np.asarray):
        line, numbers, truths = self.truth(np.dtype(dtype).kind == "c")
        observed, slopes = (own(array.astype(dtype)) for array in numbers)
        weights = own(self.weights.astype(np.finfo(dtype).dtype))
        point, direction = ([own(matrix.astype(dtype)) for matrix in side] for side in line)
        weighted = Contractions(self.indices, slopes, self.shape, self.rank, weights)
        plain = weighted.with_samples(observed, None)
        weighted = weighted.with_samples(observed, weights)

        def host(result):
            if isinstance(result, list | tuple):
                return [host(part) for part in result]
            if isinstance(result, float):
                return result
            assert result.dtype == observed.dtype
            return back(result)

        # The second runs on the first's used scratch memory.
        for sums, expected in zip([plain, weighted], truths, strict=True):
            actual = [
                host(sums.values(point)),
                host(sums.adjoint(point, slopes)),
                sums.squares(point),
                host(sums.squares_and_gradient(point, 2.0)),
                host(sums.gauss_newton(point, direction, 2.0)),
                host(sums.hessian(point, direction, 2.0)),
                host(sums.curvature(point, direction, slopes, 2.0)),
                sums.line_polynomial(point, direction),
                host(
                    [sums.row_grams(point, k, range(n // 2, n)) for k, n in enumerate(self.shape)]
                ),
            ]
            assert_close(actual, expected, TOLERANCE[dtype])
            assert actual[2] == actual[3][0]  # the cost, alone and with its gradient
        return plain


@functools.cache
def uniform(shape, rank, count=None):
    return Case(shape, rank, reference.random_indices(shape, count or np.prod(shape) * 2 // 3))


@functools.cache
def skewed():
    """Most samples in a few slices, and every other slice empty."""
    draws = np.random.default_rng(0).random((1500, 3)) ** [8, 3, 1] * [20, 15, 40]
    return Case((40, 31, 80), (3, 2, 5), np.unique(2 * draws.astype(int), axis=0))


def force(monkeypatch, arcs, backwards=False, block=None, workers=None, tiles=()):
    """Fix what the kernels would choose, to reach with few samples what needs many."""
    monkeypatch.setattr(
        layout,
        "cheapest_layout",
        lambda _, shape, rank, __: layout.Layout.of(arcs, backwards, shape, rank),
    )
    monkeypatch.setattr(layout, "tiles", lambda *_: tiles)
    if block:
        monkeypatch.setattr(compiled, "_block_size", lambda *_: block)
        monkeypatch.setattr(tree, "chunk_entries", lambda _: 20 * block[1])
        monkeypatch.setattr(compiled, "CYCLES_PER_ROUND", 10**4)
    if workers:
        monkeypatch.setattr(threads, "worth_using", lambda _: workers)


@each_dtype
@pytest.mark.parametrize(("shape", "rank"), reference.RINGS)
def test_orders_2_to_6(path, dtype, shape, rank):
    uniform(shape, rank).check(dtype)


@each_dtype
@pytest.mark.parametrize("rank", [(9, 1, 17), (3, 30, 3), (17, 9, 5), (30, 1, 9), (8, 16, 4)])
@pytest.mark.parametrize("arcs", [[[0], [1], [2]], [[1], [2], [0]], [[2, 0], [1]]], ids=str)
def test_awkward_ranks(path, dtype, rank, arcs, monkeypatch):
    force(monkeypatch, arcs)
    uniform((3, 4, 3), rank).check(dtype)


LAYOUTS = {
    "deep": ([[0], [1], [2], [3], [4]], False),
    "deep, backwards": ([[2], [1], [0], [4], [3]], True),
    "two arcs": ([[3, 4, 0], [1, 2]], False),
    "two arcs, backwards": ([[1], [0, 4, 3, 2]], True),
    "merged middle": ([[4], [0, 1, 2], [3]], False),
    "merged ends, backwards": ([[4, 3], [2], [1, 0]], True),
}


@each_dtype
@pytest.mark.parametrize("kind", LAYOUTS)
@pytest.mark.parametrize("workers", [1, 3])
def test_every_kind_of_layout_in_many_blocks(path, dtype, kind, workers, monkeypatch):
    force(monkeypatch, *LAYOUTS[kind], block=(7, 23), workers=workers)
    sums = uniform((3, 4, 2, 3, 4), (2, 3, 1, 5, 4)).check(dtype)
    assert path == "array-api" or len(sums.walker.plan.bounds) > 8
    assert sums.layout.backwards == LAYOUTS[kind][1]


@each_dtype
@pytest.mark.parametrize("arcs", [[[0], [1], [2]], [[0, 1], [2]]], ids=str)
@pytest.mark.parametrize("rank", [(6, 2, 6), (11, 3, 13)], ids=str)
def test_few_wide_leaves_that_recur_within_a_block(path, dtype, arcs, rank, monkeypatch):
    force(monkeypatch, arcs, block=(9, 100), workers=2)
    uniform((5, 6, 9), rank).check(dtype)


@pytest.mark.parametrize("order", [4, 7, 10, 13])
@pytest.mark.parametrize("leaf_modes", [1, 2, 3])
@pytest.mark.parametrize("leaves", [1, 9])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_lines_of_every_degree(order, leaf_modes, leaves, dtype, monkeypatch):
    hub_modes = order - leaf_modes
    force(monkeypatch, [*([k] for k in range(hub_modes)), range(hub_modes, order)])
    uniform((2,) * 3 + (1,) * (order - 4) + (leaves,), (3,) * order).check(dtype)


def test_tables_beyond_the_cache_with_more_slices_than_one_digit(monkeypatch):
    force(monkeypatch, [[0], [1], [2]], workers=2)
    uniform((3, 70_000, 9000), (6, 1, 3), 300).check(np.float32)


@each_dtype
def test_fibres_longer_than_a_block(path, dtype, monkeypatch):
    force(monkeypatch, [[0], [1], [2]])
    uniform((2, 1, 6600), (2, 3, 2)).check(dtype)


@each_dtype
@pytest.mark.parametrize("arcs", [[[0], [1], [2]], [[2], [0, 1]]], ids=str)
def test_skewed_samples_and_empty_slices(path, dtype, arcs, monkeypatch):
    force(monkeypatch, arcs, block=(64, 100), workers=4)
    skewed().check(dtype)


@each_dtype
@pytest.mark.parametrize("tiles", [(1, 3, 1), (2, 4, 3)], ids=str)
def test_tables_visited_in_tiles(path, dtype, tiles, monkeypatch):
    force(monkeypatch, [[0], [1], [2]], block=(64, 100), workers=2, tiles=tiles)
    skewed().check(dtype)


@pytest.mark.parametrize(("count", "dtype"), [(1, np.float32), (2, np.float64), (3, np.float32)])
def test_a_problem_large_enough_for_threads(path, dtype, count):
    with threadpoolctl.threadpool_limits(count, "openmp"):
        uniform((90, 80, 70), (3, 2, 4), 35_000).check(dtype)


@each_dtype
@pytest.mark.parametrize("form", [np.asarray, reference.ARRAY_FORMS["unaligned"]])
def test_a_native_byte_order_that_is_spelt_out(dtype, form):
    def spelt(array):
        return form(array.astype(array.dtype.newbyteorder(sys.byteorder)))

    uniform((4, 6, 5), (2, 4, 3)).check(dtype, own=spelt)


@pytest.mark.parametrize("kind", ["deep, backwards", "two arcs", "merged middle"])
@pytest.mark.parametrize("device", ["CPU_DEVICE", "device1"])
@pytest.mark.parametrize("dtype", [np.float64, np.complex64])
def test_array_api_strict(kind, device, dtype, monkeypatch):
    force(monkeypatch, *LAYOUTS[kind], block=(100, 100))
    own = functools.partial(array_api_strict.asarray, device=array_api_strict.Device(device))

    def back(array):
        assert array.device == array_api_strict.Device(device)
        return np.from_dlpack(array.to_device(array_api_strict.Device("CPU_DEVICE")))

    uniform((3, 4, 2, 3, 4), (2, 3, 1, 5, 4)).check(dtype, own, back)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 9)), min_size=2, max_size=5), st.data())
def test_any_ring_in_any_layout(modes, data):
    (shape, rank), order = zip(*modes, strict=True), len(modes)
    root, backwards = data.draw(st.integers(0, order - 1)), data.draw(st.booleans())
    walk = (root + (-1 if backwards else 1) * np.arange(order)) % order
    cuts = sorted(data.draw(st.sets(st.integers(1, order - 1), min_size=1)))
    block = data.draw(st.tuples(st.integers(1, 20), st.integers(8, 50)))
    count = data.draw(st.integers(1, min(int(np.prod(shape)), 100)))
    path = data.draw(st.sampled_from(trm.kernel_info().available))
    dtype = data.draw(st.sampled_from([np.float64, np.complex128]))
    with pytest.MonkeyPatch.context() as patch, trm.use_kernels(path):
        arcs = [arc.tolist() for arc in np.split(walk, cuts)]
        force(patch, arcs, backwards, block, data.draw(st.integers(1, 3)))
        Case(shape, rank, reference.random_indices(shape, count)).check(dtype)


@each_dtype
@pytest.mark.parametrize(("shape", "rank"), [*reference.RINGS, ((4, 3, 5), (9, 1, 17))])
def test_gram_matrices(path, dtype, shape, rank):
    point = reference.random_point(shape, rank, 0, np.dtype(dtype).kind == "c")
    grams = subchain_grams([x.astype(dtype) for x in point], rank)
    assert {gram.dtype.type for gram in grams} == {dtype}
    subchains = (reference.subchain(point, rank, k) for k in range(len(rank)))
    assert_close(grams, [rows.T @ rows.conj() for rows in subchains], TOLERANCE[dtype])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("signs", [(1, 1, 1, 1), (-1, -1, -1, -1), (1, 1, -1, -1), (0, 0, 0, 0)])
def test_gram_matrices_beyond_the_range_of_their_dtype(path, dtype, signs):
    shape, rank = reference.RINGS[2]
    point = reference.random_point(shape, rank, 0, np.dtype(dtype).kind == "c")
    powers = [sign * np.finfo(dtype).maxexp * 3 // 4 for sign in signs]
    scaled = [(x * 2.0**power).astype(dtype) for x, power in zip(point, powers, strict=True)]
    grams, exponents = scaled_grams(scaled, rank)
    assert any(exponents) == any(signs)
    for k, (gram, exponent) in enumerate(zip(grams, exponents, strict=True)):
        rows, missing = reference.subchain(point, rank, k), sum(powers) - powers[k] - exponent
        assert_close(gram, rows.T @ rows.conj() * 4.0**missing, TOLERANCE[dtype])


def test_a_gram_matrix_in_range_survives_factors_that_are_not(path):
    shape, rank = reference.RINGS[3]
    point = reference.random_point(shape, rank)
    scaled = [x * 2.0**power for x, power in zip(point, (0, 900, 900, -900, -900), strict=True)]
    assert_close(subchain_grams(scaled, rank)[0], reference.grams(point, rank)[0])


@each_dtype
def test_factorised_gram_matrices(dtype):
    (shape, rank), shifts = reference.RINGS[2], [0, 1, 2, 300]
    point = reference.random_point(shape, rank, 0, np.dtype(dtype).kind == "c")
    point = [x.astype(dtype) for x in point]
    found = *factorised_grams(point, rank, 0.1, shifts), subchain_grams(point, rank)
    for matrix, inverse, gram, shift in zip(*found, shifts, strict=True):
        expected = gram + (0.1 * np.linalg.eigvalsh(gram).mean() + shift) * np.eye(len(gram))
        assert_close([matrix, inverse], [expected, np.linalg.inv(expected)], TOLERANCE[dtype])
    assert factorised_grams(point, rank, -1.0, shifts) is None
    for factor in 0, np.nan:
        assert factorised_grams([factor * x for x in point], rank, 0.1, shifts) is None


@each_dtype
def test_entries_at_unsorted_repeated_indices(path, dtype):
    ring = trm.TensorRing.random((3, 9, 4, 2), (9, 1, 17, 3), seed=0, dtype=dtype)
    indices = np.random.default_rng(0).integers(ring.shape, size=(5000, 4))
    dense = np.einsum("aib,bjc,ckd,dla->ijkl", *ring.cores, dtype=complex)
    assert_close(ring.at(indices), dense[tuple(indices.T)], TOLERANCE[dtype])
