"""The commands. Each returns its exit status."""

import dataclasses
import inspect
from argparse import Namespace
from typing import Any

from trmanifold._base import checks, optional
from trmanifold._cli import outputs, streaming
from trmanifold._cli.arguments import PLOT_FORMATS, name_or_number
from trmanifold._cli.messages import with_flags
from trmanifold._complete import api
from trmanifold._complete.result.fit import Fit, summary
from trmanifold._complete.result.saved import load
from trmanifold._data.axes import Axes
from trmanifold._data.observations import axes_of
from trmanifold._io import formats, labelled, read, write
from trmanifold._io.plan import Plan
from trmanifold._io.queries import read_queries

INTERRUPTED = 130  # what shells report for Ctrl-C

_READING = list(inspect.signature(read.read_observations).parameters)[1:]
_FITTING = (
    *("regularization", "smooth", "local", "scale", "bounds", "loss", "holdout", "max_time"),
    *("seed", "missing", "periods", "kind", "max_gap"),
)


def complete(options: Namespace) -> int:
    """Read a file, fit it, and write the results."""
    named = {"where": options.where, "holdout": options.holdout}
    masks = {key: name for key, name in named.items() if name not in (None, "auto", "random")}
    _check_files(options, list(masks.values()))

    def fitting(shape: tuple[int, ...], axes: Axes | None) -> dict[str, Any]:
        given = {k: v for k in _FITTING if (v := getattr(options, k)) is not None}
        given |= {key: None for key in ("scale", "bounds", "periods") if given.get(key) is False}
        given |= {key: read.read_mask(key, name, shape, axes) for key, name in masks.items()}
        return given | {"rank": rank[0] if (rank := options.rank) and not rank[1:] else rank}

    if streaming.streamed(options, _reading(options), fitting):
        return 0
    plan, data = _read(options)
    return _finish(api.complete(data, **fitting(data.shape, data.axes)), plan, options)


def apply(options: Namespace) -> int:
    """Fill a file with the models of a saved fit."""
    _check_files(options, [options.fit])
    if not isinstance(fit := load(options.fit), Fit):
        raise ValueError(f"{options.fit} holds only a ring. Save a fit with complete --model.")
    options.missing = options.missing or (fit._scope.missing if fit._scope else None)
    axes = axes_of(fit.observations) if fit.observations else None
    if axes and "wide" in formats.format_of(options.input).options and not options.value:
        options.wide |= axes.is_wide
    plan, data = _read(options)
    return _finish(fit.apply(data, options.mode), plan, options)


def _reading(options: Namespace) -> dict[str, Any]:
    reading = {name: getattr(options, name) for name in _READING}
    if words := options.value:
        columns = [*map(name_or_number, ",".join(words).split(",") if options.wide else words)]
        reading["value"] = columns if columns[1:] else columns[0]
    return reading


def _read(options: Namespace) -> tuple[Plan, labelled.Unpacked]:
    found, plan = read.read_source(options.input, options.command == "apply", **_reading(options))
    if options.output:
        fix = "Use --model FILE in place of -o, then 'trmanifold predict' for the entries you need."
        write.check_room(options.output, plan, 3 if options.interval else 1, fix)
    data = labelled.unpack(found, may_lack_samples=True)
    data = dataclasses.replace(data, shape=plan.shape, covariates=plan.unused)
    modes = f" ({', '.join(data.axes.names[: len(data.shape)])})" if data.axes else ""
    print(f"Read {len(data.observations):,} entries of shape {data.shape}{modes}.", flush=True)
    return plan, data


def _finish(fit: Fit, plan: Plan, options: Namespace) -> int:
    outputs.write(fit, plan, options)
    print(with_flags(summary(fit), vars(options)))
    return INTERRUPTED if fit.interrupted else 0


def _check_files(options: Namespace, others: list[str]) -> None:
    if not (options.output or options.model):
        raise ValueError("nothing would be saved. Give -o OUTPUT, --model FILE or both.")
    files = {
        "-o": (options.output, write.TENSOR_FORMATS),
        "--model": (options.model, (".npz",)),
        "--plot": (options.plot, PLOT_FORMATS),
    }
    if options.interval is not None:
        if not options.output:
            raise ValueError("--interval needs -o. A model keeps every level, for predict.")
        checks.number("interval", options.interval, positive=True, below=1)
        for end, path in write.interval_files(options.output).items():
            files[f"--interval ({end})"] = path, write.TENSOR_FORMATS
    inputs = [read.split_variable(name)[0] for name in [options.mask, *others] if name]
    outputs.check([options.input, *inputs], files)
    if options.plot:
        optional.require("matplotlib", "--plot")


def predict(options: Namespace) -> int:
    """Write a model's value for each row of a table."""
    outputs.check([options.model, options.queries], {"-o": (options.output, write.TABLE_FORMATS)})
    model = load(options.model)
    fit = model if isinstance(model, Fit) else None
    axes = axes_of(fit.observations) if fit and fit.observations else None
    if options.interval is not None and not fit:
        raise ValueError(f"--interval needs a fit, but {options.model} holds only a ring.")
    if axes and options.base is not None:
        raise ValueError("--base applies to a model without labels. Leave it out.")
    if not axes and options.base is None and ".tns" in options.queries.name.lower():
        raise ValueError(f"{options.queries}: .tns files differ in their first index. Give --base.")
    base = options.base or 0
    reading = {name: getattr(options, name) for name in ("index", "header", "encoding")}
    labels = axes.labels if axes else None
    indices = read_queries(options.queries, model.shape, labels, base=base, **reading)
    values = {"value": model.predict(indices) if isinstance(model, Fit) else model.at(indices)}
    if fit and options.interval is not None:
        level = checks.number("interval", options.interval, positive=True, below=1)
        values["low"], values["high"] = fit.interval(indices, level=level)
    write.write_entries(options.output, indices + base, values, axes)
    print(f"Wrote {len(indices):,} predictions.")
    return 0
