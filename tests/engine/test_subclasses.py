"""A subclass that changes what a built-in class computes inherits none of its shortcuts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import uniclass_jax as uc

KEY, TRACED = jax.random.key(0), uc.Config(uc.learners.UniclassOGD(), trace=True)
CENTRES = np.array([[0.5, -0.4], [-2.0, 3.0]])


@pytest.mark.parametrize("parent", ["uniclass-ogd", "ogd"])
def test_a_learner_that_favours_an_axis_meets_the_same_costs_with_or_without_a_trace(parent):
    class OneAxis(type(uc.learners.get(parent))):
        def play(self, state, problem):
            return super().play(state, problem) * jnp.array([1.0, 0, 0])

    env, cfg = uc.envs.drifting_quadratic(3), uc.Config(OneAxis(), rounds=9)
    plain, traced = (uc.simulate(KEY, env, cfg.replace(trace=t)).regret for t in (False, True))
    assert plain == pytest.approx(traced)


def test_a_stray_play_is_noticed_whatever_module_its_class_claims():
    class Stray(uc.learners.UniclassOGD):
        __module__ = "uniclass_jax.learners"

        def update(self, x, feedback, problem):
            return x + 9

    env = uc.envs.replay(uc.costs.squared_distance, CENTRES, uc.domains.Ball(2))
    with pytest.warns(RuntimeWarning, match="outside the domain"):
        assert uc.simulate(KEY, env, uc.Config(Stray())).fault == 16


def test_a_cost_with_another_value_has_its_own_minimizer_and_regret():
    class Ridged(type(uc.costs.squared_distance)):
        def __call__(self, x, c):
            return super().__call__(x, c) + 0.5 * x @ x

    trace = uc.simulate(KEY, uc.envs.replay(Ridged(), CENTRES, uc.domains.Reals(2)), TRACED).trace
    np.testing.assert_allclose(trace.target, CENTRES / 2, atol=1e-8)
    assert trace.regret[0] == pytest.approx(CENTRES[0] @ CENTRES[0] / 4)


def test_a_domain_with_another_projection_is_not_taken_for_its_parent():
    class Quadrant(uc.domains.Ball):
        def project(self, x):
            return super().project(jnp.maximum(x, 0))

    env = uc.envs.replay(uc.costs.quadratic, (np.stack([np.eye(2)] * 2), CENTRES), Quadrant(2))
    targets = uc.simulate(KEY, env, TRACED).trace.target
    np.testing.assert_allclose(targets, [[0.5, 0], [0, 1]], atol=1e-5)
