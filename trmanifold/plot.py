"""Plots of runs and fits. Each draws on the Axes given, or else on a new figure.

They need Matplotlib, which comes with the extra ``plot``.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult

from trmanifold._base import arrays, checks, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.result.fit import Fit
from trmanifold._data.observations import Observations, local_samples
from trmanifold._data.samples import samples_of
from trmanifold._ring.ring import TensorRing
from trmanifold._solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.image import AxesImage

__all__ = ["convergence", "fibre", "slices", "validation_path", "widths"]

_Run: TypeAlias = Result | OptimizerResult


def convergence(
    results: _Run | Sequence[_Run] | Mapping[str, _Run],
    ax: "Axes | None" = None,
    *,
    against: Literal["time", "iterations", "evaluations"] = "time",
    quantity: Literal["training_error", "test_error", "cost", "gradient_norm"] = "training_error",
) -> "Axes":
    """Draw a curve for each run of a solver, on a logarithmic scale.

    Parameters
    ----------
    results : Result, or a sequence of them, or a mapping of str to Result
        One run or several, with their names in the legend. `trmanifold.record` gives a `Result` for
        Pymanopt's optimizers. Their own results serve too if logged, with ``log_verbosity=1``.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    against : {"time", "iterations", "evaluations"}
        The horizontal axis. The last adds the evaluations of the cost and of the gradient.
    quantity : {"training_error", "test_error", "cost", "gradient_norm"}
        The field of each run's `History` to draw. If a run has no training error, the cost stands
        in for that. Negative costs get a linear scale.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checks.choice("against", against, ("time", "iterations", "evaluations"))
    checks.choice("quantity", quantity, ("training_error", "test_error", "cost", "gradient_norm"))
    if isinstance(results, list | tuple):
        results = {f"run {number}": run for number, run in enumerate(results, 1)}
    named = results if isinstance(results, Mapping) else {"": results}
    runs = {name: _columns(run) for name, run in named.items()}
    if quantity == "training_error" and any(run.get(quantity) is None for run in runs.values()):
        quantity = "cost"
    for argument, column in ("against", against), ("quantity", quantity):
        if any(run.get(column) is None for run in runs.values()):
            raise ValueError(
                f"{argument} is {column!r}, which a run did not record. Make the run with "
                "trmanifold.record, and give it a test set for 'test_error'."
            )
    (ax,) = _axes("ax", None if ax is None else [ax], 1)
    for name, run in runs.items():
        ax.plot(run[against], run[quantity], label=name)
    _log_if_positive(ax)
    ax.set_xlabel("time (s)" if against == "time" else against)
    ax.set_ylabel(quantity.replace("_", " "))
    if any(runs):
        ax.legend()
    return ax


def _columns(run: object) -> dict[str, Any]:
    if isinstance(run, OptimizerResult):
        if not (log := (run.log or {}).get("iterations")):
            raise ValueError(
                "results has a run of Pymanopt's without a log. Make the run with "
                "trmanifold.record(optimizer, problem), or give the optimizer log_verbosity=1."
            )
        columns = {**log, "time": np.subtract(log["time"], log["time"][0])}
    else:
        fix = "Pass what a solver returns, or a dict of those by name."
        history = checks.instance("results", run, Result, fix).history
        columns = dict(vars(history))
        if history.cost_evaluations is not None:
            columns["evaluations"] = history.cost_evaluations + history.gradient_evaluations
    return {**columns, "iterations": np.arange(len(columns["time"]))}


