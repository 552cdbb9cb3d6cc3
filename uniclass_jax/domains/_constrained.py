"""A set whose constraints are written as functions."""

import functools
import importlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

from uniclass_jax.core import (
    Condition,
    Flag,
    Point,
    Scalar,
    Tree,
    amended,
    is_traced,
    known_false,
    usual_modes,
)
from uniclass_jax.domains._base import Domain
from uniclass_jax.domains._constraints import Constraints
from uniclass_jax.domains._layout import Layout, Shaped, layout_of
from uniclass_jax.domains._queries import constraints
from uniclass_jax.domains._traced import SUMS, Traced

# The operations whose known operands may become leaves, from the most to the fewest.
_LOOSE = ((*SUMS, "dot_general", "mul", "div"), (*SUMS, "dot_general"), SUMS)


class Constrained(Shaped):
    """The points `x` of `base` with `inequalities(x) <= 0` and `equations(x) == 0`.

    Each function takes a point in the base's own shape, and returns an array or a pytree of arrays.
    It is read as a cost is: `inequalities` must be convex, and `equations` affine. They may close
    over traced values. `uc.solve` gives multipliers in the shapes of their results.

    A projection is a solve. If the set is empty it raises, and if the solve misses it warns and
    returns NaN. Under a transformation both give NaN. The diameter is that of the base.
    """

    base: Domain
    inequalities: Any = None
    equations: Any = None

    def prepare(self) -> None:
        if not isinstance(self.base, Domain):
            raise TypeError(
                f"Constrained: base must be a domain, such as Reals(3), not {self.base!r}."
            )
        refuse_projection_only("Constrained", [self.base])
        for field in ("inequalities", "equations"):
            if (function := getattr(self, field)) is not None:
                self._set(field, self._read(field, function))

    def _read(self, field: str, function: Any) -> Traced:
        """Check a function. Its numbers become leaves where convexity does not rest on them.

        Another load or limit then compiles nothing, and fits the place of this one in a state.
        """
        name = f"Constrained: {field}"
        if not callable(function):
            raise TypeError(
                f"{name} must be one function of the point, not {function!r}. It may return "
                "several arrays."
            )
        traced = Traced.of(name, function, self.layout)

        def alone(function: Traced) -> Constrained:
            only = {"inequalities": None, "equations": None, field: function}
            return amended(self, base=relaxed(self.base), **only)

        for loose in map(traced.loosened, _LOOSE):
            leaves, structure = jax.tree.flatten(alone(loose))
            if _is_always_convex(structure, tuple(map(jax.typeof, leaves))):
                return loose
        obstacle, convex = _solvers().reading(alone(traced))
        if obstacle or known_false(convex):
            reason = obstacle or "a weight, a matrix or a bound of the base makes it not convex"
            raise ValueError(f"{name} cannot be used: {reason}.")
        return traced

    def conditions(self) -> Iterator[Condition]:
        # Only a solve could tell whether the set is empty, and each solve does.
        if self.equations is not None:
            at_origin = self.equations.of_vector(jnp.zeros(self.dim))
            yield jnp.isfinite(at_origin), "equations returns NaN or infinity."

    @property
    def layout(self) -> Layout:
        return layout_of(self.base)

    def _project(self, x: Point) -> Point:
        return project_by_solving(self, x)

    @usual_modes()
    def contains(self, x: Tree) -> Flag:
        x = jnp.asarray(self.layout.flatten(x), float)
        return self.base.contains(x) & self._constraints().met_near(x, self._leeway(x))

    @property
    def diameter(self) -> Scalar:
        return self.base.diameter

    def _constraints(self) -> Constraints:
        convex, affine = (
            (function.of_vector,) if function is not None and function.results.dim else ()
            for function in (self.inequalities, self.equations)
        )
        return self.base._constraints().meet(Constraints(convex=convex, affine=affine))  # type: ignore[union-attr]

    def _extent(self) -> Scalar:
        return self.base._extent()

    def _reach(self) -> Scalar:
        return self.base._reach()

    def _support(self, a: Point) -> Scalar:
        return self.base._support(a)


def is_constrained(domain: Domain) -> bool:
    """Tell whether a domain is or holds a `Constrained`, so that its projection is a solve."""
    parts = jax.tree.leaves(domain, is_leaf=_is_constrained)
    return any(map(_is_constrained, parts)) and constraints(domain) is not None


def relaxed(domain: Domain) -> Domain:
    """Return the domain without the functions of any `Constrained` in it."""
    return jax.tree.map(
        lambda part: relaxed(part.base) if _is_constrained(part) else part,
        domain,
        is_leaf=_is_constrained,
    )


def shaped_multipliers(domain: Domain, inequalities: Point, equations: Point) -> tuple[Tree, Tree]:
    """Return those of a `Constrained`'s own functions, or for one that is left out, the base's."""
    if not isinstance(domain, Constrained):
        return inequalities, equations

    def split(function: Traced | None, y: Point) -> Tree:
        if function is None:
            return None
        return function.results.unflatten(y[len(y) - function.results.dim :])

    own = split(domain.inequalities, inequalities), split(domain.equations, equations)
    inner = shaped_multipliers(domain.base, inequalities, equations)
    return inner[0] if own[0] is None else own[0], inner[1] if own[1] is None else own[1]


def refuse_projection_only(owner: str, parts: list[Domain]) -> None:
    """Raise for a set that cannot take part in the solve that projects onto a `Constrained`."""
    for part in parts:
        if constraints(part) is None:
            raise TypeError(
                f"{owner}: this {type(part).__name__} is known only by its projection, so it "
                "cannot be combined with the functions of a Constrained."
            )


def project_by_solving(domain: Domain, x: Point) -> Point:
    """Project onto a domain that `is_constrained`."""
    return _solvers().project(domain, x)


def _solvers() -> Any:
    """The solvers import the domains, so this one set calls back up, and only when it is used."""
    return importlib.import_module("uniclass_jax.solvers")


def _is_constrained(node: Tree) -> bool:
    return isinstance(node, Constrained)


@functools.lru_cache(maxsize=256)
def _is_always_convex(structure: Any, types: tuple[Any, ...]) -> bool:
    """Tell whether a domain is read as convex, whatever the values of its leaves."""
    verdict = []

    def read(*leaves: Any) -> None:
        obstacle, convex = _solvers().reading(jax.tree.unflatten(structure, leaves))
        verdict.append(not (obstacle or is_traced(convex)) and not known_false(convex))

    jax.eval_shape(read, *(jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in types))
    return verdict[0]
