import pickle
import types
import warnings

import numpy as np
import pytest

import trmanifold as trm
from trmanifold._base import arrays, checks

NAMES = "lat", "lon", "time"


def flags(problem):
    return checks.message_of(problem).render(lambda option: f"<{option.keyword} {option.setting}>")


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: checks.time_limit(-1), "<max_time None> must be at least 0, got -1."),
        (lambda: checks.rank([1, 0], (2, 2)), "<rank None>[1] must be at least 1, got 0."),
        (lambda: checks.smooth([0.5], 2), "A mode in <smooth None> must be an integer, got 0.5."),
        (
            lambda: checks.choice("base", "base=1", "a"),
            "<base None> must be one of 'a', got 'base=1'.",
        ),
        (lambda: checks.shape([1], "the rank"), "the rank must have at least 2 modes"),
        (lambda: trm.Observations([[0, 0]] * 2, [1, 2], (1, 1)), "them with <duplicates mean>."),
        (lambda: int("rank"), "invalid literal"),
    ],
)
def test_an_error_knows_its_keywords_also_after_pickling(call, expected):
    with pytest.raises((ValueError, TypeError)) as raised:
        call()
    assert raised.type in (ValueError, TypeError)
    assert expected in flags(pickle.loads(pickle.dumps(raised.value)))


def test_a_warning_knows_its_keywords_and_reads_as_python():
    text = "Give " + checks.option("shape", ...) + " or " + checks.option("header", False) + "."
    with pytest.warns(UserWarning, match=r"^Give shape= or header=False\.$") as caught:
        warnings.warn(text, stacklevel=1)
    assert flags(caught[0].message) == "Give <shape Ellipsis> or <header False>."


def test_modes_may_be_named_wherever_they_may_be_numbered():
    assert checks.modes("over", ["time", -2, 0], 3, NAMES) == (2, 1, 0)
    assert checks.smooth("time", 3, NAMES) == checks.smooth([2, "time"], 3, NAMES) == (2,)
    assert checks.smooth("auto", 3, NAMES) is None
    assert checks.weights("smoothness", {"lon": 2, 0: 1}, 3, NAMES) == (1, 2, 0)
    with pytest.raises(ValueError, match="'day', but the modes are 0 to 2, named 'lat', 'lon'"):
        checks.smooth(["day"], 3, NAMES)
    with pytest.raises(ValueError, match=r"'day', but the modes are 0 to 2\."):
        checks.smooth(["day"], 3)
    with pytest.raises(ValueError, match="twice"):
        checks.weights("smoothness", {"time": 2, -1: 1}, 3, NAMES)


def test_a_cupy_array_must_be_on_the_current_gpu(monkeypatch):
    class Device(int):
        def __new__(cls, number=1):  # as in CuPy, the default is the current one
            return super().__new__(cls, number)

    monkeypatch.setattr(arrays.compat, "is_cupy_array", lambda _: True)
    found = [arrays.is_on_other_gpu(types.SimpleNamespace(device=Device(k))) for k in (0, 1)]
    assert found == [True, False]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_inverse_cholesky(dtype):
    matrix = np.array([[4, 2], [2, 10]], dtype)
    found = arrays.inverse_cholesky(matrix)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, [[1 / 2, 0], [-1 / 6, 1 / 3]], rtol=1e-6)
    assert matrix.tolist() == [[4, 2], [2, 10]]
    assert np.isnan(arrays.inverse_cholesky(-matrix)).all()


@pytest.mark.parametrize("call", [trm.complete, trm.fill])
def test_a_warning_points_at_the_callers_line(call):
    with pytest.warns(UserWarning, match="slices have no samples") as caught:
        call([[1, 2, 3], [np.nan] * 3, [3, 6, 9]], rank=1, smooth=None)
    assert {warning.filename for warning in caught} == {__file__}
