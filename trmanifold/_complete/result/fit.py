"""What `complete` returns."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.matching import Order, matched
from trmanifold._complete.prepare.remarks import on_absent
from trmanifold._complete.result.estimate import Estimate
from trmanifold._complete.result.learned import Learned
from trmanifold._complete.result.summary import summary as summary
from trmanifold._complete.scope import Scope
from trmanifold._complete.tuning.pipeline import BYTES_PER_ENTRY
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations, axes_of
from trmanifold._data.repeats import find_repeats
from trmanifold._data.samples import LocalSamples
from trmanifold._io import labelled
from trmanifold._kernels.threads import serial_blas
from trmanifold._ring import resize
from trmanifold._ring.ring import TensorRing

Model = Literal["mean", "additive", "ring", "additive + ring"]


class Trial(NamedTuple):
    """One fit of the search."""

    rank: tuple[int, ...]
    regularization: float
    validation_error: float


class HeldOut(NamedTuple):
    """The validation samples, and what the models of the other samples predicted there."""

    indices: Array
    observed: Array
    predicted: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A completed tensor, as `complete` returns it. Print it for a summary.

    Attributes
    ----------
    ring : TensorRing
        A compact completion in the data's units, refitted on every sample. `predict` and `filled`
        may improve on it, by a local field and by the bounds.
    model : {"ring", "additive + ring", "additive", "mean"}
        What `ring` is. The additive model is the mean plus one effect per index.
    regularization, smoothness, smoothness_order
        The ring's penalties, as `CompletionProblem` takes them; 0 where no ring was fitted.
    expected_error : float
        The RMSE to expect in the gaps, in the data's units: that on the held-out samples, weighted
        to stand for the gaps. Under Huber's loss, misses count as at most 3 standard deviations.
    validation_error : float
        ‖X - A‖ / ‖A‖ on the same samples, after any scaling and before the refit. They also chose
        the model, so both are a little optimistic. NaN if there was only one sample.
    mean_error : float
        The same for predicting the mean.
    samples, validation_samples : int
        How many entries were observed, and how many of those were held out.
    path : tuple of (rank, regularization, validation_error)
        Each ring that was tried, in order.
    interrupted, timed_out : bool
        Whether Ctrl-C, or `max_time`, cut the work short.
    time : float
        In seconds.
    observations : Observations or None
        The data; None if it was sharded.
    """

    ring: TensorRing
    model: Model
    regularization: float
    smoothness: tuple[float, ...]
    smoothness_order: int
    validation_error: float
    mean_error: float
    samples: int
    validation_samples: int
    path: tuple[Trial, ...]
    interrupted: bool
    timed_out: bool
    time: float
    observations: Observations | None
    expected_error: float = math.nan
    _estimate: Estimate = Estimate()  # noqa: RUF009 (it is frozen, and serves pickles that lack it)
    _learned: Learned | None = None
    _scope: Scope | None = None
    _held_out: HeldOut | None = None
    _order: Order = Order({})  # noqa: RUF009

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return self.ring.shape[: -1 if self._estimate.is_series else None]

    @property
    def rank(self) -> tuple[int, ...]:
        """The rank of `ring`."""
        return self.ring.rank

    @property
    def smooth(self) -> tuple[int, ...]:
        """The modes that were smoothed."""
        return tuple(mode for mode, weight in enumerate(self.smoothness) if weight)

    @property
    def labels(self) -> dict[str, tuple[str, ...]] | None:
        """Each mode's name and labels, if the observations had them."""
        return None if self.observations is None else self.observations.labels

    @property
    def held_out(self) -> HeldOut | None:
        """The validation samples: ``indices`` (v, d), and ``observed`` and ``predicted`` (v,).

        The predictions were made before the refit, without these samples. None for a fit of one
        sample, one from `apply`, or one saved before version 0.3.
        """
        if self._held_out is None:
            return None
        indices, observed, predicted = self._held_out
        observed = observed.copy()  # as they were given, without a transform's rounding
        _put(self._known, indices, observed)
        return HeldOut(*map(self._returned, (indices[:, : len(self.shape)], observed, predicted)))

    def predict(self, indices: Array) -> Array:
        """Compute the best estimate at some positions.

        A local field passes through the samples, so for values without their noise use `ring`.

        Parameters
        ----------
        indices : array_like, shape (m, d)
            Zero-based positions.

        Returns
        -------
        array, shape (m,)
        """
        return self._returned(self._values(self._positions(indices)))

    def filled(self) -> Array:
        """Compute the whole tensor, with the observed entries as they were.

        Returns
        -------
        array, shape (n_1, ..., n_d)
        """
        return self._whole(self._values(None))

    def interval(self, indices: Array | None = None, level: float = 0.9) -> tuple[Array, Array]:
        """Compute ranges that hold the true values with a given probability.

        They are ``predict ± q σ``, within the bounds. σ is the error that a regression on the
        held-out samples foretells, and q the conformal quantile of error over σ. The coverage is
        an average over the gaps, and assumes that they are like the held-out samples.

        Parameters
        ----------
        indices : array_like, shape (m, d), optional
            Zero-based positions. By default the whole tensor, without width at observed entries.
        level : float
            The probability, between 0 and 1.

        Returns
        -------
        low, high : arrays of shape (m,), or (n_1, ..., n_d)

        Raises
        ------
        ValueError
            If too few samples were held out for this level.
        """
        level = checks.number("level", level, positive=True, below=1)
        self._check_widths()
        positions = None if indices is None else self._positions(indices)
        low, high = self._estimate.interval(self._values(positions), positions, level)
        finished = self._whole if indices is None else self._returned
        return finished(low), finished(high)

    def sample(self, count: int, indices: Array | None = None, seed: checks.Seed = 0) -> Array:
        """Draw plausible completions, for the uncertainty of totals and other results.

        Each entry's draws spread as `interval` says, and their errors go together as those of the
        held-out samples did. Draws keep the observed values, the bounds and each variable's kind.

        Parameters
        ----------
        count : int
            How many draws.
        indices : array_like, shape (m, d), optional
            Zero-based positions. By default the whole tensor.
        seed : int or numpy.random.Generator

        Returns
        -------
        array, shape (count, m) or (count, n_1, ..., n_d)

        Examples
        --------
        >>> series = np.random.default_rng(0).normal(size=300).cumsum()
        >>> series[100:110] = np.nan
        >>> totals = complete(series).sample(200).sum(axis=1)
        >>> low, high = np.quantile(totals, [0.05, 0.95])
        """
        count, generator = checks.integer("count", count, 1), checks.generator(seed)
        learned, known = self._kept("sample")[0], self._known
        self._check_widths()
        if indices is None and self.observations is None:
            raise TypeError("A whole tensor cannot be drawn from shards. Give indices to sample().")
        shape = self.shape if indices is None else (len(indices := self._positions(indices)),)
        size = (8 * count + BYTES_PER_ENTRY) * math.prod(shape)
        checks.fits_in_memory("The draws", size, "Draw fewer, or give indices.")
        if indices is None:
            indices = self._order.positions(np.argwhere(np.ones(self.ring.shape, bool)))
        values = np.array(self._values(indices))
        exists = ~np.isnan(values)  # `where` may also rule a sample out
        is_free = exists & ~_put(known, indices, values)
        found = np.tile(np.where(exists, values, np.nan), (count, 1))
        if len(free := LocalSamples(indices, values, self.ring.shape).subset(is_free)):
            draws = self._estimate.draws(free, known, learned.normals(free, known, generator))
            for row in found:
                row[is_free] = next(draws)
        return self._returned(found.reshape(count, *shape))

    @serial_blas
    def apply(self, new_data: Any, mode: int | str | None = None) -> "Fit":
        """Fill other rows, days or months with the models of this fit, without a search.

        The ring's slices along `mode` are solved for, its other cores stay, and the field is
        conditioned on the new samples. `missing`, `where`, `max_gap` and the bounds still hold.

        Parameters
        ----------
        new_data : as for `complete`
            Of any size along `mode`. The other modes are matched by label, or else by position.
            Without any sample it gets the usual values, with wide intervals.
        mode : int or str, optional
            By default the mode whose labels or size differ, else the first.

        Returns
        -------
        Fit
            Of the new data. Its validation error is this fit's.

        Examples
        --------
        >>> table = np.outer(np.random.default_rng(0).normal(size=50), [1.0, 2.0, 3.0])
        >>> complete(table, rank=1).apply([[2.0, np.nan, 6.0]]).filled().round(3)
        array([[2., 4., 6.]])
        """
        began, (learned, scope) = time.perf_counter(), self._kept("apply")
        source = labelled.unpack(new_data, missing=scope.missing, may_lack_samples=True)
        new, order = matched(source, self.shape, self._axes, self._order, mode)
        if (where := scope.where) is not None:
            scope = replace(scope, where=np.asarray(where.any(axis=new, keepdims=True)))
        given, rows = scope.data(order.source(source))
        is_complex = arrays.is_complex(self.ring.cores[0])
        if arrays.is_complex(given.samples.summary.like) != is_complex:
            raise TypeError(
                "new_data is real, but the fit is complex. Convert it with astype(complex)."
                if is_complex
                else "new_data is complex, but the fit is real. Run complete on complex data."
            )
        learned, ring, estimate, error = learned.applied(replace(given, new=(new,)))
        absent = learned.preparation.absent
        if new in absent and (remark := on_absent(given, {new: absent[new]})):
            checks.warn(remark)
        rows = {**self._estimate.rows, **rows, "applied": f"to new slices of {given.name(new)}"}
        listed = source.observations
        return replace(
            self,
            ring=order.inverse_ring(resize.padded(ring, tuple(np.maximum(ring.rank, self.rank)))),
            observations=listed if isinstance(listed, Observations) else None,
            samples=len(given.samples),
            expected_error=error,
            time=time.perf_counter() - began,
            _estimate=replace(estimate, is_series=self._estimate.is_series, rows=rows),
            _scope=scope,
            _held_out=None,
            _order=order,
        )

    def to_xarray(self, *, interval: float | None = None) -> Any:
        """Return the filled tensor with the data's coordinates and attributes.

        Parameters
        ----------
        interval : float, optional
            A level, at which to add the low and the high ends of `interval` as variables.

        Returns
        -------
        xarray.DataArray, or an xarray.Dataset for several variables or with intervals
        """
        return labelled.to_xarray(*self._labelled(interval))

    def to_pandas(self, *, interval: float | None = None) -> Any:
        """Return the filled tensor with the data's index and columns.

        Parameters
        ----------
        interval : float, optional
            A level, at which to add the low and the high ends of `interval` as columns.

        Returns
        -------
        pandas.DataFrame or pandas.Series
        """
        return labelled.to_pandas(*self._labelled(interval))

    def __repr__(self) -> str:
        return str(summary(self))

    @property
    def _axes(self) -> Axes | None:
        return None if self.observations is None else axes_of(self.observations)

    @property
    def _known(self) -> LocalSamples:
        """The samples at the models' indices; none of those on shards."""
        if self.observations is None:
            return LocalSamples(np.empty((0, len(self.rank)), "i4"), np.empty(0), self.ring.shape)
        return self._order.placed(self.observations)

    def _check_widths(self) -> None:
        if self._estimate.widths is None:
            raise ValueError(
                "This fit has no intervals or draws: it had one sample, complex values or a loss "
                "of your own, was cut short, or was saved by version 0.1. Run complete again."
            )

    def _kept(self, method: str) -> tuple[Learned, Scope]:
        if self._learned is None or self._scope is None:
            raise ValueError(
                f"{method} needs the fit's models, and this one has none: it was saved before "
                "version 0.3. Fit again with complete."
            )
        return self._learned, self._scope

    def _positions(self, indices: Array) -> HostArray:
        """Check the caller's indices, and return them in the models' order."""
        if arrays.is_foreign(indices):
            checks.together("indices and the fit", [indices, self.ring.cores[0]])
        listed, shape = arrays.to_host(indices), self.shape
        listed = listed[:, None] if listed.ndim == len(shape) == 1 else listed
        if listed.dtype.kind in "iu" and listed.shape[1:] == (len(shape),):
            mode = int(np.argmax(beyond := listed.max(axis=0, initial=0) >= shape))
            if beyond.any():
                raise ValueError(
                    f"indices reach {listed[:, mode].max()} in mode {mode}, which has the indices "
                    f"0 to {shape[mode] - 1}. To fill later rows or days, use fit.apply(new_data)."
                )
        found = checks.indices(listed, shape)
        found = np.hstack([found, np.zeros_like(found)]) if self._estimate.is_series else found
        return self._order.positions(found)

    def _values(self, positions: HostArray | None) -> HostArray:
        return self._estimate.values(self._order.forward_ring(self.ring), positions)

    def _whole(self, tensor: HostArray) -> Array:
        if self.observations is None:
            raise TypeError(
                "A whole tensor cannot be gathered from sharded observations. Give indices to "
                "predict() or interval(), or use ring.full()."
            )
        samples, tensor = self._known, np.array(tensor)
        tensor[tuple(samples.positions.T)] = arrays.to_host(samples.values)
        if self._estimate.exists is not None:
            tensor[~np.broadcast_to(self._estimate.exists, tensor.shape)] = np.nan
        return self._returned(self._order.inverse(tensor).reshape(self.shape))

    def _returned(self, values: HostArray) -> Array:
        return arrays.from_host(values, like=self.ring.cores[0])

    def _labelled(self, level: float | None) -> tuple[Any, dict[str, HostArray]]:
        tensors = {"value": self.filled()}
        if level is not None:
            tensors["low"], tensors["high"] = self.interval(level=level)
        return self._axes, {name: arrays.to_host(tensor) for name, tensor in tensors.items()}


def _put(known: LocalSamples, positions: HostArray, values: HostArray) -> HostArray:
    """Overwrite the values at those positions that have a sample, and tell which they are."""
    later, firsts = find_repeats(np.concat([known.positions, positions]))
    rows, firsts = later[firsts < len(known)] - len(known), firsts[firsts < len(known)]
    values[rows] = arrays.to_host(known.values)[firsts]
    return np.bincount(rows, minlength=len(values)) > 0
