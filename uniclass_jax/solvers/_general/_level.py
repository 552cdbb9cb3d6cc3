"""The nearest minimizer of a cost with kinks, by a level bundle method.

Every gradient and every projection yields a cut: a half-space that holds all minimizers. The first
phase steps from the best point to where the cuts allow a lower level, until a combination of cuts
proves that there is none. The second projects `x` onto the cuts at that level, and adds cuts until
the projection is itself a minimizer. As the cuts hold all minimizers, it is then the nearest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from uniclass_jax.core import Flag, Point, Scalar
from uniclass_jax.solvers._general._polyhedron import PerCut, shortest_step
from uniclass_jax.solvers._general._task import FARTHEST, Task, length, norm

LOWERING, APPROACHING, DONE = range(3)
# The next level lies this share of the gap below the best value.
DEPTH = 0.5


class Cuts(NamedTuple):
    """Linear bounds on the cost, in units of `Task.slope`, and feasibility cuts."""

    point: Float[Array, "cuts dim"]
    normal: Float[Array, "cuts dim"]
    """Of length 1, or 0 where the gradient vanishes."""
    value: PerCut
    steepness: PerCut
    feasibility: Bool[Array, " cuts"]


class Bundle(NamedTuple):
    """The method's state, and at the end its answer."""

    cuts: Cuts
    last_used: Int[Array, " cuts"]
    """-1 for an empty slot."""
    best: Point
    value: Scalar
    proof: PerCut
    """Weights of the unit normals that bound how far `value` is above the minimum."""
    weights: PerCut
    """Those of the last projection. At the end, `x - point = weights @ normal`."""
    point: Point
    depth: Scalar
    """The share of the gap that the next level aims to close."""
    record: Scalar
    """The gap at the last clear progress."""
    stalled: Int[Array, ""]
    phase: Int[Array, ""]
    iterations: Int[Array, ""]
    converged: Flag


def resolution(task: Task) -> Scalar:
    """Return the relative distance below which cuts are not told apart."""
    # Any finer, and the Hessians beside the tip of a cone would be all rounding.
    return jnp.maximum(4 * task.tol, 4e-12)