def validation_path(fit: Fit, ax: "Axes | None" = None) -> "Axes":
    """Draw the validation error of each ring that `complete` tried, in order.

    A point's colour is its rank, as the geometric mean of the bonds. Lines mark the errors of
    the chosen model and of the mean.

    Parameters
    ----------
    fit : Fit
        What `complete` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checks.instance("fit", fit, Fit, "Pass what complete returns.")
    (ax,) = _axes("ax", None if ax is None else [ax], 1)
    if fit.path:
        errors = [trial.validation_error for trial in fit.path]
        ranks = np.exp(np.log([trial.rank for trial in fit.path]).mean(axis=1))
        numbers = np.arange(1, len(errors) + 1)
        ax.plot(numbers, errors, color="0.8", linewidth=1, zorder=1)
        ax.figure.colorbar(ax.scatter(numbers, errors, c=ranks, s=16), ax=ax, label="mean rank")
    ax.axhline(fit.mean_error, color="0.4", linestyle=":", label="the mean")
    chosen = f"chosen: {fit.model}, rank {fit.rank}"
    ax.axhline(fit.validation_error, color="C3", linestyle="--", linewidth=1, label=chosen)
    _log_if_positive(ax)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="trial", ylabel="validation error")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)
    return ax


def slices(
    ring_or_fit: TensorRing | Fit,
    axes: "Sequence[Axes] | None" = None,
    *,
    observations: Observations | None = None,
    modes: Sequence[int | str] = (0, 1),
    at: Sequence[int] | None = None,
) -> "tuple[Axes, Axes]":
    """Draw a slice's observed entries beside the model's, on one colour scale.

    Missing entries are grey. Only the slice is computed, so the tensor may be too large to fill.
    Of complex values it shows the modulus.

    Parameters
    ----------
    ring_or_fit : TensorRing or Fit
        The model.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw the observed slice and the recovered one.
    observations : Observations, optional
        By default, those of the fit.
    modes : pair of ints or names
        The modes that run down and across.
    at : sequence of d - 2 ints, optional
        The indices of the other modes, in order. By default, a slice with many samples.

    Returns
    -------
    observed, recovered : matplotlib.axes.Axes
    """
    if isinstance(ring_or_fit, Fit):
        observations = ring_or_fit.observations if observations is None else observations
        ring, predict = ring_or_fit.ring, ring_or_fit.predict
    else:
        ring = checks.instance("ring_or_fit", ring_or_fit, TensorRing, "Pass a ring, or a Fit.")
        predict = ring.at
    view = _View(observations, ring.shape, "modes", modes, at)
    recovered = view.shaped(predict(view.indices(ring_or_fit.shape)))
    left, right = _axes("axes", axes, 2)
    scale = view.observed if np.isfinite(view.observed).sum() > 1 else recovered
    limits = {"vmin": np.nanmin(scale), "vmax": np.nanmax(scale)}
    view.image(left, "observed", view.observed, **limits)
    right.figure.colorbar(view.image(right, "recovered", recovered, **limits), ax=right)
    return left, right


def widths(
    fit: Fit,
    ax: "Axes | None" = None,
    *,
    modes: Sequence[int | str] = (0, 1),
    at: Sequence[int] | None = None,
    level: float = 0.9,
) -> "Axes":
    """Draw how wide a fit's intervals are in the gaps of a slice. Observed entries are grey.

    Parameters
    ----------
    fit : Fit
        What `complete` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    modes, at
        As for `slices`.
    level : float
        As for `Fit.interval`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checks.instance("fit", fit, Fit, "Pass what complete returns.")
    view = _View(fit.observations, fit.ring.shape, "modes", modes, at)
    low, high = map(view.shaped, fit.interval(view.indices(fit.shape), level))
    (ax,) = _axes("ax", None if ax is None else [ax], 1)
    sizes = np.where(np.isnan(view.observed), high - low, np.nan)
    image = view.image(ax, f"width of the {100 * level:g}% interval", sizes, vmin=0, cmap="magma")
    ax.figure.colorbar(image, ax=ax)
    return ax


