"""Smooth functions of one value: from a node to a formula, and its proof."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.structure._branches import formula_of
from uniclass_jax.structure._convexity import WHOLE_LINE, Interval, shape
from uniclass_jax.structure._formula import Formula, evaluate
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._numbers import all_of, any_of, fails, library, plain
from uniclass_jax.structure._unreadable import NOT_CONVEX, Unreadable

# Stands in for a number that is known only at run time. Most are positive, and an exponent that
# may be odd gives a power that is convex on a part of the line only.
TYPICAL = 3.0


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Function:
    """A formula and its domain as part of a compiled program. Their arrays are the `numbers`."""

    tree: Any
    leaves: tuple[float | str | None, ...]
    """`None` stands for the next of the numbers."""
    pinned: bool = False
    """Whether the domain of some entries may be a single point."""

    def __call__(self, u: Any, numbers: Sequence[Any]) -> Any:
        return evaluate(self.filled(numbers)[0], jnp.asarray(u))

    def domain(self, numbers: Sequence[Any]) -> tuple[Any, Any]:
        """Return the ends of the interval of `u` outside which the formula has no value.

        An end that is known to be unlimited is `None`. One that is an array may hold infinities.
        """
        ends = self.filled(numbers)[1]
        low, high = (None if isinstance(end, float) and np.isinf(end) else end for end in ends)
        return low, high

    @property
    def has_edges(self) -> bool:
        return self.leaves[-2:] != WHOLE_LINE

    def filled(self, numbers: Sequence[Any]) -> tuple[Formula, Interval]:
        arrays = iter(numbers)
        return self.tree.unflatten([next(arrays) if x is None else x for x in self.leaves])


class Proof(NamedTuple):
    """A function, and for which entries it is convex or concave on its domain."""

    function: Function
    numbers: tuple[Any, ...]
    convex: Any
    concave: Any


def function_of(f: Formula, u: Interval, size: int = 1) -> tuple[Function, tuple[Any, ...]]:
    """Return a formula on an interval as a function of `size` flat entries, and its numbers."""
    leaves, tree = jax.tree.flatten((f, u))
    leaves = [leaf if isinstance(leaf, str) else plain(leaf) for leaf in leaves]
    # Programs are told apart by these, and `plain` gives no NaN, which would differ from itself.
    static = tuple(leaf if isinstance(leaf, float | str) else None for leaf in leaves)
    pairs = zip(leaves, static, strict=True)
    return Function(tree, static), tuple(
        jnp.full((1, size), x, float) for x, s in pairs if s is None
    )


def prove(
    node: Node, base: Node, u: Interval = WHOLE_LINE, typical: Sequence[float] = (TYPICAL,)
) -> Proof:
    """Read `node` as a function of `base`, whose flat entries are known to lie in `u`.

    The function's domain lies in `u` too, since nothing is proved outside it. A proof that rests
    on traced numbers must also hold with each `typical` number in their place.
    """
    proof = _prove(node, base, u, None)
    others = typical if is_traced(any_of(proof.convex, proof.concave)) else ()
    for found in (proof, *(_prove(node, base, u, number) for number in others)):
        if fails(any_of(found.convex, found.concave)):
            raise Unreadable(node.op, NOT_CONVEX)
    return proof


def _prove(node: Node, base: Node, u: Interval, typical: float | None) -> Proof:
    def flat(value: Any) -> Any:
        is_mask = jnp.issubdtype(jnp.result_type(value), bool)
        value = plain(
            typical if typical is not None and is_traced(value) and not is_mask else value
        )
        if isinstance(value, float):
            return np.float64(value)  # whose arithmetic overflows, where Python's would raise
        return library(value).broadcast_to(value, node.shape).reshape(-1)

    f, domain, sides = formula_of(node, base, u, flat)
    facts, proved = shape(f, domain.interval), domain.is_proved()
    f, interval = sides.pinned(f, domain.interval)
    function, numbers = function_of(f, interval, math.prod(node.shape))
    function = dataclasses.replace(function, pinned=bool(sides.pins))
    convex, concave = (
        all_of(proved, sides.convex, facts.convex),
        all_of(proved, sides.concave, facts.concave),
    )
    return Proof(function, numbers, convex, concave)
