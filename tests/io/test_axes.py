import datetime
import io

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from trmanifold._data.axes import Axes
from trmanifold._io.labelled import to_pandas, to_xarray, unpack

DAY = 86400


def places(labels):
    return Axes({"a": tuple(labels), "b": ("x",)}).places(0)


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ("-1|2.5|1e1", [0, 3.5, 11]),
        ("0,5|2,25", [0, 1.75]),
        ("500|1,000", [0, 500]),
        ("340|350|0|10", [0, 10, 20, 30]),
        ("30|20|10", [0, -10, -20]),
        ("2024-01-01|2024-01-02|2024-01-11", [0, DAY, 10 * DAY]),
        ("2024-01-01T12:00+09:00|2024-01-01T05:00Z", [0, 7200]),
        ("30.12.2023|1.1.2024", [0, 2 * DAY]),
        ("11/01/2023|12/01/2023|01/01/2024", [0, 30 * DAY, 61 * DAY]),
        ("Aug 2023|Oct 2023|Sept 2023", [0, 61 * DAY, 31 * DAY]),
        ("Feb 01|Jan 30|Jan 31", [0, -2 * DAY, -DAY]),
        ("week 1|week 12|week 2", [0, 11, 1]),
        ("site-3|site-10", [0, 7]),
        ("Q1 2024|Q3 2023|Q4 2023", [0, -2, -1]),
        ("2023-W51|2023-W52|2024-W01", [0, 7 * DAY, 14 * DAY]),
        ("0-4|10-14|15+|5-9", [0, 10, 15, 5]),
        ("10-14|5-9|<5", [0, -5, -10]),
        ("(-5, 0]|(0, 10]", [0, 5]),
        ("1 PM|10 AM|12 p.m.|9:30 am", [0, -3 * 3600, -3600, -3.5 * 3600]),
        ("23:00|00:00|01:00", [0, 3600, 7200]),
        ("Fri|Mon|Thurs|Tuesday", [0, -4, -1, -3]),
        ("Sat|Sun|Mon", [0, 1, 2]),
        ("Aug|Jan|Sept.", [0, -7, 1]),
    ],
)
def test_places_follow_the_natural_order(labels, expected):
    found = places(labels.split("|"))
    np.testing.assert_allclose(found - found[0], expected)


@pytest.mark.parametrize("labels", ["north|south", "7|007", "a1|b2", "r1c2|r2c1", "1|2|NA", "|x"])
def test_labels_without_an_order(labels):
    assert places(labels.split("|")) is None


def reloaded(axes):
    np.savez(file := io.BytesIO(), other=1, **axes.to_arrays())
    file.seek(0)
    return Axes.from_arrays(np.load(file, allow_pickle=False))


INDEXES = {
    "range": pd.RangeIndex(3),
    "float32": pd.Index([0.1, 0.2, 0.4], "float32", name="depth"),
    "text": pd.Index(["a1", "a2", "a4"]),
    "zoned": pd.date_range("2024-03-31", periods=3, freq="h", tz="Europe/Berlin", name="t"),
    "periods": pd.period_range("2023Q3", periods=3, freq="Q"),
    "durations": pd.to_timedelta([1, 2, 4], "h"),
    "dates": pd.Index([datetime.date(2024, 1, day) for day in (1, 2, 3)]),
    "clock": pd.Index([datetime.time(hour) for hour in (9, 10, 12)]),
    "intervals": pd.interval_range(0, 15, 3, closed="left"),
    "ordered": pd.CategoricalIndex(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
    "calendar": xr.CFTimeIndex([cftime.Datetime360Day(2000, 2, day) for day in (28, 29, 30)]),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_coordinates_keep_their_types_and_order(kind):
    frame = pd.DataFrame(np.eye(3, 2), INDEXES[kind], [2023, 2024])
    axes = reloaded(unpack(frame).axes)
    assert (np.diff(axes.places(0)) > 0).all()
    found = to_pandas(axes, {"value": np.eye(3, 2)})
    pd.testing.assert_frame_equal(found, frame, check_index_type=kind != "calendar" and "equiv")


def test_a_matrix_keeps_its_multiindex():
    index = pd.MultiIndex.from_product(
        [["a"], pd.to_datetime(["2020", "2023", "2024"])], names=["s", None]
    )
    frame = pd.DataFrame(np.eye(3, 2), index)
    found = to_pandas(reloaded(unpack(frame).axes), {"value": np.eye(3, 2)})
    pd.testing.assert_frame_equal(found, frame)


def test_xarray_objects_come_back_identical():
    coordinates = {
        "time": ("time", INDEXES["calendar"], {"axis": "T"}),
        "height": ((), 2.0, {"units": "m"}),
        "lat": (("time", "x"), np.ones((3, 2), "f4")),
    }
    attributes = {"range": np.array([0, 9], "i2"), "scale": np.float32(0.1), "list": [1, "a"]}
    array = xr.DataArray(np.eye(3, 2), coordinates, ("time", "x"), "sst", attributes)
    array = array.assign_coords(x=[5, 7])
    axes = reloaded(unpack(array).axes)
    xr.testing.assert_identical(to_xarray(axes, {"value": array.values}), array)
    assert type(axes.attributes["scale"]) is np.float32
    assert (axes.places(0).tolist(), axes.variable_mode) == ([0, DAY, 2 * DAY], None)

    dataset = xr.Dataset({"v1": array, "v2": array + 1}, attrs={"title": "two"})
    axes, tensor = reloaded(unpack(dataset).axes), np.stack([array, array + 1], -1)
    assert (axes.variable_mode, axes.places(2)) == (2, None)
    xr.testing.assert_identical(to_xarray(axes, {"value": tensor}), dataset)
    banded = to_xarray(axes, {"value": tensor, "low": tensor - 1, "high": tensor + 1})
    np.testing.assert_array_equal(banded.v2_low, array)


@pytest.mark.parametrize("shape", [(3,), (3, 2), (2, 3, 2)])
def test_data_without_labels_is_numbered(shape):
    tensor = np.arange(np.prod(shape), dtype=float).reshape(shape)
    last = tuple(n - 1 for n in shape)
    tensors = {"value": tensor, "low": tensor - 1, "high": tensor + 1}
    assert to_pandas(None, {"value": tensor}).loc[last] == tensor[last]
    assert to_pandas(None, tensors)["low"].loc[last] == tensor[last] - 1
    assert to_xarray(None, tensors).high.loc[last] == tensor[last] + 1
