"""A convex cost as a sum of standard terms, each a function of affine values `u`."""

from typing import Any, NamedTuple, TypeAlias

from jaxtyping import Array, Float

from uniclass_jax.core import Flag, Scalar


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

    `z` is the point, followed by a bound on each atom that is not itself a term. Where the model
    is `convex`, its least value over those bounds is the callable's.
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
    """Whether a convex cost may fail `convex`, as where that rests on traced bounds."""
