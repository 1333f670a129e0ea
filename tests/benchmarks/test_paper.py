"""The quick scale of the paper's experiments, judged by the tables that the command writes."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import paper
import pytest
import scipy.io
from matplotlib.image import imread
from paper import command, files, hyperspectral, methods, phase, report


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    script = Path(paper.__file__).parent
    call = [sys.executable, "-W", "error", script, "--quick", "--output", folder]
    finished = subprocess.run(call, cwd=folder, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    return folder


def table(folder, name):
    def parsed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    lines = (folder / f"{name}.md").read_text(encoding="utf-8").splitlines()
    header, _, *rows = (line[2:-2].split(" | ") for line in lines if line.startswith("|"))
    return [dict(zip(header, map(parsed, row), strict=True)) for row in rows]


@pytest.mark.parametrize("name", command.EXPERIMENTS)
def test_each_experiment_draws_a_figure(output, name):
    assert imread(output / f"{name}.png")[..., :3].std() > 0.05


def test_the_metric_speeds_up_recovery(output):
    rows = {(row["Method"], row["Variant"]): row for row in table(output, "noiseless")}
    for name in ("TR-RGD", "TR-RGD (exact)", "TR-RCG", "TR-ALS"):
        assert rows[name, "default"]["Test error"] < 1e-10
    assert rows["TR-RGD", "plain"]["Recovered"] == 1
    assert rows["TR-RGD", "plain"]["Iterations"] < rows["TR-GD", "plain"]["Iterations"] / 2


def test_recovery_needs_more_samples_than_unknowns(output):
    counts = {row["Method"]: (row["150"], row["2500"]) for row in table(output, "phase")}
    assert counts == dict.fromkeys(["TR-RGD", "TR-RCG", "TR-ALS", "race"], (0, 1))


@pytest.mark.parametrize("first", [0, 5, 10])
def test_a_scan_finds_the_boundary_from_either_side(first):
    truth = [0, 0, 0, 0, 1, 3, 2, 3, 3, 3, 3]
    column, tried = phase.scanned(truth.__getitem__, range(11), 3, first)
    assert column == truth
    assert all(tried[2:9])
    assert not all(tried)


def test_a_kept_run_is_not_repeated(tmp_path):
    runs = iter(range(3))
    assert [report.Parts(tmp_path).kept(key, next, runs) for key in "aba"] == [0, 1, 0]


def test_noisy_fits_reach_the_errors_of_least_squares(output):
    rows = [row for row in table(output, "noise") if row["Method"] != "TR-GD"]
    assert {row["σ"] for row in rows} == {1e-3, 1e-8}
    for row in rows:
        assert row["Training / σ"] == pytest.approx(row["Expected training"], abs=0.05)
        assert row["Test / σ"] == pytest.approx(row["Expected test"], abs=0.02)


def test_every_method_learns_the_ratings(output):
    rows = table(output, "movielens")
    assert len(rows) == 16
    # The mean rating's error is 0.3, and rounding to whole stars leaves about 0.1.
    assert all(0.08 < row["Test error"] < 0.2 for row in rows)


def test_rings_recover_the_scene_down_to_its_noise(output):
    rows = table(output, "hyperspectral")
    assert {row["Scene"] for row in rows} == {"hsi_synthetic"}
    for row in rows:
        assert row["Relative error"] < 0.2
        if row["Method"].startswith("TR-"):
            assert row["PSNR"] == pytest.approx(60, abs=0.5)


def test_rank_increase_approximates_both_functions(output):
    rows = table(output, "functions")
    assert len(rows) == 8
    for row in rows:
        assert row["Median"] < (0.01 if row["Function"].startswith("exp") else 0.07)


def test_the_recursion_takes_the_steps_of_the_explicit_product(output):
    rows = table(output, "gram")
    explicit = [row["Test error, explicit"] for row in rows]
    assert explicit == pytest.approx([row["Test error, recursion"] for row in rows], rel=1e-3)
    assert explicit[-1] < 0.7 * explicit[0]


def test_matched_ranks_are_the_papers_on_movielens_1m():
    ranks = methods.matched_ranks((6040, 3952, 150), (6, 6, 6), (1, 1, 1))
    assert (ranks["TT-RCG"], ranks["CP-WOPT"]) == ((1, 9, 9, 1), 36)
    # The paper's (36, 36, 36) has 13% more parameters than the ring.
    assert ranks["geomCG"] == (33, 33, 33)


def test_psnr_is_relative_to_the_peak():
    truth = np.array([0.0, 10.0])
    assert hyperspectral.psnr(truth + 0.1, truth) == pytest.approx(40)


def test_a_scene_keeps_its_axes_and_zeros(tmp_path):
    cube = np.arange(24.0).reshape(2, 3, 4)
    scipy.io.savemat(tmp_path / "hsi_34.mat", {"any_name": cube})
    np.testing.assert_array_equal(files.scenes(tmp_path)["hsi_34"], cube)


def test_indian_pines_stands_in_for_missing_scenes(tmp_path):
    assert files.scenes(tmp_path)["Indian Pines"].shape == (145, 145, 200)


def test_only_the_named_experiment_runs_on_the_given_data(tmp_path):
    data = files.write_stand_ins(tmp_path)
    text = (data / "ratings.dat").read_text().replace("::", ",")
    (data / "ratings.csv").write_text(f"userId,movieId,rating,timestamp\n{text}")
    (data / "ratings.dat").unlink()
    command.main(["gram", "--quick", "--data", str(data), "--output", str(tmp_path / "new")])
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == ["gram.md", "gram.png"]
    assert (tmp_path / "new" / "gram.md").read_text().startswith("ratings.csv")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["noisy"], "no experiment 'noisy'"),
        ([], "need --data"),
        (["gram", "--quick", "--data", "."], "need --data"),
        (["noise", "--data", "absent"], "is not a folder"),
    ],
)
def test_mistakes_are_refused_before_any_run(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        command.main([*arguments, "--output", "results"])
    assert message in capsys.readouterr().err
    assert not (tmp_path / "results").exists()
