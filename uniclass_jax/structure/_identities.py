"""Each smooth operation as a formula in atoms.

The composition rule cannot see that `log(cosh(u))` or `u * log(u)` is convex, so identities turn
such spellings into atoms of their own. An operation that has no value for some arguments tells the
domain, whatever the identity leaves of it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from uniclass_jax.structure._convexity import Domain, is_positive
from uniclass_jax.structure._formula import (
    Call,
    Formula,
    U,
    added,
    alike,
    call,
    completed,
    is_constant,
    only,
    raised,
    scaled,
    subtracted,
)
from uniclass_jax.structure._numbers import (
    all_of,
    any_of,
    difference,
    either,
    is_finite,
    is_zero,
    library,
    none_of,
    over,
    plus,
    same,
    surely,
    times,
)
from uniclass_jax.structure._unreadable import Unreadable

# The atoms whose logarithm is an atom.
_LOGS = {"cosh": "log_cosh", "erfc": "log_erfc", "softplus": "log_softplus"}


def _ln(number: Any) -> Any:
    return library(number).log(number)


def _product(domain: Domain, f: Formula, g: Formula) -> Formula:
    if is_constant(f) or is_constant(g):
        return scaled(f.level, g) if is_constant(f) else scaled(g.level, f)
    one, other = f._replace(terms=()), g._replace(terms=())
    slope = plus(times(f.level, g.slope), times(f.slope, g.level))
    parts = [Formula(times(f.level, g.level), slope)]
    parts.append(scaled(times(f.slope, g.slope), call("power", U, 2.0)))
    for line, terms in ((one, g.terms), (other, f.terms)):
        parts += [scaled(k, _line_times(domain, line, c)) for k, c in terms]
    parts += [scaled(j * k, _call_times(b, c)) for j, b in f.terms for k, c in g.terms]
    return added(*parts)


def _line_times(domain: Domain, line: Formula, c: Call) -> Formula:
    v, itself = c.argument, Formula(terms=((1.0, c),))
    if is_constant(line):
        return scaled(line.level, itself)
    if c.atom in ("log", "log1p") and not v.terms and all(same(p, 1.0) for p in c.params):
        return call("xlog", U, line.level, line.slope, v.level + (c.atom == "log1p"), v.slope)
    if c.atom == "power" and not v.terms:  # the line is `ratio * v + rest`
        domain.assume(v.slope != 0)
        ratio = over(line.slope, v.slope)
        rest = difference(line.level, times(ratio, v.level))
        return added(scaled(ratio, _monomial(v, c.params[0] + 1)), scaled(rest, itself))
    raise Unreadable("mul", "multiplies values that are not affine")


def _call_times(b: Call, c: Call) -> Formula:
    if b.atom == c.atom == "exp":
        return call("exp", added(b.argument, c.argument))
    if b.atom == c.atom == "power" and alike(b.argument, c.argument):
        return _monomial(b.argument, b.params[0] + c.params[0])
    raise Unreadable("mul", "multiplies values that are not affine")


def _quotient(domain: Domain, f: Formula, g: Formula) -> Formula:
    if is_constant(g):
        domain.assume(g.level != 0)
        return scaled(library(g.level).divide(1.0, g.level), f)
    return _product(domain, f, _power(domain, g, -1.0))


def _monomial(v: Formula, p: Any) -> Formula:
    return v if same(p, 1.0) else Formula(1.0) if is_zero(p) else call("power", v, p)


def _pow(domain: Domain, f: Formula, g: Formula) -> Formula:
    if is_constant(f) or is_constant(g):
        # `1**v` and `v**0` are 1 even where `v` has no value.
        idle, v = (g.level == 0, f) if is_constant(g) else (f.level == 1, g)
        limited = any_of(*map(is_finite, domain.interval))
        domain.assume(none_of(all_of(idle, bool(v.terms), limited)))
    if is_constant(g):
        return _power(domain, f, g.level)
    # A base below 0 has a value where the exponent is whole, which must be at single points only.
    domain.assume(f.level > 0 if is_constant(f) else not g.terms and g.slope != 0)
    return call("exp", _product(domain, g, _log(domain, f)))


def _power(domain: Domain, f: Formula, p: Any) -> Formula:
    if is_constant(f):
        domain.assume(any_of(f.level != 0, p >= 0))
    if is_zero(f.level) and (found := _power_of_one_term(domain, f, p)):
        return found
    if same(p, 2.0) and (term := only(f, "power")) and same(term[1].params[0], 0.5):
        return _product(domain, f, f)  # Hellinger's distance
    shares = _exponentials(f)
    if shares and not surely(p >= 1) and all(surely(k > 0) for k, _ in shares):
        return call("exp", scaled(p, _log(domain, f)))
    domain.keep_positive(f, p % 1 != 0)
    term = only(square := completed(f), "power")
    if term and not surely(p >= 1) and not surely(p <= 0):
        k, (_, v, (q,)) = term
        if same(q, 2.0) and not surely(k < 0):
            domain.assume(surely(p % 1 != 0) or k >= 0)
            return _monomial(call("root", v, square.level, k), 2 * p)
    return _monomial(f, p)


def _power_of_one_term(domain: Domain, f: Formula, p: Any) -> Formula | None:
    """Multiply the exponents of `(k * exp(v))**p` or of `(k * v**q)**p`."""
    if (term := only(f, "exp", "power")) is None:
        return None
    (k, (atom, v, params)), whole = term, surely(p % 1 == 0)
    if atom == "exp":
        rest = call("exp", scaled(p, v))
    elif whole:
        rest = _monomial(v, params[0] * p)
    elif surely(p % 1 != 0) and (factors := _positive_factors(domain, f)):
        k, rest = factors[0], _monomial(factors[1], factors[2] * p)
    elif surely(params[0] % 2 == 0) and surely(params[0] * p > 2):
        rest = call("abs_power", v, params[0] * p)
    else:
        return None
    domain.assume(whole or k >= 0)
    return scaled(library(k, p).power(k, p), rest)


def _positive_factors(domain: Domain, f: Formula, on: Any = True) -> Any:
    """Write `f >= 0` as `k * v**q` with `k, v >= 0`, if it is a power that is not even."""
    term = only(f, "power") if is_zero(f.level) else None
    if term is None or not surely(term[1].params[0] % 2 != 0):
        return None
    k, (_, v, (q,)) = term
    domain.assume(surely(q % 2 == 1) or k >= 0)
    # With `k = 0` any sign of `v` will do, so it is replaced by 1.
    v = raised(scaled(library(k).sign(k), v), either(k == 0, 1.0, 0.0))
    domain.keep_positive(v, on)
    return abs(k), v, q


def _exponentials(f: Formula) -> list[tuple[Any, Formula]]:
    """Write `f` as a sum of `share * exp(v)`, with its level first. Empty if it is none."""
    level, shares = f.level, []
    for k, (atom, v, _) in f.terms:
        if atom not in ("exp", "expm1", "cosh"):
            return []
        level = level - k if atom == "expm1" else level
        shares += [(k / 2, v), (k / 2, scaled(-1.0, v))] if atom == "cosh" else [(k, v)]
    if not shares or not is_zero(f.slope):
        return []
    return shares if is_zero(level) else [(level, Formula()), *shares]


def _log(domain: Domain, f: Formula, strict: Formula | None = None) -> Formula:
    """Where `strict` is 0, as in `xlogy(0, f)`, the logarithm puts no limit on `f`."""
    if is_constant(f):
        domain.assume(f.level > 0)
        return Formula(_ln(f.level))
    on = True if strict is None or surely(is_positive(f, domain.interval)) else strict.level != 0

    def plus_log(k: Any, rest: Formula) -> Formula:
        domain.assume(either(on, k > 0, True))
        return raised(rest, _ln(either(k > 0, k, 1.0)))

    if parts := _positive_factors(domain, f, on):
        return plus_log(parts[0], scaled(parts[2], _log(domain, parts[1], strict)))
    if (term := only(f, "erfc")) and same(f.level, -2 * term[0]):  # erfc(v) + erfc(-v) = 2
        f = scaled(-term[0], call("erfc", scaled(-1.0, term[1].argument)))
    if is_zero(f.level) and (term := only(f, "exp", *_LOGS)):
        k, (atom, v, _) = term
        return plus_log(k, v if atom == "exp" else call(_LOGS[atom], v))
    if (shares := _exponentials(f)) and (found := _log_of_shares(domain, shares, on)):
        return found
    domain.keep_positive(f, on)
    return call("log", f, either(on, 1.0, 0.0))


def _log_of_shares(domain: Domain, shares: list[tuple[Any, Formula]], on: Any) -> Formula | None:
    """The logarithm of a sum of exponentials, unless the composition rule does as well."""
    (a, w), *rest = shares
    if not rest:
        return _log(domain, scaled(a, call("exp", w)))
    if len(rest) > 1:
        if any(surely(k < 0) for k, _ in rest):
            return None
        for k, _ in shares:
            domain.assume(k >= 0)
        rest = [(1.0, _log(domain, added(*(scaled(k, call("exp", v)) for k, v in rest))))]
    ((b, v),) = rest
    v = subtracted(v, w)
    if surely(a > 0) and surely(b > 0):
        return raised(added(w, call("softplus", raised(v, _ln(b / a)))), _ln(a))
    if same(a, -b) and surely(a > 0) and (found := _log_complement(v)):
        return raised(added(w, found), _ln(a))
    if surely(b < 0) and is_constant(w):
        return None
    if not surely(on):  # entries that are off may have any sign, which the atom cannot take
        return None
    domain.keep_positive(raised(scaled(b, call("exp", v)), a))
    return added(w, call("log_mixture", v, a, b))


def _log_complement(v: Formula) -> Formula | None:
    """`log(1 - exp(v))`, where `exp(v)` is the logistic distribution or Gumbel's."""
    for k, c in v.terms:
        rest = added(v, Formula(terms=((1.0, c),)))
        if c.atom == "exp" and alike(rest, Formula()):
            return call("log_gumbel", c.argument)
        if c.atom == "softplus" and same(k, -1.0):
            for left, sign in ((Formula(), -1.0), (c.argument, 1.0)):
                if alike(rest, left):
                    return scaled(-1.0, call("softplus", scaled(sign, c.argument)))
    return None


