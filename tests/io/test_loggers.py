"""Tables as loggers and agencies write them."""

import datetime
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from round_trips import dense, fill

from trmanifold import read_observations
from trmanifold._data.observations import axes_of
from trmanifold._io.labelled import unpack

pytestmark = pytest.mark.usefixtures("folder")

HOURS = pd.date_range("2023-02-28 21:00", periods=7, freq="h")


def logged(top, form, separator=",", times=HOURS, gap="NA"):
    rows = [f"{t:{form}},{k}.5,{gap if k == 1 else f'{k}.25'}" for k, t in enumerate(times)]
    return top + "\n" + "".join(f"{row.replace(',', separator)}\n" for row in rows)


@pytest.mark.parametrize(
    ("names", "form"),
    [
        ("year,month,day,hour", "%Y,%m,%d,%H"),
        ("DD,MM,YY,hh,mm", "%d,%m,%y,%H,%M"),
        ("Year,DOY,MST", "%Y,%j,%H%M"),
        ("Date,Time", "%d/%m/%Y,%H:%M:%S"),
        ("Date,Time", "%m/%d/%Y,%H:%M"),
        ("Time,Date", "%H:%M,%Y-%m-%d"),
        ("Date,Time", "%d/%m/%Y,%H.%M.%S"),
        ("date,hour", "%Y%m%d,%H"),
        ("TIMESTAMP", "%Y%m%d%H%M"),
        ("MESS_DATUM", "%Y%m%d%H"),
        ("site,year,month,day,hour", "x,%Y,%m,%d,%H"),
    ],
)
def test_a_time_is_one_mode_and_is_written_as_it_came(names, form):
    lines = logged(f"{names},a,b", form).splitlines()
    Path("in.csv").write_text("\n".join(lines[:5] + lines[6:]))
    source = fill("in.csv", "out.csv", 7, wide=True, insert_times=True)
    times, _ = unpack(source.observations).times(len(source.shape) - 2)
    np.testing.assert_array_equal(times, HOURS)
    lines[2], lines[5] = lines[2].replace("NA", "7.0"), f"{HOURS[4]:{form}},7.0,7.0"
    assert Path("out.csv").read_text().splitlines() == lines


def test_parts_of_a_time_that_are_chosen_or_have_no_names(write):
    path = write(logged("", "%Y,%m,%d,%H"))
    assert read_observations(path, wide=True, header=False, index=range(4)).shape == (7, 2)
    path = write(logged("No,year,month,day,hour,a,b", "%d%H,%Y,%m,%d,%H"))
    for index in None, ["year", "month", "day", "hour"]:
        fill(path, "out.parquet", 7, wide=True, index=index, value=["a", "b"])
        np.testing.assert_array_equal(
            pd.to_datetime(pd.read_parquet("out.parquet").iloc[:, :4]), HOURS
        )
    assert read_observations(path, wide=True, index=["day", "hour"], value="a").shape == (2, 7, 1)
    with pytest.warns(UserWarning, match=r"three modes.*wide=True"):
        read_observations(path, index=[1, 2, 3, 4], value="a")


@pytest.mark.parametrize(
    ("text", "series"),
    [
        ("year,month,day,min,mm\n2020,1,1,3,0\n2020,1,2,4,7", ("min", "mm")),
        ("date,time,km\n2020-01-01,20,4\n2020-01-02,22,5", ("time", "km")),
        ("START,END,a\n202001010000,202001010030,1\n202001010030,202001010100,2", ("a",)),
        ("date,time,a\n31/01/2020,24:00,1\n01/02/2020,01:00,2", ("a",)),
    ],
)
def test_which_columns_are_series(write, text, series):
    assert read_observations(write(text), wide=True).labels["series"] == series


def test_times_that_cannot_be_joined(write):
    with pytest.raises(ValueError, match=r"line 2.*dayfirst"):
        read_observations(write("d,t,a\n01/02/2020,1:00,1\n01/02/2020,2:00,1"), wide=True)
    path = write("year,month,day,a\n2021,2,28,1\n2021,2,30,2")
    with pytest.warns(UserWarning, match="line 3 names no day"):
        assert read_observations(path, wide=True, index=range(3)).shape == (1, 1, 2, 1)


