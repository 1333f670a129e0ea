import csv
import gzip
import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trmanifold import read_observations
from trmanifold._data.observations import axes_of, stored_dtype
from trmanifold._io.queries import read_queries

HEADER, BODY = "site,hour,flow\n", "Zürich,10,1234.5\n007,9,-2.25\nNA,10,3\n007,10,NA\n"
CLEAN = HEADER + BODY
LABELS = {"site": ("007", "NA", "Zürich"), "hour": ("9", "10")}
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
quick = settings(derandomize=True, deadline=None, database=None, max_examples=40)


def entries(observations):
    modes = list(observations.labels.values())
    keys = [tuple(m[i] for m, i in zip(modes, row, strict=True)) for row in observations.indices]
    return dict(zip(keys, observations.values.tolist(), strict=True))


def assert_as_clean(found):
    assert list(found.labels.values()) == list(LABELS.values())
    assert entries(found) == {("Zürich", "10"): 1234.5, ("007", "9"): -2.25, ("NA", "10"): 3}


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    **{repr(end): CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n \n,,\n", ",\n")},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ("\t", "::", "|", ";", "  ", " , ")},
    "decimal comma": SEMICOLONS,
    "grouped digits": SEMICOLONS.replace("1234", "1.234"),
    "quotes and spaces": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN).replace("1234", "1,234"),
    "title": "Flows, by site\n\n" + CLEAN,
    "padded title": "sep=,\nFlows,,\nRows,4,\n" + CLEAN,
    "letter case": HEADER.upper() + BODY,
    "comment header": "# " + CLEAN,
    "row numbers": "," + HEADER + "".join(f"{k},{x}\n" for k, x in enumerate(BODY.split())),
    "value first": re.sub(r"(.*),(.*)", r"\2,\1", CLEAN.replace("flow", "value")),
    "empty value": CLEAN.replace(",NA", ","),
    "typographic minus": CLEAN.replace("-", "−"),
    "no header": BODY,
    "title, no header": "Flows\n" + BODY,
    "empty value first, no header": "007,10,\n" + BODY.replace("007,10,NA\n", ""),
    "decimal comma, no header": SEMICOLONS.partition("\n")[2],
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_like_the_clean_file(write, form):
    path = write(FORMS[form])
    assert_as_clean(read_observations(path))
    if "no header" not in form:
        value = "value" if form == "value first" else "flow"
        assert_as_clean(read_observations(path, index=["site", "hour"], value=value))


def test_code_pages(write):
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert_as_clean(read_observations(write(CLEAN.encode("cp1252"))))
    path = write(CLEAN.replace("Zürich", "Москва").encode("cp1251"))
    with pytest.raises(ValueError, match=r"line 2 .*encoding="):
        read_observations(path)
    assert read_observations(path, encoding="cp1251").labels["site"][-1] == "Москва"


label = st.text("bcNA07 ,;|:\"'#é\n", min_size=1, max_size=4).filter(lambda s: s == s.strip())
real = st.floats(allow_nan=False, allow_infinity=False)
tables = st.dictionaries(st.tuples(label, label), real, min_size=1, max_size=6)


@quick
@given(tables, st.sampled_from(",;\t"), st.sampled_from(["utf-8", "utf-16"]))
def test_round_trip(write, table, separator, encoding):
    rows, text = [(*key, value) for key, value in table.items()], io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("i", "j", "v"), *rows])
    path = write(text.getvalue().encode(encoding))
    assert entries(read_observations(path, value="v", decimal=".")) == table
    assert entries(read_observations(pd.DataFrame(rows), value=2)) == table


@quick
@given(st.booleans(), st.integers(0, 4), st.integers(0, 2), st.data())
def test_damaged_line_is_named(write, has_header, row, column, data):
    rows = [[str(k), str(k % 2 + 5), f"{k}.5"] for k in range(5)]
    damage = [[], ["1", "1"], ['"1'], ["\0"]]
    damage += [["x"], ["1_0"], ["1.2.3"], ["inf"], ["3%"]] if column == 2 else [[""]]
    rows[row][column : column + 1] = data.draw(st.sampled_from(damage))
    text = "\n" + HEADER * has_header + "\n".join(map(",".join, rows))
    with pytest.raises(ValueError, match=rf"line {row + 2 + has_header}\b"):
        read_observations(write(text))


