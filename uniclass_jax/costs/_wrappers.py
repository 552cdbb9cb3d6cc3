"""Costs made from another cost: with a penalty, or with constants that the user states."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp

from uniclass_jax.core import Condition, Number, Point, Scalar, Tree, dot, is_traced, number, static
from uniclass_jax.costs._base import Constants, Cost, Solution, as_cost
from uniclass_jax.costs._proximal import penalized_minimizer
from uniclass_jax.costs._samples import reciprocal
from uniclass_jax.domains import Domain, reach, times


class Wrapper(Cost):
    """A cost that takes the same `params` as the one inside."""

    cost: Cost

    def check(self, params: Tree, dim: int) -> None:
        self.cost.check(params, dim)

    def data_conditions(self, params: Tree) -> Iterator[Condition]:
        return self.cost.data_conditions(params)


class Penalized(Wrapper):
    """See `penalized`. A weight of `None` is absent from the compiled program."""

    l2: Number | None = number(default=None, at_least=0)
    l1: Number | None = number(default=None, at_least=0)
    _strict: bool = static(default=False)
    """Whether `l2` was seen to be above 0."""

    def prepare(self) -> None:
        for name in ("l2", "l1"):
            if not is_traced(getattr(self, name)) and getattr(self, name) == 0:
                self._set(name, None)
        self._set("_strict", self.l2 is not None and not is_traced(self.l2))

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if self._strict and self.l2 is not None:
            yield self.l2 > 0, "l2 was set to 0 in place. Use replace(l2=0)."

    @property
    def unique(self) -> bool:  # type: ignore[override]
        return self._strict or self.cost.unique

    def __call__(self, x: Point, params: Tree) -> Scalar:
        x = jnp.asarray(x, float)
        value = self.cost(x, params)
        if self.l2 is not None:
            value += 0.5 * self.l2 * dot(x, x)
        return value if self.l1 is None else value + self.l1 * jnp.sum(jnp.abs(x))

    def gap(self, x: Point, target: Point, params: Tree) -> Scalar:
        x = jnp.asarray(x, float)
        gap = self.cost.gap(x, target, params)
        if self.l2 is not None:
            gap += 0.5 * self.l2 * dot(x - target, x + target)
        return gap if self.l1 is None else gap + self.l1 * jnp.sum(abs(x) - abs(target))

    def nearest(self, x: Point, params: Tree, domain: Domain) -> Solution | None:
        if self.l2 is None and self.l1 is None:
            return self.cost.nearest(x, params, domain)
        if not self.unique:
            return None
        return penalized_minimizer(self.cost, params, domain, self.l2, self.l1)

    def constants(self, params: Tree, domain: Domain) -> Constants | None:
        inner = self.cost.constants(params, domain)
        if inner is None or (self.l2 is None and self.l1 is None):
            return inner
        l2, l1 = (jnp.asarray(0.0 if w is None else w) for w in (self.l2, self.l1))
        farthest = reach(domain)
        lipschitz = inner.lipschitz + times(l2, farthest) + l1 * domain.dim**0.5
        convexity = inner.strong_convexity + l2
        # Exp-concavity follows from strong convexity; and the reciprocals of a sum's terms add up.
        by_curvature = convexity * reciprocal(lipschitz) ** 2
        by_terms = reciprocal(
            reciprocal(jnp.asarray(inner.exp_concavity)) + times(l2, times(farthest, farthest))
        )
        return Constants(
            lipschitz,
            jnp.where(l1 > 0, jnp.inf, inner.smoothness + l2),
            convexity,
            jnp.fmax(by_curvature, jnp.where(l1 > 0, 0.0, by_terms)),
        )


class Annotated(Wrapper):
    """The cost inside, with something more that is known of it."""

    @property
    def unique(self) -> bool:  # type: ignore[override]
        return self.cost.unique

    def __call__(self, x: Point, params: Tree) -> Scalar:
        return self.cost(x, params)

    def gap(self, x: Point, target: Point, params: Tree) -> Scalar:
        return self.cost.gap(x, target, params)

    def constants(self, params: Tree, domain: Domain) -> Constants | None:
        return self.cost.constants(params, domain)


class WithConstants(Annotated):
    """See `with_constants`."""

    lipschitz: Number | None = number(default=None, at_least=0)
    smoothness: Number | None = number(default=None, at_least=0)
    strong_convexity: Number | None = number(default=None, at_least=0)
    exp_concavity: Number | None = number(default=None, at_least=0)

    def conditions(self) -> Iterator[Condition]:
        yield from super().conditions()
        if self.smoothness is not None and self.strong_convexity is not None:
            yield self.strong_convexity <= self.smoothness, "strong_convexity exceeds smoothness."

    def nearest(self, x: Point, params: Tree, domain: Domain) -> Solution | None:
        return self.cost.nearest(x, params, domain)

    def constants(self, params: Tree, domain: Domain) -> Constants:
        stated = {name: getattr(self, name) for name in Constants._fields}
        known = self.cost.constants(params, domain) or Constants()
        return known._replace(**{name: c for name, c in stated.items() if c is not None})


def penalized(cost: Callable[[Point, Any], Scalar], l2: Number = 0.0, l1: Number = 0.0) -> Cost:
    """Return the cost `cost(x, params) + 0.5 * l2 * ‖x‖² + l1 * ‖x‖₁`."""
    return Penalized(as_cost(cost), l2, l1)


def with_constants(
    cost: Callable[[Point, Any], Scalar],
    *,
    lipschitz: Number | None = None,
    smoothness: Number | None = None,
    strong_convexity: Number | None = None,
    exp_concavity: Number | None = None,
) -> Cost:
    """Return `cost` with constants that you promise for every round, on the domain you will use.

    Regret bounds and some learners' default steps read them. Those left out keep what is known.
    """
    return WithConstants(as_cost(cost), lipschitz, smoothness, strong_convexity, exp_concavity)
