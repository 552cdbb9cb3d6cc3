"""Maxima inside other operations: each becomes a variable, and inequalities that bound it."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from uniclass_jax.core import is_traced
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._linear import Affine, behind, is_affine, jacobian
from uniclass_jax.structure._model import Inequalities, Unreadable
from uniclass_jax.structure._numbers import is_zero, surely, weighted
from uniclass_jax.structure._pieces import PIECEWISE
from uniclass_jax.structure._scalar import Piecewise, affine_base, bases, piecewise


def is_whole(node: Node) -> bool:
    """Tell whether a sum is one piecewise function, whose halves need not be convex alone."""
    if node.op not in ("add", "sub") or len(node.inputs) < 2 or any(map(is_affine, node.inputs)):
        return False
    return piecewise(node, affine_base(node, PIECEWISE)) is not None


def affine(draft: Draft, node: Node, shifted: bool = False) -> Affine:
    """Return `node` in terms of the variables, after adding those that it needs.

    If it may be `shifted`, its shifts are known to cancel, and are left out.
    """
    sources = behind(node, is_whole)
    variables = [source for source in sources if source.op != "shift"]
    if len(variables) < len(sources) and not shifted:
        raise Unreadable("stop_gradient")
    for source in variables:
        if source not in draft.columns:
            bound(draft, source)
    offset, matrices = jacobian(node, sources, variables)
    return Affine({draft.columns[s]: m for s, m in zip(variables, matrices, strict=True)}, offset)


def bound(draft: Draft, node: Node) -> int:
    """Make a variable of `node`. Return 1 if it lies above the true value, and -1 if below."""
    if node.op == "reduce_max":
        sign, axes, parts = 1, node.params["axes"], list(_parts(draft, node.args[0], 1))
    else:
        sign, axes = _sign(node), ()
        parts = list(_parts(draft, node, sign))
    if node not in draft.columns:
        draft.add_variable(node)
        for part in parts:
            excess = mapped(lambda u, t: sign * (u - jnp.expand_dims(t, axes)), part, node)
            draft.add_term(affine(draft, excess), lambda form: Inequalities(form, 0 * form.scale))
    return sign


def _broken_line(node: Any) -> Piecewise | None:
    """Return a nonlinear elementwise `node` as a piecewise linear function, if it is one."""
    if is_affine(node) or node.op not in PIECEWISE:
        return None
    f = piecewise(node, affine_base(node, PIECEWISE) or next(bases(node, PIECEWISE), None))
    return f if f and all(is_zero(part[2]) for part in f.pieces.parts) else None


def _bend(node: Node) -> int | None:
    """Return 1 for a maximum of simpler values, -1 for a minimum, and `None` for neither."""
    f = _broken_line(node)
    for sign in (1, -1) if f else ():
        if f and surely(f.bends(sign)):
            return sign
    if f is None or (len(f.jumps) == 1 and is_traced(f.bends(1))):
        return {"max": 1, "min": -1, "select_n": 1 if f else None}.get(node.op)
    return None


def _sign(node: Node) -> int:
    if (sign := _bend(node)) is None:
        raise Unreadable(node.op, "has no rule inside another nonlinear operation")
    return sign


def _parts(draft: Draft, value: Any, sign: int) -> Iterator[Any]:
    """Yield values whose maximum is `value`, or with a `sign` of -1 whose minimum is."""
    if is_affine(value) or _bend(value) != sign:
        yield value if isinstance(value, Node) else jnp.asarray(value, float)
    elif (f := _broken_line(value)) is not None:
        draft.require(f.bends(sign), value.op)
        for level, slope, _ in f.pieces.parts:
            yield mapped(lambda u, a=level, b=slope: a + weighted(b, u), f.base)
    else:
        assert is_op(value, "max", "min")
        for arg in value.args:
            yield from _parts(draft, arg, sign)
