from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

def subchain_grams(point: list[NDArray[Any]], rank: tuple[int, ...]) -> list[NDArray[Any]]: ...

class RowGrams:
    def __init__(
        self,
        indices: NDArray[Any],
        order: NDArray[Any],
        starts: NDArray[Any],
        modes: Sequence[int],
        tables: Sequence[NDArray[Any]],
        products: Sequence[NDArray[Any]],
        threads: int,
        widest: int,
    ) -> None: ...
    def fill(
        self, zeros: NDArray[Any], first: int, weights: NDArray[Any] | None, samples_per_round: int
    ) -> None: ...