TOPS = {
    "station": "723170,Greensboro,NC,-5.0,36.1\ntime,a,b",
    "station as wide": "Bern,46.9,7.4\ntime,a,b",
    "station in words": "Station,Bern,CH\ntime,a,b",
    "units": "time,a,b\nUTC,m/s,1",
    "statistics": "TOA5,Bern,CR1000,1234\ntime,a,b\nTS,degC,%\n,Avg,Smp",
    "formats": "# USGS, 'provisional'\n#\ntime,a,b\n20d,14n,14n",
    "long comments": "# it says much, and at length\n" * 300 + "time,a,b",
}


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("top", TOPS)
def test_rows_around_the_header_are_kept(top, separator):
    given = re.sub(r"(?m)^[^#].*", lambda line: line[0].replace(",", separator), TOPS[top])
    Path("in.csv").write_text(logged(given, "%Y-%m-%dT%H:%M", separator))
    for options in {}, {"index": ["time"], "value": ["a", "b"]}:
        fill("in.csv", "out.csv", 7, wide=True, **options)
        assert Path("out.csv").read_text() == logged(TOPS[top], "%Y-%m-%dT%H:%M", gap="7.0")
    fill("in.csv", "out.xlsx", 7, wide=True, value="b", interval=True)
    assert read_observations("out.xlsx", wide=True).labels["series"] == ("b", "b_low", "b_high")


def test_a_buoy():
    top = "#YY  MM DD hh mm WDIR  WSPD\n#yr  mo dy hr mn degT  m/s"
    Path("in.txt").write_text(logged(top, "%Y,%m,%d,%H,%M", "  ", HOURS[::-1], "MM"))
    with pytest.raises(ValueError, match=r"line 4, column WSPD.*missing='MM'"):
        read_observations("in.txt", wide=True)
    assert fill("in.txt", "out.csv", 7, wide=True, missing=["MM", 0.5]).shape == (7, 2)
    assert Path("out.csv").read_text().splitlines()[:4] == [
        "#YY,MM,DD,hh,mm,WDIR,WSPD",
        "#yr,mo,dy,hr,mn,degT,m/s",
        "2023,03,01,03,00,7.0,0.25",
        "2023,03,01,02,00,1.5,7.0",
    ]


def test_comments_among_the_rows(write):
    lines = logged("time,a,b", "%Y-%m-%d %H:%M").splitlines()
    lines[3:3] = ['# new sensor, type "B', "#2023-02-28 22:30,1,1"]
    assert dense(read_observations(write("\n".join(lines)), wide=True))[:, 0].sum() == 24.5
    with pytest.raises(ValueError, match="line 11"):
        read_observations(write("\n".join([*lines, "2023-03-02,x,1"])), wide=True)
    assert read_observations(write("#7,x,1\n8,x,2\n#9,x,3")).shape == (3, 1)


def test_a_legend_and_a_station_without_a_header(write):
    path = write(
        logged("time,a,b", "%Y%m%d:%H%M") + "\nT2m: air temperature (C)\n\nBy someone, 2021\n"
    )
    assert read_observations(path, wide=True).shape == (7, 2)
    path = write(logged("Alamosa\n37.7 105.9 m version", "%Y,%m,%d,%H", " "))
    assert read_observations(path, wide=True, header=False, index=range(4)).shape == (7, 2)


def test_remarks_hold_no_formula():
    Path("in.csv").write_text(logged("=A1,+B1\n# see,=C1;@D1\ntime,a,b\n,=E1,-", "%Y-%m-%dT%H:%M"))
    fill("in.csv", "out.csv", 7, wide=True)
    top = ["'=A1,'+B1", "# see,'=C1;'@D1", "time,a,b", ",'=E1,-"]
    assert Path("out.csv").read_text().splitlines()[:4] == top


def test_words_for_missing_in_other_inputs(write):
    frame = pd.DataFrame({"i": [1, 2], "j": [1, 1], "v": ["---", "2.5"]})
    for source in frame, pl.from_pandas(frame), write("1 1 ---\n2 1 2.5", "a.tns"):
        assert read_observations(source, missing="---").values.tolist() == [2.5]


