import pickle

import numpy as np
import pytest
import reference
import tensorly
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_close

import trmanifold as trm


@pytest.mark.parametrize(("shape", "rank"), reference.RINGS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_entries_and_norm_match_tensorly(shape, rank, dtype, tolerance):
    cores = reference.cores_of(reference.random_point(shape, rank), rank)
    ring, dense = trm.TensorRing([c.astype(dtype) for c in cores]), tensorly.tr_to_tensor(cores)
    indices = np.random.default_rng(0).integers(shape, size=(200, len(shape)))  # with repeats
    assert (ring.shape, ring.rank) == (shape, rank)
    assert ring.full().dtype == ring.at(indices).dtype == ring.norm().dtype == dtype
    assert_close(ring.full(), dense, tolerance)
    assert_close(np.asarray(ring), dense, tolerance)
    assert_close(ring.at(indices), dense[tuple(indices.T)], tolerance)
    assert_close(ring.norm(), np.linalg.norm(dense), tolerance)


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(1, 5), st.integers(1, 4)), min_size=2, max_size=5))
def test_turning_the_cores_turns_the_modes(modes):
    ring = trm.TensorRing.random(*zip(*modes, strict=True), seed=0)
    turned = trm.TensorRing(ring.cores[1:] + ring.cores[:1])
    assert_close(turned.full(), np.moveaxis(ring.full(), 0, -1))


def test_order_30_has_the_norm_and_entries_of_theory():
    ring = trm.TensorRing([np.full((2, 20, 2), 0.5, np.float32)] * 30)  # every entry is 1
    assert ring.norm() == pytest.approx(20.0**15, rel=1e-4)
    assert ring.at([[19] * 30]) == pytest.approx([1])


@pytest.mark.parametrize("scale", [1e-70, 0, 1e70])
def test_norm_of_a_ring_whose_square_is_out_of_range(scale):
    ring = trm.TensorRing.random((3, 4, 5), 2, seed=0)
    norm = trm.TensorRing([scale * core for core in ring.cores]).norm()
    assert_close(norm / (scale**3 or 1), np.linalg.norm(ring.full()) * bool(scale))


@pytest.mark.parametrize(
    ("shape", "rank"), [((100, 100, 100), 6), ((500, 500, 2), 8), ((2, 500, 500), 8), ((4,) * 9, 5)]
)
def test_full_peaks_below_twice_its_output(shape, rank):
    ring = trm.TensorRing.random(shape, rank, seed=0)
    dense, peak = reference.traced(ring.full)
    assert peak < 2 * dense.nbytes
    indices = reference.random_indices(shape, 100)
    assert_close(dense[tuple(indices.T)], ring.at(indices))


@pytest.mark.parametrize("shape", [(10**5,) * 3, (20,) * 30, (20,) * 300])
def test_full_refuses_what_cannot_fit(shape):
    with pytest.raises(MemoryError, match=r"needs .* GiB"):
        trm.TensorRing.random(shape, 1).full()


def test_random_follows_its_seed_and_accepts_a_closing_rank():
    first, again, other = (trm.TensorRing.random((3, 4), (2, 3, 2), seed=s) for s in (0, 0, 1))
    assert first.rank == (2, 3)
    reference.assert_same(first.cores, again.cores)
    assert not np.array_equal(first.cores[0], other.cores[0])
    assert trm.TensorRing.random((3, 4), 2, dtype=np.float32).cores[0].dtype == np.float32


@pytest.mark.parametrize("convert", reference.ARRAY_FORMS.values(), ids=reference.ARRAY_FORMS)
def test_any_form_of_cores(convert):
    cores = [np.arange(12.0).reshape(shape) for shape in ((2, 2, 3), (3, 2, 2))]
    ring = trm.TensorRing([convert(core) for core in cores])
    assert_close(ring.full(), tensorly.tr_to_tensor(cores))
    assert_close(ring.at(convert(np.array([[1.0, 0.0]]))), ring.full()[1, :1])


def test_a_ring_is_a_value():
    cores = [np.ones((1, 2, 1)), np.ones((1, 3, 1))]
    ring = trm.TensorRing(cores)
    cores[0][:] = 7
    assert (pickle.loads(pickle.dumps(ring)).full() == 1).all()
    assert ring.at([]).shape == (0,)


CORE = np.ones((2, 3, 2))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: trm.TensorRing([CORE]), ValueError, "at least 2"),
        (lambda: trm.TensorRing(3), TypeError, "sequence"),
        (lambda: trm.TensorRing([CORE, CORE[0]]), ValueError, r"cores\[1\] must have shape"),
        (lambda: trm.TensorRing([CORE, CORE[:, :0]]), ValueError, "at least 1"),
        (lambda: trm.TensorRing([CORE, CORE[..., :1]]), ValueError, "must agree"),
        (lambda: trm.TensorRing([CORE, CORE * np.nan]), ValueError, "NaN"),
        (lambda: trm.TensorRing([CORE, CORE]).at([[0, 3]]), ValueError, "out of range"),
        (lambda: trm.TensorRing([CORE, CORE]).at([[0, -1]]), ValueError, "negative"),
        (lambda: trm.TensorRing.random((3, 3), (2, 2, 3)), ValueError, "3 entries"),
        (lambda: trm.TensorRing.random((3, 3), 2, seed=-1), ValueError, "seed"),
        (lambda: trm.TensorRing.random((3, 3), 2, dtype=int), ValueError, "dtype"),
    ],
)
def test_bad_input(call, error, cause):
    with pytest.raises(error, match=cause):
        call()
