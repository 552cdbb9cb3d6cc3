"""The table of atoms: the nonlinear functions that costs and constraints are composed of.

An atom (`_atom`) gives its curvature, its monotonicity, its range and its standard form. To add
one, write its class and the function that recognizes it, and enter that function below.
"""

from collections.abc import Collection

from uniclass_jax.structure._atoms import (
    _curves,
    _exponentials,
    _maxima,
    _norms,
    _perspectives,
    _piecewise,
    _quadratics,
)
from uniclass_jax.structure._atoms._atom import Argument, Atom, Reader
from uniclass_jax.structure._atoms._quadratics import with_products_gathered
from uniclass_jax.structure._branches import GUARDED
from uniclass_jax.structure._pieces import PIECEWISE

ATOMS: tuple[tuple[Collection[str], Reader], ...] = (
    (("logsumexp", "logaddexp"), _exponentials.log_sum_exp),
    (("sqrt", "cbrt", "pow", "square", "div"), _norms.norm),
    (PIECEWISE, _piecewise.of_affine),
    (GUARDED, _curves.of_affine),
    (("mul", "dot_general"), _quadratics.product),
    (PIECEWISE, _piecewise.of_atoms),
    (("max", "min", "reduce_max"), _maxima.maximum),
    (("cummax",), _maxima.running_maximum),
    (("sum_largest",), _maxima.largest_sums),
    (("div",), _norms.squares_over_value),
    (("mul", "rel_entr"), _perspectives.perspective),
    (("mul", "div", "sqrt", "rsqrt", "cbrt", "pow", "exp", "reduce_prod"), _perspectives.mean),
    (("log",), _perspectives.log_of_product),
    (("sqrt",), _norms.root_of_quadratic),
    (GUARDED, _curves.of_atoms),
)
"""For the operations that an atom may end in, what recognizes it. The first that fits is taken."""

__all__ = ["ATOMS", "Argument", "Atom", "Reader", "with_products_gathered"]
