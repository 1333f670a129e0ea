import dataclasses
import functools
import os
import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import trmanifold as trm
from trmanifold._cli import outputs, streaming
from trmanifold._cli.main import main
from trmanifold._complete import api

TRUTH = trm.TensorRing.random((7, 8, 6), 1, seed=0)
FILES = {
    "sales.csv": "shop,day,sales\n=1+1,9,1\n=1+1,10,2\n007,9,3\n",
    "twice.csv": "a,b,c\nx,y,1\nx,y,2\n",
    "unsure.csv": "0,1,2\n3,4,5\n",
    "marks.csv": "a;b;c\nx;y;1.234\n",
    "dates.csv": "a,b,c\nx,01/02/2024,1\nx,02/01/2024,2\n",
    "quoted.csv": "a,b,c\nx,y,pass header=True\n",
    "huge.tns": "1 1 1 1\n900000 900000 900000 2\n",
    "ask.csv": "day,shop\n10,007\n9,Bern\n",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)
    np.save("cube.npy", np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.6, TRUTH, -9))
    np.savez("two.npz", a=np.eye(2), b=np.eye(2))
    trm.save("ring.npz", TRUTH)


@pytest.fixture
def run(capsys):
    def run(line, status=0):
        found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run


def test_an_array_is_completed(run):
    printed = run("complete cube.npy --missing -9 --rank 1 -o a.npy --model a.npz --plot a.png")
    assert printed.out.endswith(f"{trm.load('a.npz')}\n")
    np.testing.assert_allclose(np.load("a.npy"), TRUTH.full(), rtol=1e-5)
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


def test_fitting_flags_reach_complete(run, monkeypatch):
    calls, complete = [], api.complete

    def spy(data, **options):
        calls.append(options)
        return complete(data, max_time=0)

    monkeypatch.setattr(api, "complete", spy)
    flags = "--rank 1,2,3 --smooth 0 2 --regularization 0.5 --seed 4 --max-time 9"
    assert "Raise --max-time" in run(f"complete cube.npy --model a.npz {flags}").out
    run("complete cube.npy --model a.npz --no-smooth --no-local --no-scale --no-bounds")
    run("complete sales.csv --model a.npz --smooth day --scale shop --bounds -1e3 none --local")
    run("complete cube.npy --model a.npz --loss huber --holdout random")
    run("complete cube.npy --model a.npz --no-periods --kind log --max-gap 6h --missing -9,MM")
    flags = "--periods day=24,7 0=1D --kind a=log,b=plain --kind c=degrees --max-gap day=6"
    assert not run(
        f"complete --bounds a=0,1 --bounds b=-1 none sales.csv --model a.npz {flags}"
    ).err
    assert calls == [
        {"rank": [1, 2, 3], "smooth": [0, 2], "regularization": 0.5, "seed": 4, "max_time": 9},
        {"rank": None, "smooth": [], "local": False, "scale": None, "bounds": None, "seed": 0},
        {
            "rank": None,
            "smooth": ["day"],
            "scale": "shop",
            "bounds": [-1e3, None],
            "local": True,
            "seed": 0,
        },
        {"rank": None, "loss": "huber", "holdout": "random", "seed": 0},
        {
            "rank": None,
            "periods": None,
            "kind": "log",
            "max_gap": "6h",
            "missing": ["-9", "MM"],
            "seed": 0,
        },
        {
            "rank": None,
            "periods": {"day": [24, 7], 0: "1D"},
            "kind": {"a": "log", "b": "plain", "c": "degrees"},
            "max_gap": {"day": 6},
            "bounds": {"a": [0, 1], "b": [-1, None]},
            "seed": 0,
        },
    ]


def test_no_repeated_flag_is_dropped_silently(run):
    np.save("marked.npy", [[1, -9999, 3], [-1e30, -999, 6]])
    flags = "--missing -9999 --missing -1e30,-999 --max-time 0 --seed 1 --seed=2"
    printed = run(f"complete {flags} marked.npy -o a.npy --smooth 0 --smooth 1")
    assert "Read 3 entries" in printed.out
    assert re.findall(r"(\S+) is overridden", printed.err) == ["--seed"]
    printed = run("complete cube.npy -o a.npy --max-time 0 --smooth 0 --no-smooth --output b.npy")
    assert re.findall(r"(\S+) is overridden", printed.err) == ["-o", "--smooth"]


