import io
import sys

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from round_trips import dense, fill

from trmanifold import read_observations
from trmanifold._io.write import TENSOR_FORMATS

CUBE = np.arange(24.0).reshape(2, 3, 4)
SUBS = np.array([[2, 3, 1], [1, 1, 4]], np.uint8)


class Toolbox(dict):
    @property
    def kind(self):
        return "tensor" if "data" in self else "sptensor"


def save_npz(path, variables):
    np.savez_compressed(path, **variables)


def save_v5(path, variables):
    def convert(item):
        if not isinstance(item, Toolbox):
            return item
        record = np.empty((1, 1), [(field, object) for field in item])
        record[0, 0] = tuple(map(np.asarray, item.values()))
        return scipy.io.matlab.MatlabObject(record, item.kind)

    scipy.io.savemat(path, {name: convert(item) for name, item in variables.items()})


def save_v73(path, variables):
    def store(group, name, item):
        if isinstance(item, Toolbox):
            node, kind = group.create_group(name), item.kind
            for field, array in item.items():
                store(node, field, array)
        elif scipy.sparse.issparse(item):
            node, kind = group.create_group(name), "double"
            node.update(data=item.data, ir=item.indices, jc=item.indptr)
            node.attrs["MATLAB_sparse"] = np.uint64(item.shape[0])
        elif isinstance(item, str):
            node, kind = group.create_dataset(name, data=np.full((len(item), 2), 97, "u2")), "char"
        elif np.iscomplexobj(item):
            parts = np.rec.fromarrays([item.real.T, item.imag.T], names=["real", "imag"])
            node, kind = group.create_dataset(name, data=parts), "double"
        else:
            node = group.create_dataset(name, data=np.atleast_2d(item).T)
            kind = {"float64": "double", "float32": "single"}.get(node.dtype.name, node.dtype.name)
        node.attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, item in variables.items():
            store(file, name, item)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_npy(path, variables):
    np.save(path, *variables.values())


MATLAB = [(save_v5, "a.mat"), (save_v73, "a.MAT")]
ARCHIVES = [(save_npz, "a.npz"), *MATLAB]
FORMATS = [(save_npy, "a.npy"), *ARCHIVES]


@pytest.fixture(scope="module")
def saved(write):
    def saved(form, **variables):
        save, name = form
        save(path := write(name=name), variables)
        return path

    return saved


@pytest.mark.parametrize("form", FORMATS)
@settings(derandomize=True, deadline=None, database=None, max_examples=10)
@given(
    array=hnp.arrays(
        st.sampled_from(["f8", "f4", "i2", "u1"]),
        hnp.array_shapes(min_dims=2, max_dims=4, min_side=2, max_side=4),
    )
)
def test_round_trip(saved, form, array):
    array[np.isinf(array)] = 0
    array.flat[0] = 1
    observations = read_observations(saved(form, X=array))
    np.testing.assert_array_equal(dense(observations), array)
    assert observations.values.dtype == (np.float32 if array.dtype == "f4" else np.float64)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("kept", [0, 0.1, 0.6, 0.97])
def test_truncated_file(saved, write, form, kept):
    content = saved(form, X=CUBE).read_bytes()
    with pytest.raises(ValueError, match=f"{form[1]}: the file is damaged"):
        read_observations(write(content[: int(kept * len(content))], form[1]))


