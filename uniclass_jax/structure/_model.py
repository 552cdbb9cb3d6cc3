"""A convex cost as a sum of standard terms, each a function of affine values `u`."""

from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Array, Float

from uniclass_jax.core import Flag, Scalar


class Unreadable(Exception):
    """An operation has no rule, or is not convex where it stands."""

    def __init__(self, operation: str, reason: str = "has no rule") -> None:
        super().__init__(f"`{operation}` {reason}")


class Form(NamedTuple):
    """The values `u = scale * (matrix @ z) + offset`. Each row of the matrix has a few copies."""

    matrix: Any
    """An array, a `Sparse`, or `None` for the identity."""
    scale: Float[Array, "copies rows"]
    offset: Float[Array, "copies rows"]


class Squares(NamedTuple):
    """The sum of `weight * u² / 2`. As rows, these keep digits that their Hessian would lose."""

    form: Form
    weight: Float[Array, "copies rows"]


class Kinks(NamedTuple):
    """The sum of `max(y u - softness y²/2 for low <= y <= high)`: `abs`, a hinge, Huber's loss."""

    form: Form
    low: Float[Array, "copies rows"]
    high: Float[Array, "copies rows"]
    softness: Float[Array, "copies rows"]


class Inequalities(NamedTuple):
    """The sum of `max(u, 0)² / (2 softness)`. With no softness, the constraints `u <= 0`."""

    form: Form
    softness: Float[Array, "copies rows"]


class Equations(NamedTuple):
    """The constraints `u = 0`."""

    form: Form


class Norms(NamedTuple):
    """The weighted sum of the norms of the columns of `u.reshape(-1, groups)`."""

    form: Form
    weight: Float[Array, " groups"]


class LogSumExps(NamedTuple):
    """The weighted sum of `logsumexp` of the columns of `u.reshape(-1, groups)`."""

    form: Form
    weight: Float[Array, " groups"]


class Curves(NamedTuple):
    """The sum of `weight * function(u, numbers)`, which is smooth and convex."""

    form: Form
    weight: Float[Array, "copies rows"]
    numbers: tuple[Float[Array, "copies rows"], ...]
    function: Any


class Cones(NamedTuple):
    """For each column `(t, s, *v)` of `u.reshape(-1, groups)`, the constraints `s >= 0` and

        s * sum(weight * function(v / s, numbers)) <= t.

    That is the epigraph of a perspective. With `s = 1` it bounds a smooth convex function, and
    with `s = t` a norm. Its form has one copy, and a matrix.
    """

    form: Form
    weight: Float[Array, "members groups"]
    numbers: tuple[Float[Array, "members groups"], ...]
    function: Any


Term: TypeAlias = Squares | Kinks | Inequalities | Equations | Norms | LogSumExps | Curves | Cones


class Model(NamedTuple):
    """`constant + linear @ z + z @ quadratic @ z / 2`, plus the terms.

    `z` is the point, followed by a bound on each maximum that is not itself a term. Letting those
    bounds go slack can only lower the cost, so a minimizer of the model at which the callable has
    the model's value minimizes the callable.
    """

    constant: Scalar
    linear: Float[Array, " size"]
    quadratic: Float[Array, "size size"] | None
    terms: tuple[Term, ...]
    convex: Flag
    """Whether the signs that are known only at run time make the terms convex.

    If there is a `quadratic`, a solver must check its sum with the squares.
    """
    strictly_convex: bool
    """Whether the cost is known to have one minimizer at most."""
    dormant: Any = None
    """A function of the point that is 0, but has a derivative in the weights. See `_dormant`."""
    inequalities: Form | None = None
    """The domain's functions `g` as rows `u <= 0`, one for each entry, in one copy."""
    equations: Form | None = None
    """The same for its functions `h`, as rows `u = 0`."""
    provisional: bool = False
    """Whether `convex` rests on bounds known only at run time, and may fail for a convex cost."""


_NAMES = {
    Kinks: "kink",
    Inequalities: "one-sided limit",
    Norms: "norm",
    LogSumExps: "logsumexp",
    Curves: "smooth function",
}


def summary(model: Model, dim: int) -> str:
    """Name the parts of a model whose point has `dim` entries."""
    squared = model.quadratic is not None or any(isinstance(t, Squares) for t in model.terms)
    parts = ["a quadratic" if squared else "a linear term"]
    for kind, name in _NAMES.items():
        sizes = (
            t.weight if isinstance(t, Norms | LogSumExps) else t.form.scale
            for t in model.terms
            if isinstance(t, kind)
        )
        if count := sum(size.size for size in sizes):
            parts.append(f"{count:,} {name}{'s' * (count > 1)} of affine values")
    if bounds := len(model.linear) - dim:
        parts.append(f"{bounds:,} added variable{'s' * (bounds > 1)} for maxima")
    return ", ".join(parts)
