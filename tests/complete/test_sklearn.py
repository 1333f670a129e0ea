import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn import clone, datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.utils.estimator_checks import parametrize_with_checks

from trmanifold._complete.models.table import Table
from trmanifold.sklearn import RingImputer


@parametrize_with_checks([RingImputer(1)])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def tumours():
    truth = datasets.load_breast_cancer(as_frame=True).data.iloc[::2, :12]
    gappy = truth.mask(np.random.default_rng(0).random(truth.shape) < 0.2)
    return truth, gappy, RingImputer().set_output(transform="pandas").fit(gappy[:200])


def test_is_as_accurate_as_the_iterative_imputer(tumours):
    truth, gappy, imputer = tumours
    theirs = IterativeImputer(tol=0.1, max_iter=30).fit(gappy[:200]).transform(gappy[200:])
    ours = imputer.transform(gappy[200:])
    errors = [
        (((fill - truth[200:]) / truth.std()) ** 2).mean(axis=None) for fill in (ours, theirs)
    ]
    assert errors[0] < errors[1]
    assert list(ours.columns) == list(truth.columns)
    pd.testing.assert_frame_equal(ours.where(gappy.notna()), gappy[200:])


def test_rows_are_independent(tumours):
    _, gappy, imputer = tumours
    rows = pd.concat([gappy[200:212], gappy[:1] * np.nan])
    alone = pd.concat([imputer.transform(rows.iloc[[k]]) for k in range(13)])
    pd.testing.assert_frame_equal(imputer.transform(rows[::-1])[::-1], alone, rtol=1e-7)


def test_ordered_rows_help_each_other():
    truth = np.sin(np.arange(300)[:, None] / [7, 11])
    gappy = np.where(np.arange(300)[:, None] % 9 == [3, 5], np.nan, truth)
    filled = clone(RingImputer(smooth=[0])).fit(gappy[:200]).transform(gappy[200:])
    assert np.abs(filled - truth[200:])[np.isnan(gappy[200:])].mean() < 0.02


def test_an_empty_column_is_named():
    table = pd.DataFrame({"a": [1.0, 2, 3], "b": np.nan})
    with pytest.warns(UserWarning, match=r"\['b'\].*0"):
        assert RingImputer(1).fit_transform(table).tolist() == [[1, 0], [2, 0], [3, 0]]


def test_a_mixture_gives_the_conditional_mean():
    rng = np.random.default_rng(0)
    means, roots, row = rng.normal(size=(2, 4)), rng.normal(size=(2, 4, 4)), rng.normal(size=4)
    covariances, seen = roots @ roots.mT + np.eye(4), np.array([True, False, True, False])
    odds, fills = [], []
    for share, mean, full in zip([0.3, 0.7], means, covariances, strict=True):
        known = full[seen][:, seen]
        odds.append(share * scipy.stats.multivariate_normal(mean[seen], known).pdf(row[seen]))
        fills.append(mean + full[:, seen] @ np.linalg.solve(known, (row - mean)[seen]))
    found = Table(np.array([[0.3, 0.7]]), means, covariances, 0).filled(row[None], seen[None])
    np.testing.assert_allclose(found.tensor[0], np.average(fills, axis=0, weights=odds))


def test_rows_that_are_sorted_by_class_are_independent_too():
    truth = datasets.load_iris().data
    gappy = np.where(np.random.default_rng(0).random(truth.shape) < 0.2, np.nan, truth)
    imputer = RingImputer().fit(gappy)
    alone = np.vstack([imputer.transform(row[None]) for row in gappy[::10]])
    np.testing.assert_allclose(imputer.transform(gappy[::10]), alone, rtol=1e-6)


def test_rows_of_a_wide_table_are_independent_too():
    truth = datasets.load_wine().data[::15]
    gappy = np.where(np.random.default_rng(0).random(truth.shape) < 0.2, np.nan, truth)
    imputer = RingImputer().fit(gappy)
    np.testing.assert_allclose(imputer.transform(gappy)[:2], imputer.transform(gappy[:2]), 1e-6)
