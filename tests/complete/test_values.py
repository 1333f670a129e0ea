"""Units, bounds, outliers, weights and losses."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import trmanifold as trm
from trmanifold._complete.likelihood import _Tapered


def rms(misses):
    return np.sqrt(np.mean(misses**2))


@pytest.fixture(scope="module")
def sensors():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(300, 1)) + 0.1 * rng.normal(size=(300, 4))
    truth = z * [900, 8, 0.1, 0.002] + [101300, 15, 0.6, 0.01]
    hidden = rng.random(truth.shape) < 0.15
    hidden[hidden.all(axis=1), 0] = False
    return truth, hidden


def test_variables_in_their_own_units(sensors):
    truth, hidden = sensors
    fit = trm.complete(np.where(hidden, np.nan, truth))
    assert "each slice of mode 1" in str(fit)
    assert trm.complete(fit.observations, (1, 2)).rank == (1, 2)
    for tensor, limit in (fit.filled(), 0.2), (fit.ring.full(), 0.3):
        misses = np.where(hidden, (tensor - truth) / truth.std(axis=0), np.nan)
        assert np.sqrt(np.nanmean(misses**2, axis=0)).max() < limit
    assert 1 / 1.5 < fit.expected_error / rms((fit.filled() - truth)[hidden]) < 1.5


def test_a_dataset_is_scaled_and_comes_back_with_intervals(sensors):
    truth, hidden = sensors
    data = np.where(hidden, np.nan, truth).reshape(100, 3, 4)
    names = ["pressure", "warmth", "damp", "rain"]
    dataset = xr.Dataset({name: (("row", "site"), data[..., k]) for k, name in enumerate(names)})
    fit = trm.complete(dataset, 2, smooth=None)
    found = fit.to_xarray(interval=0.8)
    np.testing.assert_array_equal(found["rain"], fit.filled()[..., 3])
    np.testing.assert_array_equal(found["rain_high"], fit.interval(level=0.8)[1][..., 3])
    assert len(fit.to_pandas()) == 300


def test_counts_of_one_unit_are_not_scaled_and_not_negative():
    rng = np.random.default_rng(0)
    rates = np.geomspace(0.3, 3, 12)[:, None, None] * rng.random((12, 1, 10)) ** 3 * np.ones((9, 1))
    data = np.where(rng.random(rates.shape) < 0.6, rng.poisson(5 * rates), np.nan)
    free, fit = (trm.complete(data, 3, regularization=0, bounds=b) for b in (None, "auto"))
    assert free.filled().min() < 0 == fit.filled().min() == fit.interval()[0].min()
    assert "scaled" not in str(trm.complete(data, 1))


def test_a_dwarfing_slice_is_evened_out_and_restored():
    truth = trm.TensorRing.random((9, 20, 20), 2, seed=0).full()
    truth /= truth.mean(axis=(1, 2), keepdims=True)
    truth[4] *= 6
    fit = trm.complete(np.where(np.random.default_rng(0).random(truth.shape) < 0.5, truth, np.nan))
    assert "evened out" in str(fit)
    np.testing.assert_allclose(fit.ring.full(), truth, rtol=1e-7)


def test_an_integer_image_stays_in_its_range():
    x = np.linspace(0, 1, 20)
    truth = np.outer(x, x) * 300
    image = np.ma.masked_array(truth.clip(max=255).astype(np.uint8), truth > 240)
    fit = trm.complete(image, 1)
    assert fit.ring.full().max() > 280
    assert fit.filled().max() == 255
    assert trm.complete(image, 1, bounds=(None, 260)).filled().max() == 260


@pytest.fixture(scope="module")
def spoiled():
    rng, truth = np.random.default_rng(0), trm.TensorRing.random((30, 28, 26), 3, seed=0).full()
    indices = np.stack(np.unravel_index(rng.permutation(truth.size)[:8000], truth.shape), axis=1)
    wild = rng.random(8000) < 0.05
    noise = 0.01 * rng.normal(size=8000) + 20 * wild * rng.choice([-1, 1], 8000)
    return truth, indices, truth[tuple(indices.T)] + truth.std() * noise, wild


def test_huber_finds_its_own_threshold(spoiled):
    truth, indices, values, _ = spoiled
    fit = trm.complete(trm.Observations(indices, values, truth.shape), loss="huber")
    assert rms(fit.ring.full() - truth) < 0.015 * truth.std()
    assert fit.expected_error < 0.03 * truth.std()


@pytest.mark.filterwarnings("ignore:Wild")
def test_weights_silence_bad_samples_and_only_their_ratios_matter(spoiled):
    truth, indices, values, wild = spoiled
    weights = np.where(wild, 1e-7, 1)
    fits = [
        trm.complete(trm.Observations(indices, values, truth.shape, k * weights), 3)
        for k in (1, 64)
    ]
    assert rms(fits[0].ring.full() - truth) < 0.015 * truth.std()
    np.testing.assert_array_equal(fits[0].filled(), fits[1].filled())


@pytest.mark.parametrize("wild", [1500.0, 9.97e36])
def test_a_wild_value_is_named_and_huber_ignores_it(wild):
    x, y = np.ogrid[:20, :24]
    truth = 15 + 3 * np.sin(x / 4) * np.cos(y / 5)
    hidden = np.random.default_rng(0).random(truth.shape) < 0.3
    data = np.where(hidden, np.nan, truth)
    data[7, 9], hidden[7, 9] = wild, False
    with pytest.warns(UserWarning, match=r"at \(7, 9\).*missing=.*loss='huber'"):
        assert "Wild values" in str(trm.complete(data, 1))
    assert np.abs(trm.complete(data, loss="huber").filled() - truth)[hidden].max() < 0.1


def test_a_loss_of_ones_own():
    class Poisson(trm.Loss):
        def value(self, predictions, observed):
            return np.exp(predictions) - observed * predictions

        def derivative(self, predictions, observed):
            return np.exp(predictions) - observed

    rng = np.random.default_rng(0)
    logs = 2 + 2 * trm.TensorRing.random((14, 14, 14), 1, seed=0).full() + rng.normal(size=14) / 2
    fit = trm.complete(rng.poisson(np.exp(logs)), 2, loss=Poisson())
    assert rms(fit.ring.full() - logs) < 0.3 * logs.std()
    with pytest.raises(ValueError, match="no intervals"):
        fit.interval()


@pytest.mark.parametrize(
    "options",
    [
        {"holdout": "clouds"},
        {"holdout": None},
        {"holdout": np.ones(7, bool)},
        {"local": "yes"},
        {"scale": 2},
        {"scale": "variable"},
        {"bounds": (1, 0)},
        {"bounds": (0, np.nan)},
        {"bounds": 3},
        {"bounds": "no"},
        {"loss": "absolute"},
        {"where": np.zeros(5, bool)},
        {"where": np.full(5, 0.5)},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        trm.complete(np.ones((4, 5)), **options)


def test_fill_refuses_an_unknown_option_even_without_gaps():
    with pytest.raises(TypeError, match="ranks"):
        trm.fill(np.ones((3, 3)), ranks=2)


def test_the_tapered_loss_has_the_right_slope():
    loss, x = _Tapered(0.5), np.linspace(-9, 9, 50)
    slopes = (loss.value(x + 1e-6, 0 * x) - loss.value(x - 1e-6, 0 * x)) / 2e-6
    np.testing.assert_allclose(loss.derivative(x, 0 * x), slopes, atol=1e-6)


@settings(derandomize=True, max_examples=12, deadline=None, database=None)
@given(
    st.lists(st.integers(2, 6), min_size=1, max_size=3),
    st.sampled_from([1e-20, 1.0, 1e20]),
    st.fixed_dictionaries(
        {}, optional={"loss": st.just("huber"), "scale": st.just(0), "local": st.just(True)}
    ),
    st.integers(0, 99),
)
@pytest.mark.filterwarnings("ignore:Some slices", "ignore:Wild")
def test_sparse_counts_in_any_unit_give_finite_nested_results(shape, unit, options, seed):
    rng = np.random.default_rng(seed)
    data = np.where(rng.random(shape) < 0.8, unit * rng.poisson(0.5, shape), np.nan).astype("f4")
    data.flat[:2] = unit
    fit = trm.complete(data, 1, **options)
    (low, high), filled = fit.interval(level=0.5), fit.filled()
    assert filled.dtype == np.float32
    assert ((low >= 0) & (low <= filled) & (filled <= high) & np.isfinite(high)).all()
    assert filled.max() < 30 * np.nanmax(data)
