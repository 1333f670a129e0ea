import operator

import numpy as np
import pytest
import reference
import tensorly
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices
from reference import assert_close
from tensorly.decomposition import tensor_ring

import trmanifold as trm
from trmanifold._ring import resize

quick = settings(max_examples=30, derandomize=True, deadline=None, database=None)


def normal(shape, rank, seed=0, complex_valued=False):
    rank = np.broadcast_to(rank, len(shape))
    point = reference.random_point(shape, rank, seed, complex_valued)
    return trm.TensorRing(reference.cores_of(point, rank))


def dense(ring):
    return tensorly.tr_to_tensor(ring.cores)


def error(ring, array):
    return np.linalg.norm(dense(ring) - array) / np.linalg.norm(array)


def size(ring):
    return sum(core.size for core in ring.cores)


@st.composite
def pairs(draw):
    modes = draw(st.lists(st.tuples(*[st.integers(1, 4)] * 3), min_size=2, max_size=5))
    shape, *ranks = zip(*modes, strict=True)
    return [normal(shape, rank, seed, draw(st.booleans())) for seed, rank in enumerate(ranks)]


@quick
@given(pairs())
def test_arithmetic_is_that_of_the_dense_arrays(pair):
    (a, b), (x, y) = pair, map(dense, pair)
    for operation in operator.add, operator.sub, operator.mul:
        assert_close(dense(operation(a, b)), operation(x, y))
    assert_close(dense(a * 3), x * 3)
    assert_close(dense(np.float64(-2) * a), -2 * x)
    assert_close(dense(2j * a.conj() / np.complex64(1 + 1j)), (1 + 1j) * x.conj())
    assert a.norm().dtype == float
    assert_close(a.norm(), np.linalg.norm(x))
    assert_close(dense(-a + b / 4), y / 4 - x)
    assert a.inner(b) == pytest.approx(np.vdot(x, y), abs=1e-12 * a.norm() * b.norm())
    padded = resize.padded(a + b, [9] * x.ndim)
    assert padded.rank == (9,) * x.ndim
    assert_close(dense(padded), x + y)


@settings(quick, max_examples=100)
@given(st.data())
def test_indexing_is_numpys(data):
    ring = data.draw(pairs())[0]
    key = data.draw(basic_indices(ring.shape, allow_newaxis=True))
    found, expected = ring[key], dense(ring)[key]
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, atol=1e-11)


@quick
@given(pairs(), st.sampled_from([None, 1e-9, 1e-3, 0.1, 0.3, 0.7]))
def test_a_tolerance_is_met(pair, tolerance):
    ring = pair[0] + 0.05 * pair[1]
    rounded = ring.rounded(tolerance=tolerance)
    assert np.less_equal(rounded.rank, ring.rank).all()
    for found in rounded, trm.TensorRing.from_dense(dense(ring), tolerance=tolerance):
        assert error(found, dense(ring)) <= (tolerance or 1e-12)


@quick
@given(pairs())
def test_a_rank_is_an_upper_limit(pair):
    ring, limits = pair[0], pair[1].rank
    for found in ring.rounded(limits), trm.TensorRing.from_dense(dense(ring), limits):
        assert np.less_equal(found.rank, limits).all()
    assert error(ring.rounded(ring.rank), dense(ring)) < 1e-12


@pytest.mark.parametrize("rank", [1, 2, 5])
@pytest.mark.parametrize("parts", [[1, 1], [1, 1j]], ids=["real", "complex"])
def test_a_matrix_gets_its_best_approximation(rank, parts):
    matrix = np.random.default_rng(0).standard_normal((9, 7, 2)) @ parts
    values = np.linalg.svd(matrix, compute_uv=False)
    best = np.linalg.norm(values[rank:]) / np.linalg.norm(values)
    assert error(trm.TensorRing.from_dense(matrix, (1, rank)), matrix) == pytest.approx(best)
    whole = trm.TensorRing.from_dense(matrix, (1, 7))
    assert error(whole.rounded((1, rank)), matrix) == pytest.approx(best)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_a_train_is_found_wherever_it_starts(scale):
    train = normal((5, 6, 7, 5), (3, 2, 1, 4))
    found = trm.TensorRing.from_dense(scale * dense(train))
    assert found.rank == train.rank
    assert error(found / scale, dense(train)) < 1e-13


def test_rounding_undoes_sums():
    a, b = normal((6, 7, 8, 6), (2, 3, 2, 3)), normal((6, 7, 8, 6), 3, seed=1)
    for total, tolerance in (a + a - a, None), (a + b - b, 1e-12), (a + 1e-5 * b, 1e-3):
        assert total.rounded(tolerance=tolerance).rank == a.rank
        assert error(total.rounded(a.rank), dense(a)) < 1e-3


@pytest.mark.parametrize("rank", [(2, 2, 2, 2, 2), (3, 3, 3, 3, 3), (1, 4, 4, 4, 1)])
def test_no_larger_than_tensorlys_at_its_error(rank):
    array = 1 / (1 + np.linalg.norm(np.indices((9, 10, 9, 11)), axis=0))
    theirs = trm.TensorRing(tensor_ring(array, list(rank)))
    ours = trm.TensorRing.from_dense(array, tolerance=1.000001 * error(theirs, array))
    assert size(ours) <= size(theirs)
    assert error(trm.TensorRing.from_dense(array, rank), array) <= 1.000001 * error(theirs, array)