def fibre(
    fit: Fit,
    ax: "Axes | None" = None,
    *,
    mode: int | str = 0,
    at: Sequence[int] | None = None,
    level: float = 0.9,
) -> "Axes":
    """Draw the values along one mode: the samples, and the fills within their intervals.

    Parameters
    ----------
    fit : Fit
        What `complete` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    mode : int or str
        The mode that runs across.
    at : sequence of d - 1 ints, optional
        The indices of the other modes, in order. By default, a fibre with many samples.
    level : float
        As for `Fit.interval`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checks.instance("fit", fit, Fit, "Pass what complete returns.")
    view = _View(fit.observations, fit.ring.shape, "mode", [mode], at)
    indices, seen = view.indices(fit.shape), view.observed
    curves = map(view.shaped, (fit.predict(indices), *fit.interval(indices, level)))
    filled, low, high = (np.where(np.isnan(seen), curve, seen) for curve in curves)
    (ax,) = _axes("ax", None if ax is None else [ax], 1)
    label = f"{100 * level:g}% interval"
    ax.fill_between(range(len(seen)), low, high, alpha=0.3, linewidth=0, label=label)
    ax.plot(filled, linewidth=1, label="filled")
    ax.plot(seen, "k.", markersize=2, label="observed")
    view.annotate(ax, "")
    ax.legend()
    return ax


class _View:
    """A slice or a fibre: the modes that are shown, and an index of each of the others."""

    def __init__(
        self, given: object, shape: tuple[int, ...], name: str, modes: Any, at: Sequence[int] | None
    ) -> None:
        data = checks.instance("observations", given, Observations, "Pass the data to draw.")
        samples_of("observations", data, shape)
        self._names = list(data.labels or (f"mode {k}" for k in range(len(shape))))
        self._labels, self._shape = list((data.labels or {}).values()), shape
        self._shown = checks.modes(name, modes, len(shape), list(data.labels or ()) or None)
        if name == "modes" and not len(self._shown) == len(set(self._shown)) == 2:
            raise ValueError(f"modes must be two different modes, got {modes}.")
        others = [k for k in range(len(shape)) if k not in self._shown]
        listed = [] if at is None else checks.sequence("at", at, "indices")
        if at is not None and len(listed) != len(others):
            raise ValueError(f"at must give one index for each of the modes {others}, got {at}.")
        positions, rows, self._fixed = local_samples(data).positions, np.arange(len(data)), {}
        for k, index in itertools.zip_longest(others, listed):
            index = np.bincount(positions[rows, k]).argmax() if at is None else index
            self._fixed[k] = checks.integer(f"The index of mode {k} in at", index, 0, shape[k] - 1)
            rows = rows[positions[rows, k] == index]
        self.observed = np.full([shape[k] for k in self._shown], np.nan)
        self.observed[tuple(positions[rows][:, self._shown].T)] = _drawable(data.values)[rows]

    def indices(self, shape: tuple[int, ...]) -> HostArray:
        """Return every position in view, for a model of that shape: a series lacks a mode."""
        indices = np.empty((self.observed.size, len(self._shape)), np.int32)
        indices[:, self._shown] = np.indices(self.observed.shape).reshape(len(self._shown), -1).T
        indices[:, list(self._fixed)] = list(self._fixed.values())
        return indices[:, : len(shape)]

    def shaped(self, values: Array) -> HostArray:
        return _drawable(values).reshape(self.observed.shape)

    def image(self, ax: "Axes", title: str, values: HostArray, **options: Any) -> "AxesImage":
        image = ax.imshow(values, aspect="auto", interpolation="nearest", **options)
        ax.set_facecolor("0.85")
        self.annotate(ax, title)
        return image

    def annotate(self, ax: "Axes", title: str) -> None:
        place = [f"{self._names[k]} = {self._label(k, i)}" for k, i in self._fixed.items()]
        ax.set_title("\n".join([title, ", ".join(place)]).strip(), parse_math=False)
        for axis, k in zip((ax.xaxis, ax.yaxis), self._shown[::-1], strict=False):
            axis.set_label_text(self._names[k], parse_math=False)
            ticks = range(0, self._shape[k], -(-self._shape[k] // 5))
            texts = [self._label(k, i) for i in ticks]
            slant = 30 if axis is ax.xaxis and max(map(len, texts)) > 6 else 0
            axis.set_ticks(ticks, texts, parse_math=False, rotation=slant)

    def _label(self, mode: int, index: int) -> str:
        return str(self._labels[mode][index] if self._labels else index)


def _drawable(values: Array) -> HostArray:
    return arrays.to_host(abs(values) if arrays.is_complex(values) else values)


def _axes(name: str, given: Any, count: int) -> "list[Axes]":
    if given is None:
        pyplot = optional.require("matplotlib.pyplot", "Plotting")
        figure = pyplot.figure(figsize=(2 + 4 * count, 4), layout="constrained")
        return list(figure.subplots(1, count, squeeze=False)[0])
    listed = checks.sequence(name, given, f"{count} Axes")
    if len(listed) != count:
        raise ValueError(f"{name} must be {count} Axes, got {len(listed)}.")
    kind = optional.require("matplotlib.axes", "Plotting").Axes
    return [checks.instance(name, ax, kind, "Use pyplot.subplots.") for ax in listed]


def _log_if_positive(ax: "Axes") -> None:
    """Use a logarithmic scale, unless it would show nothing, or hide negative values."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata()) for line in ax.lines)])
    if (values > 0).any() and not (values < 0).any():
        ax.set_yscale("log")
