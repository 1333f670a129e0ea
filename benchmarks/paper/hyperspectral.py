"""Hyperspectral cubes from a share of their entries, in formats of the same size."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

import trmanifold as trm

from . import files, methods
from .report import Report, panels

METHODS = ("TR-RCG", "TR-RGD", "TR-ALS", "HaLRTC", "TT-RCG", "CP-WOPT", "geomCG")
TUCKER_PROPORTIONS = (65, 65, 7)


class Settings(NamedTuple):
    rank: tuple
    rates: Sequence[float]
    max_iterations: int
    max_sweeps: int  # of TR-ALS, whose iterations cost far more


SCALES = {
    "quick": Settings((2, 2, 2), (0.3, 0.5), 40, 40),
    "default": Settings((7, 16, 7), (0.1, 0.3, 0.5), 200, 20),
    "full": Settings((7, 16, 7), (0.1, 0.3, 0.5), 200, 200),
}


def run(settings, data, parts):
    tasks = list(itertools.product(files.scenes(data).items(), settings.rates))
    figure, axes = panels(len(tasks), 1 + len(METHODS), (1.3, 1.6))
    rows = []
    for ((scene, cube), rate), (first, *others) in zip(tasks, axes, strict=True):
        _show(first, _colours(cube), cube, f"{scene}\ntruth; p = {rate} →")
        for name, panel in zip(METHODS, others, strict=True):
            row, colours = parts.kept((scene, rate, name), _fit, cube, rate, name, settings)
            rows.append({"Scene": scene, **row})
            _show(panel, colours, cube, f"{name}\n{row['PSNR']:.1f} dB")
    return Report(f"PSNR in dB and error over the whole cube. {methods.TIMES}", rows, figure)


def _fit(cube, rate, name, settings):
    train = trm.Observations.from_dense(cube, np.random.default_rng(0).random(cube.shape) < rate)
    rank = methods.matched_ranks(cube.shape, settings.rank, TUCKER_PROPORTIONS)[name]
    limit = settings.max_sweeps if name == "TR-ALS" else settings.max_iterations
    outcome = methods.fit(name, train, rank, max_iterations=limit)
    estimate = outcome.predict(np.argwhere(np.ones(cube.shape))).reshape(cube.shape)
    row = {
        "p": rate,
        "Method": name,
        "Rank": rank or "dense",
        "Parameters": outcome.parameters,
        "Iterations": outcome.iterations,
        "Seconds": f"{outcome.times[-1]:.1f}",
        "Training error": outcome.training_errors[-1],
        "PSNR": psnr(estimate, cube),
        "Relative error": np.linalg.norm(estimate - cube) / np.linalg.norm(cube),
    }
    return row, _colours(estimate)


def psnr(estimate, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((estimate - truth) ** 2))


def _colours(cube):
    """Pick three bands as red, green and blue."""
    return cube[:, :, [round(share * (cube.shape[2] - 1)) for share in (0.65, 0.4, 0.15)]]


def _show(panel, colours, truth, title):
    """Draw with the contrast that suits the truth."""
    low, high = np.percentile(_colours(truth), (1, 99), axis=(0, 1))
    panel.imshow(np.clip((colours - low) / (high - low), 0, 1))
    panel.set_title(title, fontsize=9)
    panel.set_axis_off()
