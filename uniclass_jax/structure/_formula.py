"""A function of one value `u` in normal form: a line, plus multiples of atoms of such functions.

Each number is a float, or an array with one for each entry.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from uniclass_jax.structure._elementary import ELEMENTARY
from uniclass_jax.structure._numbers import is_zero, plus, same, surely, times


class Call(NamedTuple):
    """An atom of a formula."""

    atom: str
    argument: "Formula"
    params: tuple[Any, ...]


class Formula(NamedTuple):
    """`level + slope * u + sum(coefficient * call for coefficient, call in terms)`."""

    level: Any = 0.0
    slope: Any = 0.0
    terms: tuple[tuple[Any, Call], ...] = ()


U = Formula(slope=1.0)


def call(atom: str, argument: Formula, *params: Any) -> Formula:
    return Formula(terms=((1.0, Call(atom, argument, params)),))


def is_constant(f: Formula) -> bool:
    return not f.terms and is_zero(f.slope)


def alike(a: Any, b: Any) -> bool:
    """Tell whether two formulas, or two calls, are known to be the same."""
    (these, one), (those, other) = jax.tree.flatten(a), jax.tree.flatten(b)
    if one != other:  # type: ignore[operator]
        return False
    return all(map(same, these, those))


def only(f: Formula, *atoms: str) -> tuple[Any, Call] | None:
    """Return the term of an `f` that is one term plus a level, and of one of `atoms` if any."""
    single = len(f.terms) == 1 and is_zero(f.slope)
    return f.terms[0] if single and (not atoms or f.terms[0][1].atom in atoms) else None


def scaled(factor: Any, f: Formula) -> Formula:
    if same(factor, 1.0):
        return f
    terms = () if is_zero(factor) else tuple((factor * k, term) for k, term in f.terms)
    return Formula(times(factor, f.level), times(factor, f.slope), terms)


def raised(f: Formula, level: Any) -> Formula:
    return f._replace(level=plus(f.level, level))


def added(*fs: Formula) -> Formula:
    """Return the sum, with like terms gathered."""
    level, slope = 0.0, 0.0
    terms: list[tuple[Any, Call]] = []
    for f in fs:
        level, slope = plus(level, f.level), plus(slope, f.slope)
        for k, term in f.terms:
            i = next((i for i, (_, other) in enumerate(terms) if alike(term, other)), len(terms))
            terms[i : i + 1] = [(k + terms[i][0] if i < len(terms) else k, term)]
    return Formula(level, slope, tuple(term for term in terms if not is_zero(term[0])))


def subtracted(f: Formula, g: Formula) -> Formula:
    return added(f, scaled(-1.0, g))


def completed(f: Formula) -> Formula:
    """Complete the square of a quadratic, so that `u` appears once and its range is exact."""
    if len(f.terms) != 1 or is_zero(f.slope):
        return f
    ((k, (atom, v, params)),) = f.terms
    if atom != "power" or not same(params[0], 2.0) or v.terms or not surely(k * v.slope != 0):
        return f
    ratio = f.slope / v.slope
    square = scaled(k, call("power", raised(v, ratio / (2 * k)), 2.0))
    return raised(square, f.level - ratio * v.level - ratio**2 / (4 * k))


def evaluate(f: Formula, u: Any) -> Any:
    parts = [] if _is_float(f.level, 0) else [f.level]
    parts += [] if _is_float(f.slope, 0) else [u if _is_float(f.slope, 1) else f.slope * u]
    for k, (atom, argument, params) in f.terms:
        value, v = ELEMENTARY[atom].value, evaluate(argument, u)
        if not isinstance(k, float):
            # 0 times an overflow is 0. Elsewhere the value stays, as the derivative in `k`.
            size = abs(value(jax.lax.stop_gradient(v), *params))
            v = jnp.where((k == 0) & (size > jnp.finfo(v.dtype).max ** 0.5), 1, v)
        parts.append(value(v, *params) if _is_float(k, 1) else k * value(v, *params))
    total = sum(parts[1:], parts[0]) if parts else 0.0
    return total + jnp.zeros_like(u) if not f.terms and _is_float(f.slope, 0) else total


def _is_float(value: Any, number: float) -> bool:
    return isinstance(value, float) and value == number
