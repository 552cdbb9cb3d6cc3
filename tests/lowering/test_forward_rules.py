"""A cost with a `custom_vjp`, differentiated as users do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uniclass_jax as uc

CENTRES = 0.3 * np.random.default_rng(1).normal(size=(4, 2))


@jax.custom_vjp
def bowl(r, width):
    return jnp.cosh(r / width)


bowl.defvjp(
    lambda r, width: (bowl(r, width), (r, width)),
    lambda kept, g: (g * jnp.sinh(kept[0] / kept[1]) / kept[1], None),
)


def by_hand(eta):
    x, total = np.zeros(2), 0.0
    for c in CENTRES:
        total += (np.cosh((x - c) / 0.5) - 1).sum()
        x = x + eta * (c - x)
    return total


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_the_regret_has_its_derivative_in_eta(mode):
    env = uc.envs.replay(lambda x, c: bowl(x - c, 0.5).sum(), CENTRES, uc.domains.Reals(2))

    def regret(eta):
        return uc.simulate(jax.random.key(0), env, uc.Config(uc.learners.UniclassOGD(eta))).regret

    assert mode(regret)(0.4) == pytest.approx((by_hand(0.4001) - by_hand(0.3999)) / 2e-4, rel=1e-5)
