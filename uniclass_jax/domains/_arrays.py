"""Let one method run in JAX, and on known values in NumPy, where it compiles nothing."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from uniclass_jax.core import Flag

State = TypeVar("State")


def library(array: Any) -> Any:
    """Return the module that `array` belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def epsilon(array: Any) -> float:
    """Return the precision that JAX has for `array`, even where NumPy has more."""
    return float(jnp.finfo(jax.dtypes.canonicalize_dtype(array.dtype)).eps)


def matmul(a: Array, b: Array) -> Array:
    """Return `a @ b`, in full precision on any device."""
    return jnp.matmul(a, b, precision="highest") if isinstance(a, jax.Array) else a @ b


def only(index: Any, like: Array) -> Array:
    """Mark one entry of a vector."""
    return library(like).arange(len(like)) == index


def provided(flag: Flag, change: Callable[[State], State], state: State) -> State:
    """Return `change(state)` if `flag` holds, and `state` if not."""
    if isinstance(flag, jax.Array):
        return jax.lax.cond(flag, change, lambda state: state, state)
    return change(state) if flag else state


def repeat(going: Callable[[State], Flag], step: Callable[[State], State], state: State) -> State:
    """Apply `step` as long as `going` holds."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(state)):
        return jax.lax.while_loop(going, step, state)
    with np.errstate(all="ignore"):  # `where` discards what divides by zero
        while going(state):
            state = step(state)
    return state
