import array_api_strict as strict
import dask
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as arrow
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal, assert_series_equal
from round_trips import dense

from trmanifold import Observations
from trmanifold._data.observations import stored_dtype
from trmanifold._io.labelled import mask_on, refill, refill_lazily, unpack

GAPPY = np.array([[1, np.nan], [3, 4], [np.nan, 6]])
FILLED = np.nan_to_num(GAPPY, nan=7)
DAYS = pd.date_range("2024-01-01", periods=3, tz="Asia/Tokyo", name="day")


def sevens(data):
    return refill(data, lambda unpacked, _: np.full(unpacked.shape, 7.0))


def test_arrays():
    np.testing.assert_array_equal(sevens(GAPPY.tolist()), FILLED)
    np.testing.assert_array_equal(
        sevens(GAPPY[:, 0].astype("f4")), FILLED[:, 0].astype("f4"), strict=True
    )
    assert unpack(GAPPY[:, 0]).observations.shape == (3, 1)
    array = strict.asarray(GAPPY, device=strict.Device("device1"))
    found = unpack(array).restore(strict.full_like(array, 7))
    assert strict.all(found == strict.asarray(FILLED, device=array.device))


def test_masked_integers_are_rounded_into_their_range_and_nan_stays_masked():
    image = np.ma.masked_equal(np.array([[9, 9], [9, 9], [1, 2]], "u1"), 9)
    unpacked = unpack(image)
    found = unpacked.restore(np.array([[-4, 300], [2.6, np.nan], [5, 5]]))
    assert (found.tolist(), found.fill_value) == ([[0, 255], [3, None], [1, 2]], 9)
    assert found.dtype == stored_dtype(unpacked.observations) == "u1"
    assert image.mask.sum() == 4


@pytest.mark.parametrize("data", [scipy.sparse.eye_array(3), Observations.from_dense(np.eye(3))])
def test_a_list_of_samples_is_completed_but_not_filled(data):
    assert unpack(data).shape == (3, 3)
    with pytest.raises(TypeError, match="Use complete"):
        sevens(data)


def test_nothing_is_fitted_without_gaps():
    pd.testing.assert_frame_equal(refill(pd.DataFrame(FILLED), None), pd.DataFrame(FILLED))


@pytest.mark.parametrize(
    "dtype", ["f4", "Float64", "Int64", "uint8[pyarrow]", "double[pyarrow]", "O"]
)
def test_wide_frame(dtype):
    def frame(values):
        made = pd.DataFrame(values, DAYS[::-1], ["b", "a"]).convert_dtypes().astype(dtype)
        made.attrs["unit"] = "m"
        return made.assign(note=["x", None, "x"])

    given = frame(GAPPY)
    found = sevens(given)
    pd.testing.assert_frame_equal(found, frame(FILLED), check_exact=False)
    pd.testing.assert_frame_equal(given, frame(GAPPY))
    assert found.attrs == {"unit": "m"}


def test_a_column_of_dates_labels_the_rows():
    frame = pd.DataFrame(GAPPY).assign(day=DAYS)
    assert unpack(frame).axes.places(0).tolist() == [0, 86400, 172800]
    pd.testing.assert_frame_equal(sevens(frame), pd.DataFrame(FILLED).assign(day=DAYS))


def test_numbers_held_as_text_are_named():
    with pytest.warns(UserWarning, match="'rain' holds text"):
        unpack(pd.DataFrame(GAPPY, DAYS).assign(rain=["1.5", "trace", "2"]))


@settings(derandomize=True, deadline=None, database=None, max_examples=15)
@given(st.permutations(range(12)), st.integers(8, 12))
def test_rows_of_a_multiindex_keep_their_order(order, count):
    index = pd.MultiIndex.from_product([DAYS, ["a", "b"], [1, 5]], names=["day", "site", None])
    truth = pd.Series(np.arange(12.0), index, name="flow").iloc[order[:count]]
    if truth.index.remove_unused_levels().levshape == (3, 2, 2):
        tensor, gappy = np.arange(12.0).reshape(3, 2, 2), truth.mask(np.arange(count) < 3)
        pd.testing.assert_series_equal(unpack(gappy).restore(tensor), truth)
        found = refill(gappy.to_frame(), lambda *_: tensor[..., None])
        pd.testing.assert_frame_equal(found, truth.to_frame())
        assert unpack(gappy.to_frame()).shape == (count, 1)


