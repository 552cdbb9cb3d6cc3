"""Arithmetic that stays in NumPy, and so can be inspected, until a traced value enters it."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced


def plain(value: Any) -> Any:
    """Return a known array in NumPy, or as one float if all its entries are equal."""
    if is_traced(value):
        return value.astype(float)
    array = np.asarray(value, float)
    return float(array.flat[0]) if array.size and np.all(array == array.flat[0]) else array


def library(*values: Any) -> Any:
    """Return NumPy, or its JAX twin if any value is traced."""
    return jnp if is_traced(values) else np


def surely(flags: Any) -> bool:
    """Tell whether every flag is known to hold."""
    return not is_traced(flags) and bool(np.all(flags))


def fails(flags: Any) -> bool:
    """Tell whether some flag is known not to hold."""
    return not is_traced(flags) and not np.all(flags)


def all_of(*flags: Any) -> Any:
    """`and`, whose result is known wherever the known flags settle it."""
    if any(is_zero(flag) for flag in flags):
        return False
    return functools.reduce(operator.and_, [f for f in flags if not surely(f)] or [True])


def any_of(*flags: Any) -> Any:
    """`or`, whose result is known wherever the known flags settle it."""
    if any(surely(flag) for flag in flags):
        return True
    return functools.reduce(operator.or_, [f for f in flags if not is_zero(f)] or [False])


def none_of(flags: Any) -> Any:
    return library(flags).logical_not(flags)


def is_finite(value: Any) -> Any:
    return library(value).isfinite(value)


def is_zero(value: Any) -> bool:
    return not is_traced(value) and not np.any(value)


def same(a: Any, b: Any) -> bool:
    return a is b or (not is_traced((a, b)) and bool(np.all(a == b)))


def times(a: Any, b: Any) -> Any:
    return 0.0 if is_zero(a) or is_zero(b) else a * b


def plus(a: Any, b: Any) -> Any:
    return a if is_zero(b) else b if is_zero(a) else a + b


def minus(a: Any, b: Any) -> Any:
    return 0.0 if a is b else a if is_zero(b) else a - b


def difference(a: Any, b: Any) -> Any:
    """Return `a - b`, or 0 where that is only rounding."""
    gap = minus(a, b)
    if is_zero(a) or is_zero(b) or is_zero(gap):
        return gap
    # Taking the rounding off, and not the gap, keeps the derivative.
    noise = either(abs(gap) < rounding() * abs(a), gap, 0.0)
    return gap - (jax.lax.stop_gradient(noise) if is_traced(noise) else noise)


def weighted(weight: Any, value: Any) -> Any:
    """Return `weight * value`, in which a weight of 0 leaves out a value that is not finite."""
    if surely(weight != 0):
        return weight * value
    return weight * cleared(all_of(weight == 0, none_of(is_finite(value))), value)


def cleared(flags: Any, value: Any) -> Any:
    """Return `value` with 0 where the flags hold, and with its shape."""
    return value if is_zero(flags) else library(flags, value).where(flags, 0.0, value)


def either(flags: Any, a: Any, b: Any) -> Any:
    """`where`, which keeps what is known."""
    if same(a, b) or surely(flags):
        return a
    return b if is_zero(flags) else library(flags, a, b).where(flags, a, b)


def over(a: Any, b: Any) -> Any:
    """Return `a / b`, or 0 where `b` is 0."""
    return either(b == 0, 0.0, times(a, 1 / either(b == 0, 1.0, b)))


def clipped(value: Any, low: Any, high: Any) -> Any:
    # `clip` would halve the derivative at a tie. `None` stands for no bound.
    value = value if low is None else either(value < low, low, value)
    return value if high is None else either(value > high, high, value)


def flattened(value: Any, shape: tuple[int, ...]) -> Any:
    """Return one number as it is, and an array as the flat entries of this shape."""
    return value if np.ndim(value) == 0 else library(value).broadcast_to(value, shape).reshape(-1)


def shaped(value: Any, shape: tuple[int, ...]) -> Any:
    """Undo `flattened`."""
    return value if np.ndim(value) == 0 else value.reshape(shape)


def rounding() -> float:
    """Return the relative error below which two ways to compute a number count as equal."""
    return 32 * float(jnp.finfo(jnp.result_type(float)).eps)