def test_a_clock_that_jumps(write):
    times = pd.date_range("2023", periods=12, freq="10min").delete([2, 9])
    times = times.where(times < times[5], times + pd.Timedelta("3min"))
    path = write(logged("t,a,b", "%Y-%m-%d %H:%M", times=times))
    with pytest.warns(UserWarning, match="line 7: the clock jumps at 2023-01-01 01:03"):
        labels = read_observations(path, wide=True, insert_times=True).labels["t"]
    assert (len(labels), labels[2][-5:], labels[9][-5:]) == (12, "00:20", "01:33")
    with pytest.warns(UserWarning, match="inserted none"):
        read_observations(write("t,a\nx,1\ny,2"), wide=True, insert_times=True)


@pytest.mark.parametrize(("step", "year"), [("h", 2024), ("D", 2032), ("D", 2013), ("MS", 2203)])
def test_a_mistyped_year(write, step, year):
    times = list(pd.date_range("2023", periods=9, freq=step))
    times[4] = times[4].replace(year=year)
    with pytest.raises(ValueError, match=f"line 6: the time {year}.*Correct its year"):
        read_observations(
            write(logged("t,a,b", "%F %R", times=times)), wide=True, insert_times=True
        )


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo", "America/New_York"])
@pytest.mark.parametrize("rule", ["ME", "MS", "QE", "QS-FEB", "YE", "BME", "B", "D", "W-WED", "h"])
def test_advice_on_absent_times_loses_nothing(rule, zone):
    times = pd.date_range("2023-02-28", periods=20, freq=rule, tz=zone, name="t")
    series = pd.Series(np.arange(20.0), times, name="v").drop(times[[1, 8]])
    for data in [series, series.to_xarray()][: 1 if zone else 2]:
        with pytest.warns(UserWarning, match="but 2 of its times") as caught:
            unpack(data)
        call = re.search(r"pass (data.*)\.$", str(caught[0].message))
        assert call or data is not series
        if call:
            found = eval(call[1])
            np.testing.assert_array_equal(found, series.reindex(times))
    found = read_observations(series.to_frame(), insert_times=True)
    np.testing.assert_array_equal(axes_of(found).coordinate(0).values, times.to_numpy("M8[us]"))


def test_absent_periods():
    months = pd.period_range("2024-01", periods=6, freq="M", name="month")
    series = pd.Series(1.0, months.delete(3), name="v")
    with pytest.warns(UserWarning, match="1 of its times are absent, the first after 2024-03"):
        unpack(series)
    found = read_observations(series.to_frame(), insert_times=True)
    assert found.labels["month"] == tuple(map(str, months))


def test_no_advice_would_drop_a_time():
    assert unpack(pd.Series(1.0, pd.bdate_range("2024", periods=30).tolist())).shape == (30,)
    times = HOURS.delete(2) + pd.to_timedelta([0, 0, 0, 1, 0, 0], "min")
    with pytest.warns(UserWarning, match="reindex the data"):
        unpack(pd.Series(1.0, times))


def test_a_workbook_with_a_stray_cell_and_old_dates():
    book, days = openpyxl.Workbook(), [datetime.datetime(1900, 3, k) for k in (1, 2)]
    for row in ["day", "a"], [days[0], 1], [days[1], None]:
        book.active.append(row)
    book.active["XFD1048576"] = book.active["H2"] = "x"
    book.save("in.xlsx")
    assert read_observations("in.xlsx", wide=True).shape == (2, 1)
    ids, days = [123456789012345678, 5], [datetime.datetime(1850, 1, 1), days[0]]
    fill(pd.DataFrame({"id": ids, "day": days, "value": 1.0}), "out.xlsx", np.nan)
    rows = list(openpyxl.load_workbook("out.xlsx").active.values)[1:]
    assert rows == [(5, days[1], 1), (str(ids[0]), "1850-01-01 00:00:00", 1)]


@pytest.mark.parametrize("index", [pd.RangeIndex(1990, 1993), [5, 7, 20], None])
def test_an_unnamed_index_in_parquet(index):
    frame = pd.DataFrame({"a": [3, None, 1], "b": [4.5, 5, 6]}, index)
    frame.to_parquet("in.parquet")
    fill("in.parquet", "out.parquet", 7, wide=True)
    pd.testing.assert_frame_equal(pd.read_parquet("out.parquet"), frame.fillna(7).reset_index())
    frame.assign(a=["x", "y", "z"]).to_parquet("in.parquet")  # rows that a filter left
    assert read_observations("in.parquet", wide=True).shape == (3, 1)
