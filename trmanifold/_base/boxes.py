"""HIPS autograd, whose traced arrays are NumPy arrays in a box, with part of the array API."""

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any


def is_box(value: object) -> bool:
    """Tell whether autograd is tracing `value`."""
    tracer = sys.modules.get("autograd.tracer")
    return tracer is not None and isinstance(value, tracer.Box)


def unboxed(value: Any) -> Any:
    """Return the NumPy array within any boxes."""
    return sys.modules["autograd.tracer"].getval(value) if is_box(value) else value


@functools.cache
def namespace() -> SimpleNamespace:
    """Return ``autograd.numpy``, mended where the standard's name has no derivative."""
    xp = importlib.import_module("autograd.numpy")
    mended = {
        "astype": lambda x, dtype, copy=True: x if x.dtype == dtype else x.astype(dtype),
        "concat": xp.concatenate,
        "linalg": SimpleNamespace(trace=xp.trace),
    }
    return SimpleNamespace(**vars(xp) | mended)


def gradient_of_form(gradient: Callable[[int, list[Any]], Any], k: int, at: Sequence[Any]) -> Any:
    """Return ``gradient(k, at)``: that of a multilinear form in its argument k, on plain arrays.

    Its derivatives of every order are such gradients again, so autograd need not see inside.
    """
    return _primitive()(gradient, k, *at) if any(map(is_box, at)) else gradient(k, list(at))


@functools.cache
def _primitive() -> Any:
    extend = importlib.import_module("autograd.extend")
    primitive = extend.primitive(lambda gradient, k, *at: gradient(k, list(at)))

    def derivative(wanted: int, changed: int, along: Any, arguments: Sequence[Any]) -> Any:
        gradient, _, *at = arguments
        at[changed], at[wanted] = along, unboxed(at[wanted])  # a gradient ignores its own argument
        return primitive(gradient, wanted, *at)

    def reverse(number: int, _: Any, arguments: Sequence[Any], __: Any) -> Any:
        return lambda along: derivative(number - 2, arguments[1], along, arguments)

    def forward(number: int, along: Any, _: Any, arguments: Sequence[Any], __: Any) -> Any:
        return derivative(arguments[1], number - 2, along, arguments)

    extend.defvjp_argnum(primitive, reverse)
    extend.defjvp_argnum(primitive, forward)
    return primitive
