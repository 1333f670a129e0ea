"""How honest `complete` is: its expected error, its intervals, and totals from its draws.

Cells give the range over the seeds. For the short series, each seed is a dozen of them, pooled.
"""

import argparse
import warnings
from pathlib import Path

import gap_cases
import numpy as np
import scipy.ndimage
from gap_cases import GapCase, outside_blobs
from timing import table

import trmanifold as trm

LEVELS, DRAWS, SHORT_SERIES = (0.5, 0.9, 0.99), 100, 12


def noisy_scenes(folder, seed):
    """Eight months of the sea, each hidden under the clouds of another.

    The noise is simulated: its size varies by scene, and pixels at a cloud's edge are too cold.
    """
    rng, kelvin = np.random.default_rng(seed), gap_cases.sea_clouds(folder, seed).truth
    kelvin = kelvin[5 * (seed % 10) :][:8, :, 185:335]
    kelvin = scipy.ndimage.zoom(np.nan_to_num(kelvin, nan=np.nanmean(kelvin)), (1, 3, 1), order=1)
    clear = outside_blobs(kelvin.shape, (0, 5, 7), 0.25, seed)
    clear &= outside_blobs(kelvin.shape, (0, 1, 1), 0.05, seed + 100)
    edges = np.exp([-scipy.ndimage.distance_transform_edt(scene) / 1.5 for scene in clear])
    noise, cooling = rng.lognormal(-2, 0.6, (8, 1, 1)), rng.lognormal(0, 0.5, (8, 1, 1))
    kelvin += rng.normal(0, noise, kelvin.shape) - edges * rng.exponential(cooling, kelvin.shape)
    return GapCase(np.where(clear, kelvin, np.nan), clear & np.roll(clear, 1, axis=0))


def walk(lost):
    def make(folder, seed):
        steps = np.random.default_rng(seed).normal(size=600)
        return GapCase(steps.cumsum(), ~np.isin(np.arange(600), lost))

    return make


SHORT = {"walk-end": walk(range(520, 600)), "walk-middle": walk(range(200, 350))}
CASES = gap_cases.CASES | {"noisy-scenes": noisy_scenes} | SHORT
# The mode whose slices are judged one by one, and that along which an outage runs.
SLICES = {"sea": 0, "height": 0, "noisy": 0, "weather": 2}
OUTAGES = {"weather": 1, "metro": 2, "walk": 0}


def parts_of(name, case):
    """Return the total that each hidden entry belongs to: its outage, or else its slice."""
    if (mode := OUTAGES.get(name.partition("-")[0])) is None:
        return np.nonzero(case.hidden)[0]
    line = np.zeros((3,) * case.seen.ndim, bool)
    np.moveaxis(line, mode, -1)[(1,) * (line.ndim - 1)] = True
    return scipy.ndimage.label(~case.seen, line)[0][case.hidden]


def interval_score(case, low, high):
    """Return Gneiting and Raftery's score at 90%: lower for narrow intervals that cover."""
    beyond = np.maximum(low - case.truth, 0) + np.maximum(case.truth - high, 0)
    return ((high - low + 20 * beyond) / case.unit)[case.hidden].mean()


def measured(name, case):
    """Return the squares of the claimed and the true error, the coverages, and the score."""
    fit = trm.complete(case.data)
    filled, truth = fit.filled(), case.truth[case.hidden]
    ends = [fit.interval(np.argwhere(case.hidden), level) for level in LEVELS]
    inside = [(low <= truth) & (truth <= high) for low, high in ends]
    parts = np.unique(parts_of(name, case), return_inverse=True)[1]
    totals = [np.bincount(parts, draw) for draw in fit.sample(DRAWS, np.argwhere(case.hidden))]
    low, high = np.quantile(totals, [0.05, 0.95], axis=0)
    sums = np.bincount(parts, truth)
    # The constant width is the best there is: it knows the hidden values.
    half = case.unit * np.quantile((np.abs(filled - case.truth) / case.unit)[case.hidden], 0.9)
    best = interval_score(case, filled - half, filled + half)
    each = []
    if (mode := SLICES.get(name.partition("-")[0])) is not None:
        slices = np.unique(np.nonzero(case.hidden)[mode], return_inverse=True)[1]
        each = np.bincount(slices, inside[1]) / np.bincount(slices)
    errors = fit.expected_error**2, case.rmse(filled, 1) ** 2
    shares = *np.mean(inside, axis=1), np.mean((low <= sums) & (sums <= high))
    return [*errors, *shares, interval_score(case, *fit.interval()), best], each


def span(values, form):
    return " to ".join(dict.fromkeys(format(end(values), form) for end in (np.min, np.max)))


def row(name, folder, seeds):
    repeats = SHORT_SERIES if name in SHORT else 1
    numbers = [seed * repeats + k for seed in seeds for k in range(repeats)]
    runs, each = zip(*(measured(name, CASES[name](folder, n)) for n in numbers), strict=True)
    claimed, true, *shares, score, best = np.reshape(runs, (len(seeds), repeats, -1)).mean(1).T
    each, slices = np.concat(each), ""
    if len(each):
        slices = f"{np.mean((each >= 0.8) & (each <= 0.97)):.0%} ({span(each, '.0%')})"
    cells = [span(share, ".0%") for share in shares]
    return [name, span(np.sqrt(claimed / true), ".2f"), *cells, slices, span(score / best, ".2f")]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="has Hangzhou_tensor.mat, ngsim.npz")
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[7, 8, 9], help="of the masks")
    options = parser.parse_args(arguments)
    packaged = [*gap_cases.PACKAGED, "noisy-scenes", *SHORT]
    names = options.cases or list(CASES if options.data else packaged)
    if not options.data and (missing := set(names) - set(packaged)):
        parser.error(f"{' and '.join(sorted(missing))} needs the data folder")
    heads = ["Case", "Claim", "50%", "90%", "99%", "Totals", "Slices", "Score"]
    with warnings.catch_warnings(action="ignore"):  # of empty slices
        table(heads, (row(name, options.data, options.seeds) for name in names))


if __name__ == "__main__":
    main()
