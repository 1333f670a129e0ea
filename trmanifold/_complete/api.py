"""`complete` and `fill`."""

import contextlib
import datetime
import inspect
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, TypeVar

from trmanifold._base import checks
from trmanifold._base.arrays import Array
from trmanifold._base.checks import option
from trmanifold._complete import pipeline
from trmanifold._complete import request as requests
from trmanifold._complete.clock import Clock
from trmanifold._complete.groups import Options, for_group
from trmanifold._complete.likelihood import AnyLoss
from trmanifold._complete.request import Auto, Bounds, Request
from trmanifold._complete.result.fit import Fit
from trmanifold._complete.scope import Scope
from trmanifold._complete.size import needs_tiles
from trmanifold._complete.streams import Streams
from trmanifold._complete.tiles import held
from trmanifold._complete.tiles.lazy import lazily
from trmanifold._data import cluster
from trmanifold._data.axes import Axes
from trmanifold._data.samples import Observed, samples_of
from trmanifold._io import labelled
from trmanifold._kernels.cores import bonds
from trmanifold._kernels.threads import serial_blas
from trmanifold._ring.ring import TensorRing

_Data = TypeVar("_Data")
Length = float | str | datetime.timedelta
Periods = Length | Sequence[Length] | None

_FLOPS = 5e10  # of a fast core
_LONGEST_OVERRUN = 1.0  # seconds


