from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

class Products:
    def __init__(self, features: Sequence[NDArray[Any]], widest: int) -> None: ...
    def __call__(
        self,
        cores: Sequence[NDArray[Any]],
        slopes: NDArray[Any] | None,
        threads: int,
        samples_per_round: int,
        alone: bool = False,
    ) -> Any: ...
