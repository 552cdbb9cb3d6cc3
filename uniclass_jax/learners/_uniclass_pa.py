"""The passive-aggressive uniclass learner."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from uniclass_jax.core import Number, Point, norm, number
from uniclass_jax.learners._base import Feedback, Learner, Problem


class UniclassPA(Learner):
    """Move toward the target `y` by `max(0, ‖x - y‖ - epsilon)`.

    Source: Crammer et al. (2006), *Online Passive-Aggressive Algorithms*, as Salas restates it.
    """

    _stays_inside = True
    epsilon: Number = number(default=0.0, at_least=0)

    def update(self, state: Point, feedback: Feedback, problem: Problem) -> Point:
        distance = norm(feedback.target - state)
        # At epsilon = 0 the next play is the target even from distance 0, and so is its derivative.
        moves = distance >= self.epsilon
        kept = jnp.where(moves, self.epsilon / jnp.where(distance > 0, distance, 1.0), 1.0)
        return state + (1 - kept) * (feedback.target - state)

    def _is_isotropic(self) -> bool:
        return True

    def _tuning_grid(self) -> dict[str, Sequence[float]]:
        return {"epsilon": [0.0, *np.geomspace(1 / 128, 1, 8)]}
