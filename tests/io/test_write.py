import csv
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from trmanifold import read_observations
from trmanifold._data.axes import Axes
from trmanifold._io.formats import csv as csv_format
from trmanifold._io.formats import mat
from trmanifold._io.plan import Plan
from trmanifold._io.queries import read_queries
from trmanifold._io.tables.columns import clean
from trmanifold._io.write import TENSOR_FORMATS, check_room, write_entries, write_tensors

quick = settings(derandomize=True, deadline=None, database=None, max_examples=3)


def source(tensor, labels=None):
    axes = labels and Axes(labels)
    return Plan(None, axes, tensor.shape, tensor.dtype, observed=np.zeros((1, tensor.ndim), int))


def write_tensor(path, tensor, labels):
    write_tensors(path, {"value": tensor}, source(tensor, labels))


@pytest.mark.parametrize("suffix", sorted(set(TENSOR_FORMATS) - {".png"}))
@quick
@given(
    hnp.arrays(
        st.sampled_from(["f8", "f4"]),
        hnp.array_shapes(min_dims=2, max_dims=4, min_side=2, max_side=3),
        elements={"allow_nan": False, "min_value": -1e8, "max_value": 1e8},
    )
)
def test_tensors_round_trip(write, suffix, array):
    write_tensor(path := write().with_suffix(suffix), array.T, None)
    found = read_observations(path)
    rounding = 1e-15 * (suffix == ".xlsx")  # a workbook holds 16 digits
    values = found.values.astype(array.dtype).reshape(found.shape)
    np.testing.assert_allclose(values, array.T, rtol=rounding)


@settings(quick, max_examples=50)
@given(st.lists(st.text("=+-@'\" ,;|:\t\n#1aé").map(clean).filter(bool), min_size=1, unique=True))
@example(["=1+1", "'=1+1", "-5", "'-5", "007", "NA"])
@example(["||\n||"])
def test_labels_round_trip(write, texts):
    labels = {"=name": texts, "b": texts}
    indices = np.arange(len(texts)).repeat(2).reshape(-1, 2)
    write_entries(path := write(), indices, {"value": np.ones(len(texts))}, Axes(labels))
    found = read_observations(path).labels
    assert list(found) == list(labels)
    assert set(found["=name"]) == set(found["b"]) == set(texts)
    assert read_queries(path, (len(texts),) * 2, labels).tolist() == indices.tolist()


def test_formulas_are_text_and_numbers_are_not(write):
    labels = {"@a": ["=1+1", "+A1", "-A1", "\t=1", "-5", "é"], "b": ["x"]}
    write_tensor(path := write(), np.full((6, 1), -1.0), labels)
    assert path.read_text("utf-8").startswith("\ufeff")
    first, _, values = zip(*csv.reader(path.read_text("utf-8-sig").splitlines()), strict=True)
    assert first == ("'@a", "'=1+1", "'+A1", "'-A1", "'\t=1", "-5", "é")
    assert set(values) == {"value", "-1.0"}


def test_rows_continue_over_batches(write, monkeypatch):
    monkeypatch.setattr(csv_format, "_ROWS_AT_ONCE", 4)
    write_tensor(path := write(), np.arange(6.0).reshape(2, 3), None)
    whole = path.read_text()
    assert whole.splitlines()[::3] == ["mode_0,mode_1,value", "0,2,2.0", "1,2,5.0"]
    write_entries(path, np.argwhere(np.ones((2, 3))), {"value": np.arange(6.0)}, None)
    assert path.read_text() == whole


@pytest.mark.parametrize("suffix", sorted(set(TENSOR_FORMATS) - {".png", ".zarr"}))
def test_a_write_that_is_cut_short_leaves_the_earlier_file(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    write_tensor(path := tmp_path / f"a{suffix}", np.ones((9, 9)), None)
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(earlier) - 20, limits[1]))
    try:
        with pytest.raises(OSError, match=path.name):
            write_tensor(path, np.zeros((9, 9)), None)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [earlier]


def test_room(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    monkeypatch.setattr(mat, "_LIMIT", 800)
    check_room(tmp_path / "a.npy", source(np.ones((10, 10))), 1, "")
    for name, message in ("a.csv", "of disk"), ("a.mat", "limit of a .mat"):
        with pytest.raises(ValueError, match=message):
            check_room(tmp_path / name, source(np.ones((10, 10))), 1, "")
