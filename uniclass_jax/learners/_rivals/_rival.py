"""What the rivals share: one multiplier to tune, and the constants that their defaults need."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Literal, TypeAlias

import jax.numpy as jnp

from uniclass_jax.core import Condition, Number, Point, Range, Scalar, Tree, number
from uniclass_jax.learners._base import Learner, Problem

Shown: TypeAlias = Literal["values", "one gradient", "several gradients", "the whole cost"]

_LACKS = {
    "diameter": "the domain has no known diameter. Bound it, or pass diameter=, the distance "
    "over which the learner should search.",
    "lipschitz": "the costs' gradients have no known bound on this domain. Bound the domain, or "
    "pass lipschitz=.",
    "smoothness": "the costs are not known to be smooth. Pass smoothness=, or choose a learner "
    'that does not need it, such as "ogd".',
    "strong_convexity": "the costs are not known to be strongly convex. Pass strong_convexity=, or "
    "add a penalty with costs.penalized(cost, l2=...).",
    "exp_concavity": "the costs are not known to be exp-concave. Pass exp_concavity=, or choose a "
    'learner that does not need it, such as "metagrad".',
}
_LOWER_BOUNDS = ("strong_convexity", "exp_concavity")


class Rival(Learner):
    """A published learner. `scale=1` gives the steps of its theory, and `compare` tunes it.

    A subclass has an optional field for each constant in `_needs`, which overrides the problem's.
    """

    _stays_inside = True
    scale: Number = number(default=1.0, above=0)

    shown: ClassVar[Shown] = "one gradient"
    """What it reads of each round's cost. A comparison is even only within one such group."""
    checked: ClassVar[bool] = True
    """Whether its rule was read in its paper, its authors' code or a published restatement."""

    _least_power: ClassVar[int] = -3
    """The tuning grid holds nine powers of 2, from this one up."""

    def _needs(self) -> tuple[str, ...]:
        """Return the constants without which the update is undefined."""
        return ()

    @property
    def needs_constants(self) -> bool:  # type: ignore[override]
        return any(name != "diameter" and getattr(self, name) is None for name in self._needs())

    def requirements(self, problem: Problem) -> Iterator[Condition]:
        for name in self._needs():
            value = self._stated(name, problem)
            yield value > 0 if name in _LOWER_BOUNDS else value < jnp.inf, _LACKS[name]

    def _stated(self, name: str, problem: Problem) -> Any:
        if getattr(self, name) is not None:
            return getattr(self, name)
        return problem.domain.diameter if name == "diameter" else getattr(problem.constants, name)

    def _constant(self, name: str, problem: Problem) -> Scalar:
        """Return a constant that is safe to divide by.

        An upper bound of 0, or a lower bound of infinity, also holds with 1 in its place. The
        opposite extremes fail `requirements`, so their value does not matter.
        """
        value = self._stated(name, problem)
        return jnp.where((value > 0) & (value < jnp.inf), value, 1.0)

    def _is_isotropic(self) -> bool:
        return True

    def _tunable(self) -> dict[str, Range]:
        return {"scale": self.ranges()["scale"]}

    def _tuning_grid(self) -> dict[str, Sequence[float]]:
        return {"scale": [2.0 ** (self._least_power + i) for i in range(9)]}


class OnePoint(Rival):
    """A rival whose state is an `Expert`: the point to play, and what it remembers."""

    def play(self, state: Tree, problem: Problem) -> Point:
        return state.x


class BoundedRival(Rival):
    """A rival whose defaults come from the diameter `D` and the gradients' bound `G`."""

    diameter: Number | None = number(default=None, above=0)
    lipschitz: Number | None = number(default=None, above=0)

    def _needs(self) -> tuple[str, ...]:
        return ("diameter", "lipschitz")

    def _bounds(self, problem: Problem) -> tuple[Scalar, Scalar]:
        """Return `D` and `G / scale`: a smaller bound lengthens every step and rate alike."""
        diameter, lipschitz = (self._constant(name, problem) for name in ("diameter", "lipschitz"))
        return diameter, lipschitz / self.scale
