"""From a jaxpr to a model."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.structure._assembly import model_of
from uniclass_jax.structure._composition import Composition
from uniclass_jax.structure._convexity import Interval
from uniclass_jax.structure._dormant import dormant_part
from uniclass_jax.structure._draft import Draft
from uniclass_jax.structure._forms import affine
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._linear import Affine, behind, is_affine
from uniclass_jax.structure._model import Model
from uniclass_jax.structure._numbers import plain
from uniclass_jax.structure._objective import add
from uniclass_jax.structure._spellings import respell
from uniclass_jax.structure._trace import graph
from uniclass_jax.structure._unreadable import Unreadable, blaming


def read(
    cost: Any,
    inequalities: Sequence[Any] = (),
    equations: Sequence[Any] = (),
    bounds: tuple[Any, Any] = (None, None),
) -> Model:
    """Return the model of a cost and of constraints `g <= 0` and `h = 0`, or raise `Unreadable`.

    Each is a closed jaxpr of the same vector, which is known to lie between the `bounds`.
    """
    point = Node("point", (), cost.in_avals[0].shape)
    draft = Draft(point)
    # Whatever no traced value enters is computed now, so that rules can see signs and zeros.
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        rule = Composition(draft, _interval(*bounds))
        # The constraints come first, since no other method could take over from a fault in them.
        for g in inequalities:
            with _reading("inequality"):
                value = graph(g, point, respell)
                value = rule.constrain(value) if isinstance(value, Node) else value
                draft.inequalities.append(_rows(draft, value))
        for h in equations:
            with _reading("equation"):
                draft.equations.append(_rows(draft, _affine_only(graph(h, point, respell))))
        with _reading("cost"):
            if isinstance(output := graph(cost, point, respell), Node):
                add(rule, output, 1.0)
            else:
                draft.constant += output
        model = _assembled(draft)
    return model._replace(dormant=dormant_part(point, draft.kinks)) if draft.kinks else model


def _assembled(draft: Draft) -> Model:
    try:
        return model_of(draft)
    except Unreadable as error:
        # Only the sum of the quadratic terms is at fault, so the last of them is named.
        terms = [node for node in draft.atoms if node.op in ("square", "mul", "dot_general")]
        if terms and not error.place and "convex" in error.reason:
            error.place = terms[-1].place
        raise


def _interval(low: Any, high: Any) -> Interval | None:
    if low is None and high is None:
        return None
    return Interval(-np.inf if low is None else plain(low), np.inf if high is None else plain(high))


@contextlib.contextmanager
def _reading(part: str) -> Iterator[None]:
    try:
        try:
            yield
        except RecursionError:
            raise Unreadable("loop", "nests too many functions in one another") from None
    except Unreadable as error:
        error.part = part
        raise


def _affine_only(value: Any) -> Any:
    for source in () if is_affine(value) else behind(value):
        if not is_affine(source):
            with blaming(source):
                raise Unreadable(source.op, "is not affine")
    return value


def _rows(draft: Draft, value: Any) -> Affine:
    if not isinstance(value, Node):
        return Affine({}, jnp.ravel(jnp.asarray(value, float)))
    with blaming(value):
        return affine(draft, value)
