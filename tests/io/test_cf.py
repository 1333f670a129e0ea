"""NetCDF and Zarr, judged by netCDF4 and zarr."""

import warnings
from pathlib import Path

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from round_trips import dense, fill

from trmanifold import read_observations
from trmanifold._data.observations import axes_of
from trmanifold._io.labelled import refill, to_xarray, unpack

pytestmark = pytest.mark.usefixtures("folder")

STORED = np.ma.masked_equal([[1, 9, 3], [40, 5, 120]], 9)


def saved(dtype, form="NETCDF4", values=STORED, **attributes):
    with netCDF4.Dataset("in.nc", "w", format=form) as file:
        file.createDimension("t", 2), file.createDimension("x", 3)
        variable = file.createVariable(
            "v", dtype, ["t", "x"], fill_value=attributes.pop("gap", None)
        )
        variable[:] = values
        variable.setncatts(attributes)
    return "in.nc"


def by_netcdf4(path, name="v"):
    with netCDF4.Dataset(path) as file:
        return file[name][:].astype(float).filled(np.nan)


PACKED = {"scale_factor": 0.5, "add_offset": 100.0}
CASES = [
    *((dtype, {}) for dtype in ["u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"]),
    ("i2", {"missing_value": np.int16([3, 5])}),
    ("i2", {"valid_range": [2.0, 100.0]}),
    ("f4", {"valid_min": np.int32(2), "valid_max": np.int16(100)}),
    ("f4", {"scale_factor": np.float32(0.3)}),
    ("i2", PACKED | {"valid_range": np.int16([-85, 85])}),
    ("i2", PACKED | {"valid_range": [-85.0, 85.0], "gap": -1}),
    ("i2", {"scale_factor": -2.0, "valid_max": np.int64(100)}),
    ("i1", {"_Unsigned": "true", "valid_range": np.int8([2, -6]), "gap": -1}),
]


@pytest.mark.parametrize(("dtype", "attributes"), CASES, ids=str)
def test_gaps_are_those_of_netcdf4(dtype, attributes):
    expected = by_netcdf4(saved(dtype, **attributes))
    np.testing.assert_allclose(dense(read_observations("in.nc")), expected, rtol=1e-6)
    with warnings.catch_warnings(action="ignore"):  # xarray remarks on several missing values
        array = xr.load_dataset("in.nc").v
    np.testing.assert_allclose(dense(unpack(array).observations), expected, rtol=1e-6)
    fill("in.nc", "out.zarr", np.nan)
    np.testing.assert_allclose(dense(read_observations("out.zarr")), expected, rtol=1e-6)
    for gap in -1e4, 3, 1e4:
        fill("in.nc", "out.nc", gap)
        found = by_netcdf4("out.nc")
        assert not np.isnan(found).any()
        np.testing.assert_array_equal(found[~np.isnan(expected)], expected[~np.isnan(expected)])


def test_the_range_of_unsigned_bytes_in_a_classic_file():
    saved("i1", "NETCDF3_CLASSIC", _Unsigned="true", gap=-1, actual_range=np.int8([1, 120]))
    fill("in.nc", "out.nc", 200)
    assert xr.load_dataset("out.nc").v.actual_range.view("u1").tolist() == [1, 200]


def test_a_range_in_unpacked_units():
    saved("i2", scale_factor=0.5, add_offset=200.0, valid_range=[200.0, 230.0], gap=-1)
    assert read_observations("in.nc").values.tolist() == [200.5, 201.5, 220, 202.5]


@pytest.mark.parametrize("ends", [(-85, 85), (-85, 32767)])
@pytest.mark.parametrize("gap", [-500, 99.5, 120, 19000])
def test_results_in_memory_survive_saving(ends, gap):
    saved(
        "i2", values=STORED // 2, **PACKED, valid_range=np.int32(ends), gap=-1, actual_range=[0, 0]
    )
    array = xr.load_dataset("in.nc").v
    tensor = array.fillna(gap).values
    results = refill(array, lambda *_: tensor), to_xarray(unpack(array).axes, {"value": tensor})
    with warnings.catch_warnings(action="ignore"):
        computed = refill(array.where(array < 1e9), lambda *_: tensor)
    for result in *results, computed:
        result.to_netcdf("out.nc")
        np.testing.assert_allclose(by_netcdf4("out.nc"), result)
        np.testing.assert_array_equal(result.where(array.notnull()), array)
        assert result.actual_range.tolist() == [result.min(), result.max()]


@pytest.mark.parametrize("inserted", [False, True])
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC"])
def test_a_copy_keeps_its_form_and_says_what_was_done(form, inserted):
    with netCDF4.Dataset("in.nc", "w", format=form) as file:
        file.history = "made"
        file.createDimension("t", 3), file.createDimension("letters", 5)
        time, v = (file.createVariable(name, "f4", ["t"]) for name in "tv")
        time.units, time[:] = "days since 2000-01-01", [0, 1, 3]
        v.actual_range, v.ancillary_variables, v[:2] = np.float32([1, 2]), "quality", [1, 2]
        file.createVariable("quality", "S1", ["t"])[:] = list("abc")
        file.createVariable("site", "S1", ["letters"])[:2] = list("ab")
        file.createVariable("bad", "f4", ["t"]).units = "days since the flood"
    fill("in.nc", "out.nc", 7, interval=True, insert_times=inserted)
    with netCDF4.Dataset("out.nc") as new:
        assert (new.data_model, sorted(new.dimensions)) == (form, ["letters", "t"])
        assert (new["site"].shape, new["quality"][:].compressed().tobytes()) == ((5,), b"abc")
        assert new["v"][:].tolist() == [1, 2, 7, 7][: 3 + inserted]
        assert (new["v"].actual_range.tolist(), new["v"].actual_range.dtype) == ([1, 7], "f4")
        assert new["v"].ancillary_variables == "quality v_filled v_low v_high"
        assert (new["v_low"].level, "90%" in new["v_high"].long_name) == (0.9, True)
        assert new.history.startswith("made\n20")
    assert read_observations("out.nc").values.tolist()[:3] == [1, 2, 7]


