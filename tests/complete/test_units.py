"""Which slices are variables, and what is done with those that are odd."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import xarray as xr

import trmanifold as trm
from trmanifold._complete import request, scope
from trmanifold._complete.prepare.periods import Fold
from trmanifold._complete.prepare.preparation import Preparation
from trmanifold._io import labelled


def posed(data, **options):
    source = labelled.unpack(data)
    defaults = {"rank": None, **trm.complete.__kwdefaults__}
    checked = request.checked(source, **defaults | options)
    return scope.Scope.of(source, None, None, None).data(source)[0], checked


def prepared(data, **options):
    return Preparation.of(*posed(data, **options))


def period(series, index=None):
    data, checked = posed(pd.DataFrame(series, index))
    fold = Fold.of(Preparation.of(data, checked).forward(data), checked)
    return fold and fold.period


def sensors(count=3, steps=150):
    rng = np.random.default_rng(0)
    truth = (
        15 + 0.1 * rng.normal(size=(steps, 1)).cumsum(0) + 0.03 * rng.normal(size=(steps, count))
    )
    return truth, np.where(rng.random(truth.shape) < 0.15, np.nan, truth)


@pytest.mark.parametrize("container", [pd.DataFrame, np.array])
def test_seven_rows_keep_their_units(container):
    truth = np.linspace([2e12, 6e7, 0.05], [2.6e12, 6.6e7, 0.02], 7)
    data = truth.copy()
    data[3, 0] = data[5, 2] = np.nan
    np.testing.assert_allclose(trm.fill(container(data)), truth, rtol=2e-3)


def test_a_constant_column_harms_no_other_and_stays_exact():
    truth, data = sensors()
    device = np.where(np.arange(150) == 9, np.nan, 356938035643809)
    fit = trm.complete(np.c_[data, device])
    assert np.abs(fit.filled()[:, :3] - truth).max() < 0.3
    assert fit.filled()[9, 3] == 356938035643809
    later = fit.apply(np.c_[data, device + 1e9]).filled()
    assert np.abs(later[:, :3] - truth).max() < 0.3
    assert later[9, 3] == 356938035643809 + 1e9


def test_complete_columns_that_say_nothing_are_set_aside():
    _, data = sensors()
    junk = np.random.default_rng(1).normal(size=(150, 4))
    found = prepared(pd.DataFrame(np.c_[data, junk[:, 0] ** 2, np.arange(150), junk]))
    assert (found.units.spreads > 0).tolist() == [True] * 6 + [False] * 3
    assert "cumulative" not in found.kinds.names


def test_a_subsample_misses_no_variable_and_no_order():
    rng = np.random.default_rng(0)
    rough = scipy.ndimage.gaussian_filter(rng.normal(size=(1000, 1000)), 0.8)
    rare = np.full(rough.shape, np.nan)
    rare[[5, 400, 900], [9, 30, 600]] = 101290, 101300, 101310
    found = prepared(np.stack([rough, rare], axis=2))
    assert found.grid.ordered == (0, 1)
    np.testing.assert_allclose(found.units.centres, [0, 101300], atol=0.01)
    assert found.units.spreads[0] == pytest.approx(rough.std(), rel=0.02)


def test_times_and_latitudes_are_no_variables():
    rng = np.random.default_rng(0)
    waves = scipy.ndimage.gaussian_filter(rng.normal(size=(40, 30, 20)), 2)
    assert not prepared(waves * np.geomspace(1, 1e3, 30)[:, None]).units.has_units
    assert not prepared(rng.normal(size=(300, 20)) * rng.lognormal(0, 2, (300, 1))).units.has_units
    assert prepared(rng.normal(size=(12, 20, 1)).cumsum(1) + waves[:12, :20]).units.mode != 1
    assert prepared(waves * np.repeat([1, 1e3], 10)).units.mode == 2


def test_offsets_of_stations_are_taken_off_but_factors_are_not():
    truth, _ = sensors(8)
    levels = np.random.default_rng(0).uniform(1, 3, 8)
    centres = prepared(truth + levels).units.centres
    np.testing.assert_allclose(centres, truth.mean(axis=0) + levels, atol=0.01)
    assert prepared((truth - truth.min()) * levels, kind="plain").units.mode is None


@pytest.mark.parametrize("code", [-9999, -200, 99, 9999])
def test_a_repeated_code_is_named(code):
    with pytest.warns(UserWarning, match=f"missing={code}"):
        prepared(pd.DataFrame(sensors()[1]).fillna(code))


def test_zeros_and_ceilings_are_no_codes():
    rng = np.random.default_rng(0)
    is_wet = rng.random(300) < 0.2
    columns = is_wet * rng.gamma(0.5, 3, 300), is_wet * rng.normal(50, 1, 300), rng.normal(size=300)
    assert not prepared(pd.DataFrame(np.stack(columns, axis=1)).clip(-1)).remarks


def test_a_variable_or_member_without_samples_stays_missing():
    _, data = sensors(4, 30)
    data[:, 2] = np.nan
    table = pd.DataFrame(data * [1e3, 0.1, 1, 1], columns=list("abcd"))
    for given in table, table.unstack():
        with pytest.warns(UserWarning, match="no sample of 'c'"):
            filled = trm.fill(given, rank=1, smooth=[0] if given is table else [1])
        assert filled["c"].isna().all()
        assert filled.isna().sum().sum() == 30


def test_few_samples_give_their_mean_unless_they_follow_another_variable():
    truth, data = sensors()
    few = np.full((150, 2), np.nan)
    few[5::15] = np.c_[np.random.default_rng(1).normal(50, 5, 10), 100 * truth[5::15, 0]]
    fit = trm.complete(pd.DataFrame(np.c_[data, few]))
    (low, high), filled = fit.interval(), fit.filled()
    assert filled[0, 3] == pytest.approx(np.nanmean(few[:, 0]))
    assert 10 < high[0, 3] - low[0, 3] < 50
    assert np.std(filled[:, 4] - 100 * truth[:, 0]) < 0.4 * np.std(100 * truth[:, 0])


def test_bounds_by_variable_round_inward_on_integers():
    table = pd.DataFrame({"n": [1, 2, 3, 4, 5] * 4}, dtype="Int64")
    table = table.assign(x=table.n * 1.0, y=table.n + 0.5).astype({"x": float, "y": float})
    table.loc[[0, 4], "n"] = table.loc[[5, 9], "x"] = None
    filled = trm.fill(table, rank=2, bounds={"n": (1.4, 4.6), 1: (1.4, 4.6)})
    assert [*filled.n[[0, 4]], *filled.x[[5, 9]]] == [2, 4, 1.4, 4.6]
    with pytest.raises(ValueError, match="bounds admit no whole"):
        trm.fill(table, bounds=(1.2, 1.8))
    with pytest.raises(ValueError, match="bounds names 'z', but the variables are 'n'"):
        trm.fill(table, bounds={"z": (0, 1)})


@pytest.mark.parametrize("index", [None, pd.date_range("2024", periods=400, freq="h")])
def test_chance_makes_no_period_and_hides_none(index):
    noise = np.random.default_rng(0).normal(size=(20, 400))
    walks, smooth = noise.cumsum(axis=1), scipy.ndimage.gaussian_filter1d(noise, 5)
    assert sum(bool(period(series, index)) for series in (*walks, *smooth)) <= 1
    cycle = 4 * np.sin(np.arange(400) * np.pi / 12)
    assert [period(walk + cycle, index) for walk in walks] == pytest.approx([24] * 20, rel=0.02)


def test_a_sensor_that_saturates_bounds_its_fills_until_it_reads_more():
    rng = np.random.default_rng(0)
    wave = scipy.ndimage.gaussian_filter1d(rng.normal(size=(600, 3)), 4, axis=0) * 40
    steps = np.r_[rng.normal(size=500), [4] * 100]  # it has been there only once
    table = pd.DataFrame(
        {"rh": (wave[:, 0] + 92).clip(0, 100), "t": wave[:, 1].clip(-9), "s": steps}
    )
    found = prepared(table)
    assert found.kinds.ends.T.tolist() == [[0, 100], [-9, np.inf], [-np.inf, np.inf]]
    later = found.adapted(replace(posed(table + 1)[0], new=(0,)))
    assert later.kinds.ends[:, :2].T.tolist() == [[0, np.inf], [-9, np.inf]]
    assert np.isinf(prepared(table, bounds=None).kinds.ends).all()


def test_a_share_is_no_logarithm_and_a_clock_with_gaps_no_total():
    rng = np.random.default_rng(0)
    wave = scipy.ndimage.gaussian_filter1d(rng.normal(size=500), 6) * 20
    table = pd.DataFrame({"share": 1 / (1 + np.exp(wave)), "clock": 1.7e9 + 60 * np.arange(500)})
    assert prepared(table.mask(rng.random((500, 2)) < 0.2)).kinds.names == ("plain", "plain")


def test_kinds_are_found():
    rng = np.random.default_rng(0)
    walk = scipy.ndimage.gaussian_filter1d(rng.normal(size=600), 2) * 3
    columns = {
        "plain": walk,
        "log": 10**walk,
        "intermittent": walk.clip(0),
        "cumulative": walk.clip(0).cumsum() % 100,
        "discrete": np.where(walk > 0, 7.5, 2),
        "degrees": 100 * walk % 360,
    }
    dataset = xr.Dataset({name: ("t", np.r_[x, np.nan]) for name, x in columns.items()})
    with pytest.warns(UserWarning, match="'degrees' look like directions.*kind='degrees'"):
        prepared(dataset)
    dataset["degrees"].attrs["units"] = "degree"
    assert prepared(dataset).kinds.names == tuple(columns)
    assert set(prepared(dataset, rank=2).kinds.names) == {"plain"}
    assert (
        "discrete" not in prepared(dataset.drop_vars("degrees").to_dataarray().values.T).kinds.names
    )
    ratings = pd.DataFrame(rng.integers(1, 6, (30, 20))).assign(liked=[4, 5] * 15)
    assert set(prepared(ratings).kinds.names) == {"plain"}
