import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import trmanifold as trm

DOCS = Path(__file__).parents[1] / "docs"


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda name: runpy.run_path(str(DOCS / "examples" / f"{name}.py"), run_name="__main__")


def test_a_problem_written_by_hand(example):
    names = example("pymanopt_problem")
    assert trm.check_hessian(names["problem"])
    assert names["error"] < 1e-8


def test_swapping_the_metric(example, tmp_path):
    names = example("swap_metric")
    results, steps = names["results"], names["steps"]
    assert 1.5 * sum(steps["damped"]) < sum(steps["undamped"])
    assert all(result.history.test_error[-1] < 1e-9 for result in results.values())
    assert 5 * results["preconditioned"].iterations < results["Euclidean"].iterations
    assert (tmp_path / "swap_metric.png").read_bytes().startswith(b"\x89PNG")


def test_the_ising_ring_under_both_metrics(example, tmp_path):
    errors = example("ising")["errors"]
    assert 0 < errors["preconditioned"][-1] < 1e-4 < errors["Euclidean"][-1]
    assert (tmp_path / "ising.png").exists()


def test_hubers_loss_beats_least_squares(example):
    names = example("huber_loss")
    assert names["errors"]["Huber"] < names["errors"]["least squares"] / 5


def test_a_metric_of_ones_own(example):
    results = example("own_metric")["results"]
    assert results["counted"].history.training_error[-1] <= 1e-10
    assert results["counted"].iterations < results["paper's"].iterations


def test_the_metric_lowers_the_hessians_condition_number(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = runpy.run_path(str(DOCS / "examples" / "hessian_spectrum.py"))["main"]([1, 10])
    (plain, plain_steps), (ours, our_steps) = results["Euclidean"], results["preconditioned"]
    assert 1 < ours[0] == pytest.approx(plain[0], rel=1e-4)  # orthonormal cores need no metric
    assert ours[0] < ours[1] < plain[1] / 5
    assert our_steps[1] < plain_steps[1] / 2
    assert (tmp_path / "hessian_spectrum.png").exists()


def test_the_pymanopt_page_does_what_it_says():
    names, errors = {}, []
    for block in re.findall(
        r"```python\n(.*?)```", (DOCS / "pymanopt.md").read_text("utf-8"), re.S
    ):
        exec(block, names)
        if "result = " in block:
            misfit = names["manifold"].to_ring(names["result"].point).full() - names["truth"].full()
            errors.append(abs(misfit).max())
    plt.close("all")
    assert len(errors) >= 3
    assert max(errors) < 1e-5


def test_the_hyperspectral_cube_is_recovered(example, tmp_path):
    errors = example("hyperspectral")["errors"]
    assert errors["preconditioned"] < min(0.045, 0.95 * errors["Euclidean"])
    assert plt.imread(tmp_path / "hyperspectral.png").std() > 0.2


def test_the_sea_is_filled_within_its_claim(example, tmp_path):
    names = example("sea")
    assert names["error"] < min(0.35, 1.5 * names["fit"].expected_error)
    assert 0.8 < names["covered"] < 0.97
    assert (tmp_path / "sea.png").exists()


def test_the_weather_beats_straight_lines(example):
    errors = example("weather")["errors"]
    assert (errors["trmanifold"] < 0.9 * errors["straight lines"]).all()


def test_the_photograph_is_mended(example):
    names = example("photograph")
    assert (names["mended"].dtype, names["error"] < 26) == (np.uint8, True)


def test_the_race_completes_a_function_on_a_vast_grid(example):
    names = example("binary_digits")
    assert abs(names["fits"]["race"] - names["test"].values).max() < 1e-3
