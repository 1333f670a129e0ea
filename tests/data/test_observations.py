import pickle

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import trmanifold as trm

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
        ({"values": VALUES * 1j}, TypeError, "complex"),
        ({"values": list("abc")}, TypeError, "real numbers"),
        ({"values": VALUES[:2]}, ValueError, "lengths"),
        ({"values": np.ma.masked_greater(VALUES, 6)}, ValueError, "masked"),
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
        ([np.full(SHAPE, 1j)], TypeError, "complex"),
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