def test_a_tolerance_that_the_rank_prevents_is_reported():
    ring = normal((5, 5, 5), 2)
    with pytest.warns(UserWarning, match="over the tolerance of 0.01"):
        ring.rounded(1, 0.01)
    with pytest.warns(UserWarning, match="over the tolerance of 0.01"):
        trm.TensorRing.from_dense(ring, 1, 0.01)


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({"complex_valued": True}, np.complex128),
        ({"complex_valued": True, "dtype": np.float32}, np.complex64),
        ({"dtype": np.complex64}, np.complex64),
    ],
)
def test_complex_rings_keep_their_precision(options, dtype):
    ring = trm.TensorRing.random((3, 4, 5), 2, 0, **options)
    single = trm.TensorRing.random((3, 4, 5), 2, 0, dtype=np.float32)
    assert_close([abs(core) for core in ring.cores], single.cores, 1e-6)
    mixed = trm.TensorRing([single.cores[0], *ring.cores[1:]])
    for found in mixed, ring * single, single + ring, ring.rounded(), ring.from_dense(ring):
        assert {core.dtype.type for core in found.cores} == {dtype}
    assert (1j * single).cores[1].dtype == np.complex64
    assert (ring + normal(ring.shape, 1)).cores[0].dtype == np.complex128


def test_zero():
    zero = trm.TensorRing.from_dense(np.zeros((3, 4, 5)))
    for ring in zero, (0 * normal((3, 4, 5), 2)).rounded(tolerance=0.1):
        assert (ring.rank, ring.norm(), ring.full().any()) == ((1, 1, 1), 0, False)


def test_nothing_forms_the_whole_tensor():
    ones = trm.TensorRing([np.full((2, 10, 2), 0.5)] * 70)
    assert ones.inner(3 * ones) == pytest.approx(3e70)
    assert (ones * ones + ones)[(0,) * 69] == pytest.approx([2] * 10)
    rounded = (ones + ones).rounded()
    assert (max(rounded.rank), rounded[(-1,) * 70]) == (1, pytest.approx(2))


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_a_result_in_range_survives_products_of_cores_that_are_not(dtype):
    ring, power = trm.TensorRing.random((3,) * 6, 2, 0, dtype=dtype), np.finfo(dtype).maxexp - 9
    scales = [2.0**power] * 3 + [2.0**-power] * 3
    uneven = trm.TensorRing([*map(operator.mul, ring.cores, scales)])
    assert_close(uneven.norm(), np.linalg.norm(dense(ring)), 1e-5)
    assert_close(uneven.inner(ring), np.linalg.norm(dense(ring)) ** 2, 1e-5)
    assert_close(uneven.full(), dense(ring), 1e-5)
    assert_close(uneven.at([[1] * 6]), dense(ring)[1, 1, 1, 1, 1, [1]], 1e-5)
    assert_close(dense(uneven * uneven), dense(ring) ** 2, 1e-5)


def test_the_norm_of_a_train_of_high_rank_takes_little_memory():
    train = normal((3, 4, 3), (1, 100, 100))
    norm, peak = reference.traced(train.norm)
    assert_close(norm, np.linalg.norm(dense(train)))
    assert peak < 10 * 8 * size(train)


def test_a_ring_is_no_sequence_and_arrays_still_see_its_entries():
    ring = normal((2, 2, 2), 2)
    array = dense(ring)
    for call in list, trm.TensorRing, lambda ring: 0 in ring:
        with pytest.raises(TypeError):
            call(ring)
    assert_close(np.array([ring, ring])[1], array)
    for found in 2 * array - ring, ring - 0 * array, np.ones(2) * ring, ring / np.ones(2):
        assert type(found) is np.ndarray
        assert_close(found, array)


RING = normal((3, 4), 2)


@pytest.mark.parametrize(
    ("call", "kind", "cause"),
    [
        (lambda: RING + normal((4, 3), 2), ValueError, "one shape"),
        (lambda: RING * np.nan, ValueError, "number must be finite"),
        (lambda: RING / 0, ZeroDivisionError, "zero"),
        (lambda: RING - "1", TypeError, "unsupported"),
        (lambda: RING.inner(np.ones((3, 4))), TypeError, "from_dense"),
        (lambda: RING[3], IndexError, "out of range for mode 0"),
        (lambda: RING[0, -5], IndexError, "out of range for mode 1"),
        (lambda: RING[0, 0, 0], IndexError, "Too many"),
        (lambda: RING[..., ...], IndexError, "Too many"),
        (lambda: RING[[0, 1]], IndexError, r"ring\.at"),
        (lambda: RING[True], IndexError, "got bool"),
        (lambda: RING.rounded(tolerance=1), ValueError, "below 1"),
        (lambda: RING.rounded(0), ValueError, "at least 1"),
        (lambda: trm.TensorRing.from_dense([[1, np.nan]]), ValueError, "use complete"),
        (lambda: trm.TensorRing.from_dense([1, 2]), ValueError, "at least 2 modes"),
    ],
)
def test_bad_input(call, kind, cause):
    with pytest.raises(kind, match=cause):
        call()
