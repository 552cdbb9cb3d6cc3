"""How long a notebook's cell takes, in CPU time, beside the same work by hand."""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import uniclass_jax as uc
from benchmarks import ours
from benchmarks.bare import DIM, ROWS, Target, peers, problems

with warnings.catch_warnings(action="ignore"):
    import jaxopt

ROUNDS, _NETWORK_ROUNDS, _WIDTH = 200, 2000, 32
LEARNERS = ["uniclass-ogd", "uniclass-omgd", "uniclass-auto", "ogd", "adaptive-ogd", "ader"]


def measure(target: Target, quick: bool) -> dict[str, Any]:
    """Return a table, and the targets that `target` makes of it."""
    print("waiting for first calls", file=sys.stderr)
    data = problems.draw(problems.SMALL["lasso on a ball"], ROUNDS, ROWS, 2 if quick else DIM)

    def env(weight: float) -> Any:
        return uc.envs.replay(_lasso(weight), data, uc.domains.Ball(data[0].shape[2]))

    def cell(weight: float) -> Any:
        return uc.simulate(ours.key(), env(weight), uc.Config(uc.learners.UniclassOGD(0.5)))

    jax.clear_caches()
    plain = _seconds(lambda: _by_jaxopt(_lasso(0.3), data))
    jax.clear_caches()
    seconds = {
        "first call": _seconds(lambda: cell(0.3)),
        "the same cell again": _seconds(lambda: cell(0.3)),
        "a changed weight": _seconds(lambda: cell(0.7)),
    }
    limits = [3, 0.4, 0.4]
    if not quick:
        jax.clear_caches()
        seconds["compare of six learners"] = _seconds(
            lambda: uc.compare(ours.key(), {"lasso": env(0.3)}, LEARNERS).regret
        )
        limits.append(7)
    table = {name: {"s": s, "over plain jaxopt": s / plain} for name, s in seconds.items()}
    targets = [
        *(
            target(f"{name} against plain jaxopt", s / plain, at_most=limit)
            for (name, s), limit in zip(seconds.items(), limits, strict=True)
        ),
        target("Adam without targets against a scan by hand", _without_targets(), at_most=2),
    ]
    return {"tables": {"a lasso's 200 rounds": table}, "plain_seconds": plain, "targets": targets}


def _seconds(call: Callable[[], Any]) -> float:
    start = peers.clock()
    jax.block_until_ready(call())
    return peers.clock() - start


def _lasso(weight: float) -> Callable[[Any, Any], Any]:
    return lambda x, p: 0.5 * jnp.sum((p[0] @ x - p[1]) ** 2) + weight * jnp.sum(jnp.abs(x))


def _by_jaxopt(cost: Callable[[Any, Any], Any], data: Any) -> Any:
    solver = jaxopt.ProjectedGradient(cost, jaxopt.projection.projection_l2_ball)

    def play(x: Any, row: Any) -> tuple[Any, Any]:
        best = solver.run(x, 1.0, row).params
        return x + 0.5 * (best - x), cost(x, row) - cost(best, row)

    return jax.jit(lambda rows: jax.lax.scan(play, jnp.zeros(data[0].shape[2]), rows)[1].sum())(
        data
    )


def _without_targets() -> float:
    """Return the time of Adam on a small network, over that of the same scan by hand."""
    rng, adam = np.random.default_rng(0), optax.adam(0.01)
    data = jax.device_put(problems.draw(problems.PORTFOLIO, _NETWORK_ROUNDS, ROWS, DIM))
    first = {"in": rng.normal(size=(DIM, _WIDTH)) / 3, "out": rng.normal(size=_WIDTH) / 6}

    def cost(w: Any, p: Any) -> Any:
        return jnp.mean((jnp.tanh(p[0] @ w["in"]) @ w["out"] - p[1]) ** 2)

    def step(carry: Any, row: Any) -> tuple[Any, Any]:
        loss, slope = jax.value_and_grad(cost)(carry[0], row)
        move, state = adam.update(slope, carry[1])
        return (optax.apply_updates(carry[0], move), state), loss

    by_hand = jax.jit(lambda w, rows: jax.lax.scan(step, (w, adam.init(w)), rows)[1].sum())
    env = uc.envs.replay(cost, data, uc.domains.like(first))
    cfg = uc.Config(uc.learners.get("optax", optimizer=adam), x1=first, targets=False)
    calls = (lambda: uc.simulate(ours.key(), env, cfg).loss), lambda: by_hand(first, data)
    if not np.isclose(*(call() for call in calls), rtol=1e-3):
        raise SystemExit("Adam does not have the same loss as by hand.")
    own, theirs = map(peers.least_seconds, calls)
    return own / theirs
