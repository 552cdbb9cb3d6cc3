"""Proofs that a point is a minimizer, that there is none, or that no point is feasible.

Each is a function of a presolved program and of the vectors that it is handed. It knows nothing of
how those were found, and it guesses no scale: each number is compared with the terms that it is
the sum of. So a change of units in a variable, a row or the cost changes no verdict, and a change
of origin does so only by the rounding that it brings.
"""

from uniclass_jax.solvers._certificate._optimality import is_optimal
from uniclass_jax.solvers._certificate._rays import is_infeasible, is_unbounded

__all__ = ["is_infeasible", "is_optimal", "is_unbounded"]