@quick
@given(st.integers(len(HEADER), len(CLEAN)), st.text(',;\t"\n:1x. ', max_size=5))
def test_noise_is_refused_or_loses_no_row(write, at, noise):
    text = CLEAN[:at] + noise + CLEAN[at:]
    try:
        found = entries(read_observations(write(text)))
    except ValueError as error:
        found = str(error)
    intact = [line.split(",") for line in BODY.split()[:3] if line in text.split("\n")]
    if isinstance(found, str):
        assert re.search(r"line \d", found)
    else:
        assert all(found[site, hour] == float(flow) for site, hour, flow in intact)


@pytest.mark.parametrize(
    ("ordered", "options"),
    [
        (["-1", "2.5", "007", "7", "10", "1e2", "NA"], {}),
        (["0,5", "2,25", "10"], {}),
        (["99999999999999999999", "100000000000000000000"], {}),
        (["2024-01-01T12:00+09:00", "2024-01-01T05:00Z", "2024-01-02"], {}),
        (["31.12.2023", "1.2.2024", "13.2.2024"], {}),
        (["12/31/23", "1/2/24 12:30 AM", "1/2/24 9:00 AM", "1/2/24 1:00 PM"], {}),
        (["02/01/2024", "01/02/2024"], {"dayfirst": True}),
        (["01/02/2024", "02/01/2024"], {"dayfirst": False}),
        (["9 Jan 2024", "10-Jan-2024", "1 Feb 2024"], {}),
        (["2024/1/9", "2024/1/10"], {}),
        (["9:30", "10:00"], {}),
    ],
)
def test_labels_are_ordered_by_value(write, ordered, options):
    text = "a;b;c\n" + "".join(f"{label};x;1\n" for label in reversed(ordered))
    assert read_observations(write(text), value="c", **options).labels["a"] == tuple(ordered)


