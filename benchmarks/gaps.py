"""`complete` on real data with real gaps: beside its peers, and without its parts.

Errors are RMSE on the hidden entries, and times are processor seconds; run it on one thread.
"""

import argparse
import contextlib
import functools
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from gap_cases import CASES, PACKAGED
from gap_peers import PEERS
from timing import table

import trmanifold as trm
from trmanifold._complete.models.kriging import Kriging
from trmanifold._complete.models.steered import SteeredLearner
from trmanifold._complete.validate import holdout

PARTS = {
    "shaped holdout": {"holdout": "random"},
    "any field": {"local": False},
    "scaling": {"scale": None},
    "its weights": lambda: patch.object(holdout, "_balancing", lambda e, _: np.ones(len(e))),
    "learning": lambda: patch.object(Kriging, "_learned", lambda self, *_: (self, 1.0)),
    "steering": lambda: patch.object(SteeredLearner, "declines", lambda *_: "off"),
}


def timed(function):
    began = time.process_time()
    return function(), time.process_time() - began


def peer_runs(name, case):
    """Yield the error, the seconds and the fill of each setting of the case's peer."""
    fills = PEERS[name.partition("-")[0]][1](case.data)
    while (run := timed(lambda: next(fills, None)))[0] is not None:
        yield case.rmse(run[0]), run[1], run[0]


def main_row(name, case):
    fit, seconds = timed(lambda: trm.complete(case.data))
    quick = trm.complete(case.data, max_time=2)
    error, peer_seconds, _ = min(peer_runs(name, case), key=lambda run: run[0])
    return [
        f"{case.rmse(fit.filled()):.3g}, {seconds:.0f} s",
        f"{case.rmse(quick.filled()):.3g}",
        f"{case.rmse(fit.ring.full()):.3g}",
        f"{error:.3g}, {peer_seconds:.1f} s ({PEERS[name.partition('-')[0]][0]})",
    ]


def ablation_row(name, case):
    def run(part):
        options, context = ({}, part()) if callable(part) else (part, contextlib.nullcontext())
        with context:
            fit = trm.complete(case.data, **options)
        return case.rmse(fit.filled()), fit.expected_error / case.rmse(fit.filled(), 1)

    whole, claim = run({})
    runs = map(run, PARTS.values())
    return [f"{whole:.3g} ({claim:.2f})", *(f"{e / whole:.2f} ({c:.2f})" for e, c in runs)]


def draw_sea(path):
    import matplotlib.pyplot as plt

    case = CASES["sea-clouds"](None, 0)
    ours = trm.fill(case.data, where=~np.isnan(case.truth).all(axis=0))
    theirs = np.where(case.seen, case.truth, min(peer_runs("sea", case), key=lambda r: r[0])[2])
    theirs[np.isnan(case.truth)] = np.nan
    panels = {
        "Observed": case.data,
        f"trmanifold, RMSE {case.rmse(ours):.2f} K": ours,
        f"pyDINEOF, RMSE {case.rmse(theirs):.2f} K": theirs,
        "Truth": case.truth,
    }
    view = 20, slice(None), slice(185, 335)  # one month of the eastern Pacific
    figure, axes = plt.subplots(4, figsize=(8, 5), layout="constrained")
    limits = np.nanquantile(case.truth[view], [0.02, 0.999]) - 273.15
    for ax, (title, kelvin) in zip(axes, panels.items(), strict=True):
        image = ax.imshow(
            (kelvin - 273.15)[view], "turbo", origin="lower", clim=limits, aspect="auto"
        )
        ax.set(xticks=[], yticks=[], facecolor="0.85")
        ax.set_title(title, loc="left", fontsize=10)
    figure.colorbar(image, ax=axes, label="sea surface temperature (°C)", aspect=35)
    figure.savefig(path, dpi=100)


def draw_race(path, chosen):
    """Draw the error against the time allowed, beside each setting of the peer."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(chosen), figsize=(3 * len(chosen), 3), layout="constrained")
    for ax, (name, case) in zip(np.ravel(axes), chosen.items(), strict=True):
        limits = 0.5, 1, 2, 4, None
        runs = [timed(functools.partial(trm.complete, case.data, max_time=t)) for t in limits]
        errors = [case.rmse(fit.filled()) for fit, _ in runs]
        ax.plot([seconds for _, seconds in runs], errors, "o-", label="complete")
        errors, seconds, _ = zip(*peer_runs(name, case), strict=True)
        ax.plot(seconds, errors, "s", label=PEERS[name.partition("-")[0]][0])
        ax.set(title=name, xlabel="processor seconds", ylabel="RMSE", xscale="log")
        ax.set_xticks([0.5, 1, 2, 5, 10], [0.5, 1, 2, 5, 10])
        ax.minorticks_off()
        ax.legend()
    figure.savefig(path, dpi=100)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="has Hangzhou_tensor.mat, ngsim.npz")
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--seed", type=int, default=0, help="of the masks")
    parser.add_argument("--ablation", action="store_true", help="leave out each part in turn")
    parser.add_argument("--sea", type=Path, metavar="PNG", help="draw the sea under its clouds")
    parser.add_argument("--race", type=Path, metavar="PNG", help="draw error against time")
    options = parser.parse_args(arguments)
    names = options.cases or list(CASES if options.data else PACKAGED)
    if not options.data and (missing := set(names) - set(PACKAGED)):
        parser.error(f"{' and '.join(sorted(missing))} needs the data folder")
    chosen = {name: CASES[name](options.data, options.seed) for name in names}
    with warnings.catch_warnings(action="ignore"):  # of empty slices, and the peers' own
        if options.sea:
            draw_sea(options.sea)
        elif options.race:
            draw_race(options.race, chosen)
        elif options.ablation:
            table(["Case", "Whole", *PARTS], ([n, *ablation_row(n, c)] for n, c in chosen.items()))
        else:
            heads = ["Case", "complete", "in 2 s", "ring", "Peer"]
            table(heads, ([name, *main_row(name, case)] for name, case in chosen.items()))


if __name__ == "__main__":
    main()
