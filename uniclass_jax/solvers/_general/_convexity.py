"""A search for proof that a cost is not convex, in which case a certificate shows nothing."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Flag, Point, Scalar, norm
from uniclass_jax.domains import Domain

_CHORDS = 16
_DISTANCES = (0.3, 10.0)
_PLACES = (0.25, 0.5, 0.75)
# A rise above a chord counts if it is this share of the cost's change, and more than rounding.
_PLAIN = 1e-3


def is_disproved(
    cost: Callable[[Point], Scalar], domain: Domain, point: Point, is_least: Flag
) -> Flag:
    """Tell whether the cost rises above one of a few chords, or falls below its value at `point`.

    The chords join points of the domain on opposite sides of `point`. A lower value is no proof
    unless `point` `is_least` among its neighbours.
    """
    point = jax.lax.stop_gradient(point)
    rays = np.random.default_rng(0).normal(size=(_CHORDS, len(point)))
    rays *= (np.geomspace(*_DISTANCES, _CHORDS) / np.linalg.norm(rays, axis=1))[:, None]
    offsets = jnp.asarray(np.vstack([rays, -rays]), float) * jnp.maximum(norm(point), 1)
    ends = jax.lax.stop_gradient(jax.vmap(domain.project)(point + offsets))
    one, other = ends[:_CHORDS], ends[_CHORDS:]
    shares = jnp.array([0, *_PLACES, 1])[:, None]
    along = (1 - shares[..., None]) * one + shares[..., None] * other
    values = jax.vmap(cost)(jnp.vstack([point, along.reshape(-1, len(point))]))
    least, values = jax.lax.stop_gradient((values[0], values[1:].reshape(-1, _CHORDS)))
    rounding = 64 * jnp.finfo(values.dtype).eps * (abs(values) + abs(least))
    slack = jnp.max(_PLAIN * abs(values - least) + rounding, axis=0)
    chords = (1 - shares) * values[0] + shares * values[-1]
    return jnp.any((values > chords + slack) | (is_least & (values < least - slack)))
