"""Run the paper's experiments, and write a Markdown table and a PNG figure for each."""

import argparse
import tempfile
import time
from pathlib import Path

from . import files, functions, gram, hyperspectral, movielens, noise, noiseless, phase, sixth
from .report import Parts

EXPERIMENTS = {
    "noiseless": noiseless,
    "phase": phase,
    "sixth": sixth,
    "noise": noise,
    "movielens": movielens,
    "hyperspectral": hyperspectral,
    "functions": functions,
    "gram": gram,
}
NEED_RATINGS = ("movielens", "gram")


def main(arguments=None):
    options = _parse(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        data = options.data
        if data is None and options.scale == "quick":
            data = files.write_stand_ins(Path(folder))
        for name in options.names:
            began, experiment = time.perf_counter(), EXPERIMENTS[name]
            folder = options.output / "parts" / f"{name}-{options.scale}"
            parts = Parts(folder if options.resume else None)
            report = experiment.run(experiment.SCALES[options.scale], data, parts)
            table = report.markdown()
            (options.output / f"{name}.md").write_text(table, encoding="utf-8")
            report.figure.savefig(options.output / f"{name}.png", dpi=90)
            print(f"## {name} ({time.perf_counter() - began:.0f} s)\n\n{table}", flush=True)


def _parse(arguments):
    parser = argparse.ArgumentParser("python benchmarks/paper", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; by default all")
    add(
        "--data", type=Path, help="a folder with ratings.dat or ratings.csv, and Foster's hsi_*.mat"
    )
    add("--output", type=Path, default=Path(__file__).resolve().parents[1] / "results")
    add("--resume", action="store_true", help="keep finished runs in the output, and reuse them")
    scales = parser.add_mutually_exclusive_group()
    for scale, meaning in [
        ("quick", "tiny problems; without --data, on synthetic files"),
        ("full", "the paper's grids and budgets, which take hours"),
    ]:
        scales.add_argument(
            f"--{scale}", dest="scale", action="store_const", const=scale, help=meaning
        )
    parser.set_defaults(scale="default")
    options = parser.parse_args(arguments)
    options.names = options.names or list(EXPERIMENTS)

    # Refuse now, not after minutes of other experiments.
    if unknown := [name for name in options.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")
    if options.data and not options.data.is_dir():
        parser.error(f"--data {options.data} is not a folder")
    has_ratings = files.ratings(options.data) if options.data else options.scale == "quick"
    if not has_ratings and any(name in NEED_RATINGS for name in options.names):
        parser.error(
            f"{' and '.join(NEED_RATINGS)} need --data FOLDER with MovieLens's ratings.dat or "
            "ratings.csv, from https://grouplens.org/datasets/movielens/; or name other experiments"
        )
    return options
