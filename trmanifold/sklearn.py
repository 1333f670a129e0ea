"""An imputer for scikit-learn's pipelines. Importing this module needs scikit-learn."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import HostArray
from trmanifold._complete.api import complete
from trmanifold._complete.tuning.table import MOST_COLUMNS

optional.require("sklearn", "trmanifold.sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

__all__ = ["RingImputer"]


class RingImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fill the NaNs of a table of shape (n_samples, n_features).

    `fit` runs `complete` with each column in its own unit, and `transform` runs `Fit.apply`.
    A column that has no value in `fit` is filled with 0, with a warning.

    Parameters
    ----------
    rank : int, optional
        As for `complete`. If given, a ring of this rank alone makes the fills.
    smooth : "auto", sequence of modes, or None
        By default rows are independent: a row's fills depend on no other row that is transformed
        with it. Pass ``[0]`` if the rows are in order, as in a time series.
    kind : str or mapping
        As for `complete`. A mapping's keys are the columns' names or numbers.
    max_time : float, optional
        Seconds for `fit`.
    random_state : int, numpy.random.RandomState or None
        Fixes the fit.

    Attributes
    ----------
    fit_ : Fit
        Of the training table, shuffled unless `smooth` is given. Print it for the error to expect.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    def __init__(
        self,
        rank: checks.Rank | None = None,
        *,
        smooth: Sequence[int] | str | None = None,
        kind: Any = "auto",
        max_time: float | None = None,
        random_state: Any = 0,
    ) -> None:
        self.rank, self.smooth, self.kind = rank, smooth, kind
        self.max_time, self.random_state = max_time, random_state

    def fit(self, X: Any, y: object = None) -> Self:
        """Learn the models of a table with NaN in its gaps. `y` is ignored."""
        table = self._checked(X, reset=True)
        self._is_empty = np.isnan(table).all(axis=0)
        if self._is_empty.any():
            names = self.get_feature_names_out()[self._is_empty].tolist()
            checks.warn(f"X has no value in the columns {names}, so they are filled with 0.")
        kind, names = self.kind, list(getattr(self, "feature_names_in_", ()))
        if isinstance(kind, Mapping):
            kind = {names.index(key) if key in names else key: item for key, item in kind.items()}
        seed = int(check_random_state(self.random_state).randint(2**31))
        if not self.smooth:  # or rows that are sorted, as by class, would pass for a series
            table = np.random.default_rng(seed).permutation(table)
        # Without the mixture, which needs a narrow table, only a ring keeps the rows apart.
        is_narrow = table.shape[1] <= min(len(table), MOST_COLUMNS)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some slices have no samples")  # empty rows
            self.fit_ = complete(
                np.where(self._is_empty, 0, table),
                self.rank,
                smooth=self.smooth,
                local=self.rank is None and (bool(self.smooth) or is_narrow),
                scale=1,
                kind=kind,
                holdout="auto" if self.smooth else "random",
                seed=seed,
                max_time=self.max_time,
                progress=False,
            )
        self._means = np.nanmean(self.fit_.filled(), axis=0)
        return self

    def transform(self, X: Any) -> HostArray:
        """Return a copy of a table, of shape (n_samples, n_features), with its gaps filled."""
        check_is_fitted(self)
        table = self._checked(X, reset=False)
        gaps = np.isnan(table)
        if not gaps.any():
            return table.copy()
        fills = self.fit_.apply(np.where(self._is_empty, 0, table), 0).filled()
        if not self.smooth:
            fills[gaps.all(axis=1)] = self._means
        return np.where(gaps, fills, table).astype(table.dtype)

    def _checked(self, X: Any, reset: bool) -> HostArray:
        floats = [np.float64, np.float32]
        table: HostArray = validate_data(
            self, X, reset=reset, dtype=floats, ensure_all_finite="allow-nan"
        )
        return table

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
