import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import uniclass_jax as uc
from tests.learners.rivals import driver
from tests.learners.rivals.reference import Cost
from uniclass_jax.costs._base import Constants
from uniclass_jax.domains import Ball, like
from uniclass_jax.learners import Feedback, Problem, get


def plays(optimizer, centres, scale=1.0):
    centres = np.asarray(centres)[:, None]
    costs = Cost(np.ones((len(centres), 1, 1)), centres, 0 * centres, centres)
    problem = Problem(Ball(1), jnp.zeros(1), Constants(), len(centres))
    learner = get("optax", optimizer=optimizer, scale=scale)
    return jax.jit(driver.plays)(learner, problem, costs, len(centres))[:, 0]


def test_sgd_is_scaled_and_projected():
    np.testing.assert_allclose(plays(optax.sgd(0.25), [1.0, 3, 0, 0], 2.0), [0, 0.5, 1, 0.5])


def test_an_optimizer_may_ask_for_the_cost():
    # Polyak's step, value / gradient², halves the distance to the centre.
    np.testing.assert_allclose(plays(optax.polyak_sgd(), [0.8] * 3), [0, 0.4, 0.6])


def test_regret_with_falling_steps_grows_as_a_logarithm():
    noise = np.random.default_rng(0).choice([-0.5, 0.5], 10_000)
    centres, optimizer = 0.3 + noise, optax.sgd(lambda count: 1 / (count + 1.0))
    regret = (
        np.sum((plays(optimizer, centres) - centres) ** 2 - (centres.mean() - centres) ** 2) / 2
    )
    assert 0 < regret <= 0.5 * (1 + np.log(len(centres)))  # G² (1 + ln T) / (2 lambda), G = 1


def test_multi_steps_moves_once_on_the_mean_gradient():
    played = plays(optax.MultiSteps(optax.sgd(0.5), 2), [0.2, 0.6, 1.0, 0.6, 0.0])
    np.testing.assert_allclose(played, [0, 0, 0.2, 0.2, 0.5], atol=1e-7)


def test_lookahead_returns_part_of_the_way_to_its_slow_weights(caplog):
    played = plays(optax.lookahead(optax.sgd(0.5), 2, 0.5), [0.8] * 5)
    np.testing.assert_allclose(played, [0, 0.4, 0.3, 0.55, 0.4875])
    assert not caplog.records


@pytest.mark.parametrize(
    ("opaque", "expected"), [(True, [0, 0.48, 0.672]), (False, [0, -0.16, 0.48])]
)
def test_sam_descends_along_the_gradient_of_a_worse_point(opaque, expected):
    sam = optax.contrib.sam(optax.sgd(0.5), optax.sgd(0.2), opaque_mode=opaque)
    np.testing.assert_allclose(plays(optax.chain(optax.clip(9.0), sam), [0.8] * 3), expected)


def test_sophia_divides_by_the_curvature():
    sophia = optax.contrib.sophia(0.5, b1=0.0, b2=0.0, gamma=1.0, weight_decay=0.0)
    # The first step has no curvature yet, and is clipped to 1.
    np.testing.assert_allclose(plays(sophia, [0.9] * 3), [0, 0.5, 0.7])


# Before 0.2.9, optax's dpsgd passes an argument that optax itself has deprecated.
@pytest.mark.filterwarnings('ignore:"seed" is deprecated:DeprecationWarning')
def test_private_sgd_clips_the_whole_gradient_and_not_each_entry():
    learner = get("optax", optimizer=optax.contrib.dpsgd(0.5, 1.0, 0.0, 0))
    online = uc.Online(learner, Ball(2))
    state, _ = online.update(online.init(jax.random.key(0)), uc.costs.squared_distance, [3.0, 4.0])
    np.testing.assert_allclose(online.play(state), [0.3, 0.4])


MODEL = {"w": np.arange(6.0).reshape(2, 3) ** 2, "b": np.ones(3)}


def after_a_round(optimizer, edit=lambda state: state):
    online = uc.Online(get("optax", optimizer=optimizer), like(MODEL))
    state = edit(online.init(jax.random.key(0)))
    return online.play(online.update(state, uc.costs.squared_distance, MODEL)[0])


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.contrib.muon(0.1),
        optax.masked(optax.sgd(0.5), {"w": True, "b": False}),
        optax.multi_transform({0: optax.adam(0.1), 1: optax.set_to_zero()}, {"w": 0, "b": 1}),
    ],
    ids=["muon", "masked", "multi_transform"],
)
def test_an_optimizer_sees_the_models_own_arrays(optimizer):
    start, gradient = jax.tree.map(np.zeros_like, MODEL), jax.tree.map(np.negative, MODEL)
    expected = jax.jit(optimizer.update)(gradient, optimizer.init(start), start)[0]
    jax.tree.map(np.testing.assert_allclose, after_a_round(optimizer), expected)


def test_lookahead_takes_a_model():
    played = after_a_round(optax.lookahead(optax.sgd(0.5), 2, 0.5))
    np.testing.assert_allclose(played["w"], MODEL["w"] / 2)


def test_a_state_whose_optimizer_saw_one_vector_goes_on():
    optimizer = optax.sgd(0.5, momentum=0.5)

    def flat(state):
        memory = jax.tree.map(jnp.ones_like, optimizer.init(jnp.zeros(9)))
        return state.replace(learner=state.learner._replace(memory=memory))

    np.testing.assert_allclose(after_a_round(optimizer, flat)["w"], (MODEL["w"] - 0.5) / 2)


def trace_a_round(optimizer):
    learner, x = get("optax", optimizer=optimizer), jnp.zeros(2)
    problem, feedback = Problem(Ball(2), x, Constants(), 3), Feedback(1, x, x, jnp.sum, None)
    return jax.eval_shape(
        lambda: learner.play(learner.update(learner.init(problem), feedback, problem), problem)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Specifying a key")
def test_every_optimizer_that_needs_only_a_rate_takes_a_step():
    tried = 0
    for make in [*vars(optax).values(), *vars(optax.contrib).values()]:
        needs = inspect.signature(make).parameters if inspect.isfunction(make) else {}
        required = {name for name, p in needs.items() if p.default is p.empty}
        if "learning_rate" in needs and required <= {"learning_rate"}:
            seeded = {"key": 0} if "key" in needs else {}
            assert trace_a_round(make(learning_rate=0.1, **seeded)).shape == (2,), make
            tried += 1
    assert tried > 35


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [
        (optax.MultiSteps(optax.lookahead(optax.sgd(1.0), 2, 0.5), 2), "MultiSteps, Lookahead"),
        (optax.stateless(lambda gradient, _: gradient.sum()), r"update of shape \(\)"),
    ],
)
def test_an_optimizer_that_cannot_work_is_refused_by_name(optimizer, words):
    with pytest.raises(ValueError, match=words):
        trace_a_round(optimizer)
