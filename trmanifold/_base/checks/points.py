"""Lists of one array per mode: cores, points, tangent vectors and a metric's matrices."""

from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays, boxes
from trmanifold._base.arrays import Array, Point
from trmanifold._base.checks.entries import FLOATS, finite, floats, together
from trmanifold._base.checks.scalars import sequence

_READY = [{dtype} for dtype in FLOATS]  # what every solver step passes


def _common_floats(name: str, value: object) -> list[Array]:
    listed = sequence(name, value, "arrays, one per mode")
    dtypes = {item.dtype if type(item) is np.ndarray else None for item in listed}
    if dtypes in _READY:
        return listed
    parts = [floats(f"{name}[{k}]", item) for k, item in enumerate(listed)]
    together(f"The arrays of {name}", parts)
    mixed = any(array.dtype != parts[0].dtype for array in parts)
    return arrays.promoted(parts) if mixed else parts


def needs_complex(name: str, array: Array, complex_valued: bool) -> bool:
    """Tell whether `array` is real and the manifold complex, and refuse the opposite."""
    if (found := arrays.is_complex(array)) and not complex_valued:
        raise TypeError(
            f"{name} is complex, but the manifold is real. Build it with complex_valued=True."
        )
    return complex_valued and not found


def cores(value: object) -> list[Array]:
    """Check for finite cores whose ranks close into a ring."""
    parts = _common_floats("cores", value)
    if len(parts) < 2:
        raise ValueError(f"cores must hold at least 2 arrays, one per mode, got {len(parts)}.")
    for k, core in enumerate(parts):
        if core.ndim != 3 or 0 in core.shape:
            raise ValueError(
                f"cores[{k}] must have shape (rank, size, next rank), each at least 1, "
                f"got {tuple(core.shape)}."
            )
    for k, core in enumerate(parts):
        following = (k + 1) % len(parts)
        if core.shape[2] != parts[following].shape[0]:
            raise ValueError(
                f"cores[{k}] ends in rank {core.shape[2]}, but cores[{following}] starts with rank "
                f"{parts[following].shape[0]}. Neighbours on the ring must agree."
            )
    finite("cores", parts, "Replace those entries.")
    return parts


def matrices(
    name: str, value: object, shapes: Sequence[tuple[int, int]], complex_valued: bool = False
) -> list[Array]:
    """Check for a point or tangent vector: one real or complex matrix of a given shape per mode."""
    fix = "Use manifold.from_ring to turn a TensorRing into a point."
    if not (isinstance(value, list | tuple) or hasattr(value, "ndim") or boxes.is_box(value)):
        raise TypeError(f"{name} must be a list of matrices, got {type(value).__name__}. {fix}")
    parts = _common_floats(name, value)
    if (found := [tuple(array.shape) for array in parts]) != list(shapes):
        raise ValueError(f"{name} must be matrices of shapes {list(shapes)}, got {found}. {fix}")
    widen = needs_complex(name, parts[0], complex_valued)
    return [*map(arrays.as_complex, parts)] if widen else parts


def metric_matrices(name: str, value: object, point: Point) -> list[Array]:
    """Check for a metric's matrices: per mode one for all rows of `point`, or one for each."""
    parts = _common_floats(name, value)
    shapes = [(rows, columns, columns) for rows, columns in (matrix.shape for matrix in point)]
    found = [tuple(array.shape) for array in parts]
    if len(found) != len(shapes) or any(
        f not in (s, s[1:]) for f, s in zip(found, shapes, strict=True)
    ):
        raise ValueError(
            f"{name} must return arrays of shapes {[shape[1:] for shape in shapes]}, or {shapes} "
            f"for one per slice, got {found}."
        )
    together(f"{name} and the point", [parts[0], point[0]])
    needs_complex(f"The result of {name}", parts[0], arrays.is_complex(point[0]))
    return [arrays.cast(array, point[0]) for array in parts]
