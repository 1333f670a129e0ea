"""Periods and kinds, through fills, intervals, draws, new data and saving."""

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st

import trmanifold as trm
from trmanifold._complete.prepare import recoding, scaling

HOURS = pd.date_range("2024-03-20 05:00", periods=24 * 26 + 7, freq="h", tz="Europe/Berlin")
LEARNED = 24 * 20 + 3  # the clocks change within these rows


def wave(seed, width=6):
    found = scipy.ndimage.gaussian_filter1d(
        np.random.default_rng(seed).normal(size=len(HOURS)), width
    )
    return found / found.std()


def with_outages(truth):
    lost = np.random.default_rng(0).random((len(truth) // 8 + 1, truth.shape[1])) < 0.2
    return truth.mask(lost.repeat(8, axis=0)[: len(truth)])


@pytest.fixture(scope="module")
def station():
    sun = np.sin((HOURS.hour - 6) * np.pi / 12).to_numpy().round(9).clip(0) * (5 + wave(0, 24))
    columns = {"sun": sun, "meter": sun.cumsum(), "wind": 40 * wave(1) % 360, "on": 1.0 * (sun > 2)}
    truth = pd.DataFrame(columns, HOURS)
    gappy = with_outages(truth)
    return truth, gappy, trm.complete(gappy[:LEARNED], kind={"wind": "degrees"})


def assert_admissible(values, hours):
    sun, meter, wind, on = values.T
    assert (sun[np.isin(hours.hour, [23, 0, 1, 2])] == 0).all()
    assert (np.diff(meter, axis=0) >= 0).all()
    assert ((wind >= 0) & (wind <= 360)).all()
    assert np.isin(on, [0, 1]).all()


@pytest.mark.parametrize("rows", [slice(LEARNED), slice(LEARNED, None)], ids=["own", "new"])
def test_each_kind_holds_after_saving(station, rows, tmp_path):
    truth, gappy, fit = station
    trm.save(tmp_path / "fit.npz", fit)
    loaded = trm.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded.interval(), fit.interval())
    fit, truth, gappy = (
        loaded.apply(gappy[rows]) if rows.start else loaded,
        truth[rows],
        gappy[rows],
    )
    (low, high), filled = fit.interval(), fit.filled()
    for values in filled, fit.sample(5):
        assert_admissible(values, truth.index)
    assert ((low <= filled) & (filled <= high)).all()
    assert fit.ring.shape == truth.shape
    ours, theirs = (
        ((x - truth + 180) % 360 - 180).abs().mean() for x in (filled, gappy.interpolate().bfill())
    )
    assert (ours < [0.3, 0.3, 0.8, 0.5] * theirs).all()


def test_the_summary_and_the_errors_know_the_kinds(station):
    _, gappy, fit = station
    for text in "24 steps (a day)", "degrees          'wind'", "cumulative       'meter'":
        assert text in str(fit)
    assert fit.validation_error < 0.1 * fit.mean_error  # which takes angles the short way round
    assert not np.isin(
        fit.predict(np.argwhere(gappy[:LEARNED].isna() & [0, 0, 0, 1])), [0, 1]
    ).all()


def test_a_period_is_found_without_time_stamps_and_its_phase_in_new_data():
    truth = np.outer(np.linspace(1, 1.2, 30), np.random.default_rng(0).normal(size=17)).ravel()
    gappy = with_outages(pd.DataFrame(truth)).to_numpy()[:, 0]
    fit = trm.complete(gappy[:400])
    assert "17 steps" in str(fit)
    np.testing.assert_allclose(fit.ring.full()[:, 0], truth[:400], atol=0.02)
    np.testing.assert_allclose(fit.apply(gappy[400:]).filled(), truth[400:], atol=0.15)


def test_named_periods_keep_the_rank_and_the_local_clock():
    shape = np.random.default_rng(0).random(24)[HOURS.hour] * (1 + (HOURS.day_of_week > 4))
    truth = pd.DataFrame(np.outer(shape, [1, 2]), HOURS)
    fit = trm.complete(with_outages(truth)[::-1], 2, periods="1D", scale=None)
    assert fit.rank == (2, 2)
    assert np.median(np.abs(fit.ring.full()[::-1] - truth)) < 0.01


def test_values_over_decades_are_filled_in_their_logarithm():
    logs = 2 * np.c_[wave(0), wave(0) + 0.1 * wave(1)][:300]
    gappy = with_outages(pd.DataFrame(logs)).to_numpy()
    ours, by_hand = np.log(trm.fill(np.exp(gappy))), trm.fill(gappy)
    assert np.std(ours - logs) < 1.15 * np.std(by_hand - logs)


def test_a_total_without_a_reading_stays_missing(station):
    truth, _, fit = station
    with pytest.warns(UserWarning, match="running total has no reading"):
        row = fit.apply(truth.tail(1).assign(meter=np.nan)).filled()
    assert np.isnan(row).tolist() == [[False, True, False, False]]


def test_north_lies_between_350_and_10():
    filled = trm.fill(np.array([350, np.nan, 10]), kind="degrees")
    assert abs((filled[1] + 180) % 360 - 180) < 2


def test_a_total_restarts_within_a_gap():
    totals = np.array([np.nan, 5, np.nan, np.nan, 11, np.nan, np.nan, np.nan, 1.5, np.nan])
    filled = recoding._totals(np.ones(10), totals, 0)
    np.testing.assert_allclose(filled, [4, 5, 7, 9, 11, 12, 13, 0.5, 1.5, 2.5], atol=1e-4)


@settings(derandomize=True, deadline=None, database=None)
@given(st.floats(-50, 50), st.floats(-5, 5), st.sampled_from([-2, 0, 0.1, 3]))
def test_a_bend_is_undone_and_has_the_slope_that_it_says(value, origin, knee):
    one, x = np.ones(1), np.array([[value]])
    units = scaling.Scaling(None, one, 2 * one, np.array([[origin], [knee]]), 0 * one)
    y = units.forward_values(x, None)
    np.testing.assert_allclose(units.inverse_values(y, None), x, atol=1e-9)
    slope = (units.inverse_values(y + 1e-7, None) - units.inverse_values(y - 1e-7, None)) / 2e-7
    np.testing.assert_allclose(units.slopes(y, None), slope, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"periods": 1},
        {"periods": 30},
        {"periods": "1D"},
        {"periods": "often"},
        {"periods": {"time": 4}},
        {"kind": "angle"},
        {"kind": "log"},
        {"kind": "intermittent"},
        {"kind": {5: "plain"}},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        trm.complete(np.arange(-1.0, 79).reshape(40, 2), **options)
