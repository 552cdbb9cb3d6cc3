"""Other ways to write an operation, each rewritten to the one that has a rule."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Sparse, is_traced, safe_sqrt
from uniclass_jax.structure._branches import GUARDED
from uniclass_jax.structure._entropy import guarded_entropy, is_log_of, shared, times_logarithm
from uniclass_jax.structure._graph import Node, is_op, mapped
from uniclass_jax.structure._linear import behind, is_affine
from uniclass_jax.structure._members import gathered, grouped, members, peeled, summands
from uniclass_jax.structure._numbers import fails, library, plain, shaped, surely
from uniclass_jax.structure._pieces import PIECEWISE
from uniclass_jax.structure._scalar import bases, written

ELEMENTWISE = frozenset({*PIECEWISE, *GUARDED, "hypot", "xlogy"})
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": jnp.add,
    "div": jnp.divide,
    "mul": jnp.multiply,
    "neg": jnp.negative,
    "sub": jnp.subtract,
}
"""The elementwise operations that can be linear, for operands of any shape."""
_APPLY: dict[str, Callable[..., Any]] = {
    **ARITHMETIC,
    **{name: getattr(jnp, name) for name in ("cosh", "log", "square")},
    "abs_power": lambda a, p: abs(a) ** p,
    "max": jnp.maximum,
    "min": jnp.minimum,
    # These two have a finite derivative at 0, where a weight of 0 may meet them.
    "pow": lambda a, p: jnp.where((a == 0) & (p > 0), 0, jnp.where((a == 0) & (p > 0), 1, a) ** p),
    "softplus": jax.nn.softplus,
    "sqrt": safe_sqrt,
}
_RESHAPES = ("broadcast_in_dim", "reshape", "squeeze")


def respell(node: Node) -> Any:
    """Return the usual spelling of `node`, whose operands have theirs."""
    if node.op in ELEMENTWISE:
        node.args = tuple(_spread(arg, node.shape) for arg in node.args)
    other = _SPELLINGS[node.op](node, *node.args) if node.op in _SPELLINGS else None
    return node if other is None else other


def entrywise(op: str, *args: Any) -> Any:
    """Return the node of an elementwise operation."""
    shape = next(arg.shape for arg in args if isinstance(arg, Node))
    return respell(Node(op, args, shape, apply=_APPLY.get(op)))


def _spread(arg: Any, shape: tuple[int, ...]) -> Any:
    if not isinstance(arg, Node) or arg.shape == shape:
        return arg
    key = "spread", arg.serial, shape
    return shared(key, lambda: mapped(lambda a: jnp.broadcast_to(a, shape), arg))


def _equals(value: Any, number: float) -> Any:
    return not isinstance(value, Node) and not is_traced(value) and np.all(plain(value) == number)


def _beside(node: Any, op: str, number: float) -> Any:
    """Return `v` if `node` is `op` of `v` and `number`, in either order."""
    if is_op(node, op):
        for one, other in (node.args, node.args[::-1]):
            if _equals(one, number):
                return other
    return None


def _unchanged(node: Node, a: Node) -> Any:
    return a


def _convert(node: Node, a: Node) -> Any:
    # A narrower type rounds, which no rule describes.
    return a if node.params["dtype"] == jnp.result_type(float) else None


def _square(node: Node, a: Node) -> Any:
    if is_op(a, "abs"):
        return entrywise("square", *a.args)
    if not is_op(a, "sqrt") or not _is_positive(a.args[0]):
        return None
    # The square of a norm is the sum under its root, but Huber's loss of a norm must see the norm.
    return Node("linear", a.args, node.shape, {"written": node}, lambda total: total)


def _sqrt(node: Node, a: Node) -> Any:
    node.apply = safe_sqrt
    for total, floor in (a.args, a.args[::-1]) if is_op(a, "max") else ():
        if not isinstance(floor, Node) and _is_positive(total):
            return entrywise("max", entrywise("sqrt", total), safe_sqrt(jnp.asarray(floor, float)))
    return None


def _hypot(node: Node, *sides: Any) -> Any:
    squares = (entrywise("square", a) if isinstance(a, Node) else jnp.square(a) for a in sides)
    return entrywise("sqrt", entrywise("add", *squares))


def _is_positive(value: Any) -> bool:
    """Tell whether `value` is plainly never below 0."""
    if not isinstance(value, Node):
        return surely(plain(value) >= 0)
    sums = is_op(value, "reduce_sum", "add", *_RESHAPES) and all(map(_is_positive, value.args))
    return sums or is_op(written(value), "square", "exp")


def _power(node: Node, a: Any, exponent: Any = None) -> Any:
    if exponent is None:
        return _power(node, a, float(node.params["y"]))
    if _equals(exponent, 1):
        return a
    if _equals(exponent, 2) or _equals(exponent, 0.5):
        return entrywise("square" if _equals(exponent, 2) else "sqrt", a)
    if is_op(a, "abs") and any(_equals(exponent, even) for even in (4, 6, 8)):
        a = a.args[0]
    steep = is_op(a, "abs") and not isinstance(exponent, Node) and surely(plain(exponent) > 2)
    op, a = ("abs_power", a.args[0]) if steep else ("pow", a)
    return Node(op, (a, exponent), node.shape, apply=_APPLY[op])


def _product(node: Node, a: Any, b: Any) -> Any:
    if a is b or len(node.inputs) < 2:
        return entrywise("square", a) if a is b else None
    if found := times_logarithm(node, a, b) or times_logarithm(node, b, a):
        return found
    # Constant factors move out of a product, unless it is a formula or a quadratic as it stands.
    (these, one), (those, other) = peeled(a), peeled(b)
    apart = not (is_affine(one) and is_affine(other)) and not next(bases(node, GUARDED), None)
    alike = one is other or is_log_of(one, other) or is_log_of(other, one)
    if (these or those) and (alike or apart):
        return _multiplied(these + those, entrywise("mul", one, other))
    return None


def _quotient(node: Node, a: Any, b: Any) -> Any:
    if len(node.inputs) < 2 or is_affine(a) or next(bases(node, GUARDED), None):
        return None
    steps, top = peeled(a)
    return _multiplied(steps, entrywise("div", top, b)) if steps else None


def _multiplied(steps: list[Node], value: Node) -> Node:
    """Put the constant factors that were taken from an operand around the result."""
    for step in steps:
        value = entrywise(step.op, *(value if isinstance(a, Node) else a for a in step.args))
    return value


def _difference(node: Node, a: Any, b: Any) -> Any:
    return (
        b.args[1]
        if isinstance(a, Node)
        and is_op(b, "sub")
        and b.args[0] is a
        and is_op(b.args[1], "rel_entr")
        else None
    )


def _unequal(node: Node, a: Any, b: Any) -> Any:
    """A test for NaN fails wherever the value has any meaning."""
    return np.zeros(node.shape, bool) if a is b and is_affine(a) else None


def _inner_product(node: Node, a: Any, b: Any) -> Any:
    summed, batch = (tuple(map(tuple, pair)) for pair in node.params["dimension_numbers"])
    if len(node.inputs) < 2 or a.shape != b.shape or summed[0] != summed[1] or batch[0] != batch[1]:
        return None
    if len(summed[0]) + len(batch[0]) < len(a.shape) or list(batch[0]) != sorted(batch[0]):
        return None
    axes = summed[0]
    terms = entrywise("mul", a, b)
    return Node("reduce_sum", [terms], node.shape, {"axes": axes}, lambda v: jnp.sum(v, axes))


def _abs(node: Node, a: Node) -> Any:
    return a if _is_positive(a) else None


def _max(node: Node, a: Any, b: Any) -> Any:
    for one, other in ((a, b), (b, a)):
        largest_size = is_op(other, "reduce_max") and is_op(other.args[0], "abs")
        if _equals(one, -np.inf) or (_equals(one, 0) and largest_size):
            return other
    return None


def _min(node: Node, a: Any, b: Any) -> Any:
    return _beside(node, "min", np.inf)


def _select(node: Node, test: Any, *cases: Any) -> Any:
    if not isinstance(test, Node):
        return next((_spread(c, node.shape) for i, c in enumerate(cases) if _equals(test, i)), None)
    if found := guarded_entropy(node):
        return found
    if not is_op(test, "lt", "le", "gt", "ge", "eq") or len(cases) != 2:
        return None
    no, yes = cases
    left, right = test.args
    if test.op != "eq" and {id(left), id(right)} == {id(no), id(yes)}:
        return entrywise("max" if (test.op in ("gt", "ge")) == (yes is left) else "min", no, yes)
    # `logsumexp` with weights has no value where their sum is negative, which its atom rules out.
    if test.op == "lt" and is_op(left, "sign") and _equals(right, 0) and isinstance(no, Node):
        return no if any(s.params.get("total") is left.args[0] for s in behind(no)) else None
    # A root that is guarded at 0, to give it a derivative there.
    root, other = (yes, no) if test.op == "gt" else (no, yes)
    guard = root.args[0] if is_op(root, "sqrt") else None
    guarded = is_op(guard, "select_n") and guard.args[0] is test  # type: ignore[union-attr]
    if guarded and test.op in ("gt", "le", "eq") and _equals(right, 0) and _equals(other, 0):
        kept = guard.args[2 if test.op == "gt" else 1]  # type: ignore[union-attr]
        return entrywise("sqrt", left) if kept is left and _is_positive(left) else None
    return None


def _logaddexp(node: Node, a: Any, b: Any) -> Any:
    if any(is_op(one, "neg") and one.args[0] is other for one, other in ((a, b), (b, a))):
        return entrywise("add", entrywise("log", entrywise("cosh", a)), np.log(2).item())
    other = _beside(node, "logaddexp", 0)
    return None if other is None else entrywise("softplus", other)


def _xlogy(node: Node, a: Any, b: Any) -> Any:
    log = entrywise("log", b) if isinstance(b, Node) else jnp.log(b)
    if is_op(log, "log") and not isinstance(a, Node):  # where `a` is 0, `b` may be anything
        log = Node("log", (b, a), log.shape, apply=lambda b, a: jnp.log(jnp.where(a == 0, 1, b)))
    return entrywise("mul", a, log)


def _log1p(node: Node, a: Any) -> Any:
    if is_op(a, "exp"):
        return entrywise("softplus", *a.args)
    return _log_of_sum(node, entrywise("add", a, 1.0)) if isinstance(a, Node) else None


def _log(node: Node, a: Node) -> Any:
    if is_op(a, "logistic"):
        return entrywise("neg", entrywise("softplus", entrywise("neg", *a.args)))
    if is_op(a, "sub") and _equals(a.args[0], 1) and is_op(a.args[1], "logistic"):
        return entrywise("neg", entrywise("softplus", *a.args[1].args))
    if is_op(a, "reduce_sum") and is_op(a.args[0], "exp"):
        return _log_sum_exp(a.args[0].args[0], node.shape, a.params)
    if is_op(a, *_RESHAPES) and is_op(inner := entrywise("log", a.args[0]), "logsumexp"):
        return Node(a.op, [inner], a.shape, a.params, a.apply)
    if is_op(a, "div") and len(a.inputs) == 1 and is_op(a.args[0], "reduce_sum"):  # of a mean
        count = a.args[1]
        if not is_traced(count) and np.all(plain(count) > 0):
            return entrywise("sub", entrywise("log", a.args[0]), library(count).log(count))
    return _log1p(node, _beside(a, "add", 1)) or _log_of_sum(node, a)


def _log_of_sum(node: Node, a: Node) -> Any:
    """Any other sum of exponentials, with weights or a constant, unless it is of one value."""
    total = a.args[0] if is_op(a, "abs") else a
    sources = summands(total)
    if not all(is_op(source, "exp") for source in sources):
        return None
    found, weight = members(total, sources, [source.args[0] for source in sources], 0.0)
    if found.shape[0] == 1 or fails(weight >= 0) or any(map(is_affine, bases(total, GUARDED))):
        return None
    xp, on = library(weight), weight > 0
    logs = xp.where(on, xp.log(xp.where(on, weight, 1)), -np.inf)
    found = mapped(lambda u: (u + logs).reshape(-1, *node.shape), found)
    valid = shaped((weight >= 0).all(0), node.shape)
    return _log_sum_exp(found, node.shape, {"axes": (0,), "valid": valid, "total": total})


def _log_sum_exp(u: Node, shape: tuple[int, ...], params: dict[str, Any]) -> Node:
    return Node("logsumexp", [u], shape, params, lambda u: jax.nn.logsumexp(u, params["axes"]))


def _stop_gradient(node: Node, a: Node) -> Any:
    # `logsumexp` takes out the largest entry and puts it back. `_shifts` checks that it cancels.
    while is_op(a, "select_n", *_RESHAPES):
        a = a.inputs[-1]
    if not is_op(a, "reduce_max"):
        return None
    return Node("shift", node.args, node.shape, apply=node.apply)


def _least(node: Node, a: Any, *others: Any) -> Any:
    """A minimum is minus the maximum of the negatives."""
    assert node.apply is not None
    apply, op = node.apply, node.op.replace("min", "max")
    args = [
        entrywise("neg", u) if isinstance(u, Node) else u if i == 1 else -u
        for i, u in enumerate((a, *others))
    ]
    largest = Node(op, args, node.shape, node.params, lambda u: -apply(-u))
    return entrywise("neg", respell(largest))


def _scatter_max(node: Node, start: Any, places: Any, updates: Any) -> Any:
    """The maxima of segments that are known, as those of groups."""
    if isinstance(places, Node) or is_traced(places):
        return None
    size, numbers = int(np.prod(node.shape)), node.params["dimension_numbers"]

    def scattered(values: Any) -> Any:
        return jax.lax.scatter_add(
            jnp.zeros(node.shape), places, values, numbers, mode=node.params["mode"]
        )

    pull = jax.jit(jax.linear_transpose(scattered, jnp.zeros(updates.shape)))
    owners = np.asarray(pull(jnp.arange(1.0, size + 1).reshape(node.shape))[0], int).reshape(-1)
    (kept,) = np.nonzero(owners)
    reads = Sparse.of_entries(owners[kept] - 1, kept, np.ones(len(kept)), (size, len(owners)))
    index = grouped([Sparse.diagonal(np.ones(size)), reads])[0].reshape(-1, *node.shape)
    return Node(
        "reduce_max",
        [gathered([start, updates], index)],
        node.shape,
        {"axes": (0,)},
        lambda u: u.max(0),
    )


def _top_k(node: Node, a: Node) -> Any:
    """The largest values are differences of their sums, which are convex. The last is linear."""
    if node.params["output"] != 0:
        return None
    axis = node.params.get("axis", -1) % len(a.shape)
    count = min(node.shape[axis], a.shape[axis] - 1)

    def sums(ordered: Any) -> Any:
        return jnp.cumsum(jax.lax.slice_in_dim(ordered, 0, count, axis=axis), axis)

    shape = (*a.shape[:axis], count, *a.shape[axis + 1 :])
    parts = [Node("sum_largest", [node], shape, apply=sums)] if count else []
    if count < node.shape[axis]:
        parts.append(mapped(lambda u: u.sum(axis, keepdims=True), a))

    def differences(*parts: Any) -> Any:
        # With no inner `jit`, which would hide that a weight is known to be 0.
        totals = jax.lax.concatenate(parts, axis)
        later = [(1, -1, 0) if i == axis else (0, 0, 0) for i in range(totals.ndim)]
        return jax.lax.sub(totals, jax.lax.pad(totals, np.zeros((), totals.dtype), later))

    return mapped(differences, *parts)


def _sort(node: Node, a: Any, *others: Any) -> Any:
    if others:
        return None
    axis = node.params["dimension"]
    params = {"axis": axis, "output": 0}
    falling = Node("top_k", [a], node.shape, params, lambda u: jnp.sort(u, axis, descending=True))
    return mapped(lambda v: jax.lax.rev(v, (axis,)), respell(falling))


_SPELLINGS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["copy", "copy_p", "name"], _unchanged),
    "abs": _abs,
    "convert_element_type": _convert,
    "div": _quotient,
    "dot_general": _inner_product,
    "hypot": _hypot,
    "integer_pow": _power,
    "log": _log,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "max": _max,
    "min": _min,
    "mul": _product,
    "ne": _unequal,
    "pow": _power,
    **dict.fromkeys(["cummin", "reduce_min", "scatter-min"], _least),
    "scatter-max": _scatter_max,
    "select_n": _select,
    "sort": _sort,
    "sqrt": _sqrt,
    "square": _square,
    "sub": _difference,
    "top_k": _top_k,
    "stop_gradient": _stop_gradient,
    "xlogy": _xlogy,
}
