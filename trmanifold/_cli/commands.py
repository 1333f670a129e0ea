"""The two commands. Each returns its exit status."""

from argparse import Namespace

from trmanifold._base import optional
from trmanifold._cli import outputs
from trmanifold._cli.arguments import PLOT_FORMATS
from trmanifold._cli.messages import with_flags
from trmanifold._complete import api
from trmanifold._complete.fit import Fit
from trmanifold._complete.saved import load
from trmanifold._io.queries import read_queries
from trmanifold._io.read import read_observations
from trmanifold._io.write import TENSOR_FORMATS, check_room, write_entries

INTERRUPTED = 130  # what shells report for Ctrl-C

_READING = (
    *("variable", "missing", "index", "value", "duplicates", "base"),
    *("shape", "header", "encoding", "decimal", "dayfirst"),
)


def complete(options: Namespace) -> int:
    """Read a file, fit it, and write the results."""
    if not (options.output or options.model):
        raise ValueError("nothing would be saved. Give -o OUTPUT, --model FILE or both.")
    files = {
        "-o": (options.output, TENSOR_FORMATS),
        "--model": (options.model, (".npz",)),
        "--plot": (options.plot, PLOT_FORMATS),
    }
    outputs.check([options.input], files)
    if options.plot:
        optional.require("matplotlib", "--plot")
    data = read_observations(options.input, **{name: getattr(options, name) for name in _READING})
    if options.output:
        fix = "Use --model FILE in place of -o, then 'trmanifold predict' for the entries you need."
        check_room(options.output, data.shape, data.values.itemsize, data.labels, fix)
    print(f"Read {len(data):,} entries of shape {data.shape}.", flush=True)
    fit = api.complete(
        data,
        options.rank[0] if options.rank and len(options.rank) == 1 else options.rank,
        regularization=options.regularization,
        smooth="auto" if options.smooth is None else options.smooth,
        seed=options.seed,
        max_time=options.max_time,
    )
    outputs.write(fit, options.model, options.output, options.plot)
    print(with_flags(repr(fit)))
    return INTERRUPTED if fit.interrupted else 0


def predict(options: Namespace) -> int:
    """Write a model's value for each row of a table."""
    outputs.check([options.model, options.queries], {"-o": (options.output, (".csv",))})
    model = load(options.model)
    ring, labels = (model.ring, model.labels) if isinstance(model, Fit) else (model, None)
    if labels and options.base is not None:
        raise ValueError("--base applies to a model without labels. Leave it out.")
    if not labels and options.base is None and ".tns" in options.queries.name.lower():
        raise ValueError(f"{options.queries}: .tns files differ in their first index. Give --base.")
    base = options.base or 0
    reading = {name: getattr(options, name) for name in ("index", "header", "encoding")}
    indices = read_queries(options.queries, ring.shape, labels, base=base, **reading)
    write_entries(options.output, indices, ring.at(indices), labels, base)
    print(f"Wrote {len(indices):,} predictions.")
    return 0
