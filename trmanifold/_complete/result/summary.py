"""The text of a printed fit."""

import math
from typing import Any

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.checks import option
from trmanifold._complete.tuning.pipeline import FEW_HELD_OUT

_FIRST_ROWS = "fills", "expected error", "plain smoother", "held out", "validation error"


def summary(fit: Any) -> checks.Message:
    """Return the text of a printed fit."""
    smoothed = f"modes {fit.smooth}, differences of order {fit.smoothness_order}"
    own = fit._estimate.rows  # those of a fit from before version 0.3 do not name the fills
    rows: dict[str, object] = dict.fromkeys(_FIRST_ROWS if "fills" in own else ())
    rows |= {
        "fit.ring" if "fills" in own else "model": fit.model,
        "rank": fit.rank,
        "regularization": f"{fit.regularization:.3g}",
        "smoothing": smoothed if fit.smooth else "none",
        **own,
        "validation error": f"{fit.validation_error:.4g} (the mean's: {fit.mean_error:.4g})",
    }
    if not math.isnan(fit.expected_error):
        rows["expected error"] = f"{fit.expected_error:.3g} (RMSE in the gaps, in the data's units)"
    rows = {key: row for key, row in rows.items() if row} | {"time": f"{fit.time:.1f} s"}
    title = f"Fit of shape {fit.shape} to {fit.samples:,} samples"
    text = checks.message_of("\n".join([title, *(f"  {k:17}{v}" for k, v in rows.items())]))
    for remark in *_remarks(fit), *fit._estimate.remarks:
        text = text + "\n" + remark
    return text


def _remarks(fit: Any) -> list[str]:
    poor = not fit.validation_error < 0.95 * fit.mean_error and fit.mean_error > 0
    # The zeros and ones that make a sum of models one ring are not parameters.
    cores = map(arrays.to_host, fit.ring.cores)
    unknowns = sum(np.count_nonzero((core != 0) & (core != 1)) for core in cores)
    leans = (
        "ring" in fit.model and fit._estimate.blend is None and "periods" not in fit._estimate.rows
    )
    remarks = {
        "Interrupted: this is the best fit so far.": fit.interrupted,
        "Cut short by the time limit: this is the best fit so far. Raise "
        + option("max_time")
        + ".": fit.timed_out,
        f"Warning: too few samples to trust this fit. Only {fit.validation_samples} could be "
        "held out to test it.": fit.validation_samples < FEW_HELD_OUT,
        "Warning: it predicts hardly better than the mean. There are too few samples, or the "
        "data has no structure that it can use.": poor,
        f"Warning: too few samples to determine all {unknowns:,} parameters, so the ring leans "
        "on its penalties.": leans and unknowns > fit.samples,
    }
    return [remark for remark, applies in remarks.items() if applies]
