"""How the hidden point of a built-in family moves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri

from uniclass_jax.core import Flag, Key, Number, Point, Scalar, amended, dot, norm, number, static
from uniclass_jax.domains import Ball
from uniclass_jax.envs._base import Env, Moment

MOTIONS = ("walk", "rotation", "jumps", "shrinking", "still")

# The hidden point keeps to this share of the radius, so that it is always a feasible play.
_SHARE = 0.8
# The streams of normals that the motion takes. A family draws from the lower ones.
_STEP, _JUMP = 254, 255


class Hidden(NamedTuple):
    """The hidden point, and two orthogonal unit vectors that span the plane of a rotation."""

    point: Point
    first: Point
    second: Point


class Moving(Env):
    """A family on a ball whose costs follow a hidden point. See `tracking` for the fields."""

    domain: Ball
    motion: str = static()
    drift: Number = number(at_least=0)
    jump_rate: Number = number(at_least=0, at_most=1)
    noise: Number = number(at_least=0)

    def prepare(self) -> None:
        super().prepare()
        name = type(self).__name__
        if not isinstance(self.domain, Ball) or self.domain.center is not None:
            raise TypeError(
                f"{name}: domain must be a Ball around the origin. For another, write an "
                "envs.family."
            )
        if not isinstance(self.motion, str) or self.motion not in MOTIONS:
            raise ValueError(
                f"{name}: motion is {self.motion!r}. Choose from {', '.join(MOTIONS)}."
            )
        if self.motion in ("rotation", "shrinking") and self.domain.dim < 2:
            raise ValueError(f'{name}: motion "{self.motion}" needs a dim of at least 2.')

    def init(self, key: Key) -> Hidden:
        # Drawn in float32, so that a key picks the same environment in both float types.
        first, second = jax.random.normal(key, (2, self.domain.dim), jnp.float32).astype(float)
        first = unit(first)
        second = unit(second - dot(first, second) * first)
        return Hidden(_SHARE * self.domain.radius * first, first, second)

    def move(self, state: Hidden, now: Moment) -> Hidden:
        """Return the state with this round's hidden point."""
        dim, reach = self.domain.dim, _SHARE * self.domain.radius
        if self.motion == "still":
            return state
        if self.motion == "walk":
            moved = state.point + self.drift * dim**-0.5 * now.normal(dim, _STEP)
            point = amended(self.domain, radius=reach).project(moved)
        elif self.motion == "jumps":
            fresh = reach * unit(now.normal(dim, _STEP))
            point = jnp.where(happens(self.jump_rate, now.normal(1, _JUMP)[0]), fresh, state.point)
        else:
            chord = self.drift * (now.rounds**-0.5 if self.motion == "shrinking" else 1)
            short = chord < 2 * reach
            turn = jnp.where(
                short, 2 * jnp.arcsin(jnp.where(short, chord / (2 * reach), 0)), jnp.pi
            )
            angle = now.t * turn
            point = reach * (jnp.cos(angle) * state.first + jnp.sin(angle) * state.second)
        return state._replace(point=point)

    def observe(self, state: Hidden, now: Moment) -> Point:
        """Return the hidden point plus noise whose typical length is `noise`."""
        dim = self.domain.dim
        return state.point + self.noise * dim**-0.5 * now.normal(dim)


def happens(probability: Number, normal: Scalar) -> Flag:
    """Turn a standard normal into an event of the given probability."""
    return normal < ndtri(jax.lax.stop_gradient(jnp.asarray(probability)))


def unit(v: Point) -> Point:
    """Return `v` at length 1, or 0 if it is 0."""
    length = norm(v)
    return v / jnp.where(length > 0, length, 1.0)
