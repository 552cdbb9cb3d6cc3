"""What every atom states about itself."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from uniclass_jax.core import Sparse
from uniclass_jax.structure._convexity import WHOLE_LINE, Interval
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import affine
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._numbers import all_of, either, is_zero, none_of

Span: TypeAlias = Callable[[Any], Interval]
"""Gives an interval that holds each entry of a value."""
# Beyond these sizes the dense Hessian of a group costs more than a variable and a cone.
_LARGE_GROUP, _LARGE_PROBLEM = 64, 200


@dataclasses.dataclass
class Argument:
    """A value that an atom reads, and for which of its entries the atom rises or falls with it."""

    value: Any
    rising: Any = False
    falling: Any = False
    masked: bool = False
    """Whether the atom may leave out some entries at run time."""


class Atom:
    """A nonlinear function of some arguments. Each flag is one for all entries, or one for each."""

    arguments: Sequence[Argument] = ()
    convex: Any = False
    concave: Any = False
    """Its curvature on the range of its arguments. The composition rule then narrows both."""
    as_term: tuple[Any, Any] | None = None
    """The same for a term of the objective with affine arguments, if that asks for less."""
    provisional = False
    """Whether a convex function may well fail the flags, where they are traced."""
    limited = False
    """Whether its standard form keeps its arguments within edges that their range crosses."""
    polyhedral = False
    has_term = False
    """Whether it needs no variable of its own in the objective."""

    @property
    def sign(self) -> Any:
        """1 where its variable lies above its value, and -1 where below."""
        if is_zero(self.convex):
            return -1.0
        return either(all_of(self.concave, none_of(self.convex)), -1.0, 1.0)

    def span(self, span: Span) -> Interval:
        """Return an interval that holds its values."""
        return WHOLE_LINE

    def each(self, flags: Any, shape: tuple[int, ...]) -> Any:
        """Return for each of its entries whether the flags hold for all that this entry reads."""
        return flags.reshape(-1, *shape).all(0)

    def bound(self, draft: Draft, t: Node) -> None:
        """Add its epigraph: the constraints that keep the variable `t` on the side of its sign."""
        raise NotImplementedError

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        """Add `sum(weight * node)` to the objective. Return the weighted nodes that are left."""
        draft.lines.append((affine(draft, node), weight.reshape(-1)))
        return ()

    def pieces(self, sign: float) -> Sequence[Any] | None:
        """Return values whose maximum it is, or with a `sign` of -1 whose minimum, if any."""
        return None

    def contracted(self, node: Node, matrix: Sparse) -> "tuple[Node, Atom, Sparse] | None":
        """Return `matrix @ node` as a matrix times an atom that needs fewer variables, if any."""
        return None


Reader: TypeAlias = Callable[[Node, Span], Iterator[Atom]]
"""Yields the atoms that a node may be, the best first."""


def is_large(draft: Draft, members: Node) -> bool:
    return members.shape[0] > _LARGE_GROUP and draft.size > _LARGE_PROBLEM
