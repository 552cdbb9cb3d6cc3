"""A learner's fields that are not plain numbers: schedules, and settings that shape the program."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Scalar, Struct, as_tree_function
from uniclass_jax.lowering import frozen, thawed

# A warm-up starts at 0 and a decay ends there, where learners that divide by eta have only a limit.
_LEAST_STEP = 1e-30
_TRACEABLE = (int, float, complex, np.number, np.bool_, np.ndarray, jax.Array)


class Schedule(Struct):
    """A step size as a function of the number of updates so far, as in optax."""

    function: Callable[[Any], Any]

    def prepare(self) -> None:
        self._set("function", frozen(as_tree_function("eta", thawed(self.function)), np.int32(0)))

    def __call__(self, count: Any) -> Scalar:
        value = jnp.asarray(self.function(jnp.asarray(count, jnp.int32)), float)
        if value.shape != ():
            raise ValueError(f"eta's schedule must return one number, not shape {value.shape}.")
        return jnp.where(value == 0, _LEAST_STEP, value)


def is_schedule(field: dataclasses.Field[Any], value: Any) -> bool:
    """Tell whether a step size was given as a function, to a learner that expects a number."""
    expects_number = "range" in field.metadata or "Callable" not in str(field.type)
    return field.name == "eta" and callable(value) and expects_number


def holds_float(field: dataclasses.Field[Any]) -> bool:
    """Tell whether a field is annotated `float`, or `float | None`."""
    return field.type in (float, float | None, "float", "float | None")


def is_setting(name: str, value: Any) -> bool:
    """Tell whether a value stays in Python: it is whole numbers, or JAX cannot trace it."""
    leaves = jax.tree.leaves(value)
    foreign = not all(isinstance(leaf, _TRACEABLE) for leaf in leaves)
    whole = bool(leaves) and all(isinstance(leaf, int | np.integer | np.bool_) for leaf in leaves)
    if isinstance(value, Struct | jax.tree_util.Partial) or not (foreign or whole):
        return False
    try:
        hash(value)
    except TypeError:
        if foreign:
            raise TypeError(
                f"{name} must be numbers and arrays, or else hashable, not {value!r}. "
                "Use a tuple for a list, and give arrays fields of their own."
            ) from None
        return False
    return True
