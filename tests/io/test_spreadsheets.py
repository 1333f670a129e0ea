"""Tables after people and spreadsheets have been at them."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from round_trips import dense, fill

from trmanifold import read_observations
from trmanifold._io.labelled import unpack
from trmanifold._io.queries import read_queries

pytestmark = pytest.mark.usefixtures("folder")

HOURS = pd.date_range("2024-01-13 22:00", periods=5, freq="h")
VALUES = np.array([[1.5, 2], [np.nan, 4], [0.5, 3], [2.5, np.nan], [1.5, 1]])
WIDE = pd.DataFrame(VALUES, HOURS.rename("time"), ["a", "b"]).reset_index()


def serial(times):
    return (times - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")


def assert_same(found, expected):
    assert list(found.labels.values()) == list(expected.labels.values())
    np.testing.assert_array_equal(dense(found), dense(expected))


def test_labels_that_differ_in_case_or_spaces(write):
    path = write("site,hour,flow\nBern,1,2\n Bern ,2,3\nRome,1,4\nROME,2,5")
    with pytest.warns(UserWarning, match="'ROME' and 'Rome', which differ only in letter case"):
        assert read_observations(path).labels["site"] == ("Bern", "ROME", "Rome")
    for twin, cause in ("zürich", "letter case"), ("Zürich ", "look the same"):
        index = pd.MultiIndex.from_tuples([("Zürich", 1), (twin, 2)])
        with pytest.warns(UserWarning, match=cause):
            unpack(pd.Series(1.0, index))
    assert read_observations(write("day,t,T\n1,2,3"), wide=True).labels["series"] == ("t", "T")


@pytest.mark.parametrize(
    ("name", "step", "decimals"), [("Date", "D", 0), ("Date", "h", 2), ("t", "10min", 5)]
)
def test_serial_numbers_read_like_their_dates(name, step, decimals):
    times = pd.date_range("2024-01-13", periods=5, freq=step)
    clean = WIDE.assign(time=times).rename(columns={"time": name})
    spoilt = clean.assign(**{name: serial(times).round(decimals)})
    spoilt.to_csv("in.csv", sep=";", decimal=",", index=False)
    spoilt.to_excel("in.xlsx", index=False)
    for source in "in.csv", spoilt, "in.xlsx":
        with pytest.warns(UserWarning, match="serial number for 2024-01-13.*read as dates"):
            found = fill(source, "out.xlsx", 7, wide=True).observations
        assert_same(found, read_observations(clean, wide=True))
    assert pd.read_excel("out.xlsx")[name].tolist() == times.tolist()
    Path("ask.csv").write_text(f"{name}\n" + "\n".join(map(str, spoilt[name][::-1])))
    with pytest.warns(UserWarning, match="read as dates"):
        asked = read_queries(Path("ask.csv"), (5,), found.labels)
    assert asked.ravel().tolist() == [4, 3, 2, 1, 0]


def test_numbers_that_may_be_no_dates_stay_numbers(write):
    text = "{},a\n45292,1\n45293,2"
    with pytest.warns(UserWarning, match="2024-01-01, but stays a number"):
        assert read_observations(write(text.format("time"))).labels["time"] == ("45292", "45293")
    assert read_observations(write(text.format("zip"))).labels["zip"] == ("45292", "45293")


@pytest.mark.parametrize("row", [0, 2, 8])
@pytest.mark.parametrize(
    ("odd", "cause"),
    [("45300", "serial number"), ("2024-01-41", "no date"), ("14.01.2024", "no date")],
)
def test_one_odd_date_is_named(write, row, odd, cause):
    days = [odd if k == row else f"2024-02-1{k}" for k in range(9)]
    path = write("day,a\n" + "".join(f"{day},1\n" for day in days))
    with pytest.warns(UserWarning, match=f"line {row + 2}, column day: '{odd}' .*{cause}"):
        read_observations(path, wide=True)


def test_one_date_in_two_spellings_is_named(write):
    path = write("s,day,v\nx,1/13/2024,1\nx,1/14/2024,2\nx,1/15/2024,2\ny,01/13/2024,3")
    with pytest.warns(UserWarning, match="'1/13/2024' .* another spelling"):
        read_observations(path)


def test_queries_match_dates_in_another_spelling_unless_that_is_ambiguous(write):
    labels = {"day": ("2024-01-02", "2024-01-13", "2024-02-01")}
    assert read_queries(write("day\n13/01/2024\n1/2/2024"), (3,), labels).tolist() == [[1], [2]]
    with pytest.raises(ValueError, match="'1/2/2024' is unknown"):
        read_queries(write("day\n1/2/2024"), (3,), labels)


CLOCKED = WIDE.assign(date=HOURS.date, time=HOURS.time)
FORMS = {
    "time last": WIDE[["a", "b", "time"]].to_csv(index=False),
    "date and clock last": CLOCKED[["a", "b", "date", "time"]].to_csv(index=False),
    "row numbers": WIDE.to_csv(),
    "a blank column": WIDE.assign(**{"": ""})[["time", "a", "", "b"]].to_csv(index=False),
    "a restart": WIDE[:2].to_csv(index=False) + WIDE[2:].to_csv(index=False),
    "R": '"a" "b"\n' + WIDE.to_csv(sep=" ", index=False, header=False, na_rep="NA"),
}


@pytest.mark.parametrize("form", FORMS)
def test_wide_forms_read_like_the_clean_file(write, form):
    assert_same(
        read_observations(write(FORMS[form]), wide=True), read_observations(WIDE, wide=True)
    )


@pytest.mark.parametrize("header", [True, False])
def test_a_first_column_of_measurements_is_a_series(write, header):
    path = write(WIDE[["a", "b"]].to_csv(index=False, header=header, na_rep="nan"))
    np.testing.assert_array_equal(dense(read_observations(path, wide=True, header=header)), VALUES)


def test_labels_that_are_out_of_order_are_no_series_and_no_dates(write):
    with pytest.raises(ValueError, match="line 5, column year: the label is empty"):
        read_observations(write("year,a\n2020,1\n2022,2\n2021,3\n,6"), wide=True)
    path = write("id,a\nA1,5\n12-1001,2\n03-2001,3\nB,4")
    assert read_observations(path, wide=True).shape == (4, 1)


def test_a_first_column_that_tells_rows_apart_stays_their_label(write):
    path = write("id,date,a\n7,2024-01-01,1\n9,2024-01-01,2")
    assert read_observations(path, wide=True, value="a").labels["id"] == ("7", "9")


def test_a_logger_with_two_series_is_not_taken_for_long():
    rounded = np.random.default_rng(0).normal(size=(2, 300)).round(1)
    frame = pd.DataFrame(
        {"t": pd.date_range("2024", periods=300), "a": rounded[0], "b": rounded[1]}
    )
    with pytest.raises(ValueError, match=r"column a looks like values.*wide=True"):
        read_observations(frame)


def test_a_sheet_of_notes_is_passed_over():
    with pd.ExcelWriter("in.xlsx") as book:
        pd.DataFrame({"Read me": ["By the lab"]}).to_excel(book, sheet_name="Notes", index=False)
        WIDE.to_excel(book, index=False)
    assert_same(read_observations("in.xlsx", wide=True), read_observations(WIDE, wide=True))


def test_polars_keeps_dates_and_whole_numbers_with_gaps():
    days = [datetime.date(2024, 1, k) for k in (1, 2)]
    fill(pl.DataFrame({"day": days, "n": [None, 2]}), "out.parquet", 7, wide=True)
    assert pl.read_parquet("out.parquet").rows() == [(days[0], 7), (days[1], 2)]
