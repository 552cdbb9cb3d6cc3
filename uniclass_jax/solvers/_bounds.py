"""The box around a domain, from which the reader takes signs."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import is_traced
from uniclass_jax.domains import Constraints


def implied_bounds(limits: Constraints) -> tuple[Any, Any]:
    """Return the bounds, narrowed by balls and totals. What is known stays known."""
    box = Constraints(limits.lower, limits.upper)
    for mask, radius, center in (*limits.balls, *((*pair, None) for pair in limits.diamonds)):
        reach = _where(mask != 0, radius, np.inf)
        middle = 0.0 if center is None else center
        box = box.meet(Constraints(middle - reach, middle + reach))
    for rows, total in limits.equations if limits.lower is not None else ():
        if not is_traced(rows) and len(rows) == 1 and np.isin(rows, (0, 1)).all():
            lower = _where(rows[0] == 1, limits.lower, 0.0)
            finite = abs(lower).max() < np.inf
            lower = _where(finite, lower, 0.0)
            most = _where((rows[0] == 1) & finite, total - lower.sum() + lower, np.inf)
            box = box.meet(Constraints(None, most))
    # A known bound proves at compile time what a narrower one could only prove in the run.
    pairs = zip(limits[:2], box[:2], strict=True)
    lower, upper = (
        own if own is not None and not is_traced(own) and is_traced(new) else new
        for own, new in pairs
    )
    return lower, upper


def _where(*args: Any) -> Any:
    return (jnp if is_traced(args) else np).where(*args)
