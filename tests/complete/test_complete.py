import contextlib
import dataclasses
import pickle

import cases
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trmanifold as trm
from trmanifold._complete import clock
from trmanifold._complete.models.search.slices import bridged

EMPTY_SLICES = "ignore:Some slices have no samples"


def hide(array, rate, seed=0):
    return np.where(np.random.default_rng(seed).random(array.shape) < rate, array, np.nan)


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def noisy(array, level, seed=1):
    noise = np.random.default_rng(seed).standard_normal(array.shape)
    return array + level * np.sqrt(np.mean(array**2)) * noise


@pytest.fixture(scope="module")
def truth():
    return trm.TensorRing.random((14, 15, 16), (2, 3, 2), seed=5).full()


@pytest.fixture(scope="module")
def waves():
    """Smooth along modes 0 and 2, and shuffled along mode 1."""
    x, y, z = np.ix_(*(np.linspace(0, 1, n) for n in (30, 12, 25)))
    field = 2 + np.sin(4 * x + 3 * y) * np.cos(3 * z) + np.exp(-3 * (x - z) ** 2) * y
    return field[:, [5, 0, 9, 2, 11, 4, 7, 1, 10, 3, 8, 6]]


@pytest.mark.parametrize("scale", [1e-8, 1.0, -1e8])
def test_exact_data_ends_at_zero_regularization_and_full_accuracy(truth, scale):
    fit = trm.complete(hide(scale * truth, 0.4), rank=(2, 3, 2))
    assert (fit.model, fit.rank, fit.regularization) == ("ring", (2, 3, 2), 0)
    assert error(fit.ring.full(), scale * truth) < 1e-11


@pytest.mark.parametrize(
    ("shape", "rank"), [((30, 25), (1, 3)), ((20, 20, 20), (1, 6, 2)), ((8, 9, 8, 7), 2)]
)
def test_finds_a_rank_that_recovers_exact_data(shape, rank):
    truth = trm.TensorRing.random(shape, rank, seed=2).full()
    assert error(trm.complete(hide(truth, 0.6)).filled(), truth) < 1e-8


@pytest.mark.parametrize(("samples", "normal"), [(3500, False), (12_000, True)])
def test_recovers_from_fewer_samples_than_a_plain_start(samples, normal):
    case = cases.exact_ring((100, 100, 100), 3, samples, seed=0, normal=normal)
    assert case.relative_error(trm.complete(case.train, rank=3).predict(case.test.indices)) < 1e-8


@pytest.mark.parametrize("rank", [None, 3])
def test_finds_a_weak_signal_under_a_large_offset(rank):
    rng = np.random.default_rng(0)
    signal = trm.TensorRing([rng.standard_normal((2, 20, 2)) for _ in range(3)]).full()
    filled = trm.complete(hide(1e4 + signal, 0.4), rank).filled()
    assert error(filled - 1e4, signal) < 1e-4


def test_regularizes_noisy_data_and_estimates_its_error(truth):
    data = noisy(truth, 0.2)
    fit = trm.complete(hide(data, 0.5))
    assert fit.regularization > 0
    assert error(fit.ring.full(), truth) < 0.6 * 0.2
    assert fit.validation_error == pytest.approx(0.21, rel=0.15)
    assert fit.mean_error == pytest.approx(data.std() / np.sqrt(np.mean(data**2)), rel=0.15)


def test_smooths_the_ordered_modes_only(waves):
    data = hide(noisy(waves, 0.1), 0.1)
    smoothed, plain = trm.complete(data), trm.complete(data, smooth=None)
    assert (smoothed.smooth, plain.smooth) == ((0, 2), ())
    assert error(smoothed.ring.full(), waves) < 0.8 * error(plain.ring.full(), waves)


@pytest.mark.parametrize("smooth", [(0,), "auto"])
@pytest.mark.filterwarnings(EMPTY_SLICES)
def test_fills_missing_slices_of_a_smooth_mode_from_their_neighbours(waves, smooth):
    data = hide(waves, 0.5)
    data[[7, 20, 21]] = np.nan
    filled = trm.complete(data, rank=3, smooth=smooth).filled()
    assert error(filled[[7, 20, 21]], waves[[7, 20, 21]]) < 0.01


def test_warns_of_a_missing_slice_and_fills_it_with_the_mean_slice(truth):
    data = hide(truth, 0.6)
    data[:, 4] = np.nan
    with pytest.warns(UserWarning, match="1 in mode 1, the first at index 4"):
        filled = trm.complete(data, rank=(2, 3, 2)).filled()
    np.testing.assert_allclose(filled[:, 4], np.delete(truth, 4, axis=1).mean(axis=1), rtol=1e-8)


