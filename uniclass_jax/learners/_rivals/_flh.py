"""Follow the leading history, pruned to a logarithmic number of experts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from uniclass_jax.core import Point
from uniclass_jax.learners._base import Feedback, Problem
from uniclass_jax.learners._rivals._cover import compact, levels
from uniclass_jax.learners._rivals._experts import Expert, copies, newton_start
from uniclass_jax.learners._rivals._meta import PerExpert, among, mix
from uniclass_jax.learners._rivals._ons import ONS
from uniclass_jax.learners._rivals._rival import Rival


class _State(NamedTuple):
    experts: Expert
    log_weights: PerExpert


class FLH(ONS):
    """Each round `t` starts an `ons` expert with weight `1/t`, among weights that add up to 1.

    Weights are multiplied by `exp(-alpha f(x_i))`. `scale` multiplies the steps and that rate.

    Source: Hazan and Seshadhri (2007), which was not available. The weights and the lifetimes
    follow PyNOL: an expert born at an odd multiple of `2^k` lives for `2^k` rounds. The experts and
    the rate are as Baby and Wang (2021) give them; their unpruned version also shrinks the old
    weights by `1 - 1/t` before it adds one. A new expert starts at its predecessor's point.
    """

    _stays_inside = True
    _is_isotropic = Rival._is_isotropic
    shown = "several gradients"

    def init(self, problem: Problem) -> _State:
        level = levels(problem.rounds)
        log_weights = among(compact(1, level).awake, jnp.zeros(len(level)))
        return _State(copies(newton_start(problem.x1), len(level)), log_weights)

    def play(self, state: _State, problem: Problem) -> Point:
        return mix(state.log_weights, state.experts.x, problem.domain)

    def update(self, state: _State, feedback: Feedback, problem: Problem) -> _State:
        losses, gradients = jax.vmap(jax.value_and_grad(feedback.cost))(state.experts.x)
        x, roots = jax.vmap(self._step, (0, 0, None))(state.experts, gradients, problem)
        rate = self.scale * self._constant("exp_concavity", problem)
        log_weights = jax.nn.log_softmax(state.log_weights - rate * (losses - jnp.min(losses)))
        cover = compact(feedback.t + 1, levels(problem.rounds))
        return _State(
            Expert(x, cover.renew(newton_start(problem.x1).memory, roots)),
            among(cover.awake, cover.renew(-jnp.log1p(feedback.t.astype(float)), log_weights)),
        )