def test_single_series():
    series = pd.Series(GAPPY[:, 0], DAYS)
    assert (unpack(series).shape, unpack(series).observations.shape) == ((3,), (3, 1))
    pd.testing.assert_series_equal(sevens(series), series.fillna(7))
    xr.testing.assert_identical(sevens(series.to_xarray()), series.fillna(7).to_xarray())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.Series(1.0, pd.MultiIndex.from_tuples([(1, 2), (1, 2)])), "repeated"),
        (pd.DataFrame({"a": ["x"]}), "no numbers"),
        (pd.DataFrame([[np.inf, 1]]), "infinite"),
        ("data.csv", "read_observations"),
        (pd.DataFrame([[np.nan]]), "no samples"),
        (pd.DataFrame(GAPPY)[:0], r"empty: it has the shape \(0, 2\)"),
        (xr.Dataset({"a": ("x", ["u"])}), "no variable"),
    ],
)
def test_refusals(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        unpack(data)


@pytest.mark.parametrize("fill", [7.0, 4000.0])
def test_fills_survive_the_packing_that_came_with_the_data(tmp_path, fill):
    array = xr.DataArray(GAPPY)
    array.encoding = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -32768}
    unpack(array).restore(np.full((3, 2), fill)).to_netcdf(tmp_path / "a.nc")
    found = xr.load_dataarray(tmp_path / "a.nc")
    np.testing.assert_allclose(found, array.fillna(fill))
    assert (found.encoding["dtype"] == "i2") == (fill == 7)


def test_dataset():
    def dataset(values):
        variables = {
            "a": (("t", "x"), values, {"units": "K"}),
            "b": (("x", "t"), np.nan_to_num(values.T, nan=-9).astype("i2"), {"_FillValue": -9}),
            "series": ("t", values[:, 0]),
            "whole": ("x", [1.0, 2.0]),
            "name": ("x", ["u", "v"]),
        }
        return xr.Dataset(variables, {"t": [0, 1, 5]}, {"title": "kept"})

    given, shapes = dataset(GAPPY), []
    found = refill(given, lambda part, _: shapes.append(part.shape) or np.full(part.shape, 7.0))
    xr.testing.assert_identical(found, dataset(FILLED))
    xr.testing.assert_identical(given, dataset(GAPPY))
    assert (shapes, list(found)) == ([(3, 1), (3, 2, 2)], list(given))
    with pytest.raises(ValueError, match=r"data\[\['a', 'b'\]\]"):
        unpack(given)


@pytest.mark.parametrize("sites", [range(8), list("abcdefgh")])
def test_a_long_frame_is_pointed_out(sites):
    index = pd.MultiIndex.from_product([range(40), sites], names=["day", "site"])
    frame = pd.Series(np.linspace(0, 1, 320), index, name="value").reset_index()
    with pytest.warns(UserWarning, match=r"set_index\(\['day', 'site'\]\)\['value'\]") as caught:
        unpack(frame)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="looks like a long table"):
        unpack(pl.from_pandas(frame))


@pytest.mark.parametrize("mean", [1, 10, 100, 1000])
def test_a_wide_frame_of_counts_is_not(mean):
    assert unpack(pd.DataFrame(np.random.default_rng(0).poisson(mean, (320, 6)))).shape == (320, 6)


@pytest.mark.parametrize("rule", ["1D", "15min", "1MS"])
def test_absent_times_are_counted_and_the_advice_works(rule):
    whole = pd.date_range("2024-01-01", periods=11, freq=rule, name="t")
    series = pd.Series([1, np.nan, 11], whole[[0, 1, 10]])
    with pytest.warns(UserWarning, match=rf"8 of its times are absent.*asfreq\('{rule}'\)"):
        unpack(series)
    with pytest.warns(UserWarning, match=rf"resample\(\{{'t': '{rule}'\}}\).first"):
        unpack(series.to_xarray())
    assert unpack(series.asfreq(rule)).shape == (11,)
    assert unpack(series.to_xarray().resample({"t": rule}).first()).shape == (11,)