def nearest_kinked(task: Task, start: Point, unique: bool, budget: int, active: Flag) -> Bundle:
    """Return the minimizer nearest to `task.x`, searching from `start`."""
    dim, eps = start.size, jnp.finfo(start.dtype).eps
    slots = 4 * dim + 12

    def running(s: Bundle) -> Flag:
        within = task.size(s.best) < FARTHEST[start.dtype.itemsize]
        return active & (s.phase < DONE) & (s.iterations < budget) & within

    def iterate(s: Bundle) -> Bundle:
        cuts, filled, fresh = s.cuts, s.last_used >= 0, s.iterations == 0
        lowering = s.phase == LOWERING
        radius = norm(s.best) + task.reach
        # Rounding in the cost or the projection may exceed our guess. A stall gives it away.
        leeway = 2.0 ** jnp.minimum(s.stalled // (dim + 10), 5 if eps > 1e-10 else 12)
        tiny = leeway.astype(eps.dtype) * resolution(task) * radius
        noise = leeway.astype(eps.dtype) * 2 * eps * abs(s.value)

        per_value = jnp.where(cuts.feasibility, 0, 1 / cuts.steepness)
        clearance = _clearance(cuts, s.best, s.value) + jnp.where(cuts.feasibility, tiny / 4, 0)

        def gap_by(weights: PerCut) -> Scalar:
            """Bound `value` minus the least cost within `radius` of `best`."""
            bound = weights @ clearance + radius * norm(weights @ cuts.normal)
            return jnp.where(weights @ per_value > 0, bound / (weights @ per_value), jnp.inf)

        gap = gap_by(s.proof)
        # A sharp minimum can be had to within `tiny`, and a flat one to the values' rounding.
        steepness = jnp.minimum(
            jnp.sum(s.proof) / (s.proof @ per_value),
            4 * jnp.max(jnp.where((s.proof > 0) & ~cuts.feasibility, cuts.steepness, 0)),
        )
        flat = jnp.any((s.proof > 0) & jnp.all(cuts.normal == 0, axis=1))
        proven = lowering & ~fresh & (flat | (gap <= noise + tiny * steepness))
        lowering &= ~proven

        centre = jnp.where(lowering, s.best, task.x)
        rise = jnp.where(lowering, -s.depth * gap, noise)
        room = clearance + rise * per_value + jnp.where(lowering | cuts.feasibility, 0, tiny / 2)
        room += cuts.normal @ (s.best - centre)
        unit = radius + norm(s.best - centre)
        usable = filled & jnp.any(cuts.normal != 0, axis=1)
        step, weights, t = shortest_step(
            cuts.normal, jnp.where(usable, room / unit, jnp.inf), s.weights, running(s)
        )
        inside = t > jnp.where(lowering, 0.4, 0.1)
        trial = jnp.where(inside, centre + unit * step, s.best)
        tighter = lowering & (gap_by(weights) < gap)
        proof = jnp.where(tighter, weights, s.proof)

        # Steps land exactly on kinks, where rounding picks the piece, and may pick another when the
        # derivative reads it again. Stay a little to one side.
        aside = jnp.sin(jnp.arange(1, dim + 1, dtype=eps.dtype) * (s.iterations + 1)) / dim**0.5
        new = _cuts_at(task, trial + tiny / 8 * aside, s.best, radius, running(s))
        point, value = new.point[0], new.value[0]
        improved = fresh | (value < s.value)
        best, least = jnp.where(improved, point, s.best), jnp.where(improved, value, s.value)
        spare = _clearance(new, best, least) + jnp.where(new.feasibility, 0, noise / new.steepness)
        beyond = new.normal @ (trial - best) - spare
        arrived = inside & (beyond[0] <= tiny) & (norm(trial - point) <= tiny)
        arrived = ~lowering & (arrived | (unique & proven))

        last_used = jnp.where(weights > 0, s.iterations, s.last_used)
        needed = (weights > 0) | (proof > 0)
        into = jnp.argsort(jnp.where(needed, s.iterations + 1, last_used))[:2]
        worth = jnp.stack([inside | fresh, jnp.any(new.normal[1] != 0)]) & ~arrived
        into = jnp.where(worth, into, slots)
        cuts = jax.tree.map(lambda old, row: old.at[into].set(row, mode="drop"), cuts, new)
        # One gradient bounds the gap by itself, and a zero one closes it.
        alone = lowering & worth[0] & (fresh | (improved & (new.steepness[0] * radius < gap)))
        alone |= lowering & worth[0] & jnp.all(new.normal[0] == 0) & (value <= least + noise)
        proof = jnp.where(alone, jnp.arange(slots) == into[0], proof)

        # Where the cuts foretold the value exactly, the cost is linear: aim deeper.
        exact = inside & (value <= s.value + 0.999 * rise)
        depth = jnp.where(exact, jnp.minimum(1 - (1 - s.depth) / 8, 0.99), DEPTH)
        progress = fresh | proven | (lowering & ~(gap > 0.8 * s.record))
        finest = noise <= 10 * task.accuracy * radius
        return Bundle(
            cuts,
            last_used.at[into].set(s.iterations, mode="drop"),
            best,
            least,
            proof,
            jnp.where(arrived, weights * unit / t, weights) * ~(unique & proven),
            jnp.where(arrived & (not unique), point, best),
            depth,
            jnp.where(progress, gap, s.record),
            jnp.where(progress & lowering, 0, s.stalled + 1),
            jnp.where(arrived, DONE, jnp.where(lowering, LOWERING, APPROACHING)).astype(jnp.int32),
            s.iterations + 1,
            arrived & finest,
        )

    zeros, zero = jnp.zeros(slots, start.dtype), jnp.zeros((), start.dtype)
    points = jnp.broadcast_to(start, (slots, dim))
    first = Bundle(
        cuts=Cuts(points, jnp.zeros_like(points), zeros, zeros + 1, jnp.zeros(slots, bool)),
        last_used=jnp.full(slots, -1, jnp.int32),
        best=start,
        value=zero,
        proof=zeros,
        weights=zeros,
        point=start,
        depth=zero + DEPTH,
        record=zero,
        stalled=jnp.int32(0),
        phase=jnp.int32(LOWERING),
        iterations=jnp.int32(0),
        converged=jnp.array(False),
    )
    return jax.lax.while_loop(running, iterate, first)


def _clearance(cuts: Cuts, best: Point, value: Scalar) -> PerCut:
    """Return how far inside each cut, at the level `value`, the point `best` lies."""
    lift = jnp.where(cuts.feasibility, 0, (value - cuts.value) / cuts.steepness)
    # Only rounding or a non-convex cost makes this negative. Such a cut says less, not more.
    return abs(lift - jnp.sum(cuts.normal * (best - cuts.point), axis=1))


def _cuts_at(task: Task, trial: Point, safe: Point, radius: Scalar, active: Flag) -> Cuts:
    """Return the cost's cut at the projection of `trial`, and the domain's."""
    eps = jnp.finfo(trial.dtype).eps
    inside = task.project(trial)
    # A normal taken from two close points is mostly rounding. Project again from farther out.
    lever, outward = float(eps) ** (1 / 6) * radius, trial - inside
    distance = norm(outward)
    far = inside + outward * jnp.maximum(lever / jnp.where(distance > 0, distance, 1), 1)
    foot = task.project(far)
    height = norm(far - foot)
    normal = jnp.where(height > lever / 4, (far - foot) / height, 0)

    def evaluate(state: tuple[Point, Scalar, Point, Scalar]) -> tuple[Point, Scalar, Point, Scalar]:
        # Where the cost or its gradient is not finite, back away toward a point where both are.
        retreat = state[3]
        point = inside + retreat * (safe - inside)
        value, gradient = jax.value_and_grad(task.cost)(point)
        after = jnp.where(retreat < 0.01, retreat * 10 + 1e-3, (1 + retreat) / 2)
        return point, value, gradient / task.slope, after

    def undefined(state: tuple[Point, Scalar, Point, Scalar]) -> Flag:
        return active & ~jnp.isfinite(state[1] + jnp.sum(state[2])) & (state[3] < 0.9999)

    zero = jnp.zeros_like(radius)
    point, value, gradient, _ = jax.lax.while_loop(
        undefined, evaluate, (inside, zero + jnp.nan, inside, zero)
    )
    steepness = length(gradient)
    steepness = jnp.where(steepness > 0, steepness, 1)
    return Cuts(
        jnp.stack([point, foot]),
        jnp.stack([gradient / steepness, normal]),
        jnp.stack([value / task.slope, zero]),
        jnp.stack([steepness, zero + 1]),
        jnp.array([False, True]),
    )
