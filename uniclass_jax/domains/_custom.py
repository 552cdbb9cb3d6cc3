"""A set that the user describes by its projection."""

from collections.abc import Callable, Iterator
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp

from uniclass_jax.core import Condition, Point, as_count, as_floats, as_tree_function, static
from uniclass_jax.domains._base import Domain
from uniclass_jax.lowering import frozen, thawed


class Custom(Domain):
    """The closed convex set onto which `project(x)` is the Euclidean projection.

    Args:
        project: a pure JAX function. Arrays bound by `jax.tree_util.Partial` stay leaves.
        diameter: an upper bound on the distance between two points. Regret bounds and some
            learners' default steps need a finite one.
    """

    dim: int = static()
    project: Callable[[Point], Point] = field()  # type: ignore[assignment]
    diameter: Any = float("inf")

    def prepare(self) -> None:
        self._set("dim", as_count("Custom: dim", self.dim))
        self._set("project", as_tree_function("Custom: project", thawed(self.project)))
        self._set("diameter", as_floats("Custom: diameter", self.diameter, 0))
        x = jax.ShapeDtypeStruct((self.dim,), jnp.result_type(float))
        try:
            out = jax.eval_shape(lambda x: self.project(x), x)
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"Custom: project failed on a traced point of shape {x.shape}: {error}"
            ) from error
        if (getattr(out, "shape", None), getattr(out, "dtype", None)) != (x.shape, x.dtype):
            raise ValueError(
                f"Custom: project must return a {x.dtype} point of shape {x.shape}, not {out}."
            )
        self._set("project", frozen(self.project, x))

    def conditions(self) -> Iterator[Condition]:
        yield self.diameter >= 0, "diameter must be at least 0, or infinite."
        origin = self.project(jnp.zeros(self.dim))
        yield jnp.isfinite(origin), "project gives NaN or infinity at the origin."
        yield self.contains(origin), "project is not a projection: it moves its own result."
