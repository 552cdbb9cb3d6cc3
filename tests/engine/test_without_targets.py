"""`Config(targets=False)`: the loss alone, with no solve."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import uniclass_jax as uc

KEY, ROWS = jax.random.key(0), np.random.default_rng(0).normal(size=(6, 3))
# It has no minimum, and is not convex.
ENV = uc.envs.replay(lambda x, g: g @ x + jnp.sin(x).sum(), ROWS, uc.domains.Reals(3))
CFG = uc.Config(uc.learners.get("optax", optimizer=optax.sgd(0.1)), targets=False, trace=True)


def by_hand():
    x, losses = np.zeros(3), []
    for g in ROWS:
        losses.append(g @ x + np.sin(x).sum())
        x = x - 0.1 * (g + np.cos(x))
    return np.array(losses)


def test_the_loss_is_kept_and_the_rest_is_none():
    result = uc.simulate(KEY, ENV, CFG.replace(trace_every=2))
    assert result.loss == pytest.approx(by_hand().sum())
    np.testing.assert_allclose(result.trace.loss, by_hand().reshape(3, 2).sum(axis=1))
    unknown = result.regret, result.path_length, result.squared_path_length
    assert (*unknown, result.trace.target, result.trace.regret) == (None,) * 5
    assert result.problems() == []


def test_a_sweep_and_its_derivative_agree_with_the_runs_that_solve():
    env, cfg = uc.envs.tracking(3), uc.Config(uc.learners.get("ogd"), rounds=8)

    def loss(scale, targets):
        changed = cfg.replace(targets=targets)
        return uc.sweep(KEY, env, changed, num_envs=2, scale=scale[None]).loss.sum()

    both = (jax.value_and_grad(loss)(jnp.asarray(0.5), targets) for targets in (True, False))
    np.testing.assert_allclose(*both, rtol=1e-9)


def test_online_goes_on_from_such_a_state_and_no_other_run_does():
    state = uc.simulate(KEY, ENV, CFG.replace(rounds=5, keep_state=True)).state
    online = uc.Online(CFG.learner, ENV.domain, targets=False)
    state, info = online.update(state, ENV.cost, ROWS[5])
    assert (info.regret, info.target) == (None, None)
    assert online.result(state).loss == pytest.approx(by_hand().sum())
    with pytest.raises(ValueError, match="made with targets=False"):
        online.replace(targets=True).play(state)


@pytest.mark.parametrize("name", ["uniclass-ogd", "uniclass-auto"])
def test_a_learner_that_reads_a_target_is_refused_by_name(name):
    learner = uc.learners.get(name)
    with pytest.raises(ValueError, match=f"{type(learner).__name__} reads .* targets=False"):
        uc.simulate(KEY, ENV, CFG.replace(learner=learner))


@pytest.mark.parametrize(
    "use",
    [
        lambda: uc.tune(KEY, ENV, CFG),
        lambda: uc.compare(KEY, {"a": ENV}, {"b": CFG}),
        lambda: uc.plot.regret_against_eta([1], uc.simulate(KEY, ENV, CFG.replace(trace_every=2))),
    ],
)
def test_what_needs_the_regret_says_so(use):
    with pytest.raises(ValueError, match="targets=False"):
        use()
