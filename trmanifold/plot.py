"""Plots of runs and fits. Each draws on the Axes given, or else on a new figure.

They need Matplotlib, which comes with the extra ``plot``.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from trmanifold._base import arrays, checks, optional
from trmanifold._base.arrays import HostArray
from trmanifold._complete.fit import Fit
from trmanifold._data.observations import Observations, local_samples
from trmanifold._data.samples import samples_of
from trmanifold._ring.ring import TensorRing
from trmanifold._solvers.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "slices", "validation_path"]


def convergence(
    results: Result | Mapping[str, Result],
    ax: "Axes | None" = None,
    *,
    against: Literal["time", "iterations"] = "time",
    quantity: Literal["training_error", "test_error", "cost", "gradient_norm"] = "training_error",
) -> "Axes":
    """Draw a curve for each run of a solver, on a logarithmic scale.

    Parameters
    ----------
    results : Result, or mapping of str to Result
        One run, or several by their names in the legend.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    against : {"time", "iterations"}
        The horizontal axis.
    quantity : {"training_error", "test_error", "cost", "gradient_norm"}
        The field of each run's `History` to draw.

    Returns
    -------
    matplotlib.axes.Axes
    """
    checks.choice("against", against, ("time", "iterations"))
    checks.choice("quantity", quantity, ("training_error", "test_error", "cost", "gradient_norm"))
    runs = results if isinstance(results, Mapping) else {"": results}
    for run in runs.values():
        fix = "Pass what a trmanifold solver returns, or a dict of those by name."
        if getattr(checks.instance("results", run, Result, fix).history, quantity) is None:
            raise ValueError(
                f"quantity is {quantity!r}, which a run did not record. Draw 'cost', or run the "
                "solver on a CompletionProblem, with a test set for 'test_error'."
            )
    (ax,) = _axes("ax", None if ax is None else [ax], 1)
    for name, run in runs.items():
        steps = run.history.time if against == "time" else np.arange(len(run.history))
        ax.plot(steps, getattr(run.history, quantity), label=name)
    _log_if_positive(ax)
    ax.set_xlabel("time (s)" if against == "time" else "iterations")
    ax.set_ylabel(quantity.replace("_", " "))
    if any(runs):
        ax.legend()
    return ax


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
    modes: Sequence[int] = (0, 1),
    at: Sequence[int] | None = None,
) -> "tuple[Axes, Axes]":
    """Draw a slice's observed entries beside the model's, on one colour scale.

    Missing entries are grey. Only the slice is computed, so the tensor may be too large to fill.

    Parameters
    ----------
    ring_or_fit : TensorRing or Fit
        The model.
    axes : pair of matplotlib.axes.Axes, optional
        Where to draw the observed slice and the recovered one.
    observations : Observations, optional
        By default, those of the fit.
    modes : pair of ints
        The modes that run down and across.
    at : sequence of d - 2 ints, optional
        The indices of the other modes, in order. By default, a slice with many samples.

    Returns
    -------
    observed, recovered : matplotlib.axes.Axes
    """
    if isinstance(ring_or_fit, Fit):
        observations = ring_or_fit.observations if observations is None else observations
        ring_or_fit = ring_or_fit.ring
    ring = checks.instance("ring_or_fit", ring_or_fit, TensorRing, "Pass a ring, or a Fit.")
    data = checks.instance("observations", observations, Observations, "Pass the data to draw.")
    samples_of("observations", data, ring.shape)
    shown = checks.modes("modes", modes, len(ring.shape))
    if len(shown) != 2 or shown[0] == shown[1]:
        raise ValueError(f"modes must be two different modes, got {modes}.")
    fixed, rows = _choose_slice(data, shown, at)
    recovered = _ring_slice(ring, shown, fixed)
    observed = np.full(recovered.shape, np.nan)
    observed[tuple(local_samples(data).positions[rows][:, shown].T)] = arrays.to_host(data.values)[
        rows
    ]

    left, right = _axes("axes", axes, 2)
    scale = observed if len(rows) > 1 else recovered
    limits = {"vmin": np.nanmin(scale), "vmax": np.nanmax(scale)}
    names = list(data.labels or (f"mode {k}" for k in range(len(ring.shape))))
    labels = list((data.labels or {}).values())
    place = [f"{names[k]} = {labels[k][i] if labels else i}" for k, i in fixed.items()]
    for ax, title, values in (left, "observed", observed), (right, "recovered", recovered):
        image = ax.imshow(values, aspect="auto", interpolation="nearest", **limits)
        ax.set_facecolor("0.85")
        ax.set_title("\n".join([title, ", ".join(place)]).strip(), parse_math=False)
        for axis, k in zip((ax.yaxis, ax.xaxis), shown, strict=True):
            axis.set_label_text(names[k], parse_math=False)
            ticks = range(0, ring.shape[k], -(-ring.shape[k] // 5))
            texts = [labels[k][i] if labels else str(i) for i in ticks]
            slant = 30 if axis is ax.xaxis and max(map(len, texts)) > 6 else 0
            axis.set_ticks(ticks, texts, parse_math=False, rotation=slant)
    right.figure.colorbar(image, ax=right)
    return left, right


def _choose_slice(
    data: Observations, shown: Sequence[int], at: Sequence[int] | None
) -> tuple[dict[int, int], HostArray]:
    """Return the index of each mode that is not shown, and the rows of the samples there."""
    others = [k for k in range(len(data.shape)) if k not in shown]
    given = [] if at is None else checks.sequence("at", at, "indices")
    if at is not None and len(given) != len(others):
        raise ValueError(f"at must give one index for each of the modes {others}, got {at}.")
    fixed, rows = {}, np.arange(len(data))
    for k, index in itertools.zip_longest(others, given):
        column = local_samples(data).positions[rows, k]
        index = np.bincount(column).argmax() if at is None else index
        fixed[k] = checks.integer(f"The index of mode {k} in at", index, 0, data.shape[k] - 1)
        rows = rows[column == index]
    return fixed, rows


def _ring_slice(ring: TensorRing, shown: Sequence[int], fixed: Mapping[int, int]) -> HostArray:
    cores = [arrays.to_host(core) for core in ring.cores]
    cut = TensorRing([core[:, [fixed[k]]] if k in fixed else core for k, core in enumerate(cores)])
    values: HostArray = np.moveaxis(cut.full(), shown, (0, 1))
    return values.reshape(values.shape[:2])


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
    """Use a logarithmic scale, unless nothing would show on it."""
    if any((np.asarray(line.get_ydata()) > 0).any() for line in ax.lines):
        ax.set_yscale("log")
