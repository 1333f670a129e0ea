"""Preconditioned Riemannian optimization over tensor rings."""

from trmanifold import _moved, plot
from trmanifold._complete.api import complete, fill
from trmanifold._complete.result.fit import Fit
from trmanifold._complete.result.saved import load, save
from trmanifold._data.observations import Observations
from trmanifold._data.sharded import ShardedObservations
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.metrics import (
    EuclideanMetric,
    Metric,
    PreconditionedMetric,
    SampledMetric,
)
from trmanifold._geometry.quotient import QuotientRingManifold
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._io.read import read_observations
from trmanifold._kernels.choice import kernel_info, use_kernels
from trmanifold._problem.losses import HuberLoss, Loss
from trmanifold._problem.measurements import LinearMeasurements, Measurements, ProductMeasurements
from trmanifold._problem.problem import CompletionProblem
from trmanifold._problem.recovery import RecoveryProblem
from trmanifold._ring.ring import TensorRing
from trmanifold._solvers.als import AlternatingLeastSquares
from trmanifold._solvers.derivative_checks import check_gradient, check_hessian
from trmanifold._solvers.descent import ConjugateGradient, SteepestDescent
from trmanifold._solvers.gauss_newton import GaussNewton
from trmanifold._solvers.lbfgs import LBFGS
from trmanifold._solvers.line_search import Armijo, ExactLineSearch, ParabolicLineSearch
from trmanifold._solvers.loop import Solver
from trmanifold._solvers.objective import Iterate, Objective
from trmanifold._solvers.rank_increase import increase_rank
from trmanifold._solvers.record import record
from trmanifold._solvers.result import History, Result, StoppingCriterion
from trmanifold._starts.order import find_mode_order
from trmanifold._version import __version__ as __version__

__all__ = [
    "LBFGS",
    "AlternatingLeastSquares",
    "Armijo",
    "CompletionProblem",
    "ConjugateGradient",
    "EuclideanMetric",
    "ExactLineSearch",
    "Fit",
    "GaussNewton",
    "History",
    "HuberLoss",
    "Iterate",
    "LinearMeasurements",
    "Loss",
    "Measurements",
    "Metric",
    "Objective",
    "Observations",
    "ParabolicLineSearch",
    "PreconditionedMetric",
    "ProductMeasurements",
    "ProductUnfoldingManifold",
    "QuotientRingManifold",
    "RecoveryProblem",
    "Result",
    "SampledMetric",
    "ShardedObservations",
    "Solver",
    "SteepestDescent",
    "StoppingCriterion",
    "TensorRing",
    "UniformRingManifold",
    "check_gradient",
    "check_hessian",
    "complete",
    "fill",
    "find_mode_order",
    "increase_rank",
    "kernel_info",
    "load",
    "plot",
    "read_observations",
    "record",
    "save",
    "use_kernels",
]

_moved.install(globals()[name] for name in __all__)
