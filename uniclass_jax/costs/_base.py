"""What the simulator asks of a cost, and the wrapper that lets any callable answer."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from uniclass_jax.core import (
    Condition,
    Flag,
    Number,
    Point,
    Scalar,
    Struct,
    Tree,
    as_tree_function,
    drop_shortcuts,
    is_traced,
)
from uniclass_jax.domains import Domain, Found, is_constrained


class Solution(NamedTuple):
    """A nearest minimizer, and how far to trust it."""

    point: Point
    converged: Flag | bool = True
    no_minimum: Flag | bool = False


class Constants(NamedTuple):
    """A cost's constants on a domain. The defaults claim nothing."""

    lipschitz: Number = float("inf")
    smoothness: Number = float("inf")
    strong_convexity: Number = 0.0
    exp_concavity: Number = 0.0


class Cost(Struct):
    """A callable `cost(x, params)` that may know more about itself than its values."""

    unique: ClassVar[bool] = False
    """Whether there is always exactly one minimizer, on every domain."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        drop_shortcuts(cls, Cost, ["__call__"], ["unique", "nearest", "gap", "constants"])

    def __call__(self, x: Point, params: Tree) -> Scalar:
        raise NotImplementedError

    def check(self, params: Tree, dim: int) -> None:
        """Raise if the shapes of one round's `params` do not suit points with `dim` entries."""

    def data_conditions(self, params: Tree) -> Iterator[Condition]:
        """Yield what the values must satisfy, for `params` whose leading axis is the round."""
        yield from ()

    def nearest(self, x: Point, params: Tree, domain: Domain) -> Solution | None:
        """Return the exact minimizer nearest to `x`, or `None` to leave it to the solver."""
        return None

    def gap(self, x: Point, target: Point, params: Tree) -> Scalar:
        """Return `cost(x) - cost(target)`."""
        return self(x, params) - self(target, params)

    def constants(self, params: Tree, domain: Domain) -> Constants | None:
        """Return one round's constants on `domain`, or `None` if nothing is known."""
        return None


class Opaque(Cost):
    """A user's callable, of which only values and derivatives are known."""

    function: Callable[[Point, Tree], Scalar]

    def __call__(self, x: Point, params: Tree) -> Scalar:
        return self.function(x, params)


def as_cost(cost: Any) -> Cost:
    """Return any callable as a `Cost`."""
    return cost if isinstance(cost, Cost) else Opaque(as_tree_function("cost", cost))


def as_solution(found: Found | None) -> Solution | None:
    """Return a domain's answer as a cost's."""
    return None if found is None else Solution(*found)


def projected(domain: Domain, x: Point) -> Solution | None:
    """Return a projection as a minimizer. One that takes a solve is left to the solver."""
    return None if is_constrained(domain) else Solution(domain.project(x))


def first_failure(name: str, values: Any, ok: Any) -> str:
    """Name the first of `values` that is not `ok`, to finish an error message."""
    if is_traced(ok) or np.all(np.asarray(ok)):
        return ""
    index = tuple(np.argwhere(~np.asarray(ok))[0])
    return f", but {name}[{', '.join(map(str, index))}] is {float(np.asarray(values)[index]):g}"
