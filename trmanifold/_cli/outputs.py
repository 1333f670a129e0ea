"""The files that a command writes: checked before the work, and written after it."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path

from trmanifold import plot
from trmanifold._base import optional
from trmanifold._complete.result.fit import Fit
from trmanifold._complete.result.saved import save
from trmanifold._io.atomic import drafting, replacing
from trmanifold._io.formats import BY_SUFFIX
from trmanifold._io.plan import Plan
from trmanifold._io.write import write_tensors

_LARGEST_SLICE = 10**7  # entries; a larger one is slow to draw, and shows no more


def check(inputs: Sequence[Path], outputs: Mapping[str, tuple[Path | None, Sequence[str]]]) -> None:
    """Check each flag's file against its extensions, the inputs and the other outputs."""
    taken = dict.fromkeys(inputs, "an input")
    for flag, (path, formats) in outputs.items():
        if path is None:
            continue
        for other, role in taken.items():
            if any(_same_file(place, other) for place in (path, *path.resolve().parents)):
                raise ValueError(f"{flag} would overwrite {other}, which is {role}. Rename it.")
        with drafting(path, commit=False):  # raises now what writing it would
            pass
        if path.suffix.lower() not in formats:
            raise ValueError(f"{flag} must end in {' or '.join(formats)}, got '{path}'.")
        for module in BY_SUFFIX[path.suffix.lower()].needs if flag == "-o" else ():
            optional.require(module, f"Writing {path}")
        taken[path] = f"the file of {flag}"


def _same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.samefile(other)
    return os.path.realpath(path) == os.path.realpath(other)


def write(fit: Fit, plan: Plan, options: Namespace) -> None:
    """Write the files that were asked for. If one fails, the error says where the fit is kept."""
    kept = None
    try:
        if options.model:
            save(options.model, fit)
            kept = options.model
        if options.output:
            tensors = {"value": fit.filled()}
            try:
                if options.interval:
                    tensors["low"], tensors["high"] = fit.interval(level=options.interval)
            finally:  # too few samples for an interval are no reason to lose the fill
                write_tensors(options.output, tensors, plan._replace(level=options.interval))
                kept = kept or options.output
        if options.plot:
            _write_figure(options.plot, fit)
    except BaseException as error:
        error.add_note(f"The fit is in {kept}." if kept else _rescue(fit))
        raise


def _rescue(fit: Fit) -> str:
    try:
        path = Path(tempfile.mkdtemp(prefix="trmanifold-"), "model.npz")
        save(path, fit)
    except OSError:
        return "The fit could not be saved in the temporary folder either."
    return f"The fit is saved as a model in {path}."


def _write_figure(path: Path, fit: Fit) -> None:
    rows, columns = fit.ring.shape[:2]
    panels = 3 if rows * columns <= _LARGEST_SLICE else 1
    # Without pyplot, no window system is involved.
    figures = optional.require("matplotlib.figure", "--plot")
    figure = figures.Figure(figsize=(1 + 4.5 * panels, 4.5), layout="constrained")
    first, *others = figure.subplots(1, panels, squeeze=False)[0]
    plot.validation_path(fit, first)
    if others:
        plot.slices(fit, others)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())
