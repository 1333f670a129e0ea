import dataclasses
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymanopt
import pytest
from matplotlib.figure import Figure

import trmanifold as trm

FIT = trm.load(Path(__file__).parent / "complete" / "version_1_fit.npz")
RING = trm.TensorRing.random((4, 5, 6), 2, seed=0)
DATA = trm.Observations([[0, 3, 1], [2, 3, 5], [1, 0, 0]], [1.0, 2.0, 3.0], RING.shape)


@pytest.fixture(scope="module")
def run():
    data = trm.Observations.from_dense(RING.full())
    problem = trm.CompletionProblem(trm.ProductUnfoldingManifold(RING.shape, 2), data)
    return trm.LBFGS(max_iterations=4).run(problem, initial_point=problem.initial_point(seed=1))


def test_convergence(run):
    ax = Figure().subplots()
    assert trm.plot.convergence({"a": run, "b": run}, ax) is ax
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b"]
    trm.plot.convergence(run, ax, against="iterations", quantity="cost")
    history = run.history
    np.testing.assert_array_equal(ax.lines[0].get_data(), [history.time, history.training_error])
    np.testing.assert_array_equal(ax.lines[2].get_data(), [range(5), history.cost])
    assert ax.get_yscale() == "log"


def test_slices_show_the_modulus_of_complex_values():
    ring = trm.TensorRing.random((4, 5), 2, seed=0, complex_valued=True)
    data = trm.Observations.from_dense(ring.full())
    for ax in trm.plot.slices(ring, Figure().subplots(1, 2), observations=data):
        np.testing.assert_allclose(ax.images[0].get_array(), abs(ring.full()))


def test_validation_path():
    ax = trm.plot.validation_path(FIT, Figure().subplots())
    assert ax.collections[0].get_offsets().tolist() == [[1, 0.5], [2, 0.25]]
    assert [line.get_ydata()[0] for line in ax.lines[1:]] == [0.75, 0.25]


@pytest.mark.parametrize("error", [0.0, np.nan])
def test_a_path_with_nothing_for_a_logarithmic_scale(error):
    fit = dataclasses.replace(FIT, path=(), validation_error=error, mean_error=error)
    ax = trm.plot.validation_path(fit, Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.get_yscale() == "linear"


@pytest.mark.parametrize(("at", "index", "seen"), [(None, 3, [[1, 0], [5, 2]]), ([1], 1, [])])
def test_slices(at, index, seen):
    axes = trm.plot.slices(RING, Figure().subplots(1, 2), observations=DATA, modes=(-1, 0), at=at)
    observed, recovered = (ax.images[0] for ax in axes)
    assert np.argwhere(~observed.get_array().mask).tolist() == seen
    np.testing.assert_allclose(recovered.get_array(), RING.full()[:, index].T)
    assert observed.get_clim() == recovered.get_clim()
    assert axes[0].get_title() == f"observed\nmode 1 = {index}"


def test_a_slice_of_a_tensor_too_large_to_fill():
    ring = trm.TensorRing.random((10,) * 20, 2, seed=0)
    data = trm.Observations([[1] * 20], [1.0], ring.shape)
    _, recovered = trm.plot.slices(ring, Figure().subplots(1, 2), observations=data)
    assert recovered.images[0].get_array()[1, 1] == pytest.approx(ring.at(data.indices)[0])


def test_labels_are_drawn_as_typed_on_a_new_figure():
    plt.switch_backend("agg")
    labels = {"$^$": ("$_$", "b"), "day": "xyz"}
    data = trm.Observations([[0, 0]], [1.0], (2, 3), labels=labels)
    ax, _ = trm.plot.slices(FIT, observations=data)
    ax.figure.draw_without_rendering()
    plt.close(ax.figure)
    assert [text.get_text() for text in ax.get_yticklabels()] == ["$_$", "b"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda run: trm.plot.convergence(run, quantity="test_error"), "test set"),
        (lambda run: trm.plot.convergence([RING]), "dict of those"),
        (lambda run: trm.plot.convergence(run, Figure()), "ax must be"),
        (lambda run: trm.plot.validation_path(run), "fit must be"),
        (lambda _: trm.plot.slices(RING), "observations must be"),
        (lambda _: trm.plot.slices(FIT, observations=DATA), "has shape"),
        (lambda _: trm.plot.slices(FIT, modes=(1, -1)), "two different"),
        (lambda _: trm.plot.slices(FIT, at=[0]), "at must give"),
        (lambda _: trm.plot.slices(RING, observations=DATA, at=[6]), "at most 5"),
        (lambda _: trm.plot.slices(FIT, Figure().subplots()), "2 Axes"),
    ],
)
def test_mistakes(run, draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw(run)


def test_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[plot\]"'):
        trm.plot.validation_path(FIT)


def test_convergence_of_pymanopts_optimizers_beside_ours(run):
    data = trm.Observations.from_dense(RING.full())
    problem = trm.CompletionProblem(trm.ProductUnfoldingManifold(RING.shape, 2), data)
    start = problem.initial_point(seed=1)
    silent, logged = (
        pymanopt.optimizers.ConjugateGradient(max_iterations=4, verbosity=0, log_verbosity=v).run(
            problem, initial_point=start
        )
        for v in (0, 1)
    )
    ax = trm.plot.convergence({"ours": run, "theirs": logged}, Figure().subplots())
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([problem.cost(start)] * 2)
    assert (ax.get_ylabel(), ax.lines[1].get_xdata()[0]) == ("cost", 0)
    with pytest.raises(ValueError, match="log_verbosity=1"):
        trm.plot.convergence(silent)


def test_a_fibre_with_its_band_and_a_slice_with_its_widths():
    rng = np.random.default_rng(0)
    data = np.where(rng.random((6, 9, 7)) < 0.7, rng.normal(size=(6, 9, 7)), np.nan)
    fit = trm.complete(data, 1)
    low, high = fit.interval(level=0.8)
    ax = trm.plot.fibre(fit, Figure().subplots(), mode=1, at=[2, 3], level=0.8)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), fit.filled()[2, :, 3])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(np.unique(band), np.unique([low[2, :, 3], high[2, :, 3]]))
    ax = trm.plot.widths(fit, Figure().subplots(), modes=(2, 0), at=[4], level=0.8)
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), (high - low)[:, 4].T, atol=1e-6)


def test_any_mix_of_runs_against_evaluations(run):
    sphere = pymanopt.manifolds.Sphere(3)
    problem = pymanopt.Problem(sphere, pymanopt.function.autograd(sphere)(lambda x: x[0] ** 3))
    optimizer = pymanopt.optimizers.TrustRegions(max_iterations=3, verbosity=0)
    theirs = trm.record(optimizer, problem, initial_point=np.array([-0.6, 0.8, 0]))
    ax = trm.plot.convergence([run, theirs], Figure().subplots(), against="evaluations")
    history = theirs.history
    counts = history.cost_evaluations + history.gradient_evaluations
    np.testing.assert_array_equal(ax.lines[1].get_data(), [counts, history.cost])
    assert (ax.get_ylabel(), ax.get_yscale()) == ("cost", "linear")
    old = dataclasses.replace(run, history=dataclasses.replace(history, cost_evaluations=None))
    with pytest.raises(ValueError, match=r"trmanifold\.record"):
        trm.plot.convergence(old, ax, against="evaluations")