@pytest.mark.parametrize("rank", [None, (2, 1, 2), 4])
@pytest.mark.filterwarnings(EMPTY_SLICES)
def test_does_not_lose_to_a_ridge_regression_on_effects(rank):
    rng, shape = np.random.default_rng(0), (150, 200, 8)
    truth = 3 + sum(np.ix_(*(0.4 * rng.standard_normal(n) for n in shape)))
    data = trm.Observations.from_dense(hide(truth + 0.8 * rng.standard_normal(shape), 0.01))
    design = np.hstack([np.eye(n)[column] for n, column in zip(shape, data.indices.T, strict=True)])
    mean, ideal = data.values.mean(), (0.8 / 0.4) ** 2 * np.eye(sum(shape))
    effects = np.linalg.solve(design.T @ design + ideal, design.T @ (data.values - mean))
    ridge = mean + sum(np.ix_(*np.split(effects, np.cumsum(shape)[:-1])))
    fit = trm.complete(data, rank=rank)
    assert fit.model.startswith("additive")
    assert rank is None or fit.rank == trm.ProductUnfoldingManifold(shape, rank).rank
    assert error(fit.ring.full(), truth) < 1.15 * error(ridge, truth)


def test_with_everything_fixed_it_minimises_that_cost(truth):
    data = trm.Observations.from_dense(hide(noisy(truth, 0.1), 0.5))
    fit = trm.complete(data, rank=2, regularization=0.5, smooth=None)
    assert (fit.rank, fit.regularization, fit.smooth) == ((2, 2, 2), 0.5, ())
    problem = trm.CompletionProblem(trm.ProductUnfoldingManifold(data.shape, 2), data, 0.5)
    polished = trm.LBFGS().run(problem, initial_point=fit.ring)
    assert polished.cost > 0.99 * polished.history.cost[0]


@pytest.mark.parametrize("regularization", [0.0, 1e9])
def test_respects_named_modes_and_extreme_regularization(waves, regularization):
    fit = trm.complete(hide(noisy(waves, 0.1), 0.2), 2, regularization=regularization, smooth=[-1])
    assert (fit.model, fit.regularization, fit.smooth) == ("ring", regularization, (2,))