def _log1p(domain: Domain, f: Formula) -> Formula:
    if f.terms:
        return _log(domain, raised(f, 1.0))
    domain.keep_positive(raised(f, 1.0))
    return call("log1p", f)


def _logaddexp(domain: Domain, f: Formula, g: Formula) -> Formula:
    f, g = (g, f) if is_constant(f) or (g.terms and not f.terms) else (f, g)
    return added(g, call("softplus", subtracted(f, g)))


def _logistic(domain: Domain, f: Formula) -> Formula:
    return call("exp", scaled(-1.0, call("softplus", scaled(-1.0, f))))


def _atom(name: str) -> Callable[[Domain, Formula], Formula]:
    return lambda _, f: call(name, f)


SMOOTH: dict[str, Callable[..., Formula]] = {
    **{name: _atom(name) for name in ("cosh", "erfc", "exp", "expm1", "softplus")},
    "abs_power": lambda _, f, p: call("abs_power", f, p.level),
    "add": lambda _, f, g: added(f, g),
    "div": _quotient,
    "erf": lambda _, f: raised(call("erfc", scaled(-1.0, f)), -1.0),
    "exp2": lambda _, f: call("exp", scaled(np.log(2), f)),
    "log": _log,
    "log1p": _log1p,
    "logaddexp": _logaddexp,
    "logistic": _logistic,
    "mul": _product,
    "neg": lambda _, f: scaled(-1.0, f),
    "pow": _pow,
    "rsqrt": lambda domain, f: _power(domain, f, -0.5),
    "sqrt": lambda domain, f: _power(domain, f, 0.5),
    "square": lambda domain, f: _power(domain, f, 2.0),
    "sub": lambda _, f, g: subtracted(f, g),
}
"""For each operation, its formula from the domain and the formulas of its operands."""
