"""UMA: experts on surrogate losses that sleep outside their intervals."""

import jax.numpy as jnp
import numpy as np

from uniclass_jax.learners._base import Feedback, Problem
from uniclass_jax.learners._rivals._cover import geometric, levels
from uniclass_jax.learners._rivals._meta import among
from uniclass_jax.learners._rivals._rival import Rival
from uniclass_jax.learners._rivals._surrogates import (
    EXP_CONCAVE,
    STRONGLY_CONVEX,
    Group,
    State,
    TiltedEnsemble,
    rate_grid,
)


class UMA(TiltedEnsemble):
    """Maler's exp-concave and strongly convex experts, started afresh on each geometric interval.

    An interval `I` has both for each `eta = 2^-i / (5DG)` down to about `1 / (5DG sqrt(|I|))`, so
    `O(log² T)` experts are awake. Each weighs `eta exp(-its surrogate losses so far)`. `scale`
    divides `G`.

    Source: Zhang, Wang, Tu, Jiang and Zhou (2021). Only its abstract was available, so this is
    written from recollection, around the experts of `maler`, which were read in their paper. A new
    expert starts at its predecessor's point.
    """

    _stays_inside = True
    _is_isotropic = Rival._is_isotropic
    checked = False
    _least_power = -5

    def _groups(self, rounds: int) -> list[Group]:
        level, rates = _slots(rounds)
        prior = np.where(level == 0, 0.0, -np.inf)
        return [Group(family, rates, prior) for family in (EXP_CONCAVE, STRONGLY_CONVEX)]

    def update(self, state: State, feedback: Feedback, problem: Problem) -> State:
        learned, losses = self._learn(state, feedback, problem)
        level, _ = _slots(problem.rounds)
        cover, both = (geometric(feedback.t + 1, k) for k in (level, np.tile(level, 2)))
        experts = tuple(
            old._replace(memory=cover.renew(group.family.start(problem.x1).memory, old.memory))
            for group, old in zip(self._groups(problem.rounds), learned, strict=True)
        )
        log_weights = both.renew(jnp.zeros(()), state.log_weights - losses)
        return State(experts, among(both.awake, log_weights))


def _slots(rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the level and the rate of each expert of one family."""
    grids = [rate_grid(2 ** int(k)) for k in levels(rounds)]
    return np.repeat(levels(rounds), [len(grid) for grid in grids]), np.concatenate(grids)
