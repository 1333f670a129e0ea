"""Files are made and checked by the field's own libraries."""

import datetime
import sys
from pathlib import Path

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import tifffile
import xarray as xr
from PIL import Image
from round_trips import dense, fill

from trmanifold import read_observations
from trmanifold._data.observations import axes_of, stored_dtype
from trmanifold._io.read import read_mask

pytestmark = pytest.mark.usefixtures("folder")

PIXELS = np.arange(36, dtype="u1").reshape(3, 4, 3)
SEEN = ~np.eye(3, 4, dtype=bool)


def sea(form="NETCDF4"):
    with netCDF4.Dataset("sea.bin", "w", format=form) as file:
        file.title = "kept"
        for name, size in ("time", None), ("x", 2), ("letters", 3):
            file.createDimension(name, size)
        time = file.createVariable("time", "f8", ["time"])
        time.units, time.calendar, time[:] = "days since 2000-02-29", "360_day", [0, 1, 3]
        sst = file.createVariable("sst", "i2", ["time", "x"], fill_value=-32768)
        sst.scale_factor, sst.add_offset, sst.units = 0.01, 280.0, "K"
        sst[:] = np.ma.masked_equal([[281.5, 0], [282, 283], [0, 284]], 0)
        ice = file.createVariable(
            "ice", "f4", ["x", "time"] if form == "NETCDF4" else ["time", "x"]
        )
        ice.valid_range = np.float32([0, 1])
        ice[0] = [0.5, 7, 0.25][: ice.shape[1]]  # the rest is never written
        file.createVariable("name", "S1", ["x", "letters"])[:] = [list("abc"), list("def")]
        if form == "NETCDF4":
            file.createGroup("extra").createVariable("depth", "i4", ["x"])[:] = [4, 5]
    return "sea.bin"


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4"])
def test_netcdf_is_written_back_whole(form):
    source = fill(sea(form), "out.nc", 285.004, interval=True, variable="sst")
    assert axes_of(source.observations).places(0).tolist() == [0, 86400, 3 * 86400]
    with netCDF4.Dataset("sea.bin") as old, netCDF4.Dataset("out.nc") as new:
        assert (new.data_model, new.title, list(new.groups)) == (form, "kept", list(old.groups))
        assert new.dimensions["time"].isunlimited()
        np.testing.assert_allclose(new["sst"][:], old["sst"][:].filled(285))
        np.testing.assert_array_equal(new["sst_filled"][:], old["sst"][:].mask)
        assert new["sst_low"][0, 1] == pytest.approx(284.004)
        for name, variable in old.variables.items():
            assert (new[name].dtype, new[name].dimensions) == (variable.dtype, variable.dimensions)
            added = {"ancillary_variables": "sst_filled sst_low sst_high"} if name == "sst" else {}
            np.testing.assert_equal(vars(new[name]), vars(variable) | added)
            assert name == "sst" or new[name][:].tolist() == variable[:].tolist()


def test_fills_stay_valid_and_nan_stays_missing():
    fill(sea(), "half.nc", -1000, variable="sst")
    fill("half.nc", "out.nc", -1000, variable="ice")
    fill("sea.bin", "land.nc", np.nan, variable="sst")
    with netCDF4.Dataset("out.nc") as new, netCDF4.Dataset("land.nc") as land:
        assert new["sst"][0, 1] == pytest.approx(280 - 327.67)
        assert new["ice"][:].tolist() == [[0.5, 0, 0.25], [0, 0, 0]]
        assert (land["sst"][:].mask.sum(), land["sst_filled"][:].sum()) == (2, 0)


def test_times_are_inserted_in_every_variable():
    fill(sea(), "out.nc", 285, variable="sst", insert_times=True)
    with netCDF4.Dataset("out.nc") as new:
        assert new["time"][:].tolist() == [0, 1, 2, 3]
        assert new["sst"][:, 1].tolist() == [285, 283, 285, 284]
        assert np.ma.masked_invalid(new["ice"][0]).tolist() == [0.5, None, None, 0.25]


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_inserted_times_invent_no_value_of_any_type(form):
    given = {"v": [1.0, 2, 4], "count": np.int16([5, 6, 7]), "note": list("abc"), "on": [True] * 3}
    days = pd.date_range("2024", periods=4).delete(2)
    pd.DataFrame(given, days).to_xarray().to_netcdf("in.nc", format=form)
    fill("in.nc", "out.nc", 3, variable="v", insert_times=True)
    found = xr.load_dataset("out.nc").to_dataframe()
    np.testing.assert_array_equal(found["count"], [5, 6, np.nan, 7])
    assert (found.note.tolist(), found.on.sum()) == (["a", "b", "", "c"], 3)


def test_unusual_netcdf_variables():
    xr.Dataset({"on": ("x", [True, False]), "one": 1.0, "v": ("x", [1, np.inf])}).to_netcdf("a.nc")
    fill("a.nc", "b.nc", 0.9, variable="on", mask=[True, False])
    assert xr.load_dataset("b.nc").on.values.tolist() == [True, True]
    for name, message in ("one", "not an array"), ("v", r"entry \(1,\): the value is infinite"):
        with pytest.raises(ValueError, match=message):
            read_observations("a.nc", variable=name)


