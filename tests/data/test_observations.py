import collections
import pickle
import types

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import trmanifold as trm
from trmanifold._data import repeats
from trmanifold._data.observations import local_samples, stored_dtype
from trmanifold._data.order import times

INDICES, VALUES, SHAPE = np.array([[2, 1], [0, 0], [1, 1]]), np.array([5.0, 7.0, 100.0]), (3, 2)
FORMS = reference.ARRAY_FORMS | {
    np.dtype(code).name: lambda array, code=code: array.astype(code) for code in "bBhHiIqQefdg"
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_input_gives_the_same_cost(form):
    observations = trm.Observations(FORMS[form](INDICES), FORMS[form](VALUES), np.array(SHAPE))
    assert (len(observations), observations.shape) == (3, SHAPE)
    assert_array_equal(observations.indices, INDICES)
    assert_array_equal(observations.values, VALUES)
    assert observations.values.dtype == ("f" if form in ("float16", "float32") else "d")
    dtype = np.asarray(FORMS[form](VALUES)).dtype.newbyteorder("=")
    assert stored_dtype(observations.split(0.5)[0]) == dtype
    cost = reference.problem_on(observations, 1).cost([np.ones((3, 1)), np.ones((2, 1))])
    assert cost == 4**2 + 6**2 + 99**2


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_dense_array(form):
    dense = np.arange(6.0).reshape(SHAPE)
    observations = trm.Observations.from_dense(FORMS[form](dense), FORMS[form](dense % 2))
    assert_array_equal(observations.indices, [[0, 1], [1, 1], [2, 1]])
    assert_array_equal(observations.values, [1, 3, 5])


@pytest.mark.parametrize("hidden", [0, 1e9, np.nan, np.inf])
def test_what_lies_under_a_mask_has_no_effect(hidden):
    dense = np.array([[1, hidden], [np.nan, 4]])
    mask = np.array([[True, False], [True, True]])
    for arguments in (dense, mask), (np.ma.array(dense, mask=~mask),):
        observations = trm.Observations.from_dense(*arguments)
        assert_array_equal(observations.indices, [[0, 0], [1, 1]])
        assert_array_equal(observations.values, [1, 4])


MASKED = np.ma.masked_equal([[[1, 2], [-9999, 4]], [[5, 6], [7, 8.0]]], -9999)


class WithMask(types.SimpleNamespace):
    def __array__(self, dtype=None, copy=None):
        return self.data


CARRIERS = {
    "list": list,
    "nested": lambda array: tuple(map(list, array)),
    "scalars": lambda array: [[list(row) for row in plane] for plane in array],
    "mixed": lambda array: collections.deque([array[0], array[1].tolist()]),
    "attribute": lambda array: WithMask(data=array.data, mask=array.mask),
    "dask": lambda array: pytest.importorskip("dask.array").from_array(array, 1),
}


@pytest.mark.parametrize("carry", CARRIERS.values(), ids=CARRIERS)
def test_whatever_carries_a_mask_keeps_it(carry):
    assert_array_equal(trm.Observations.from_dense(carry(MASKED)).values, [1, 2, 4, 5, 6, 7, 8])
    with pytest.raises(ValueError, match="masked entries"):
        trm.TensorRing([carry(MASKED)] * 2)


@pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
def test_a_netcdf_variable_keeps_its_mask(tmp_path):
    with pytest.importorskip("netCDF4").Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("n", 2)
        variable = file.createVariable("a", "i2", ("n",) * 3, fill_value=-9999)
        variable[:] = MASKED
        assert_array_equal(trm.Observations.from_dense(variable).values, MASKED.compressed())
        assert len(trm.Observations.from_dense([variable, variable])) == 14


@pytest.mark.parametrize("scale", [1e-300, 1, 5e307])
def test_only_the_ratios_of_weights_matter_and_zero_is_absent(scale):
    values, weights = [5, np.nan, 100, 9], scale * np.array([1, 0, 3, 0])
    observations = trm.Observations(INDICES[[0, 1, 2, 0]], values, SHAPE, weights)
    assert_array_equal(observations.indices, INDICES[[0, 2]])
    assert observations.weights == pytest.approx([0.5, 1.5])
    cost = reference.problem_on(observations, 1, smoothness=1).cost(
        [np.ones((3, 1)), np.ones((2, 1))]
    )
    assert cost == pytest.approx((0.5 * 4**2 + 1.5 * 99**2) * 6 / (2 * 2))
    summary = local_samples(observations).summary
    assert summary.mean == pytest.approx(np.average([5, 100], weights=[1, 3]))
    assert summary.rms**2 == pytest.approx(np.average([25, 1e4], weights=[1, 3]))
    assert summary.slice_counts[0].tolist() == [0, 1, 1]


def test_weights_follow_a_split():
    values = np.arange(1, 10, dtype=np.float32)
    observations = trm.Observations(np.argwhere(np.ones((3, 3))), values, (3, 3), np.arange(1, 10))
    for part in observations.split(0.4, seed=0):
        assert part.weights.dtype == np.float32
        assert part.weights == pytest.approx(part.values / part.values.mean())


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(*[st.integers(0, 2)] * 2, *[st.integers(1, 9)] * 2), min_size=1))
def test_a_weighted_repeat_counts_as_that_many_copies(rows):
    table = np.array(rows)
    merged = trm.Observations(table[:, :2], table[:, 2], (3, 3), table[:, 3], duplicates="mean")
    copies = np.repeat(table, table[:, 3], axis=0)
    for index, value, weight in zip(merged.indices, merged.values, merged.weights, strict=True):
        own = copies[(copies[:, :2] == index).all(axis=1), 2]
        assert (value, weight / len(merged)) == pytest.approx((own.mean(), len(own) / len(copies)))


