"""The spellings of the relative entropy `u log(u / v)` of two values that both vary."""

import itertools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import rel_entr

from uniclass_jax.core import is_traced
from uniclass_jax.structure._branches import GUARDED, LOGIC, TESTS
from uniclass_jax.structure._graph import Node, is_op
from uniclass_jax.structure._members import peeled
from uniclass_jax.structure._numbers import is_zero, surely
from uniclass_jax.structure._scalar import bases


def _entropy(u: Node) -> Node:
    """Return one node for each `u log u`, so that its weights add up and may cancel."""
    log = Node("log", [u], u.shape, apply=jnp.log)
    return u.memo.setdefault("entropy", Node("mul", [u, log], u.shape, apply=jnp.multiply))


def _relative(u: Node, v: Node, unguarded: tuple[int, ...] = (1,)) -> Node:
    """`unguarded` names the operands for which it may have some other value below 0."""
    return Node("rel_entr", [u, v], u.shape, {"unguarded": unguarded}, rel_entr)


def times_logarithm(node: Node, u: Node, log: Node) -> Node | None:
    """Return the product of `u` and `log` in terms of entropies, if it has such a form."""
    if is_log_of(log, u):
        return _entropy(u)
    if is_op(log, "sub") and all(map(_is_log, log.args)):
        top, bottom = (arg.args[0] for arg in log.args)
    elif _is_log(log) and is_op(log.args[0], "div") and len(log.args[0].inputs) == 2:
        top, bottom = log.args[0].args
    elif _is_log(log) and _is_of_two_values(node, u, log) and _may_have_entropy(u):
        parts = _entropy(u), _relative(u, log.args[0])
        return Node("sub", parts, u.shape, apply=jnp.subtract)
    else:
        return None
    if bottom is u:
        return Node("neg", [_relative(u, top)], u.shape, apply=jnp.negative)
    return _relative(u, bottom) if top is u else None


def _is_of_two_values(node: Node, u: Node, log: Node) -> bool:
    """Tell a product from a formula of one value, and from a perspective `u * log(1 + v / u)`."""
    if all(_unguarded(a) is not a for a in (u, *log.args)):
        return True
    is_ratio = (base.op == "div" and len(base.inputs) == 2 for base in bases(log, GUARDED))
    return not next(bases(node, GUARDED), None) and not any(is_ratio)


def _unguarded(value: Node) -> Node:
    """Return `v` for `where(test, v, 1)`, which keeps a logarithm's derivative finite."""
    guarded = is_op(value, "select_n") and isinstance(value.args[0], Node)
    return value.inputs[1] if guarded and len(value.inputs) == 2 else value


def _unspread(value: Any) -> Any:
    """Return the value that has been broadcast, where its axes leave only one way to do so."""
    while is_op(value, "broadcast_in_dim") or (is_op(value, "linear") and "spread" in value.params):
        if len(value.args[0].shape) not in (0, len(value.shape)):
            break
        value = value.args[0]
    return value


def _may_have_entropy(u: Node) -> bool:
    """A multiple of a value has none unless it has been written: its factor is a weight."""
    return "entropy" in u.memo or not peeled(u)[0]


def is_log_of(log: Node, u: Node) -> bool:
    return _is_log(log) and log.args[0] is u


def _is_log(value: Any) -> bool:
    return is_op(value, "log") and len(value.args) == 1


def guarded_entropy(node: Node) -> Node | None:
    """Return a `where` as the relative entropy, if its branches for signs and zeros agree."""
    if not any(is_op(case, "rel_entr") for case in node.args[1:]):
        return None
    whole = next(case for case in node.args[1:] if is_op(case, "rel_entr"))
    u, v = map(_unguarded, whole.args)
    unguarded = set()
    for signs in itertools.product((-1, 0, 1), repeat=2):
        sides = dict(zip(map(_unspread, (u, v)), signs, strict=True))
        value = _branch(node, sides)
        itself = value is whole and [_branch(a, sides) for a in whole.args] == [u, v]
        known = value is not None and not isinstance(value, Node) and not is_traced(value)
        infinite, zero = known and surely(value == np.inf), known and is_zero(value)
        if min(signs) < 0:
            no_value = itself and signs != (0, -1) and signs != (-1, -1)
            unguarded |= set() if infinite or no_value else {1 if signs[1] < 0 else 0}
        elif not (itself or (infinite and signs != (1, 1)) or (zero and signs[0] == 0)):
            return None
    return _relative(u, v, tuple(unguarded))


def _branch(value: Any, sides: dict[Node, int]) -> Any:
    """Return the branch that is taken where some nodes have these signs, or `None` if unknown."""
    while is_op(value, "select_n") and len(value.args) == 3 and value not in sides:
        if (truth := _truth(value.args[0], sides)) is None:
            return None
        value = value.args[1 + truth]
    return value


def _truth(test: Any, sides: dict[Node, int]) -> bool | None:
    if is_op(test := _unspread(test), *LOGIC):
        truths = [_truth(arg, sides) for arg in test.args]
        return None if None in truths else bool(LOGIC[test.op](*truths))
    if is_op(test, *TESTS):
        signs = [
            sides.get(_unspread(a)) if isinstance(a, Node) else 0 if is_zero(a) else None
            for a in test.args
        ]
        return None if None in signs or len(test.inputs) > 1 else getattr(operator, test.op)(*signs)
    return None