def test_netcdf_with_land_and_intervals(run):
    noisy = TRUTH.full() + np.random.default_rng(0).normal(0, 0.01, TRUTH.shape)
    truth = xr.DataArray(noisy, dims=("t", "y", "x"), attrs={"units": "K"})
    sea, seen = truth.isel(t=0).copy(data=~np.eye(8, 6, dtype=bool)), np.load("cube.npy") != -9
    xr.Dataset({"sst": truth.where(seen).where(sea), "sea": sea.T}).to_netcdf("in.nc")
    run("complete in.nc --rank 1 --where in.nc:sea --interval 0.5 -o out.nc --model a.npz")
    found = xr.load_dataset("out.nc")
    xr.testing.assert_allclose(found.sst, truth.where(sea), atol=0.1)
    np.testing.assert_array_equal(found.sst_filled, ~seen & sea.values)
    np.testing.assert_array_equal(found.sst_high > found.sst_low, found.sst_filled)
    t, y, x = np.argwhere(found.sst_filled.values)[0]
    Path("ask.csv").write_text(f"x,y,t\n{x},{y},{t}")
    run("predict a.npz ask.csv --interval 0.5 -o a.parquet")
    expected = [t, y, x, *(found[name].values[t, y, x] for name in ("sst", "sst_low", "sst_high"))]
    np.testing.assert_allclose(pd.read_parquet("a.parquet").iloc[0], expected)


def test_a_model_fills_next_months_table(run):
    days = pd.date_range("2024", periods=60, name="day")
    truth = pd.DataFrame(
        np.outer(np.random.default_rng(0).normal(9, 2, 60), [1, 2, 3]), days, [*"abc"]
    )
    gappy = truth.mask(np.arange(180).reshape(60, 3) % 7 == 0, -9999)
    gappy[:50].to_csv("old.csv"), gappy[50:][["c", "a", "b"]].to_csv("new.csv")
    run("complete old.csv --wide --missing -9999 --rank 1 --model a.npz")
    run("apply a.npz new.csv -o out.csv")
    found = pd.read_csv("out.csv", index_col="day")
    assert (found.index[0], list(found)) == ("2024-02-20", ["c", "a", "b"])
    np.testing.assert_allclose(found[["a", "b", "c"]], truth[50:], rtol=1e-3)
    assert "has not seen" in run("apply a.npz sales.csv -o out.csv --value sales", 1).err


@pytest.mark.parametrize(("source", "output"), [("in.zarr", "out.zarr"), ("in.nc", "out.nc")])
def test_large_grids_are_streamed(run, monkeypatch, source, output):
    monkeypatch.setattr(streaming, "LARGE", 100)
    monkeypatch.setattr(streaming, "_BLOCK_BYTES", 400)
    truth = xr.DataArray(
        TRUTH.full(), dims=("t", "y", "x"), name="v", attrs={"actual_range": [0, 0]}
    )
    seen, sea = np.load("cube.npy") != -9, ~np.eye(8, 6, dtype=bool)
    gappy = truth.where(seen, -9).where(sea)
    gappy.encoding = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}
    gappy.to_zarr(source, zarr_format=2) if "zarr" in source else gappy.to_netcdf(source)
    np.save("m.npy", sea)
    assert (
        "Streaming"
        in run(f"complete {source} -o {output} --missing -9 --where m.npy --rank 1 --no-scale").out
    )
    found = xr.load_dataset(output)
    xr.testing.assert_allclose(found.v, truth.where(sea), atol=0.003)
    np.testing.assert_array_equal(found.v_filled, ~seen & sea)
    np.testing.assert_allclose(found.v.actual_range, [found.v.min(), found.v.max()])


def test_complex_values_are_filled_or_refused_before_the_fit(run):
    truth = trm.TensorRing.random(TRUTH.shape, 1, seed=0, complex_valued=True).full()
    np.save("waves.npy", np.where(np.load("cube.npy") != -9, truth, np.nan))
    run("complete waves.npy --rank 1 -o a.npy --model a.npz")
    np.testing.assert_allclose(np.load("a.npy"), truth, rtol=1e-4)
    Path("ask.txt").write_text("1 2 3")
    for line in "complete waves.npy -o a.nc", "predict a.npz ask.txt -o a.csv":
        printed = run(line, 1)
        assert (printed.out, "cannot hold complex" in printed.err) == ("", True)


def test_columns_named_by_numbers_and_dashes_for_gaps(run):
    Path("in.csv").write_text("day,2020,2021,2022\n2024-01-01,1,---,3\n2024-01-02,2,4,6\n")
    run("complete in.csv --wide --value 2021,2022 --missing --- --max-time 0 -o a.nc")
    found = xr.load_dataset("a.nc")
    assert found.day.dt.day.values.tolist() == [1, 2]
    assert found.value_filled.sel(series="2021").values.tolist() == [1, 0]
    assert run("--version").out == f"{trm.__version__}\n"