def test_equal_hashes_are_not_taken_for_repeats(monkeypatch):
    monkeypatch.setattr(repeats, "hashes", lambda positions: np.zeros(len(positions), np.uint64))
    later, firsts = repeats.find_repeats(INDICES[[0, 1, 1, 2, 0, 1]])
    assert (later.tolist(), firsts.tolist()) == ([2, 4, 5], [1, 0, 1])


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1), st.integers(-9, 9)), min_size=1))
def test_repeats_are_averaged_in_order_of_first_appearance(rows):
    groups = {}
    for *index, value in rows:
        groups.setdefault(tuple(index), []).append(value)
    table = np.array(rows)
    observations = trm.Observations(table[:, :2], table[:, 2], SHAPE, duplicates="mean")
    assert_array_equal(observations.indices, list(groups))
    assert observations.values == pytest.approx([np.mean(group) for group in groups.values()])


@pytest.mark.parametrize(("fraction", "count"), [(0.2, 20), (1e-9, 1), (0.9999, 99)])
def test_split_is_a_seeded_partition_in_order(fraction, count):
    whole = trm.Observations.from_dense(np.arange(100).reshape(10, 10))
    kept, held_out = whole.split(fraction, seed=0)
    assert len(held_out) == count
    assert_array_equal(kept.values, np.setdiff1d(whole.values, held_out.values))
    assert_array_equal(held_out.indices @ [10, 1], held_out.values)
    assert_array_equal(whole.split(fraction, seed=0)[1].values, held_out.values)
    assert len({tuple(whole.split(fraction, seed=s)[1].values) for s in range(4)}) > 1


def test_observations_are_a_value():
    indices, values = INDICES.astype(np.int32), VALUES.copy()
    original = trm.Observations(indices, values, SHAPE, labels={"row": "abc", "column": [1, 2]})
    indices[:], values[:] = 0, 0
    for observations in original, pickle.loads(pickle.dumps(original)):
        assert_array_equal(observations.indices, INDICES)
        assert_array_equal(observations.values, VALUES)
        assert observations.labels == {"row": ("a", "b", "c"), "column": ("1", "2")}
        assert not observations.values.flags.writeable
        assert not observations.indices.flags.writeable


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"indices": INDICES + 1}, ValueError, "1-based"),
        ({"indices": INDICES * 2}, ValueError, "out of range.*against shape"),
        ({"indices": INDICES * 2**32}, ValueError, "out of range"),
        ({"indices": INDICES - 1}, ValueError, "negative"),
        ({"indices": INDICES / 2}, ValueError, "fractional"),
        ({"indices": INDICES * np.nan}, ValueError, "not finite"),
        ({"indices": INDICES > 0}, TypeError, "argwhere"),
        ({"indices": INDICES.T}, ValueError, "Transpose"),
        ({"indices": [[0, 0], [1], [2, 1]]}, ValueError, "rectangular"),
        ({"indices": INDICES[[0, 1, 0]]}, ValueError, r"\(2, 1\) is repeated in rows 0 and 2"),
        ({"indices": [], "values": []}, ValueError, "no samples"),
        ({"values": [1, np.nan, 2]}, ValueError, "NaN"),
        ({"values": [1, np.inf, 2]}, ValueError, "infinite"),
        ({"weights": VALUES * 1j}, TypeError, "complex"),
        ({"values": list("abc")}, TypeError, "real numbers"),
        ({"values": VALUES[:2]}, ValueError, "lengths"),
        ({"values": np.ma.masked_greater(VALUES, 6)}, ValueError, "masked"),
        ({"weights": [1, -1, 2]}, ValueError, "at least 0"),
        ({"weights": [1, np.inf, 2]}, ValueError, "weights must be finite"),
        ({"weights": [1, 2]}, ValueError, "lengths"),
        ({"weights": [0, 0, 0]}, ValueError, "no samples"),
        ({"indices": INDICES[[1, 1, 1]], "weights": [0, 1, 1]}, ValueError, "rows 1 and 2"),
        ({"shape": (3,)}, ValueError, "at least 2 modes"),
        ({"shape": (3, 0)}, ValueError, "at least 1"),
        ({"shape": (3, 2.5)}, TypeError, "integer"),
        ({"shape": (3, 2**31)}, ValueError, "limit"),
        ({"duplicates": "sum"}, ValueError, "'raise', 'mean'"),
        ({"labels": {"row": "aab", "column": "xy"}}, ValueError, "distinct"),
    ],
)
def test_bad_input(change, error, cause):
    with pytest.raises(error, match=cause):
        trm.Observations(**{"indices": INDICES, "values": VALUES, "shape": SHAPE} | change)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ([np.full(SHAPE, np.nan)], ValueError, "no samples"),
        ([np.full(SHAPE, np.inf)], ValueError, "infinite"),
        ([VALUES], ValueError, "at least 2 modes"),
        ([np.ones(SHAPE), np.ones((2, 3))], ValueError, "mask has shape"),
        ([np.ones(SHAPE), np.full(SHAPE, 0.5)], ValueError, "only True"),
    ],
)
def test_bad_dense_input(arguments, error, cause):
    with pytest.raises(error, match=cause):
        trm.Observations.from_dense(*arguments)


