"""Smooth functions of one value: from a node to a formula, its proof, and a term of the model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._bounds import affine
from uniclass_jax.structure._convexity import WHOLE_LINE, Domain, Interval, shape
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._formula import Formula, U, evaluate
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._identities import SMOOTH
from uniclass_jax.structure._model import Curves, Unreadable
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    cleared,
    either,
    is_finite,
    is_zero,
    library,
    none_of,
    plain,
    surely,
    weighted,
)

# A formula is a tree, so a value that is used again and again would double it each time.
_MOST_NUMBERS = 200
# Stands in for a number that is known only at run time. Most are positive, and an exponent that
# may be odd gives a power that is convex on a part of the line only.
_TYPICAL = 3.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Function:
    """A formula and its domain as part of a compiled program. Their arrays are the `numbers`."""

    tree: Any
    leaves: tuple[float | str | None, ...]
    """`None` stands for the next of the numbers."""

    def __call__(self, u: Any, numbers: Sequence[Any]) -> Any:
        return evaluate(self._filled(numbers)[0], jnp.asarray(u))

    def domain(self, numbers: Sequence[Any]) -> tuple[Any, Any]:
        """Return the ends of the interval of `u` outside which the formula has no value.

        An end that is known to be unlimited is `None`. One that is an array may hold infinities.
        """
        ends = self._filled(numbers)[1]
        low, high = (None if isinstance(end, float) and np.isinf(end) else end for end in ends)
        return low, high

    def _filled(self, numbers: Sequence[Any]) -> tuple[Formula, Interval]:
        arrays = iter(numbers)
        return self.tree.unflatten([next(arrays) if x is None else x for x in self.leaves])


class Proof(NamedTuple):
    """A function, and for which entries it is convex or concave on its domain."""

    function: Function
    numbers: tuple[Any, ...]
    convex: Any
    concave: Any


def prove(node: Node, base: Node, u: Interval = WHOLE_LINE) -> Proof:
    """Read `node` as a function of `base`, whose flat entries are known to lie in `u`.

    The function's domain lies in `u` too, since nothing is proved outside it.
    """
    proof = _prove(node, base, u, lambda number: number)
    bends = any_of(proof.convex, proof.concave)
    if is_traced(bends):
        # A proof that fails at run time is a miss, where the general path may have done well.
        typical = _prove(node, base, u, lambda number: _TYPICAL if is_traced(number) else number)
        bends = any_of(typical.convex, typical.concave)
    if not is_traced(bends) and not surely(bends):
        raise Unreadable(node.op, "is not convex where it stands, as far as the rules can prove")
    return proof


def _prove(node: Node, base: Node, u: Interval, number: Callable[[Any], Any]) -> Proof:
    domain, known = Domain(u), {base: U}

    def flat(value: Any) -> Any:
        value = plain(number(value))
        if isinstance(value, float):
            return np.float64(value)  # whose arithmetic overflows, where Python's would raise
        return library(value).broadcast_to(value, node.shape).reshape(-1)

    def formula(value: Any) -> Formula:
        if not isinstance(value, Node):
            return Formula(flat(value))
        if value not in known:
            known[value] = SMOOTH[value.op](domain, *map(formula, value.args))
            if len(jax.tree.leaves(known[value])) > _MOST_NUMBERS:
                raise Unreadable(value.op, "ends a formula that is too long to prove convex")
        return known[value]

    f = formula(node)
    proved, (convex, concave, *_) = domain.is_proved(), shape(f, domain.interval)
    leaves, tree = jax.tree.flatten((f, domain.interval))
    leaves = [leaf if isinstance(leaf, str) else plain(leaf) for leaf in leaves]
    # Programs are told apart by these, and `plain` gives no NaN, which would differ from itself.
    static = tuple(leaf if isinstance(leaf, float | str) else None for leaf in leaves)
    row = (1, np.prod(node.shape, dtype=int))
    numbers = [jnp.full(row, x, float) for x, s in zip(leaves, static, strict=True) if s is None]
    return Proof(
        Function(tree, static), tuple(numbers), all_of(proved, convex), all_of(proved, concave)
    )


def add_curve(draft: Draft, node: Node, base: Node, weight: Any) -> None:
    """Add `sum(weight * node)`, for a `node` that is a smooth function of `base`."""
    function, numbers, convex, concave = prove(node, base)
    weight = weight.reshape(-1)
    bends = any_of(all_of(weight >= 0, convex), all_of(weight <= 0, concave), weight == 0)
    draft.require(bends, node.op)
    u, scale, shift = affine(draft, base), 1.0, 0.0
    ends = [end for end in function.domain(numbers) if end is not None]
    fixed = any_of(abs(u.offset) == np.inf, all_of(weight == 0, none_of(is_finite(u.offset))))
    if ends:  # a row of zeros on the edge, as in `entr(mask * x)`, can never get inside
        empty = all_of(*((matrix == 0).all(1) for matrix in u.matrices.values()))
        fixed = any_of(fixed, all_of(empty, any_of(*((u.offset == end).ravel() for end in ends))))
    if not is_zero(fixed):
        # Such an entry is a constant, and its row is left to rest inside the domain.
        values = function(*jax.lax.stop_gradient((u.offset[None], numbers)))
        draft.constant += weighted(weight, cleared(none_of(fixed), values)).sum()
        u, weight = u._replace(offset=cleared(fixed, u.offset)), cleared(fixed, weight)
        if ends:
            scale = either(fixed, 0.0, 1.0)
            shift = either(fixed, _inside(*function.domain(numbers)), 0.0)
    weights = jnp.full((1, np.prod(node.shape, dtype=int)), weight, float)
    draft.add_term(u, lambda form: Curves(form, weights, numbers, function), scale, shift)


def _inside(low: Any, high: Any) -> Any:
    """Return a number between two ends, of which `None` and infinities are unlimited."""
    low, high = -np.inf if low is None else low, np.inf if high is None else high
    low = either(is_finite(low), low, either(is_finite(high), high - 2 - abs(high), -1.0))
    high = either(is_finite(high), high, low + 2 + abs(low))
    return jax.lax.stop_gradient((low + high) / 2)