def test_a_series_with_absent_days(run):
    rows = [f"2024-01-{day:02},{day if day != 2 else ''}" for day in (1, 2, 3, 4, 5, 6, 9, 10, 11)]
    Path("in.csv").write_text("\n".join(["day,flow", *rows]))
    assert "--insert-times" in run("complete in.csv -o a.npy --max-time 0").err
    assert np.load("a.npy").shape == (9,)
    run("complete in.csv -o a.csv --insert-times --smooth day --model a.npz")
    np.testing.assert_allclose(pd.read_csv("a.csv").value, np.arange(1, 12), atol=0.5)
    run("predict a.npz a.csv -o b.csv")
    assert pd.read_csv("b.csv").value[1] == pd.read_csv("a.csv").value[1]


def test_the_fill_is_written_where_there_is_no_interval(run):
    assert "The fit is in a.csv" in run("complete sales.csv -o a.csv --interval 0.9", 1).err
    assert len(pd.read_csv("a.csv")) == 4


def test_labels_come_back(run):
    run("complete sales.csv --index shop,1 --value SALES -o all.csv --model a.npz")
    header, first, gap, *rest = Path("all.csv").read_text().splitlines()
    assert [header, first, *rest] == ["shop,day,value", "007,9,3.0", "'=1+1,9,1.0", "'=1+1,10,2.0"]
    run("predict a.npz all.csv -o again.csv")
    again = trm.read_observations("again.csv")
    assert again.labels == trm.load("a.npz").labels
    assert again.values[1] == pytest.approx(float(gap.removeprefix("007,10,")))
    message = run("predict a.npz ask.csv -o b.csv", 1).err
    assert "line 3, column shop: the label 'Bern' is unknown" in message


@pytest.mark.parametrize(("flag", "index"), [("", [1, 2, 3]), ("--base 1", [0, 1, 2])])
def test_a_model_without_labels_takes_indices(run, flag, index):
    Path("ask.txt").write_text("1 2 3\n")
    run(f"predict ring.npz ask.txt -o a.csv {flag}")
    expected = f"mode_0,mode_1,mode_2,value\n1,2,3,{TRUTH.at([index])[0]}\n"
    assert Path("a.csv").read_text() == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("complete cube.npy", "nothing would be saved"),
        ("complete absent.mat -o a.npy", "absent.mat: No such file"),
        ("complete cube.npy -o absent/a.npy", "folder does not exist"),
        ("complete cube.npy -o .", "is a folder"),
        ("complete cube.npy -o a.ods", "-o must end in .npy or"),
        ("complete cube.npy -o a.npy --plot a.bmp", "--plot must end in"),
        ("complete cube.npy -o ./cube.npy", "would overwrite cube.npy"),
        ("complete cube.npy -o a.npz --model a.npz", "the file of -o"),
        ("complete huge.tns -o a.npy", "--model FILE in place of -o, then 'trmanifold predict'"),
        ("complete cube.npy -o a.npy --rank 0", "--rank must be at least 1"),
        ("complete cube.npy -o a.npy --rank 2 3", "--rank (2, 3) has 2 entries"),
        ("complete cube.npy -o a.npy --max-time -1", "--max-time must be"),
        ("complete cube.npy -o a.npy --variable X", "--variable applies to"),
        ("complete two.npz -o a.npy", "Choose one with --variable."),
        ("complete sales.csv -o a.npy --index shop hour", "--index asks for the column 'hour'"),
        (
            "complete sales.csv -o a.npy --index 0 1 --value 1",
            "used twice. Choose with --index and --value.",
        ),
        ("complete twice.csv -o a.npy", "with --duplicates 'mean'."),
        ("complete unsure.csv -o a.npy", "Pass --header or --no-header."),
        ("complete marks.csv -o a.npy", "Pass --decimal '.' or --decimal ','"),
        ("complete dates.csv -o a.npy", "Pass --dayfirst or --no-dayfirst."),
        ("complete quoted.csv -o a.npy", "'pass header=True' is not a number"),
        ("complete cube.npy -o a.npy --interval 90", "--interval must be above 0 and below 1"),
        ("complete cube.npy --model a.npz --interval 0.9", "--interval needs -o"),
        ("complete cube.npy -o a.png", "Write a .tif file"),
        ("complete cube.npy -o a.npy --where two.npz:a", "--where has shape (2, 2)"),
        ("complete cube.npy -o two.npz --mask two.npz:a", "would overwrite two.npz"),
        ("complete sales.csv -o a.npy --value 1 --value 2", "which needs --wide"),
        ("predict ring.npz ask.csv -o a.csv --interval 0.9", "only a ring"),
        ("apply ring.npz cube.npy -o a.npy", "only a ring"),
        ("apply ring.npz cube.npy -o ring.npz", "would overwrite"),
        ("predict ring.npz two.npz -o a.csv", "must be a text table"),
        ("predict cube.npy ask.csv -o a.csv", "not a trmanifold model"),
        ("predict ring.npz ask.csv -o ask.csv", "would overwrite"),
        ("predict ring.npz huge.tns -o a.csv --index 0 1 2", "Give --base"),
    ],
)
def test_mistakes_get_one_line_before_any_work(run, monkeypatch, line, message):
    monkeypatch.setattr(api, "complete", functools.partial(api.complete, max_time=0))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    (error,) = run(line, 1).err.splitlines()
    assert error.startswith("trmanifold: error: ")
    assert message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("line", ["", "complete a --rank x", "predict a b", "complete a --rnak 3"])
