"""The general method, which needs only a cost's values and gradients and a domain's projection.

jaxopt's projected gradient steps come first (`_descent`), with a pull toward the play where
minimizers form a set (`_smooth`). If they stall on a kink, a level bundle method takes over
(`_level`, `_pieces`). Their stopping tests depend on a guess of the scale, so the answer must also
pass `_certificate`, whose lower points `_polish` follows. All assume a convex cost, which
`_convexity` puts to a test.
"""

from uniclass_jax.solvers._general._convexity import is_disproved
from uniclass_jax.solvers._general._kinks import warn_of_kinks
from uniclass_jax.solvers._general._nearest import general_minimizer

__all__ = ["general_minimizer", "is_disproved", "warn_of_kinks"]