RATINGS = "7::31::4.5::978300760\n7::5::3::978302109\n"


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        (RATINGS, {"index": [0, 1], "value": 2}, [4.5, 3]),
        ("a;b;c\nx;y;1,234", {}, [1.234]),
        ("a;b;c\nx;y;1.234", {"decimal": ","}, [1234]),
        ("a\tb\tc\nx\ty\t1,234\nx\tz\t0,5", {}, [1.234, 0.5]),
        ("0,1,2\n5,6,7", {"header": True}, [7]),
        ("0,1,2\n5,6,7", {"header": False}, [2, 7]),
        ("site,hour,2024\na,1,7\nb,2,8", {"value": "2024"}, [7, 8]),
        ("a,b,c\nx,y,1\nx,y,-9\nx,y,2", {"duplicates": "mean", "missing": -9}, [1.5]),
        ("Group,,of,\nc,a,b,d\n1,x,y,z", {"index": ["a", "b", "d"]}, [1]),
    ],
)
def test_options(write, text, options, values):
    assert read_observations(write(text), **options).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (RATINGS, {}, "time stamps"),
        (RATINGS, {"index": [0, 1]}, "leaves 2 columns"),
        ("".join(f"{k}.5,2.{k},3.5\n" for k in range(5)), {}, "one row per entry"),
        ("a;b;c\nx;y;7\nx;z;1.234", {}, "line 3.*1.234 or 1234.*decimal="),
        ("a;b;c\nx;y;1,5\nx;z;2.5", {}, "line 3.*decimal mark ','"),
        ("a,b,c\n01/02/2024,x,1\n02/01/2024,x,2", {}, "line [23].*dayfirst="),
        ("a,b,c\n13/02/2024,x,1\n31/02/2024,x,2", {}, "line 3.*not a date"),
        ("0,1,2\n5,6,7", {}, "line 1.*header="),
        ("x,y,oops\nx,z,1\nw,y,2", {}, "line 1.*header="),
        ("site,hour,2024\na,1,7\nb,2,8", {}, "line 1.*header="),
        (BODY + HEADER, {"value": "flow"}, "column 'flow'"),
        (CLEAN + "Total,,9", {}, "line 6, column hour: the label is empty"),
        (CLEAN + '"a\nb",1,1\nNA,10,5', {}, "line 8 duplicates the entry of line 4"),
        (CLEAN, {"value": "speed"}, "'speed'.*'site', 'hour', 'flow'"),
        (CLEAN, {"index": [0, 1], "value": 1}, "twice"),
        (CLEAN, {"index": [], "value": 2}, "needs a column of labels"),
        (CLEAN, {"variable": "X"}, "variable applies to .npz or .mat"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        ("day,a\n1,2\n2,3\nTotal,5", {}, "line 4.*summary"),
        ("i j v\n1 1,5\n2 2 1,5\n3 2 1,5", {}, "line 2 has 2 fields"),
        (b"%PDF-1.4", {}, "a PDF document"),
        ("a,a,c\nx,y,1", {}, "same name"),
        ("a\n1", {}, "no table"),
        (HEADER, {}, "no rows follow"),
        (" \n", {}, "empty"),
        (b"PK\x03\x04", {}, "Export it as CSV"),
    ],
)
def test_refusals(write, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_observations(write(text), **options)


def counts(rows, columns):
    names = [f"day {k}" for k in range(columns)]
    return pd.DataFrame(np.random.default_rng(0).poisson(9, (rows, columns)), columns=names)


SHOPS = pd.Index([f"shop {k}" for k in range(30)], name="shop")
SHELVES = pd.MultiIndex.from_product([SHOPS[:10], list("abc")], names=["shop", "shelf"])
WIDE = {
    "a key": counts(30, 3).set_index(SHOPS).to_csv(),
    "two keys": counts(30, 7).set_index(SHELVES).iloc[4:].to_csv(),
    "years": counts(30, 3).set_axis([2022, 2023, 2024], axis=1).set_index(SHOPS).to_csv(),
    "gaps": counts(30, 5).replace(9, None).set_index(SHOPS).to_csv(),
    "a bare matrix": counts(30, 20).to_csv(index=False, header=False),
}


@pytest.mark.parametrize("form", WIDE)
def test_wide_table_is_refused(write, form):
    with pytest.raises(ValueError, match=r"looks wide.*wide=True|line 1.*header="):
        read_observations(write(WIDE[form]))
    with pytest.raises(ValueError, match="looks wide"):
        read_observations(write(WIDE[form]), header=form != "a bare matrix")


def test_table_that_looks_wide_is_read_on_request(write):
    found = read_observations(write(WIDE["a key"]), value="day 2")
    assert found.values.tolist() == counts(30, 3)["day 2"].tolist()


@quick
@given(st.lists(st.integers(1, 6), min_size=2, max_size=5), st.floats(0.1, 1), st.integers(0, 99))
def test_sampled_tensor_is_not_taken_for_wide(shape, share, seed):
    grid = np.random.default_rng(seed).permutation(np.argwhere(np.ones(shape)))
    frame = pd.DataFrame(grid[: max(int(share * len(grid)), 1)]).assign(count=1)
    assert len(read_observations(frame)) == len(frame)


def test_late_rows_settle_the_mark_and_keep_their_lines(write):
    text = "".join(f"{k};1;1.250\n" for k in range(3000))
    assert set(read_observations(write(text + "1;2;0.5")).values) == {1.25, 0.5}
    assert set(read_observations(write(text + "1;2;0,5")).values) == {1250, 0.5}
    with pytest.raises(ValueError, match="line 3001, column 2: 'x'"):
        read_observations(write(text + "1;2;x"))


@pytest.mark.parametrize("option", [{"index": "site"}, {"missing": [None]}, {"header": 0}])
def test_option_of_the_wrong_type(write, option):
    with pytest.raises(TypeError, match=next(iter(option))):
        read_observations(write(CLEAN), **option)


def test_dataframe():
    frame = pd.DataFrame(
        {
            "day": pd.to_datetime(["2024-02-01", "2024-01-09", "2024-01-09"]),
            "size": pd.Categorical(["large", "small", "large"], ["small", "large"], ordered=True),
            "sales": pd.array([1.5, None, 2.5], "Float32"),
        }
    ).set_index("day")
    before = frame.copy()
    found = read_observations(frame)
    assert found.labels == {"day": ("2024-01-09", "2024-02-01"), "size": ("small", "large")}
    assert (found.indices.tolist(), found.values.dtype) == ([[1, 1], [0, 1]], np.float32)
    pd.testing.assert_frame_equal(frame, before)


def test_dataframe_of_text():
    frame = pd.read_csv(io.StringIO(CLEAN), dtype=str, keep_default_na=False)
    assert_as_clean(read_observations(frame))
    frame.loc[2, "site"] = None
    with pytest.raises(ValueError, match="row 2, column site: the label is empty"):
        read_observations(frame)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Wanted\nHour;Site;note\n10;Zürich;\n9;007;x\n".encode("utf-16"), {}),
        ("Zürich,10\n007,9", {}),
        ("a,b\nZürich,10\n007,9", {"header": True}),
        ("a,b\n10,Zürich\n9,007", {"index": ["b", "a"]}),
    ],
)
def test_queries(write, text, options):
    assert read_queries(write(text), (3, 2), LABELS, **options).tolist() == [[2, 1], [0, 0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [("Bern,noon\n007,9", "line 1.*'Bern' is unknown"), ("NA,9,1", "modes are site, hour")],
)
def test_bad_queries(write, text, message):
    with pytest.raises(ValueError, match=message):
        read_queries(write(text), (3, 2), LABELS)


def test_a_named_header_is_followed_when_it_is_also_declared(write):
    labels = {"user": ("1", "2"), "movie": ("1", "2")}
    assert read_queries(write("movie,user\n1,2"), (2, 2), labels, header=True).tolist() == [[1, 0]]
    with pytest.raises(ValueError, match="column 'user'"):
        read_queries(write("movie,usr\n1,2"), (2, 2), labels, header=True)


@pytest.mark.parametrize(
    ("text", "base"),
    [("2,1\n0,0", 0), ("i j\n3 2\n1 1", 1), ("mode_1,mode_0,x\n1.0,2e0,a\n0,0,b", 0)],
)
def test_queries_without_labels(write, text, base):
    assert read_queries(write(text), (3, 2), None, base=base).tolist() == [[2, 1], [0, 0]]


@pytest.mark.parametrize("index", ["2000", "-1", "0.5", "1.000", "NA", "inf", "x", ""])
def test_bad_indices_in_queries(write, index):
    with pytest.raises(ValueError, match=r"line 3, column i: .* is not an index from 0 to 1999"):
        read_queries(write(f"i,j\n0,0\n{index},1"), (2000, 2), None)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["a,b,x"], "line 9002, column value: 'x'"),
        (["", ",,", '"a",b,x'], "line 9004, column value: 'x'"),
        (["a,1", "a,b,1,2"], "line 9002 has 2 fields"),
        (["5,s5,1"], "line 9002 duplicates the entry of line 7"),
    ],
)
def test_lines_are_counted_through_a_long_table(write, lines, message):
    rows = [f"{k},s{k % 7},{k / 4}" for k in range(15000)]
    clean = read_observations(write("\n".join(["i,j,value", *rows])))
    assert entries(clean) == {(str(k), f"s{k % 7}"): k / 4 for k in range(15000)}
    with pytest.raises(ValueError, match=message):
        read_observations(write("\n".join(["i,j,value", *rows[:9000], *lines, *rows[9000:]])))


