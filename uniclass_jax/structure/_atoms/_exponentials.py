"""The logarithm of a sum of exponentials."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp

from uniclass_jax.structure._atoms._atom import Argument, Atom, Span, is_large
from uniclass_jax.structure._atoms._maxima import split
from uniclass_jax.structure._convexity import WHOLE_LINE, Interval
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import add_cones, affine
from uniclass_jax.structure._formula import U, call
from uniclass_jax.structure._graph import Node, mapped
from uniclass_jax.structure._identities import SMOOTH
from uniclass_jax.structure._linear import is_affine
from uniclass_jax.structure._model import LogSumExps
from uniclass_jax.structure._ranges import monotone_span
from uniclass_jax.structure._scalar import affine_base
from uniclass_jax.structure._shifts import members_of
from uniclass_jax.structure._smooth import function_of


def log_sum_exp(node: Node, span: Span) -> Iterator[Atom]:
    if node.op == "logsumexp":
        yield LogSumExp(node, members_of(node))
    elif any(map(is_affine, node.args)) or not affine_base(node, SMOOTH):
        pair = [a if isinstance(a, Node) else jnp.full(node.shape, a, float) for a in node.args]
        yield LogSumExp(node, mapped(lambda *both: jnp.stack(both), *pair))


class LogSumExp(Atom):
    """Its epigraph is `sum(exp(u - t)) <= 1`."""

    has_term = True

    def __init__(self, node: Node, members: Node) -> None:
        self.node, self.arguments = node, [Argument(members, rising=True)]
        self.convex = node.params.get("valid", True)

    def span(self, span: Span) -> Interval:
        return monotone_span(self.node, span)

    def add(self, draft: Draft, node: Node, weight: Any) -> Sequence[tuple[Node, Any]]:
        if node.op == "logaddexp" and any(map(is_affine, node.args)):
            return split(draft, node, weight)
        if is_large(draft, members := self.arguments[0].value):
            return super().add(draft, node, weight)
        u = affine(draft, members, shifted=True)
        draft.add_term(u, lambda form: LogSumExps(form, jnp.ravel(weight)))
        return ()

    def bound(self, draft: Draft, t: Node) -> None:
        excess = mapped(jnp.subtract, self.arguments[0].value, t)
        add_cones(draft, 1.0, 1.0, excess, function_of(call("exp", U), WHOLE_LINE)[0], shifted=True)
