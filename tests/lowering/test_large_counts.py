"""Whole numbers that pass 32 bits inside calls, branches and loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import uniclass_jax as uc

ROW = np.array([2_000_000_000, 1_500_000_000, 70_000], np.int32)
SPELLINGS = {
    "sum": (lambda p: p[0] + p[1], 3.5e9),
    "difference": (lambda p: -p[0] - p[1], -3.5e9),
    "exact after all": (lambda p: p[0] + p[1] - p[0] - p[1] + 3, 3),
    "scatter": (lambda p: jnp.zeros(2, int).at[jnp.array([1, 1, 0])].add(p)[1], 3.5e9),
    "written into an array": (lambda p: p.at[1].set(p[2] * p[2])[1], 4.9e9),
    "running maximum": (lambda p: lax.cummax(p * 2)[-1], 4e9),
    "place of the largest": (lambda p: jnp.argmax(p * 2), 0),
    "largest two": (lambda p: lax.top_k(p * 2, 2)[0][1], 3e9),
    "clip": (lambda p: jnp.clip(p[2] * p[2], 0, None), 4.9e9),
    "call with a rule": (lambda p: jax.nn.relu(p[2] ** 2), 4.9e9),
    "checkpoint": (lambda p: jax.checkpoint(jnp.add)(p[0], p[1]), 3.5e9),
    "switch": (lambda p: lax.switch(1, [jnp.min, jnp.sum], p[:2] + p[2] * 0), 3.5e9),
    "branch": (lambda p: lax.cond(p[0] > 0, jnp.sum, jnp.min, p[:2]), 3.5e9),
    "scan": (lambda p: lax.scan(lambda s, a: (s + a, s), 0, p)[1][2], 3.5e9),
    "while": (lambda p: lax.fori_loop(0, p[2] // 35_000, lambda i, s: s + p[i], 0), 3.5e9),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.usefixtures("float32")
def test_the_cost_gets_the_true_value(name):
    number, expected = SPELLINGS[name]
    env = uc.envs.replay(lambda x, p: x[0] + number(p), ROW[None], uc.domains.Ball(1))
    assert float(env.cost(jnp.zeros(1), ROW)) == pytest.approx(expected, rel=1e-6)
