"""From elementwise operations to a formula, also where `where` guards the edge of its domain.

The tests in such a function cut the line into regions: open intervals, and the points between them.
The formula is that of one interval. Each other region must be out of the argument's reach, or have
no finite value, which makes it a constraint. On an edge it may also have the formula's own limit.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.structure._convexity import Domain, Interval
from uniclass_jax.structure._formula import (
    Call,
    Formula,
    U,
    added,
    evaluate,
    is_constant,
    raised,
    scaled,
    subtracted,
)
from uniclass_jax.structure._graph import Node
from uniclass_jax.structure._identities import SMOOTH
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    either,
    is_finite,
    is_zero,
    none_of,
    over,
    plain,
    rounding,
    same,
    surely,
)
from uniclass_jax.structure._scalar import written
from uniclass_jax.structure._unreadable import NOT_CONVEX, Unreadable

TESTS = ("lt", "le", "gt", "ge", "eq", "ne")
LOGIC: dict[str, Callable[..., Any]] = {"and": all_of, "or": any_of, "not": none_of}
GUARDED = frozenset({*SMOOTH, *TESTS, *LOGIC, "select_n"})
"""The operations that a formula may be read from."""
# A formula is a tree, so a value that is used again and again would double it each time.
_MOST_NUMBERS = 200


class Sides(NamedTuple):
    """Where the other regions leave a convex formula convex, and a concave one concave."""

    convex: Any = True
    concave: Any = True
    pins: tuple[tuple[Any, Any, Any], ...] = ()
    """Entries whose only finite value is on an edge, as in `rel_entr(u, 0)`: flags, edge, value."""

    def pinned(self, f: Formula, u: Interval) -> tuple[Formula, Interval]:
        for flags, edge, value in self.pins:
            f = _chosen(flags, Formula(value), f)
            u = Interval(*(either(flags, edge, end) for end in u))
        return f, u


def formula_of(
    node: Node, base: Node, u: Interval, number: Callable[[Any], Any]
) -> tuple[Formula, Domain, Sides]:
    """Return `node` as a formula in a `base` that lies in `u`. `number` reads each constant."""
    roots, tests = _roots(node, base, number)

    def within(region: int, domain: Domain) -> Formula:
        """Even regions are intervals, and odd ones the roots between them."""
        truths = {
            test: getattr(operator, test.op)(slope * np.sign(region - 2 * i - 1), 0)
            for test, (slope, i) in tests.items()
        }
        return _Reading(base, domain, number, truths).formula(node)

    if not roots:
        return within(0, domain := Domain(u)), domain, Sides()
    formulas = [within(region, Domain(Interval())) for region in range(2 * len(roots) + 1)]
    inside = max(
        range(0, len(formulas), 2),
        key=lambda j: (bool(formulas[j].terms), not is_constant(formulas[j]), j),
    )
    if is_constant(formulas[inside]):
        raise Unreadable(node.op, NOT_CONVEX)
    ends, domain = [-np.inf, *roots, np.inf], Domain(u)
    domain.keep_positive(raised(U, -ends[inside // 2]), inside > 0)
    domain.keep_positive(raised(scaled(-1.0, U), ends[inside // 2 + 1]), inside < 2 * len(roots))
    domain.assume(all_of(*(slope != 0 for slope, _ in tests.values())))
    f, sides = within(inside, domain), Sides()
    walled = none_of(is_finite(f.level))
    for region, other in enumerate(formulas):
        if region == inside:
            continue
        low, high = ends[(region + 1) // 2], ends[region // 2 + 1]
        if abs(region - inside) > 1:
            apart = any_of(high <= u.low, low >= u.high)
            apart = any_of(high < u.low, low > u.high) if region % 2 else apart
            value = 0.0 if other.terms else other.level
        else:
            value, limit = (_value_at(g, low) for g in (other, f))
            agree = abs(value - limit) < rounding() * (abs(value) + abs(f.level))
            apart = any_of(low < u.low, low > u.high, value == limit, agree)
            if not is_zero(pin := all_of(walled, is_finite(value))) and not sides.pins:
                sides, apart = sides._replace(pins=((pin, low, value),)), any_of(apart, pin)
        sides = sides._replace(
            convex=all_of(sides.convex, any_of(apart, none_of(value < np.inf))),
            concave=all_of(sides.concave, any_of(apart, none_of(value > -np.inf))),
        )
    return f, domain, sides


def _value_at(f: Formula, u: Any) -> Any:
    if is_constant(f):
        return f.level
    tree: Any
    leaves, tree = jax.tree.flatten((f, u))
    leaves = [leaf if isinstance(leaf, str) else plain(leaf) for leaf in leaves]
    # Without the `jit`, a `vmap` would hide what a function with a custom derivative returns.
    arrays = {i: a for i, a in enumerate(leaves) if not isinstance(a, str | float)}

    def value(arrays: dict[int, Any]) -> Any:
        f, u = tree.unflatten([arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
        return evaluate(f, jnp.asarray(u, float))

    return plain(jax.jit(value)(jax.lax.stop_gradient(arrays)))


def _roots(
    node: Node, base: Node, number: Callable[[Any], Any]
) -> tuple[list[Any], dict[Node, tuple[Any, int]]]:
    """Return the places at which tests change, in order, and each test's slope and place."""
    lines = {}
    for test in _tests(node, base):
        line = subtracted(*map(_Reading(base, Domain(Interval()), number, {}).formula, test.args))
        if line.terms:
            raise Unreadable(node.op, "tests a value that is not affine")
        lines[test] = line.slope, 0.0 - over(line.level, line.slope)
    roots: list[Any] = []
    for _, root in lines.values():
        roots += [] if any(same(root, other) for other in roots) else [root]
    roots = sorted(roots, key=lambda root: sum(surely(other < root) for other in roots))
    if not all(map(surely, map(operator.lt, roots, roots[1:]))):
        raise Unreadable(node.op, "has tests whose order is not known")
    places = {test: [same(root, r) for r in roots].index(True) for test, (_, root) in lines.items()}
    return roots, {test: (slope, places[test]) for test, (slope, _) in lines.items()}


