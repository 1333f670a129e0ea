"""What is filled and what is left, and the time that `fill` may take."""

import signal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import trmanifold as trm
from trmanifold._complete import clock, pipeline

QUICK = {"rank": 1, "regularization": 1.0}
pytestmark = pytest.mark.filterwarnings("ignore:Some slices", "ignore:.*absent")


@settings(derandomize=True, max_examples=5, deadline=None, database=None)
@given(st.integers(0, 99), st.sampled_from([2, 3.5, 6]), st.booleans())
def test_max_gap_measures_from_sample_to_sample(seed, limit, in_hours):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((40, 2)) < 0.5, np.nan, rng.random((40, 2)))
    places = np.cumsum(rng.integers(1, 3, 40))
    wanted = np.zeros(values.shape, bool)
    for (row, column), value in np.ndenumerate(values):  # an edge counts as a sample, as in xarray
        seen = places[~np.isnan(values[:, column])]
        after = seen[seen > places[row]].min(initial=places[-1])
        span = after - seen[seen < places[row]].max(initial=places[0])
        wanted[row, column] = np.isnan(value) and span > limit
    if in_hours:
        places, limit = pd.to_datetime(places, unit="h"), f"{limit}h"
    data = xr.DataArray(values, {"t": places}, ("t", "site"))
    np.testing.assert_array_equal(trm.fill(data, max_gap=limit, **QUICK).isnull(), wanted)


def test_the_summary_counts_the_gaps_that_stay():
    series = pd.Series(np.arange(60.0), pd.date_range("2024", periods=60, freq="D"))
    series.iloc[[5, *range(10, 15), *range(30, 38)]] = np.nan
    for limit in 3, "3D", pd.Timedelta(days=3), {0: np.timedelta64(72, "h")}:
        fit = trm.complete(series, max_gap=limit, **QUICK)
        assert "2 too long, with 13 entries" in str(fit)
        assert np.isnan(fit.filled()).sum() == np.isnan(fit.interval(level=0.5)[0]).sum() == 13


@pytest.mark.parametrize("limit", ["6h", "soon", 0, {3: 2}, [2]])
def test_a_bad_max_gap_is_named(limit):
    with pytest.raises((ValueError, TypeError), match="max_gap"):
        trm.complete(np.ones((4, 5)), max_gap=limit)


def test_declared_codes_are_gaps():
    truth = np.outer(np.arange(1.0, 13), np.arange(1.0, 9))
    data = truth.copy()
    data[[2, 7, 9], [1, 5, 0]] = -9999, 99.5, -9999
    np.testing.assert_allclose(trm.fill(data, missing=[-9999, 99.5], rank=1), truth)
    assert trm.complete(pd.DataFrame(data), 1, missing=-9999).samples == truth.size - 2


@pytest.fixture
def groups():
    wave = np.sin(np.arange(30) / 5)
    grid = 3 + wave[:, None, None] * np.outer(wave[:6], wave[6:11])
    variables = {"a": (("t", "y", "x"), grid), "b": ("t", wave), "c": (("y", "x"), grid[7])}
    truth = xr.Dataset(variables)
    gappy = truth.copy(deep=True)
    gappy["a"][9, 2, 2] = gappy["b"][12] = gappy["c"][3, 3] = np.nan
    return truth, gappy


@pytest.mark.parametrize("labelled", [True, False])
def test_each_group_takes_the_dimensions_that_it_has(groups, labelled):
    (truth, gappy), sea = groups, np.arange(30).reshape(6, 5) != 12
    where = xr.DataArray(sea, dims=("y", "x")) if labelled else sea
    filled = trm.fill(gappy, where=where, smooth=["t", "y"], max_gap={"t": 3})
    assert np.isnan(filled["a"][9, 2, 2])
    np.testing.assert_allclose(filled["b"], truth["b"], atol=0.03)
    np.testing.assert_allclose(filled["c"], truth["c"], atol=0.03)
    with pytest.raises(ValueError, match="'z'"):
        trm.fill(gappy, smooth=["z"])


@pytest.mark.usefixtures("ticking_clock")
def test_groups_share_the_time_and_a_cut_is_told(groups):
    with pytest.warns(UserWarning, match="Cut short.*max_time"):
        filled = trm.fill(groups[1], max_time=300)
    assert clock.time.perf_counter() < 400
    assert filled.notnull().all().to_dataarray().all()


def test_ctrl_c_in_fill_is_told(groups, monkeypatch):
    def pressed(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(clock.Clock, "check", pressed)
    with pytest.warns(UserWarning, match="Interrupted"):
        trm.fill(groups[1])


def test_a_part_that_never_ran_is_not_blamed(groups):
    summary = str(trm.complete(groups[1]["a"], max_time=0))
    assert "none, as there was no time" in summary
    assert summary.splitlines()[1].split() == ["fills", "100%", "mean"]


def test_what_is_not_used_is_named(groups):
    data = groups[1]["a"].assign_coords(depth=(("y", "x"), np.ones((6, 5))))
    assert "not used         depth" in str(trm.complete(data, **QUICK))


@pytest.mark.parametrize("step", ["hold_out", "report"])
def test_a_real_ctrl_c_between_stages_loses_no_work(groups, monkeypatch, step):
    def pressed(*arguments, step=getattr(pipeline, step)):  # noqa: B008
        signal.raise_signal(signal.SIGINT)
        return step(*arguments)

    monkeypatch.setattr(pipeline, step, pressed)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    fit = trm.complete(groups[1]["a"], 2)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert (fit.interrupted, fit.model == "mean") == (True, step == "hold_out")