@pytest.mark.parametrize(("count", "fraction"), [(3, 0), (3, 1), (3, np.nan), (1, 0.5)])
def test_bad_split(count, fraction):
    with pytest.raises(ValueError, match=r"fraction|One sample"):
        trm.Observations(INDICES[:count], VALUES[:count], SHAPE).split(fraction)


@pytest.mark.parametrize("dtype", "FD")
def test_complex_values_stay_whole(dtype):
    values = (VALUES * (1 + 2j)).astype(dtype)
    dense = np.full(SHAPE, complex(0, np.nan), dtype)
    dense[*INDICES.T] = values
    listed = trm.Observations.from_dense(dense)
    assert_array_equal(listed.values, values[[1, 2, 0]], strict=True)
    merged = trm.Observations(INDICES[[0, 0, 1]], values, SHAPE, [1, 3, 4], duplicates="mean")
    assert_array_equal(merged.values, np.array([6.5 + 13j, 100 + 200j], dtype), strict=True)
    assert_array_equal(merged.weights, np.ones(2, dtype.lower()), strict=True)


@pytest.mark.parametrize(
    "rows", [[2, 0], [-1, 1, 1], np.array([1], "B"), [True, False, True], slice(None, None, -2)]
)
def test_take_indexes_as_numpy_does(rows):
    weights, labels = np.array([1.0, 2, 5]), {"row": "abc", "column": "xy"}
    whole = trm.Observations(INDICES, VALUES, SHAPE, weights, labels=labels)
    part = whole.take(rows)
    assert_array_equal(part.indices, INDICES[rows])
    assert_array_equal(part.values, VALUES[rows])
    reference.assert_close(part.weights, weights[rows] / weights[rows].mean())
    assert (part.shape, part.labels) == (SHAPE, whole.labels)


@pytest.mark.parametrize(
    ("rows", "cause"),
    [([], "no samples"), ([3], "has 3"), ([-4], "has -4"), ([0.5], "integers"), ([True], "mask")],
)
def test_take_refuses_bad_rows(rows, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        trm.Observations(INDICES, VALUES, SHAPE).take(rows)


@pytest.mark.parametrize("order", [(1, 2, 0), [0, -1, 1], np.array([2, 0, 1]), None])
def test_transpose_is_numpys(order):
    dense = np.arange(24.0).reshape(2, 3, 4)
    labels = {"a": ("x", "y"), "b": ("p", "q", "r"), "c": ("1", "2", "3", "4")}
    indices = np.argwhere(dense >= 0)
    given = trm.Observations(indices, dense.ravel(), dense.shape, 1 + dense.ravel(), labels=labels)
    turned, expected = given.transpose(order), dense.transpose(order)
    assert turned.shape == expected.shape == tuple(map(len, turned.labels.values()))
    assert turned.labels == labels
    assert_array_equal(expected[*turned.indices.T], turned.values)
    assert_array_equal(turned.weights, given.weights)
    assert_array_equal(turned.transpose(["a", "b", "c"]).indices, indices)


@pytest.mark.parametrize("order", [(0,), (1, 1), (0, 1, 2), ("row", "column"), (0.0, 1), 1])
def test_transpose_refuses_what_is_no_order(order):
    with pytest.raises((TypeError, ValueError), match="order"):
        trm.Observations(INDICES, VALUES, SHAPE).transpose(order)


@pytest.mark.parametrize("zone", ["", "Z", " UTC", " GMT"])
def test_labels_in_universal_time_are_times(zone):
    labels = np.array([f"2024-01-13 0{hour}:00:00{zone}" for hour in (1, 2, 4)])
    expected = np.datetime64("2024-01-13T00") + np.array([1, 2, 4])
    np.testing.assert_array_equal(times(labels, None), expected)