def test_irregular_times_are_not_absent():
    assert unpack(pd.Series(1.0, pd.to_datetime([0, 10, 27, 32, 61], unit="D"))).shape == (5,)


def test_masks_are_aligned_by_name():
    cube = xr.DataArray(np.ones((2, 3, 2)), {"t": [0, 1], "y": [1.5, 2.5, 3.5], "x": ["a", "b"]})
    sea, axes = cube.isel(t=0).copy(data=~np.isnan(GAPPY)), unpack(cube).axes
    expected = np.broadcast_to(sea, cube.shape)
    for mask in sea.values, sea.T[::-1, ::-1], sea.to_pandas(), sea.to_series(), sea.drop_vars("y"):
        np.testing.assert_array_equal(mask_on("where", mask, cube.shape, axes), expected)
    dataset = unpack(xr.Dataset({"u": cube, "v": cube}))
    found = mask_on("where", sea.values, dataset.shape, dataset.axes)
    np.testing.assert_array_equal(found[..., 1], expected)
    for mask, message in [
        (sea.rename(x="lon"), "where has the mode 'lon'"),
        (sea[:2], "lacks the label '3.5' of mode 'y'"),
        (sea.values.T, r"shape \(2, 3\), which does not broadcast"),
        (sea * 0.5, "only True and False"),
    ]:
        with pytest.raises(ValueError, match=message):
            mask_on("where", mask, cube.shape, axes)


def sevens_for(data, missing):
    return refill(data, lambda unpacked, _: np.full(unpacked.shape, 7.0), missing=missing)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    "hold",
    [
        np.array,
        np.ma.array,
        pd.DataFrame,
        xr.DataArray,
        lambda x: xr.Dataset({"a": (["t", "x"], x)}),
    ],
)
def test_codes_for_missing_in_every_container(hold, dtype):
    coded = np.array([[1, -9999.9], [3, 4], [99, 6]], dtype)
    found = sevens_for(given := hold(coded), [-9999.9, "99", "MM"])
    assert type(found) is type(given)
    np.testing.assert_array_equal(getattr(found, "a", found), FILLED)
    np.testing.assert_array_equal(getattr(given, "a", given), coded)


@pytest.mark.parametrize(
    "hold",
    [
        np.array,
        pd.DataFrame,
        xr.DataArray,
        lambda x: xr.Dataset({"a": (["t", "x"], x), "b": (["t", "x"], x.real)}),
    ],
)
def test_complex_values_pass_through(hold):
    found = refill(hold(GAPPY * (1 + 1j)), lambda part, _: np.full(part.shape, 7 + 7j))
    np.testing.assert_array_equal(getattr(found, "a", found), FILLED * (1 + 1j))
    np.testing.assert_array_equal(getattr(found, "b", FILLED), FILLED, strict=True)


def test_codes_are_left_out_of_a_list_of_samples():
    data = Observations(
        [[0, 0], [1, 1]], [-9.0, 2], (2, 2), labels={"a": ["x", "y"], "b": ["u", "v"]}
    )
    found = unpack(data, missing=-9).observations
    assert (found.values.tolist(), found.labels) == ([2], data.labels)


def test_words_for_missing_make_a_column_numbers():
    frame = pd.DataFrame({"a": ["1", "3", " MM"], "b": [-9, 4, 6], "site": ["MM", "x", "x"]})
    expected = pd.DataFrame({"a": [1.0, 3, 7], "b": [7, 4, 6], "site": frame.site})
    pd.testing.assert_frame_equal(sevens_for(frame, ["MM", -9]), expected)
    assert frame.a[2] == " MM"
    with pytest.raises(TypeError, match="missing must be a number or a word"):
        unpack(frame, missing={"a": 9})


