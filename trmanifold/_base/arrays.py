"""What the array API standard leaves out: hosts, devices, tracing, masks and factorisations.

Solvers call these helpers at every step, so each takes the shortest way for a NumPy array.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import array_api_compat as compat
import numpy as np
import scipy.linalg
import scipy.sparse
from numpy.typing import NDArray

from trmanifold._base import boxes
from trmanifold._ext import lists

Array: TypeAlias = Any  # of any array-API library; the standard ships no static type
HostArray: TypeAlias = NDArray[Any]
Point: TypeAlias = Sequence[Array]  # one matrix per mode
_T = TypeVar("_T")

_DLPACK_CPU = 1
_SAFE_POWER = 100  # of two, in float32
_NUMPY = np.ndarray, np.generic


def namespace(array: Array) -> Any:
    """Return the array-API namespace of `array`."""
    if isinstance(array, _NUMPY):
        return np
    return boxes.namespace() if boxes.is_box(array) else compat.array_namespace(array)


def device(array: Array) -> Any:
    """Return the device of `array`; None for one that JAX is tracing."""
    return "cpu" if isinstance(array, _NUMPY) or boxes.is_box(array) else compat.device(array)


def is_on_other_gpu(array: Array) -> bool:
    """Tell whether CuPy holds `array` off its current GPU, where it makes every new array."""
    return bool(compat.is_cupy_array(array) and array.device != type(array.device)())


def is_foreign(value: object) -> bool:
    """Tell whether `value` is an array of a library other than NumPy that we can compute in."""
    if isinstance(value, _NUMPY) or boxes.is_box(value) or not compat.is_array_api_obj(value):
        return False
    return not (compat.is_dask_array(value) or is_sparse(value))


def is_sparse(value: object) -> bool:
    """Tell whether `value` is a sparse array of SciPy's or of pydata's."""
    return bool(scipy.sparse.issparse(value) or compat.is_pydata_sparse_array(value))


def is_traced(array: Array) -> bool:
    """Tell whether automatic differentiation or a compiler is following `array`."""
    if isinstance(array, _NUMPY):
        return False
    if compat.is_jax_array(array):
        import jax

        return isinstance(array, jax.core.Tracer)
    if compat.is_torch_array(array):
        import torch

        return bool(
            array.requires_grad
            or torch.func.debug_unwrap(array) is not array  # under vmap or jvp
            or torch.autograd.forward_ad.unpack_dual(array).tangent is not None
        )
    return boxes.is_box(array)


def detached(array: Array) -> Array:
    """Return `array` outside the graph of PyTorch or autograd, which would grow with every step."""
    if isinstance(array, _NUMPY):
        return array
    return array.detach() if compat.is_torch_array(array) else boxes.unboxed(array)


def is_on_host(array: Array) -> bool:
    """Tell whether compiled code may read the memory of `array`."""
    if isinstance(array, np.ndarray):
        return True
    if is_traced(array):
        return False
    if compat.is_array_api_strict_namespace(xp := namespace(array)):
        return bool(array.device == xp.Device("CPU_DEVICE"))  # its other devices mimic a GPU
    return bool(array.__dlpack_device__()[0] == _DLPACK_CPU)


def widest_float(like: Array) -> Any:
    """Return float64, or float32 where there is none, as in JAX without x64."""
    if not is_foreign(like):
        return np.float64
    xp = namespace(like)
    dtypes = xp.__array_namespace_info__().dtypes(device=device(like), kind="real floating")
    return dtypes.get("float64", xp.float32)


def to_host(array: Array) -> HostArray:
    """Return `array` as NumPy: a view of host memory, or a copy from a device."""
    if type(array) is np.ndarray:
        return array
    if not is_foreign(array):
        return np.asarray(boxes.unboxed(array))
    if compat.is_cupy_array(array):
        return np.asarray(array.get())
    if compat.is_torch_array(array):
        import torch

        # Inside torch.func.grad even constants get a wrapper. That of vmap hides an axis.
        array = array.detach().cpu().resolve_conj().resolve_neg()
        if (plain := torch.func.debug_unwrap(array)).shape == array.shape:
            array = plain
    elif compat.is_array_api_strict_namespace(xp := namespace(array)):
        array = array.to_device(xp.Device("CPU_DEVICE"))
    if is_on_host(array):
        return np.from_dlpack(array)
    return np.asarray(array) if compat.is_jax_array(array) else np.from_dlpack(array, device="cpu")


def split_mask(value: Any) -> tuple[Array, HostArray | None]:
    """Return the array within `value`, and where its mask hides entries if it has one."""
    if hasattr(value, "get_mask") and compat.is_torch_array(value):  # torch.masked
        return value.get_data(), ~to_host(value.get_mask())
    if is_foreign(value) or boxes.is_box(value):
        return value, None
    # Dask's conversion drops a mask; that of a netCDF4 variable returns a masked array.
    array = np.asanyarray(value.compute() if compat.is_dask_array(value) else value)
    for holder in array, value:  # astropy's classes follow numpy.ma without being subclasses
        if isinstance(mask := getattr(holder, "mask", None), _NUMPY) and mask.dtype == bool:
            return np.asarray(array), np.broadcast_to(mask, array.shape)
    return np.asarray(array), None


def from_host(array: Array, like: Array) -> Array:
    """Move an array to the library and device of `like` if it is NumPy's, keeping its dtype."""
    if not is_foreign(like) or not isinstance(array, _NUMPY):
        return array
    # PyTorch has no read-only arrays and no negative strides.
    array = np.require(array, requirements=["C", "W"])
    return namespace(like).asarray(array, device=device(like))