def _tests(node: Node, base: Node) -> Iterator[Node]:
    seen, waiting = {base}, [node]
    while waiting:
        if (here := waiting.pop()) not in seen:
            seen.add(here)
            waiting += written(here).inputs
            if here.op in TESTS:
                yield here


class _Reading:
    """The formulas of nodes in one region, where each test has the given truth."""

    def __init__(
        self, base: Node, domain: Domain, number: Callable[[Any], Any], truths: dict[Node, Any]
    ) -> None:
        self.known, self.domain, self.number, self.truths = {base: U}, domain, number, truths

    def formula(self, value: Any) -> Formula:
        if not isinstance(value, Node):
            return Formula(self.number(value))
        if value not in self.known:
            node = written(value)
            if node.op == "select_n" and len(node.args) == 3:
                f = self._selected(*node.args)
            elif node.op in SMOOTH:
                f = SMOOTH[node.op](self.domain, *map(self.formula, node.args))
            else:
                raise Unreadable(node.op)
            if len(jax.tree.leaves(f)) > _MOST_NUMBERS:
                raise Unreadable(node.op, "ends a formula that is too long to prove convex")
            self.known[value] = f
        return self.known[value]

    def _truth(self, test: Any) -> Any:
        if not isinstance(test, Node):
            return self.number(test) != 0
        if test.op in LOGIC:
            return LOGIC[test.op](*map(self._truth, test.args))
        if test not in self.truths:
            raise Unreadable(test.op)
        return self.truths[test]

    def _selected(self, test: Any, no: Any, yes: Any) -> Formula:
        flags = self._truth(test)
        if surely(flags) or is_zero(flags):
            return self.formula(yes if surely(flags) else no)
        branches = []
        for taken, branch in ((flags, yes), (none_of(flags), no)):
            before = self.domain.interval
            branches.append(self.formula(branch))
            # A branch must not narrow the domain of the entries that do not take it.
            kept = all_of(
                *(a is b or a == b for a, b in zip(before, self.domain.interval, strict=True))
            )
            self.domain.assume(any_of(taken, kept))
        return _chosen(flags, *branches)


def _chosen(flags: Any, yes: Formula, no: Formula) -> Formula:
    def only(off: Any, f: Formula) -> Formula:
        terms: list[tuple[Any, Call]] = [(either(off, 0.0, k), c) for k, c in f.terms]
        return Formula(either(off, 0.0, f.level), either(off, 0.0, f.slope), tuple(terms))

    return added(only(none_of(flags), yes), only(flags, no))
