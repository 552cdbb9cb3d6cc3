"""The shortest step into a polyhedron that may be empty, from the last solve's weights."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from uniclass_jax.core import Flag, Point, dot
from uniclass_jax.domains import shortest_point

PerCut = Float[Array, " cuts"]

# The caller takes no step longer than 3. A polyhedron this far away is as good as empty.
_FARTHEST = 1e3


def shortest_step(
    normals: Float[Array, "cuts dim"], room: PerCut, weights: PerCut, active: Flag
) -> tuple[Point, PerCut, Float[Array, ""]]:
    """Return the shortest `d` with `normals @ d <= room`, weights, and `t` in `[0, 1]`.

    The constraints' multipliers are `weights / t`, and `t = 1 / (1 + ‖d‖²)`. If the polyhedron is
    empty or far away, `t` is 0 and the weights prove it. At most `dim + 1` are positive. A row with
    infinite room is left out.
    """
    present = jnp.isfinite(room)
    step, multipliers, found = shortest_point(
        normals, jnp.where(present, room, jnp.inf), present & (weights > 0), _FARTHEST, active
    )
    t, multipliers = 1 / (1 + dot(step, step)), jnp.maximum(multipliers, 0)
    total = jnp.sum(multipliers)
    weights = multipliers * jnp.where(found | (total == 0), t, 1 / total)
    return jnp.where(found, step, 0), weights, jnp.where(found, t, 0)
