import enum
from typing import Any

from numpy.typing import NDArray

class Job(enum.IntEnum):
    VALUES = 0
    SQUARES = 1
    ADJOINT = 2
    GRADIENT = 3
    GAUSS_NEWTON = 4
    HESSIAN = 5
    CURVATURE = 6

class Walk:
    def __init__(self, job: Job, plan: object, workspace: object) -> None: ...
    def load(self, arc: int, term: int, slices: NDArray[Any]) -> None: ...
    def unload(self, arc: int, term: int, out: NDArray[Any], scale: float) -> None: ...
    def run(self, samples: NDArray[Any], weights: NDArray[Any] | None) -> NDArray[Any]: ...