def test_zarr():
    for _ in range(2):  # the second replaces the first
        fill(sea(), "a.zarr", np.nan, variable="sst")
    fill("a.zarr", "b.zarr", 285, variable="sst")
    fill("a.zarr", "b.nc", 285, variable="sst")
    with xr.open_dataset("sea.bin") as old, xr.open_dataset("b.nc") as new:
        for found in xr.open_zarr("b.zarr"), new:
            xr.testing.assert_equal(found.sst, old.sst.fillna(285))
            assert found.sst.units == "K"
    assert sorted(map(str, Path().iterdir())) == ["a.zarr", "b.nc", "b.zarr", "sea.bin"]
    Path("mine.zarr").mkdir()
    with pytest.raises(OSError, match="no Zarr store"):
        fill("a.zarr", "mine.zarr", 285, variable="sst")


def test_choice_of_a_netcdf_variable():
    assert stored_dtype(read_observations(sea(), variable="extra/depth")) == "i4"
    with pytest.raises(ValueError, match=r"sst, ice\. Choose"):
        read_observations("sea.bin")
    axes = axes_of(read_observations("sea.bin", variable="sst"))
    assert read_mask("where", "sea.bin:ice", (3, 2), axes).tolist() == [[1, 0], [0, 0], [1, 0]]


@pytest.mark.parametrize("name", ["a.png", "a.tif", "lzw.tif"])
def test_transparent_pixels_are_filled(name):
    image = Image.fromarray(np.dstack([PIXELS, SEEN * np.uint8(255)]))
    image.save(name, compression="tiff_lzw" if "lzw" in name else None)
    fill(Path(name).rename("picture"), name, 300.0, interval=True)
    np.testing.assert_array_equal(
        Image.open(name), np.where(SEEN[..., None], PIXELS, np.uint8(255))
    )
    assert Image.open(name.replace(".", "_high.")).getpixel((1, 0)) == (4, 5, 6)


def test_mask_file_and_other_depths():
    Image.fromarray(SEEN).save("mask.png")
    planes = PIXELS.transpose(2, 0, 1) * np.uint16(999)
    tifffile.imwrite("rgb.tif", planes, photometric="rgb", planarconfig="separate")
    Image.fromarray(PIXELS[..., 0] * np.uint16(999)).save("grey.png")
    expected = np.where(SEEN[..., None], PIXELS * 999.0, np.nan)
    np.testing.assert_array_equal(dense(read_observations("rgb.tif", mask="mask.png")), expected)
    fill("grey.png", "out.png", 7, mask="mask.png")
    np.testing.assert_array_equal(Image.open("out.png"), np.nan_to_num(expected[..., 0], nan=7))
    with pytest.raises(ValueError, match=r"Write a \.tif"):
        fill("rgb.tif", "out.png", 7)


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.create_sheet("blank")
    book.save("in.xlsx")
    return "in.xlsx"


def test_wide_workbook_keeps_dates_and_text():
    days = [datetime.datetime(2024, 1, day) for day in (2, 1)]
    workbook(["Rain"], [], ["day", "007", "+A1"], [days[0], 1.5, "#N/A"], [], [days[1], " ", 4])
    fill("in.xlsx", "out.xlsx", 7, wide=True)
    sheet = openpyxl.load_workbook("out.xlsx").active
    assert list(sheet.values) == [
        ("Rain", None, None),
        ("day", "007", "+A1"),
        (days[0], 1.5, 7),
        (days[1], 7, 4),
    ]


def test_text_in_a_workbook_is_no_formula():
    Path("in.csv").write_text("a,b,c\n=1+1,#N/A,1\n")
    fill("in.csv", "out.xlsx", 7)
    cells = openpyxl.load_workbook("out.xlsx").active[2]
    assert [(c.value, c.data_type) for c in cells] == [("=1+1", "s"), ("#N/A", "s"), (1, "n")]


def test_errors_in_a_workbook_name_the_row():
    workbook(["a", "b", "c"], ["x", 1, 2], [], ["y", 1, "#DIV/0!"])
    with pytest.raises(ValueError, match="row 4, column c: '#DIV/0!' is not a number"):
        read_observations("in.xlsx")
    with pytest.raises(ValueError, match="sheets 'Sheet', 'blank'"):
        read_observations("in.xlsx", sheet="other")


def test_parquet_keeps_types():
    days = pd.date_range("2024", periods=2, tz="Asia/Tokyo")
    pd.DataFrame({"a": [1, None], "b": [3, 4]}, days).to_parquet("in.data")
    fill("in.data", "out.parquet", 7, interval=True, wide=True)
    found = pd.read_parquet("out.parquet")
    assert list(found) == ["index", "a", "a_low", "a_high", "b", "b_low", "b_high"]
    assert (found["index"].dtype, found.a_low.tolist()) == (days.dtype, [0, 6])
    fill("in.data", "out.nc", 7, wide=True)
    assert xr.load_dataset("out.nc").value.sel(index="2024-01-01T15", series="a") == 7


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [(".nc", "netCDF4", "netcdf"), (".xlsx", "openpyxl", "io"), (".tif", "tifffile", "images")],
)
def test_damaged_file_or_missing_extra(suffix, module, extra, monkeypatch):
    np.save("in.npy", PIXELS)
    fill("in.npy", path := Path(f"a{suffix}"), 0)
    Path("cut").write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        read_observations("cut")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\[{extra}\]"):
        read_observations(path)


def test_a_classic_file_that_is_cut_short_does_not_read_as_zeros():
    xr.DataArray(np.ones((20, 20))).to_netcdf("a.nc", format="NETCDF3_CLASSIC")
    Path("a.nc").write_bytes(Path("a.nc").read_bytes()[:-8])
    with pytest.raises(ValueError, match="cut short"):
        read_observations("a.nc")