def test_wrong_usage_gets_one_line(run, line):
    (error,) = run(line, 2).err.splitlines()
    assert "--help" in error


@pytest.mark.parametrize(
    "line",
    [
        "twice.csv --duplicates mean",
        "unsure.csv --no-header",
        "marks.csv --decimal ,",
        "dates.csv --dayfirst --encoding ascii",
    ],
)
def test_the_flag_that_an_error_names_cures_it(run, line):
    assert "Fit of shape" in run(f"complete {line} -o a.csv --max-time 0").out


def test_another_name_for_the_input_is_not_overwritten(run):
    os.link("cube.npy", "same.npy")
    assert "would overwrite" in run("complete cube.npy -o same.npy", 1).err


def test_a_missing_extra_is_named_before_any_work(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    printed = run("complete cube.npy -o a.npy --plot a.png", 1)
    assert (printed.out, '".[plot]"' in printed.err) == ("", True)


def test_a_warning_is_one_plain_line(run):
    Path("west.csv").write_bytes("a,b,c\nZürich,x,1\n".encode("cp1252"))
    (warning,) = run("complete west.csv -o a.csv").err.splitlines()
    assert re.match("trmanifold: warning: west.csv is not UTF-8.* --encoding 'cp1252'", warning)


def interrupt(*_):
    raise KeyboardInterrupt


def test_ctrl_c_saves_the_best_fit(run, monkeypatch):
    def stopped(*data, complete=api.complete, **options):
        return dataclasses.replace(complete(*data, **options), interrupted=True)

    monkeypatch.setattr(api, "complete", stopped)
    assert "Interrupted" in run("complete sales.csv -o a.npy --model a.npz", 130).out
    np.testing.assert_array_equal(np.load("a.npy"), trm.load("a.npz").filled())


def test_a_fit_that_cannot_be_written_is_kept(run, monkeypatch, tmp_path):
    monkeypatch.setattr(outputs, "write_tensors", interrupt)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (error,) = run("complete sales.csv -o a.npy", 130).err.splitlines()
    assert trm.load(re.search(r"saved as a model in (.*)\.$", error)[1]).samples == 3
    assert "The fit is in a.npz." in run("complete sales.csv -o a.npy --model a.npz", 130).err


def test_importing_the_package_loads_no_large_reader():
    code = "import sys; sys.modules.update(torch=None, jax=None); import trmanifold"
    code += "; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert {"trmanifold", "pandas", "pyarrow", "xarray"} & set(loaded.split()) == {"trmanifold"}


def test_the_module_runs_without_any_extra():
    for extra in "torch", "jax", "tensorflow", "matplotlib", "pandas", "h5py", "xarray", "PIL":
        Path(f"{extra}.py").write_text("raise ImportError")  # -m looks in this folder first
    command = [sys.executable, "-m", "trmanifold", "complete", "sales.csv", "-o"]
    subprocess.run([*command, "a.csv"], check=True)
    assert len(trm.read_observations("a.csv")) == 4
    assert subprocess.run([*command, "sales.csv"]).returncode == 1


@pytest.mark.parametrize("blocks", [(28, 5, 5), (3, 15, 15), (1, 40, 2)])
def test_no_streamed_box_grows_with_the_grid(blocks):
    chunks = [(side,) * count for side, count in zip((28, 144, 144), blocks, strict=True)]
    sizes = [np.prod([s.stop - s.start for s in box]) for box in streaming._boxes(chunks)]
    assert max(sizes) <= streaming.LARGE
    assert sum(sizes) == np.prod([sum(sides) for sides in chunks])