def floats_like(array: HostArray, like: Array) -> Array:
    """Move a NumPy array to the library, device and dtype of `like`; a complex one stays so."""
    if isinstance(like, _NUMPY):
        return cast(array, like)
    bits = namespace(like).finfo(like.dtype).bits  # converted here, as a device may lack float64
    dtype = f"complex{2 * bits}" if is_complex(array) or is_complex(like) else f"float{bits}"
    return from_host(array.astype(dtype, copy=False), like)


def is_complex(array: Array) -> bool:
    """Tell whether `array` has a complex dtype."""
    if isinstance(array.dtype, np.dtype):
        return array.dtype.kind == "c"
    return bool(namespace(array).isdtype(array.dtype, "complex floating"))


def as_complex(array: Array) -> Array:
    """Return floats as complex numbers of the same precision."""
    return array if is_complex(array) else array + 0j  # autograd cannot follow a conversion


def conj(array: Array) -> Array:
    """Return the complex conjugate; a real array as it is."""
    return namespace(array).conj(array) if is_complex(array) else array


def real(array: Array) -> Array:
    """Return the real part; a real array as it is."""
    return namespace(array).real(array) if is_complex(array) else array


def hermitian(matrix: Array) -> Array:
    """Return the conjugate transpose, also for a stack."""
    return conj(matrix).mT


def normal(generator: np.random.Generator, shape: Sequence[int], complex_valued: bool) -> HostArray:
    """Draw real or circular complex normal numbers, of mean square 1."""
    if not complex_valued:
        return generator.standard_normal(shape)
    return generator.normal(0, 0.5**0.5, (*shape, 2)).view(complex)[..., 0]


def copy(array: Array) -> Array:
    """Return a copy that automatic differentiation can follow."""
    if isinstance(array, _NUMPY):
        return array.copy("K")
    return namespace(array).astype(array, array.dtype, copy=True)


def cast(array: Array, like: Array) -> Array:
    """Give `array` the dtype of `like`, which is of the same library; a complex one stays so."""
    if array.dtype == like.dtype:
        return array
    xp, dtype = namespace(array), like.dtype
    if is_complex(array):
        dtype = xp.result_type(dtype, xp.complex64)
    elif is_complex(like) and is_traced(array):
        array = as_complex(array)
    return xp.astype(array, dtype, copy=False)


def promoted(parts: Sequence[Array]) -> list[Array]:
    """Give arrays of floats the one dtype that holds them all."""
    widest = min(parts, key=epsilon)
    widened = [cast(array, widest) for array in parts]
    return [*map(as_complex, widened)] if any(map(is_complex, parts)) else widened


def take(array: Array, ids: Array) -> Array:
    """Pick rows. NumPy's own `take` would first copy a strided array, and widen all of `ids`."""
    if not is_foreign(array):
        return array[ids]
    return namespace(array).take(array, ids, axis=0)


def doubled(array: Array, times: int) -> Array:
    """Return ``array * 2**times``, also where that factor is out of range."""
    while times:
        step = min(max(times, -_SAFE_POWER), _SAFE_POWER)
        array, times = array * 2.0**step, times - step
    return array


