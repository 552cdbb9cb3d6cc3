"""Smooth functions of one number, kept as recipes that a solver can follow and differentiate."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._numbers import clipped, either, is_zero, over, plain, same

Recipe: TypeAlias = Any
"""`"u"`, a float, the index of an array among the numbers as text, or `(operation, *recipes)`."""


def _power(base: Any, exponent: Any) -> Any:
    whole = isinstance(exponent, float) and exponent.is_integer()
    return base ** (int(exponent) if whole else exponent)


@jax.custom_jvp
def _softplus(u: Any) -> Any:
    return jax.nn.softplus(u)


@jax.custom_jvp
def _sigmoid(u: Any) -> Any:
    return jax.nn.sigmoid(u)


# JAX's own rules lose the curvature to rounding once the slope is near 1.
_softplus.defjvps(lambda du, _, u: du * _sigmoid(u))
_sigmoid.defjvps(lambda du, value, u: du * value * _sigmoid(-u))

SMOOTH: dict[str, Callable[..., Any]] = {
    "add": jnp.add,
    "cosh": jnp.cosh,
    "div": jnp.divide,
    "erf": jax.lax.erf,
    "erfc": jax.lax.erfc,
    "exp": jnp.exp,
    "expm1": jnp.expm1,
    "log": jnp.log,
    "log1p": jnp.log1p,
    "logistic": _sigmoid,
    "mul": jnp.multiply,
    "neg": jnp.negative,
    "pow": _power,
    "rsqrt": jax.lax.rsqrt,
    "softplus": _softplus,
    "sqrt": jnp.sqrt,
    "square": jnp.square,
    "sub": jnp.subtract,
}
_BENDS = {("cosh", "u"): 1, ("exp", "u"): 1, ("softplus", "u"): 1, ("log", "u"): -1}
# Where the slope is sampled: evenly near 0, and in steps of a half from 1e-6 to 1e6.
_POSITIVE = np.union1d(np.geomspace(1e-6, 1e6, 69), np.linspace(0.1, 4.9, 25))
_GRID = np.concatenate([-_POSITIVE[::-1], _POSITIVE])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Function:
    """A recipe as part of a compiled program."""

    recipe: Recipe

    def __call__(self, u: Any, numbers: Sequence[Any]) -> Any:
        return _follow(self.recipe, u, numbers)

    def domain(self, numbers: Sequence[Any]) -> tuple[Any, Any]:
        """Return the ends of the interval of `u` outside which the formula has no value.

        An end that is known to be unlimited is `None`. One that is an array may hold infinities.
        """
        lower: Any = -np.inf
        upper: Any = np.inf
        for level, slope in _positive_lines(self.recipe, numbers):
            root = 0.0 - over(level, slope)
            lower = clipped(either(slope > 0, root, -np.inf), lower, None)
            upper = clipped(either(slope < 0, root, np.inf), None, upper)
        return None if same(lower, -np.inf) else lower, None if same(upper, np.inf) else upper


def _positive_lines(recipe: Recipe, numbers: Sequence[Any]) -> list[tuple[Any, Any]]:
    """Return the level and slope of each affine part that must not be negative."""
    if not isinstance(recipe, tuple):
        return []
    op, a, *rest = recipe
    lines = [line for part in (a, *rest) for line in _positive_lines(part, numbers)]
    fractional = op == "pow" and not (isinstance(rest[0], float) and rest[0].is_integer())
    if (fractional or op in ("log", "log1p", "sqrt", "rsqrt")) and (line := _line(a, numbers)):
        lines.append((line[0] + (op == "log1p"), line[1]))
    return lines


def _line(recipe: Recipe, numbers: Sequence[Any]) -> Any:
    if not isinstance(recipe, tuple):
        return (0.0, 1.0) if recipe == "u" else (_follow(recipe, None, numbers), 0.0)
    op, parts = recipe[0], [_line(part, numbers) for part in recipe[1:]]
    if not all(parts):
        return None
    (a, b), (c, d) = parts[0], parts[-1]
    if op in ("add", "sub", "neg"):
        return {"add": (a + c, b + d), "sub": (a - c, b - d), "neg": (-a, -b)}[op]
    if op == "mul" and (is_zero(b) or is_zero(d)):
        return a * c, a * d + b * c
    return (a / c, b / c) if op == "div" and is_zero(d) else None


def _follow(recipe: Recipe, u: Any, numbers: Sequence[Any]) -> Any:
    """Return the function's values at `u`."""
    if isinstance(recipe, tuple):
        return SMOOTH[recipe[0]](*(_follow(part, u, numbers) for part in recipe[1:]))
    return u if recipe == "u" else recipe if isinstance(recipe, float) else numbers[int(recipe)]


def recipe_of(node: Node, base: Node) -> tuple[Recipe, list[Any]]:
    """Return `node` as a function of `base`, with the flat arrays that the recipe refers to."""
    numbers: list[Any] = []

    def spell(value: Any) -> Recipe:
        if isinstance(value, Node):
            return "u" if value is base else (value.op, *map(spell, value.args))
        if isinstance(value := plain(value), float):
            return value
        numbers.append(jnp.broadcast_to(value, node.shape).reshape(1, -1))
        return str(len(numbers) - 1)

    return spell(node), numbers


def bends(recipe: Recipe, numbers: Sequence[Any]) -> tuple[Any, Any]:
    """Return whether each entry's function is convex, and whether it is concave.

    Its slope must never fall, or never rise, over the points of a grid where it has a value.
    """
    if recipe in _BENDS:
        return _BENDS[recipe] > 0, _BENDS[recipe] < 0
    width = numbers[0].shape[1] if numbers else 1
    grid = np.broadcast_to(_GRID[:, None], (len(_GRID), width)).astype(jnp.result_type(float))

    @jax.jit
    def check(grid: Any, numbers: Sequence[Any]) -> tuple[Any, Any]:
        values, slopes = jax.jvp(lambda u: _follow(recipe, u, numbers), (grid,), (0 * grid + 1,))
        usable = jnp.isfinite(values) & jnp.isfinite(slopes)
        noise = jnp.finfo(grid.dtype).eps ** 0.5 * abs(slopes)

        def never_falls(slopes: Any) -> Any:
            highest = jax.lax.cummax(jnp.where(usable, slopes - noise, -jnp.inf))
            return jnp.all(~usable | (slopes + noise >= highest), axis=0)

        return never_falls(slopes), never_falls(-slopes)

    return check(grid, jax.lax.stop_gradient(numbers))
