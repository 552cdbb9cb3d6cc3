"""The problems of `problems`, through `uc.solve` and their own domains."""

import functools

import jax
import numpy as np

import uniclass_jax as uc
from tests.solvers.problems import KINDS, bare, domain

# Rows of zeros change neither of these, so their kinds can share one compiled program.
_SHARED = ("least squares", "absolute error")


@functools.cache
def _domain(where, dim, _x64):
    return domain(where, dim)[0]


def solve(case, **settings):
    """Return the target, and whether it counts as converged."""
    dim, params, plain = len(case.x), case.params, case.kind.split(",")[0]
    kind = plain if plain in _SHARED else case.kind
    spare = KINDS[kind].rows * dim // 6 - len(params["b"])
    A, b = np.pad(params["A"], [(0, spare), (0, 0)]), np.pad(params["b"], (0, spare))
    where = _domain(case.where, dim, jax.config.jax_enable_x64)
    found = uc.solve(bare(kind), {**params, "A": A, "b": b}, where, case.x, **settings)
    return np.asarray(found.x), bool(found.converged)