def complete(
    data: Array | Observed,
    rank: checks.Rank | None = None,
    *,
    regularization: float | None = None,
    smooth: Literal["auto"] | Sequence[int | str] | None = "auto",
    holdout: Literal["auto", "random"] | Array = "auto",
    local: Auto | bool = "auto",
    scale: int | str | None = "auto",
    bounds: Bounds | Mapping[Any, Bounds] = "auto",
    periods: Periods | Mapping[int | str, Periods] = "auto",
    kind: str | Mapping[Any, str] = "auto",
    loss: AnyLoss = "squared",
    where: Array | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    max_gap: Length | Mapping[int | str, Length] | None = None,
    initial: TensorRing | Fit | None = None,
    seed: checks.Seed = 0,
    max_time: float | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fill in the gaps of a tensor, choosing every setting by validation.

    Samples that are shaped like the gaps are held out. A ring is fitted to the rest, for what is
    global, and a Gaussian field for what is local. The best blend of them is refitted to all
    samples. Ctrl-C returns the best fit so far.

    Parameters
    ----------
    data : array_like of shape (n_1, ..., n_d), Observations, or an object of xarray or pandas
        NaN and masked entries are missing. A Dataset's variables become the last mode.
    rank : int or sequence of d ints, optional
        The rank of ``fit.ring``. By default it is chosen bond by bond.
    regularization : float, optional
        The λ of `CompletionProblem`. If given, ``fit.ring`` is a plain ring with this λ.
    smooth : "auto", sequence of modes by number or name, or None
        The modes whose neighbouring slices are alike, such as pixels or times. With ``"auto"``,
        the data decides for each mode. Coordinates give their real order and spacing.
    holdout : "auto", "random" or array_like of bool
        What to validate on: samples shaped like the gaps, a random tenth, or those under a mask.
    local : "auto" or bool
        Whether a local field may improve on the ring. ``"auto"`` is False if `rank`,
        `regularization` or ``smooth=None`` names the model, and on very sparse or large grids.
    scale : "auto", a mode by number or name, or None
        The mode whose slices are variables in their own units. Each is scaled for the fit, and
        centred unless `rank` is given. ``"auto"`` takes a table's columns, a Dataset's variables,
        or slices whose ranges or levels differ; it evens out counts of which one slice dwarfs the
        rest. A variable without any sample stays missing.
    bounds : "auto", (low, high), None, or a mapping of variables to those
        Limits of the fills; either may be None. With ``"auto"``, a variable without negative values
        gets no negative fill, one that saturates gets none beyond that value, and integers of up to
        16 bits stay in the range of their type.
    periods : "auto", None, a length or a tuple of them, or a mapping of modes to those
        The cycles into which time is folded: 24 steps, ``"1D"``, or ``(24, 7)`` for days and weeks.
        ``"auto"`` finds them from the time stamps or the data. Validation decides their share.
    kind : str, or a mapping of variables to those
        ``"plain"``; ``"log"``, for values over several decades; ``"degrees"``; ``"intermittent"``,
        with exact zeros; ``"cumulative"``, a running total; or ``"discrete"``. ``"auto"`` finds
        them from the data, and degrees from CF attributes.
    loss : "squared", "huber" or Loss
        ``"huber"`` resists outliers, and finds its own threshold; far beyond that, a sample's pull
        fades. A `Loss` of your own is fitted by a ring alone, whose entries are its predictions,
        and has no expected error or intervals.
    where : array_like of bool, optional
        Broadcast to the data, and False at entries that do not exist, such as land. They stay NaN.
    missing : number, word, or a sequence of them, optional
        Codes that stand for a gap, such as -9999, as `read_observations` takes them.
    max_gap : number, duration such as "6h", or mapping of mode to one, optional
        Longer gaps stay NaN. As in xarray, a gap's length is the distance between the samples on
        either side: in the coordinate's units, or for a number on a mode of times, in steps. One
        length is for the mode of times, or else the first. With several, a gap is filled if it is
        short enough along any of them.
    initial : TensorRing or Fit, optional
        A ring to start from.
    seed : int or numpy.random.Generator, optional
        Fixes the split and the start. With one seed, machine and thread count, a search that is
        not cut short gives one fit.
    max_time : float, optional
        Seconds for the whole call. It may be overrun by a few passes over the samples or the grid.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in a terminal or a notebook.

    Returns
    -------
    Fit

    Warns
    -----
    UserWarning
        Of wild values, and of slices without samples that could not be filled from their
        neighbours. Those are filled with the mean of the other slices.

    See Also
    --------
    fill : Returns the data itself, with its gaps filled.

    References
    ----------
    B. Gao, R. Peng and Y. Yuan, "Riemannian preconditioned algorithms for tensor completion via
    tensor ring decomposition", Computational Optimization and Applications 88, 2024.

    J. Guinness, "Spectral density estimation for random fields via periodic embeddings", 2019.

    Examples
    --------
    >>> import numpy as np
    >>> truth = TensorRing.random((12, 12, 12), rank=2, seed=1).full()
    >>> gappy = np.where(np.random.default_rng(0).random(truth.shape) < 0.5, truth, np.nan)
    >>> np.allclose(complete(gappy).filled(), truth)
    True
    """
    options = dict(locals())
    with _timed(options) as clock:
        return _fitted(labelled.unpack(data, missing=missing), options, clock, True)


def fill(data: _Data, *, lazy: bool = False, **options: Any) -> _Data:
    """Return a copy of the data with its gaps filled by `complete`.

    Observed values, coordinates, attributes, the order of rows and the time zone stay as they are.

    Parameters
    ----------
    data : array, masked array, DataArray, Dataset, DataFrame, Series, or Polars or Arrow table
        A Dataset's variables with the same dimensions are fitted together, each in its own unit.
        A DataFrame has a column per series. Each level of a MultiIndex is a mode.
    lazy : bool
        Whether to return a Dask-backed result, for a Dask array or an object of xarray. The models
        are learned at once, on a few blocks. Each tile is filled when it is computed, so the data
        need not fit in memory. `max_time` then bounds only the learning.
    **options
        Those of `complete`. A Dataset's groups of variables share `max_time`, and each takes the
        modes and variables that it has from the other options.

    Returns
    -------
    The type of `data`

    Warns
    -----
    UserWarning
        If `max_time` or Ctrl-C cut the work short, and as `complete` does.

    Examples
    --------
    >>> fill(np.where(np.arange(30) == 12, np.nan, np.arange(30.0)))[11:14].round()
    array([11., 12., 13.])
    """
    bound = inspect.signature(complete).bind(data, **options)  # also where there is nothing to fill
    bound.apply_defaults()
    given = bound.arguments
    checks.instance("lazy", lazy, bool, "Pass True or False.")
    with _timed(given) as clock:

        def whole(source: labelled.Unpacked, share: float) -> Array:
            with clock.allowing(share):
                return _fitted(source, for_group(given, source.axes), clock, False).filled()

        def tiled(values: Array, axes: Axes | None) -> Array:
            return lazily(values, axes, _checked, for_group(given, axes), clock)

        if lazy:
            filled: _Data = labelled.refill_lazily(data, tiled, missing=given["missing"])
        else:
            filled = labelled.refill(data, whole, missing=given["missing"])
    if clock.interrupted:
        checks.warn("Interrupted: these are the best fills so far, and may be poor.")
    elif clock.timed_out:
        checks.warn(
            "Cut short by the time limit: these are the best fills so far, and may be poor. Raise "
            + option("max_time")
            + "."
        )
    return filled


@contextlib.contextmanager
def _timed(options: Options) -> Iterator[Clock]:
    limit = checks.time_limit(options["max_time"])
    clock = Clock(limit, options["progress"])
    with clock.bar, cluster.waiting_at_most(limit), serial_blas:
        yield clock


def _checked(source: labelled.Unpacked, options: Options) -> tuple[Request, Scope]:
    request = requests.checked(source, **{k: v for k, v in options.items() if k != "data"})
    return request, Scope.of(source, options["missing"], request.where, options["max_gap"])


def _fitted(source: labelled.Unpacked, options: Options, clock: Clock, measured: bool) -> Fit:
    """Fit the data. Unless `measured` there are no intervals, which saves their time."""
    (request, scope), initial = _checked(source, options), options["initial"]
    start = None if initial is None else _as_start(initial, source.observations.shape, request)
    limit = checks.time_limit(options["max_time"])
    _check_step_time(request.rank or (start.rank if start else ()), limit)
    is_large = needs_tiles(samples_of("data", source.observations), request)
    run, streams = held.run if is_large else pipeline.run, Streams.of(options["seed"])
    return run(source, request, scope, start, clock, streams, measured=measured)


def _as_start(initial: TensorRing | Fit, shape: tuple[int, ...], request: Request) -> TensorRing:
    ring = initial.ring if isinstance(initial, Fit) else initial
    checks.instance("initial", ring, TensorRing, "Pass a ring, or a Fit.")
    if ring.shape != shape or ring.rank != (request.rank or ring.rank):
        raise ValueError(
            f"initial has shape {ring.shape} and rank {ring.rank}. It must have the data's shape, "
            f"{shape}, and `rank` must be its rank or be left out."
        )
    return ring


def _check_step_time(rank: tuple[int, ...], limit: float) -> None:
    """Refuse a rank whose metric, which cannot be interrupted, would alone overrun the time."""
    seconds = sum(4 * (left * right) ** 3 for left, right in bonds(rank)) / _FLOPS if rank else 0
    if seconds > max(limit, _LONGEST_OVERRUN):
        raise ValueError(
            "At " + option("rank") + f" {rank} a single step takes about {seconds:.0f} s, which is "
            "more than " + option("max_time") + ". Lower the rank, or allow more time."
        )