def test_several_values_mean_missing(write):
    path = write("a,b,c\nx,y,-9999\nx,z,-999\nw,y,5")
    for missing in [-9999, -999], np.array([-999.0, -9999]), {-999, -9999}:
        assert read_observations(path, missing=missing).values.tolist() == [5]


@pytest.mark.parametrize(
    "twin",
    ["North\xa0Gate", "North  Gate", "North Gate\u200b", "Nor\xadth Gate", "N\u043erth Gate"],
    ids=ascii,
)
def test_labels_that_look_the_same_are_named(write, twin):
    with pytest.warns(UserWarning, match=re.escape(ascii(twin))):
        found = read_observations(write(f"site,hour,flow\nNorth Gate,1,2\n{twin},2,3"))
    assert found.shape == (2, 2)


def test_weights(write):
    text = "a,w,b,c\nx,1,y,5\nx,3,z,6\nv,0,y,7\nv,,z,NA\n"
    for source in write(text), pd.read_csv(io.StringIO(text)):
        found = read_observations(source, weight="w")
        assert (entries(found), found.weights.tolist()) == (
            {("x", "y"): 5, ("x", "z"): 6},
            [0.5, 1.5],
        )
    for weight in "-1", "NA", "inf":
        with pytest.raises(ValueError, match="line 3: the weight is"):
            read_observations(write(text.replace("3", weight)), weight="w")