@pytest.mark.parametrize("inserted", [False, True])
def test_coordinates_of_a_parent_group(inserted):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("t", 3)
        time = file.createVariable("t", "i4", ["t"])
        time.units, time[:] = "days since 2000-01-01", [0, 1, 3]
        file.createGroup("a/b").createVariable("v", "f4", ["t"])[:2] = [1, 2]
    axes = axes_of(fill("in.nc", "out.nc", 7, insert_times=inserted).observations)
    assert axes.labels["t"][-1] == "2000-01-04"
    assert by_netcdf4("out.nc", "a/b/v").tolist() == [1, 2, 7, 7][: 3 + inserted]
    assert by_netcdf4("out.nc", "a/b/v_filled").sum() == 1 + inserted


def test_variable_lengths_are_copied_or_refused_in_time():
    with netCDF4.Dataset(saved("f4"), "a") as file:
        ragged = file.createVariable("ragged", file.createVLType("i4", "row"), ["t"])
        ragged[0], ragged[1] = np.int32([1]), np.int32([2, 3])
    with pytest.raises(ValueError, match=r"out\.zarr: this format cannot hold"):
        fill("in.nc", "out.zarr", 7)
    assert [path.name for path in Path().iterdir()] == ["in.nc"]
    fill("in.nc", "out.nc", 7)
    with netCDF4.Dataset("out.nc") as new:
        assert new["ragged"][1].tolist() == [2, 3]
    with pytest.raises(ValueError, match="varying length"):
        read_observations("in.nc", variable="ragged")


def test_a_dimension_that_is_used_twice():
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("site", 2)
        file.createVariable("v", "f4", ["site", "site"])[0] = [1, 2]
    fill("in.nc", "out.nc", 7)
    assert by_netcdf4("out.nc", "v_filled").tolist() == [[0, 0], [1, 1]]


def test_plain_hdf5_is_converted():
    with h5py.File("in.h5", "w") as file:
        file["v"] = [[1, np.nan], [3, 4]]
    fill("in.h5", "out.nc", 7)
    assert by_netcdf4("out.nc").tolist() == [[1, 7], [3, 4]]


def test_a_range_that_may_be_stale_is_not_applied_silently():
    array = xr.load_dataset(saved("f4", valid_max=100.0, gap=-1)).v
    with pytest.warns(UserWarning, match="count as observed"):
        assert len(unpack(array.where(array > 1)).observations) == 4
    assert len(unpack(array + 273).observations) == 5


def test_attributes_and_names_that_netcdf_cannot_hold():
    attributes = {"nested": {"a": 1}}
    xr.Dataset({"v": ("t", [1, np.nan])}, attrs=attributes).to_zarr("in.zarr", consolidated=False)
    pd.DataFrame({"a/b": ["x", "y"], "value": [1, None]}).to_csv("in.csv", index=False)
    for path, name in ("in.zarr", "nested"), ("in.csv", "a/b"):
        with pytest.raises(ValueError, match=f"cannot hold.*{name}"):
            fill(path, "out.nc", 7)
    fill("in.zarr", "out.zarr", 7)
    assert zarr.open("out.zarr").attrs["nested"] == {"a": 1}
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "in.zarr", "out.zarr"]


@pytest.mark.parametrize("gap", [0, -9999])
@pytest.mark.parametrize(
    ("version", "name", "dims"),
    [(3, None, None), (2, None, None), (2, "v", None), (3, "g/v", None), (3, "v", ["t", "x"])],
)
def test_zarr_as_its_own_library_writes_it(version, name, dims, gap):
    settings = {"zarr_format": version, "fill_value": gap, "dimension_names": dims}
    array = zarr.create_array(
        "in.zarr", name=name, shape=(3, 2), chunks=(1, 2), dtype="i2", **settings
    )
    array[:2] = [[0, 1], [2, 3]]
    fill("in.zarr", "out.zarr", 7)
    found = zarr.open("out.zarr", mode="r")["v" if dims else "value"]
    assert found[:].tolist() == [[0, 1], [2, 3], [7 * bool(gap)] * 2]
    fill("in.zarr", "out.nc", np.nan)
    assert np.isnan(by_netcdf4("out.nc", "v" if dims else "value")).sum() == 2 * bool(gap)


def test_an_old_zarr_store_stays_old():
    xr.Dataset({"v": ("t", [0, np.nan])}).to_zarr("in.zarr", zarr_format=2)
    fill("in.zarr", "out.zarr", 7, interval=True)
    found = xr.open_zarr("out.zarr", zarr_format=2)
    assert [found[name].values.tolist() for name in ("v", "v_filled", "v_low")] == [
        [0, 7],
        [0, 1],
        [-1, 6],
    ]
    assert found.v_filled.dtype == "i1"