@pytest.mark.parametrize(("dtype", "mark"), [("u2", 0), ("f4", -9999.9), (">f8", np.inf)])
def test_missing_value(saved, dtype, mark):
    array = np.array([[1, mark], [mark, 4]], dtype)
    assert read_observations(saved(FORMATS[0], X=array), missing=mark).values.tolist() == [1, 4]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}, 1]], object), "never loaded"),
        (np.ones(()), "at least 2 modes"),
        (CUBE * np.nan, "every value is missing"),
        (np.where(CUBE == 5, np.inf, CUBE), r"entry \(0, 1, 1\): the value is infinite"),
    ],
)
def test_unusable_array(saved, array, message):
    with pytest.raises(ValueError, match=message):
        read_observations(saved(FORMATS[0], X=array))


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize("dtype", ["c8", "c16"])
def test_complex_values_are_kept_or_refused(saved, tmp_path, form, dtype):
    cube = np.where(CUBE == 5, np.nan, CUBE * (1 + 2j)).astype(dtype)
    path = saved(form, X=cube)
    assert read_observations(path).values.dtype == dtype
    for suffix in TENSOR_FORMATS:
        if suffix in (".npy", ".npz", ".mat"):
            fill(path, output := tmp_path / f"b{suffix}", 7j)
            found = (scipy.io.loadmat if suffix == ".mat" else np.load)(output)
            np.testing.assert_array_equal(
                found if suffix == ".npy" else found["filled"],
                np.nan_to_num(cube) + 7j * (CUBE == 5),
            )
        else:
            with pytest.raises(ValueError, match="cannot hold complex values"):
                fill(path, tmp_path / f"b{suffix}", 7j)


def test_absurd_header(write):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 3}
    np.lib.format.write_array_header_1_0(header, fields)
    with pytest.raises(MemoryError, match="this machine has"):
        read_observations(write(header.getvalue(), "a.npy"))


@pytest.mark.parametrize("form", ARCHIVES)
def test_choice_of_variable(saved, form):
    others = {"note": "text", "axis": np.arange(4.0), "scale": 2.0}
    assert read_observations(saved(form, X=CUBE, **others)).shape == CUBE.shape
    path = saved(form, X=CUBE, Y=CUBE[0], **others)
    assert read_observations(path, variable="Y").shape == (3, 4)
    for variable, message in (None, r"X \(2x3x4"), ("Z", "no variable 'Z'"), ("note", "numbers"):
        with pytest.raises(ValueError, match=message):
            read_observations(path, variable=variable)


def test_subscripts_are_not_taken_for_the_tensor(saved):
    with pytest.raises(ValueError, match="no variable is an array"):
        read_observations(saved(ARCHIVES[0], indices=SUBS, values=[1.0, 2.0]))


@pytest.mark.parametrize("form", MATLAB)
def test_toolbox_tensor(saved, form):
    path = saved(form, X=Toolbox(data=CUBE, size=[2, 3, 4, 1]))
    np.testing.assert_array_equal(dense(read_observations(path)), CUBE[..., None])


@pytest.mark.parametrize("form", MATLAB)
def test_toolbox_sptensor(saved, form):
    found = read_observations(saved(form, X=Toolbox(subs=SUBS, vals=[[5], [6]], size=[2, 3, 9])))
    assert (found.shape, found.values.tolist()) == ((2, 3, 9), [5, 6])
    assert found.indices.tolist() == [[1, 2, 0], [0, 0, 3]]
    with pytest.raises(ValueError, match="stored entry 2: the index 4 is outside"):
        read_observations(saved(form, X=Toolbox(subs=SUBS, vals=[[5], [6]], size=[2, 3, 3])))


@pytest.mark.parametrize("form", MATLAB)
def test_sparse_matrix(saved, form):
    matrix = np.array([[0, 2.0, 0], [3, 0, 0]])
    found = read_observations(saved(form, X=scipy.sparse.csc_array(matrix)))
    np.testing.assert_array_equal(dense(found), np.where(matrix, matrix, np.nan))


def test_missing_extra(saved, monkeypatch):
    path = saved(MATLAB[1], X=CUBE)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[io\]"'):
        read_observations(path)


@pytest.mark.parametrize(("offset", "byte"), [(184, 0), (184, 99), (145, 8), (144, 5)])
def test_corrupt_tags_do_not_reach_scipy(saved, write, offset, byte):
    """These set the type of the values, the complex flag and the sparse class."""
    content = bytearray(saved(MATLAB[0], X=CUBE, Y=1.0).read_bytes())
    content[offset] = byte
    with pytest.raises(ValueError, match="wrong tags"):
        read_observations(write(bytes(content), "a.mat"))