@pytest.mark.parametrize("day", ["2024-01-0{}", "{} Jan 2024", "0{}.01.2024 10:00"])
@pytest.mark.parametrize("form", ["{},{}.5\n", "{};{},5\n", "{}\t{}.5\n"])
def test_single_series(write, day, form):
    text = (
        form.format("day", "flow")[:8]
        + "\n"
        + "".join(form.format(day.format(k), k) for k in (1, 2))
    )
    found = read_observations(write(text))
    assert (found.shape, found.values.tolist()) == ((2, 1), [1.5, 2.5])
    asked = read_queries(write(f"day\n{day.format(2)}\n"), (2,), found.labels)
    assert asked.tolist() == [[1]]


def test_wide_table_keeps_its_order(write):
    path = write("Sales\nsize;2024;2023;note\nsmall;1,5;;a\nlarge;NA;4;b\n")
    found = read_observations(path, wide=True, value=["2024", "2023"])
    assert found.labels == {"size": ("small", "large"), "series": ("2024", "2023")}
    assert entries(found) == {("small", "2024"): 1.5, ("large", "2023"): 4}
    with pytest.warns(UserWarning, match="without numbers are left out.*: 'note'"):
        assert entries(read_observations(path, wide=True)) == entries(found)
    with pytest.raises(ValueError, match="line 3, column note: 'a' is not a number"):
        read_observations(path, wide=True, value=["2024", "note"])
    with pytest.raises(ValueError, match="line 2, column b: '5%' is not a number"):
        read_observations(write("site,a,b\nx,1,5%\ny,2,6%"), wide=True)
    with pytest.raises(ValueError, match="header="):
        read_observations(write("2024-01-01,1,2\n2024-01-02,3,4"), wide=True)


def test_wide_table_with_two_modes_of_labels(write):
    found = read_observations(write(WIDE["two keys"]), wide=True, index=["shop", "shelf"])
    assert found.shape == (9, 3, 7)
    assert entries(found)["shop 2", "b", "day 3"] == counts(30, 7).loc[7, "day 3"]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("28.02.2024|27.02.2024|01.03.2024", "2024-02-27|2024-02-28|2024-02-29|2024-03-01"),
        ("2024-01|2023-12|2024-03", "2023-12|2024-01|2024-02|2024-03"),
        (
            "X1:00 UTC|X0:00 UTC|X3:00 UTC".replace("X", "2024-01-01 0"),
            "X0:00 UTC|X1:00 UTC|X2:00 UTC|X3:00 UTC".replace("X", "2024-01-01 0"),
        ),
        (
            "X1:00Z|X0:00Z|X3:00Z".replace("X", "2024-01-01T0"),
            "X0:00Z|X1:00Z|X2:00Z|X3:00Z".replace("X", "2024-01-01T0"),
        ),
    ],
)
def test_absent_times_are_inserted(write, given, expected):
    text = "t,v\n" + "".join(f"{label},{k}\n" for k, label in enumerate(given.split("|")))
    found = read_observations(write(text), insert_times=True, wide=True)
    assert found.labels["t"] == tuple(expected.split("|"))
    assert found.indices[:, 0].tolist() == [1, 0, 3]


def test_dayfirst_decides_the_spacing_and_the_absent_times(write):
    path = write("t,v\n" + "".join(f"0{k}/01/2024,{k}\n" for k in (1, 2, 3, 5)))
    for dayfirst, absent, days in (True, "2024-01-04", 1), (False, "2024-04-01", 31):
        assert axes_of(read_observations(path, dayfirst=dayfirst)).places(0)[1] == days * 86400
        found = read_observations(path, dayfirst=dayfirst, insert_times=True)
        assert found.labels["t"][3] == absent
    with pytest.raises(ValueError, match=r"'05/01/2024' may start.*dayfirst="):
        read_observations(path, insert_times=True)


def test_the_gaps_of_a_frame_stay_gaps():
    frame = pd.DataFrame({"a": [1, 2], "b": "x", "value": [np.nan, 2.5]})
    assert read_observations(frame).values.tolist() == [2.5]
    assert frame.value.isna().tolist() == [True, False]


def test_a_frame_keeps_its_types():
    frame = pd.DataFrame({"day": pd.to_datetime(["2024-01-02", "2024-01-01"]), "b": "x"})
    found = read_observations(frame.assign(value=pd.array([200, None], "UInt8")))
    assert stored_dtype(found) == "u1"
    np.testing.assert_array_equal(axes_of(found).coordinate(0).values, frame.day[::-1])