def test_a_seed_fixes_the_fit_and_the_input_is_left_alone(truth):
    data = hide(noisy(truth, 0.1), 0.3)
    before = data.copy()
    first, again, other = (trm.complete(data, rank=2, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(data, before)
    np.testing.assert_array_equal(first.filled(), pickle.loads(pickle.dumps(again)).filled())
    assert not np.array_equal(first.filled(), other.filled())
    seen = ~np.isnan(data)
    np.testing.assert_array_equal(first.filled()[seen], data[seen])
    np.testing.assert_allclose(first.filled()[~seen], first.predict(np.argwhere(~seen)))


def test_warm_start_needs_fewer_trials(truth):
    data = hide(truth, 0.4)
    cold = trm.complete(data, rank=(2, 3, 2))
    warm = trm.complete(data, rank=(2, 3, 2), initial=cold)
    assert len(warm.path) < len(cold.path) / 2
    assert error(warm.ring.full(), truth) < 1e-11


def test_float32_stays_float32(truth):
    filled = trm.complete(hide(truth, 0.5).astype(np.float32), rank=(2, 3, 2)).filled()
    assert filled.dtype == np.float32
    assert error(filled, truth) < 1e-4


@pytest.mark.parametrize("value", [0.0, -2.5])
@pytest.mark.parametrize("options", [{}, {"rank": 3}, {"rank": 2, "regularization": 0.0}])
def test_constant_data(value, options):
    fit = trm.complete(hide(np.full((5, 6, 4), value), 0.7), **options)
    np.testing.assert_allclose(fit.filled(), value, atol=1e-12)


@settings(derandomize=True, max_examples=10, deadline=None, database=None)
@given(st.lists(st.integers(1, 4), min_size=2, max_size=4), st.integers(0, 99), st.booleans())
@pytest.mark.filterwarnings(EMPTY_SLICES)
def test_tiny_inputs_give_finite_results_and_a_warning_in_words(shape, seed, sparse):
    data = hide(np.random.default_rng(seed).standard_normal(shape), 0.6, seed)
    data = np.where(sparse & (data < 1), 0.0, data)
    data.flat[0] = 1.0
    fit = trm.complete(data)
    assert np.abs(fit.filled()).max() < 10 * np.nanmax(np.abs(data))
    assert "too few samples" in str(fit)


def test_summary_says_what_was_chosen(truth):
    fit = trm.complete(hide(truth, 0.5), rank=(2, 3, 2))
    assert all(text in str(fit) for text in ("(2, 3, 2)", f"the mean's: {fit.mean_error:.4g}"))
    assert "Warning" not in str(fit)
    noise = trm.complete(hide(np.random.default_rng(3).standard_normal((12, 12, 12)), 0.5))
    assert "hardly better than the mean" in str(noise)


@pytest.mark.parametrize("ticks", [0, 30, 400])
@pytest.mark.usefixtures("ticking_clock")
def test_max_time_bounds_the_call(truth, ticks):
    data = hide(noisy(truth, 0.01), 0.5)
    fit = trm.complete(data, rank=4, max_time=ticks)
    assert fit.timed_out
    assert fit.time <= ticks + 12  # each stage reads the clock
    assert fit.rank == (4, 4, 4)
    share = {0: 1.001, 30: 0.8, 400: 0.1}[ticks]  # of the mean's error
    assert error(fit.ring.full(), truth) < share * error(np.nanmean(data), truth)


@pytest.mark.parametrize(("reads", "model"), [(2, "mean"), (300, "ring")])
def test_ctrl_c_returns_the_best_fit_so_far(truth, monkeypatch, reads, model):
    presses = iter(range(10**6))
    is_over = clock.Clock.is_over

    def pressed(self):
        if next(presses) == reads:
            raise KeyboardInterrupt
        return is_over(self)

    monkeypatch.setattr(clock.Clock, "is_over", pressed)
    fit = trm.complete(hide(noisy(truth, 0.01), 0.5), local=False)
    assert (fit.interrupted, fit.model) == (True, model)
    assert "Interrupted" in str(fit)
    assert error(fit.ring.full(), truth) < 1.3 * fit.validation_error


@pytest.mark.parametrize("progress", [None, True])
def test_progress_bar_is_off_without_a_terminal(truth, capsys, progress):
    trm.complete(hide(truth, 0.5), rank=1, progress=progress)
    assert ("Searching" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": (2, 2)}, "rank"),
        ({"regularization": -1}, "regularization"),
        ({"smooth": (3,)}, "mode 3"),
        ({"smooth": "all"}, "smooth"),
        ({"max_time": float("nan")}, "max_time"),
        ({"seed": "x"}, "seed"),
        ({"initial": trm.TensorRing.random((2, 2, 2), 1, 0)}, "initial"),
    ],
)
def test_bad_options_are_named(truth, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        trm.complete(truth, **options)


def test_an_earlier_fit_does_not_flatter_the_error(truth):
    data = hide(noisy(truth, 0.1), 0.3)
    options = [{"rank": 3, "smooth": None, "seed": seed} for seed in range(3)]
    cold = [trm.complete(data, **given) for given in options]
    warm = [
        trm.complete(data, initial=fit, **given) for fit, given in zip(cold, options, strict=True)
    ]
    ratios = [w.validation_error / c.validation_error for w, c in zip(warm, cold, strict=True)]
    assert 0.97 < np.mean(ratios) < 1.1


def test_a_smoothed_mode_has_its_empty_slices_interpolated():
    cores = [np.array([1.0, 4, 2, 0, 6, 3]).reshape(1, 6, 1), np.ones((1, 2, 1))]
    counts = [np.array([1, 1, 1, 0, 1, 1]), np.ones(2)]
    smoothed, plain = (bridged(trm.TensorRing(cores), counts, m, None) for m in ([0], []))
    assert (smoothed.full()[3, 0], plain.full()[3, 0]) == (4, pytest.approx(3.2))


def test_the_summary_counts_no_structural_zeros(truth):
    fit = trm.complete(hide(truth, 0.4), rank=(2, 3, 2))
    summed = dataclasses.replace(fit, ring=fit.ring + fit.ring, samples=10)
    assert f"all {2 * sum(core.size for core in fit.ring.cores)} parameters" in str(summed)


def test_a_rank_whose_step_overruns_the_time_is_refused(truth):
    with pytest.raises(ValueError, match=r"At rank \(45, 45, 45\).*2 s.*max_time"):
        trm.complete(truth, rank=45, max_time=1)


def test_ctrl_c_at_any_moment_leaves_a_usable_fit(waves, monkeypatch):
    data, stage = hide(noisy(waves[:12, :5, :10], 0.1), 0.6), clock.Clock.stage
    errors = []
    for turn in range(11):
        turns = iter(range(10**6))

        @contextlib.contextmanager
        def pressing(self, *arguments, turn=turn, turns=turns):
            with stage(self, *arguments):
                yield
                if next(turns) == turn:
                    raise KeyboardInterrupt

        monkeypatch.setattr(clock.Clock, "stage", pressing)
        fit = trm.complete(data, 2, local=True)
        assert fit.interrupted == (next(turns) > turn)
        errors.append(error(fit.filled(), waves[:12, :5, :10]))
    baseline = error(np.where(np.isnan(data), np.nanmean(data), data), waves[:12, :5, :10])
    assert max(errors) < 1.01 * baseline
    assert errors[-1] < 0.75 * baseline  # most of what is left is the samples' own noise