def matmul(left: Array, right: Array) -> Array:
    """Multiply stacks of matrices; outer products by broadcasting, which is quicker."""
    return left * right if left.shape[-1] == 1 else left @ right


def fused(function: Callable[..., _T], like: Array, *, fixed: int = 0) -> Callable[..., _T]:
    """Compile `function` as a whole if `like` is JAX's, which would compile each operation in it.

    The first `fixed` arguments are hashable settings, and the others hold only arrays.
    """
    return _jitted(function, fixed) if is_foreign(like) and compat.is_jax_array(like) else function


@functools.cache
def _jitted(function: Callable[..., _T], fixed: int) -> Callable[..., _T]:
    import jax

    return jax.jit(function, static_argnums=range(fixed))  # type: ignore[no-any-return]


def epsilon(array: Array) -> float:
    """Return the rounding unit of the dtype of `array`."""
    return float(namespace(array).finfo(array.dtype).eps)


def identity(size: int, like: Array) -> Array:
    """Return an identity matrix with the library, device and dtype of `like`."""
    return namespace(like).eye(size, dtype=like.dtype, device=device(like))


def dot(left: Sequence[Array], right: Sequence[Array]) -> float:
    """Return Re Σ conj(a) b over the entries of two lists of arrays, reading one scalar."""
    if (product := lists.dot(left, right)) is not None:
        return product
    if isinstance(left[0], np.ndarray):
        return sum(map(complex, map(np.vdot, left, right))).real
    xp, pairs = namespace(left[0]), zip(left, right, strict=True)
    return float(detached(sum(real(xp.sum(conj(a) * b)) for a, b in pairs)))


def all_true(flags: Sequence[Array]) -> bool:
    """Tell whether every entry of every boolean array is true, reading one scalar."""
    if (xp := namespace(flags[0])) is np:
        return all(flag.all() for flag in flags)
    return bool(xp.all(xp.stack([xp.all(flag) for flag in flags])))


def all_finite(arrays: Sequence[Array]) -> bool:
    """Tell whether no array holds NaN or infinity."""
    return all_true([namespace(array).isfinite(array) for array in arrays])


def stack_rows(pieces: Iterable[Array], rows: int) -> Array:
    """Concatenate pieces of `rows` rows in all; under NumPy, without holding them all."""
    stream = iter(pieces)
    first = next(stream)
    if first.shape[0] == rows:
        return first
    if not isinstance(first, np.ndarray):
        return namespace(first).concat([first, *stream])
    result = np.empty((rows, *first.shape[1:]), first.dtype)
    filled = len(first)
    result[:filled] = first
    for piece in stream:
        result[filled : filled + len(piece)] = piece
        filled += len(piece)
    return result


def cholesky(matrix: Array) -> Array:
    """Return L with ``matrix = L @ hermitian(L)``, also for a stack; NaN where there is none.

    Libraries differ in whether a failed factorisation raises or gives NaN. Here it gives NaN,
    so that the caller can check several results by reading one scalar.
    """
    xp, checked = namespace(matrix), contextlib.nullcontext()
    if xp is not np and compat.is_cupy_array(matrix):
        import cupyx

        checked = cupyx.errstate(linalg="raise")  # or a failure may give finite nonsense
    elif xp is not np and compat.is_torch_array(matrix):
        import torch

        root, failed = torch.linalg.cholesky_ex(matrix)  # `cholesky` would wait for the device
        return root.masked_fill(failed[..., None, None] != 0, xp.nan)
    try:
        with checked:
            return xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return xp.full_like(matrix, xp.nan)


def inverse_cholesky(matrix: Array) -> Array:
    """Return the inverse of `cholesky` for one matrix."""
    if not isinstance(matrix, np.ndarray):
        linalg, root = namespace(matrix).linalg, cholesky(matrix)
        return linalg.inv_ex(root)[0] if compat.is_torch_array(root) else linalg.inv(root)
    factorise, invert = _triangular_routines(matrix.dtype)  # a sixth of a general inverse's work
    upper, failed = factorise(matrix.T)
    return np.full_like(matrix, np.nan) if failed else invert(upper, overwrite_c=True)[0].T


@functools.cache
def _triangular_routines(dtype: np.dtype[Any]) -> Any:
    return scipy.linalg.get_lapack_funcs(("potrf", "trtri"), dtype=dtype)
