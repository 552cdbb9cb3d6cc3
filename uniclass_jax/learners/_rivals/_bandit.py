"""What the bandit learners share: a gradient that is estimated from one or two values."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from uniclass_jax.core import Condition, Number, Point, Scalar, as_count, norm, number, static
from uniclass_jax.domains import Ball, Box, Domain, L1Ball, plus_center
from uniclass_jax.learners._base import Feedback, Problem
from uniclass_jax.learners._rivals._descents import Descents
from uniclass_jax.learners._rivals._meta import Mask, PerExpert
from uniclass_jax.learners._rivals._rival import BoundedRival


class Sizes(NamedTuple):
    """The problem, in the symbols of Zhao, Wang, Zhang and Zhou (2021)."""

    d: int
    T: int
    R: Scalar
    """Half the diameter."""
    r: Scalar
    """The radius of the largest ball inside the domain."""
    G: Scalar
    C: Scalar
    """A bound on the costs' absolute values."""


class _Shrunk(Domain):
    """A domain scaled by `factor` about `centre`."""

    domain: Domain
    centre: Point
    factor: Scalar

    def project(self, x: Point) -> Point:
        nearest = self.domain.project(self.centre + (x - self.centre) / self.factor)
        return self.centre + self.factor * (nearest - self.centre)


class _State(NamedTuple):
    experts: Descents
    direction: Point


class Bandit(BoundedRival):
    """Play `c + delta u`, for a random unit vector `u`, and learn the centre `c` from values alone.

    One point estimates the gradient as `(d / delta) f(c + delta u) u`. Two points also ask for
    `f(c - delta u)`, which is not charged, and use half the difference. Centres stay in the domain
    shrunk by `1 - delta / r`, with `delta` at most `r / 2`. The first play is `x_1` itself.
    """

    points: int = static(default=2)
    delta: Number | None = number(default=None, above=0)
    largest_cost: Number | None = number(default=None, above=0)
    """`C`, which only the one-point defaults read. By default it is `G D`."""

    shown = "values"

    def prepare(self) -> None:
        self._set("points", as_count(f"{type(self).__name__}: points", self.points))
        if self.points > 2:
            raise ValueError(f"{type(self).__name__}: points must be 1 or 2, not {self.points}.")

    def _default_delta(self, sizes: Sizes) -> Scalar:
        raise NotImplementedError

    def _steps(self, sizes: Sizes) -> tuple[PerExpert, Mask]:
        """Return the experts' steps at `scale = 1`, and which slots they use."""
        raise NotImplementedError

    def requirements(self, problem: Problem) -> Iterator[Condition]:
        yield (
            _largest_ball(problem.domain)[1] > 0,
            "it needs room to probe in every direction: a Ball, an L1Ball, or a bounded Box that "
            'is not flat. On other domains try "ogd", which uses the gradient.',
        )
        yield from super().requirements(problem)

    def _sizes(self, problem: Problem) -> Sizes:
        diameter, lipschitz = (self._constant(name, problem) for name in self._needs())
        largest = lipschitz * diameter if self.largest_cost is None else self.largest_cost
        room = _largest_ball(problem.domain)[1]
        room = jnp.where(room > 0, room, 1.0)
        dim = problem.domain.dim
        return Sizes(dim, problem.rounds, diameter / 2, room, lipschitz, jnp.asarray(largest))

    def _probe(self, problem: Problem) -> tuple[Scalar, Domain]:
        """Return `delta`, and the set of centres whose probes stay in the domain."""
        sizes, centre = self._sizes(problem), _largest_ball(problem.domain)[0]
        wanted = self._default_delta(sizes) if self.delta is None else self.delta
        delta = jnp.minimum(wanted, sizes.r / 2)
        return delta, _Shrunk(problem.domain, centre, 1 - delta / sizes.r)

    def init(self, problem: Problem) -> _State:
        _, used = self._steps(self._sizes(problem))
        # Draws come with feedback, so the first round has no probe and teaches nothing.
        return _State(Descents.start(problem.x1, used), jnp.zeros_like(problem.x1))

    def play(self, state: _State, problem: Problem) -> Point:
        centre = state.experts.mixed(problem.domain)
        return problem.domain.project(centre + self._probe(problem)[0] * state.direction)

    def update(self, state: _State, feedback: Feedback, problem: Problem) -> _State:
        sizes, (delta, inner) = self._sizes(problem), self._probe(problem)
        # Under a delay, feedback.x is an older play, whose direction is no longer known.
        x = self.play(state, problem)
        value, slope = feedback.cost(x), sizes.C / delta
        if self.points == 2:
            mirrored = x - 2 * delta * state.direction
            value, slope = (value - feedback.cost(mirrored)) / 2, sizes.G
        gradient = sizes.d / delta * value * state.direction
        rate = self.scale / (sizes.d * slope * sizes.R * jnp.sqrt(feedback.t.astype(float)))
        steps = self.scale * self._steps(sizes)[0]
        draw = jax.random.normal(feedback.key, x.shape, x.dtype)
        experts = state.experts.learn(x, gradient, steps, rate, inner)
        return _State(experts, draw / norm(draw))

    def _is_isotropic(self) -> bool:
        return False


def _largest_ball(domain: Domain) -> tuple[Point, Scalar]:
    """Return the centre and radius of a largest ball inside. The radius is 0 if none is known."""
    origin = jnp.zeros(domain.dim)
    if isinstance(domain, Ball):
        return plus_center(domain, origin), jnp.asarray(domain.radius)
    if isinstance(domain, L1Ball):
        return origin, jnp.asarray(domain.radius / domain.dim**0.5)
    if isinstance(domain, Box) and domain.total is None:
        bounded = jnp.isfinite(domain.diameter)
        ends = domain.lower.ravel(), domain.upper.ravel()
        lower, upper = (jnp.where(bounded, end, origin) for end in ends)
        return (lower + upper) / 2, jnp.min(upper - lower) / 2
    return origin, jnp.zeros(())