def test_polars_and_arrow_come_back_as_they_came():
    def table(a, b):
        columns = {"day": arrow.array(DAYS), "a": arrow.array(a, "float32")}
        return arrow.table(columns | {"b": arrow.array(b, "int16")}, metadata={"unit": "m"})

    given, expected = table([1, np.nan, None], [None, 4, 6]), table([1, 7, 7], [7, 4, 6])
    assert sevens(given).equals(expected, check_metadata=True)
    assert sevens(given.to_batches()[0]).equals(expected.to_batches()[0])
    assert sevens(given["b"]).equals(expected["b"])
    frame, filled = pl.from_arrow(given), pl.from_arrow(expected)
    assert_frame_equal(sevens(frame), filled)
    assert_frame_equal(sevens(frame.lazy()), filled.lazy())
    assert_series_equal(sevens(frame["a"]), filled["a"])
    assert unpack(frame).axes.places(0).tolist() == [0, 86400, 172800]
    prices = pl.DataFrame({"a": ["1.10", None]}).cast(pl.Decimal(9, 2))
    assert_frame_equal(sevens(prices), prices.fill_null(7).cast(pl.Decimal(9, 2)))


def test_what_a_fit_is_told_of_its_variables():
    frame = unpack(pd.DataFrame(GAPPY, DAYS, ["a", "b"]).assign(site="x"))
    assert (frame.variable_mode, list(frame.variables), frame.unused) == (1, ["a", "b"], ("site",))
    array = xr.DataArray(GAPPY, {"lat": ("x", [1, 2]), "z": 2}, ("t", "x"), "v", {"units": "K"})
    found = unpack(array)
    assert (found.variable_mode, found.variables) == (None, {"v": {"units": "K"}})
    found = unpack(xr.Dataset({"v": array, "height": ("x", [5, 6])}))
    assert (found.variable_mode, found.unused) == (2, ("lat", "height"))


def test_local_clocks():
    hours = pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Zurich")
    for index in hours, hours.astype(str):
        utc, local = unpack(pd.Series(1.0, index)).times(0)
        assert (list(pd.Index(utc).hour), list(pd.Index(local).hour)) == ([0, 1, 2], [1, 3, 4])
    assert unpack(pd.Series([1.0, 2, 3])).times(0) is None


def test_lazy_fills_are_those_of_memory():
    values = xr.DataArray(np.nan_to_num(GAPPY, nan=-9).astype("i2"), dims=("t", "x"))
    dataset = xr.Dataset({"a": (("x", "t"), GAPPY.T), "b": values, "c": ("t", GAPPY[:, 0])})
    for data in values, values.chunk(1), dataset, dataset.chunk(2), values.chunk(1).data:
        found = refill_lazily(data, lambda x, _: np.where(np.isnan(x), 7, 0), missing=-9)
        assert dask.is_dask_collection(found)
        expected = sevens_for(data if hasattr(data, "dims") else values.values, -9)
        compare = xr.testing.assert_identical if hasattr(data, "dims") else np.testing.assert_equal
        compare(found.compute(), expected)
    masked = dask.array.ma.masked_equal(values.chunk(1).data, -9)
    assert refill_lazily(masked, lambda x, _: x).compute().mask.sum() == 2
    assert not dask.is_dask_collection(dataset)
    assert values.min() == -9


@pytest.mark.parametrize(
    "hold",
    [
        np.array,
        lambda x: pd.DataFrame(x, DAYS),
        lambda x: pl.DataFrame(x, nan_to_null=True),
        xr.DataArray,
        lambda x: xr.Dataset({"a": ("t", x[:, 0]), "b": ("t", x[:, 1])}),
    ],
)
def test_data_without_samples_is_taken_on_request(hold):
    found = unpack(hold(GAPPY * np.nan), may_lack_samples=True)
    assert (len(found.observations), found.shape, found.observations.shape) == (0, (3, 2), (3, 2))
    np.testing.assert_array_equal(dense(unpack(found.restore(FILLED)).observations), FILLED)


def test_dates_label_the_rows_beside_other_columns():
    frame = pd.DataFrame(GAPPY).assign(site="x", day=DAYS, tags=[[1], [2], [3]])
    assert unpack(frame).axes.places(0).tolist() == [0, 86400, 172800]
    assert unpack(frame[[0, "tags"]]).unused == ("tags",)
