import functools
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from trmanifold import read_observations

quick = settings(derandomize=True, deadline=None, database=None, max_examples=30)
packed = functools.partial(gzip.compress, mtime=0)  # the same bytes in every run
entries = st.dictionaries(
    st.tuples(*[st.integers(1, 500)] * 3),
    st.floats(allow_nan=False, allow_infinity=False),
    min_size=3,
    max_size=8,
)


def lines_of(entries):
    return [f"{i} {j}\t{k}  {value!r}" for (i, j, k), value in entries.items()]


@quick
@given(entries, st.booleans(), st.booleans())
def test_round_trip(write, entries, has_header, is_packed):
    header = ["sptensor", "3 ", "500 500 501", str(len(entries))] * has_header
    content = "\r\n".join(["# a comment", *header, "", *lines_of(entries)]).encode("utf-16")
    path = write(packed(content), "a.tns.gz") if is_packed else write(content, "a.tns")
    found = read_observations(path)
    assert found.values.tolist() == list(entries.values())
    np.testing.assert_array_equal(found.indices + 1, list(entries))
    assert found.shape == ((500, 500, 501) if has_header else tuple(np.max(list(entries), 0)))


@quick
@given(entries, st.data())
def test_damaged_line_is_named(write, entries, data):
    lines = lines_of(entries)
    row = data.draw(st.integers(0, len(lines) - 1))
    fields = lines[row].split()
    damage = st.sampled_from(["", "1 1", "x", "1_0", "1,5", "1.2.3", "inf", "--1", "\0"])
    fields[data.draw(st.integers(0, 3))] = data.draw(damage)
    lines[row] = " ".join(fields)
    with pytest.raises(ValueError, match=rf"line {row + 3}\b"):
        read_observations(write("# a comment\n\n" + "\n".join(lines), "a.tns"))


def test_dense_tensor_is_column_major(write):
    found = read_observations(write("tensor\n2\n2 3\n1\n2\n3\nNaN\n5\n6\n", "a.tns"))
    assert (found.shape, found.values.tolist()) == ((2, 3), [1, 3, 5, 2, 6])


@pytest.mark.parametrize(
    ("text", "options", "indices", "shape"),
    [
        ("1 2 5\n2 0 6", {}, [[1, 2], [2, 0]], (3, 3)),
        ("1 2 5\n2 1 6", {"base": 0}, [[1, 2], [2, 1]], (3, 3)),
        ("1 2 5 # note\n2 3 NA", {}, [[0, 1]], (2, 3)),
        ("1.0e+00 2.0e+00 5", {"shape": (4, 10**9)}, [[0, 1]], (4, 10**9)),
        ("1 2 5\n1 2 7", {"duplicates": "mean"}, [[0, 1]], (1, 2)),
    ],
)
def test_base_and_shape(write, text, options, indices, shape):
    found = read_observations(write(text, "a.tns"), **options)
    assert (found.indices.tolist(), found.shape) == (indices, shape)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 1 5\n0 1 6", {"base": 1}, "line 2: the index 0 is below"),
        ("1 1 5\n1.5 1 6", {}, "line 2: the index 1.5 is not a whole"),
        ("1 1 5\n1 2000000000 6", {}, "line 2.*limit of 100,000,000"),
        ("1 1 5\n3 1 6", {"shape": (2, 2)}, "line 2.*outside the shape"),
        ("1 1 5", {"shape": (2, 2, 2)}, "has 2 indices"),
        ("1 1 5\n2 2 NA\n#\n1 1 6", {}, "line 4 duplicates the entry of line 1"),
        ("tensor\n3\n99999 99999 99999\n1", {}, "promises 999,970,000,299,999 entries"),
        ("sptensor\n2\n2 1e30\n1\n1 1 1", {}, "line 3.*limit"),
        ("sptensor\n2\n2 2\n2\n1 1 1", {}, "promises 2 entries, but 1"),
        ("sptensor\n2\n2 2\n1\n1 1 1", {"shape": (3, 3)}, "header says"),
        ("sptensor\n2.5", {}, "line 2: the number of modes"),
        ("sptensor\n2", {}, "ends before the size"),
        ("ktensor\n2", {}, "ktensor"),
        ("# nothing", {}, "only comments"),
        pytest.param(packed(b"1 1 5\n" * 99)[:-9], {}, "cut short", id="truncated gzip"),
    ],
)
def test_refusals(write, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_observations(write(text, "a.tns"), **options)
