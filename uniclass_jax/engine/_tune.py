"""Hyperparameters by gradient descent on the mean regret."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from uniclass_jax.core import Key, Range, Scalar, amended, as_count, is_traced
from uniclass_jax.engine._config import Config, checked, every_round
from uniclass_jax.engine._sweep import sweep
from uniclass_jax.envs import Env
from uniclass_jax.learners import tunable, tuning_grid

# No search goes closer than this to the lower end of a range, so that float32 stays off it.
_LEAST_LOG = math.log(1e-9)


class Tuned(NamedTuple):
    """What `tune` found."""

    cfg: Config
    """The config with the best hyperparameters that were tried."""
    history: dict[str, np.ndarray]
    """The mean `"regret"` and each hyperparameter, for the given config and then for each step."""


def tune(key: Key, env: Env, cfg: Config, *, num_envs: int = 64, steps: int = 40) -> Tuned:
    """Minimize the mean regret over `num_envs` environments, in the learner's hyperparameters.

    The search starts from the better of `cfg` and a coarse grid. It then takes `steps` shrinking
    steps of sign descent on the logarithms, which needs no scale and keeps each value in its range.
    """
    steps = as_count("tune: steps", steps)
    if is_traced((key, env, cfg)):
        raise TypeError("tune compiles its own steps. Call it outside jit, vmap and grad.")
    _, env, quiet = checked(key, env, cfg)
    if not cfg.targets:
        raise ValueError("tune minimizes the regret, which Config(targets=False) leaves out.")
    quiet, ranges = amended(every_round(quiet), trace=False), tunable(cfg.learner)
    if not ranges:
        raise ValueError(f"tune: {type(cfg.learner).__name__} has no hyperparameter to tune.")
    given = {name: float(getattr(cfg.learner, name)) for name in ranges}
    start = _coarse_start(key, env, quiet, num_envs, given)
    position = {name: _to_search(start[name], allowed) for name, allowed in ranges.items()}
    optimizer = optax.sign_sgd(optax.exponential_decay(1.0, steps, 0.003))
    state = optimizer.init(position)
    values, tried, missed = given, [], 0
    for step in range(steps + 1):
        (regret, misses), slope = _regret_and_slope(values, key, env, quiet, num_envs)
        tried.append({"regret": float(regret), **values})
        missed = max(missed, int(misses))
        if step > 0:
            # Only signs are read, and the logarithm keeps them. A NaN asks for a smaller value.
            signs = {name: jnp.nan_to_num(slope[name], nan=1.0) for name in ranges}
            moves: Any
            moves, state = optimizer.update(signs, state)
            position = {n: _clip(position[n] + float(moves[n]), ranges[n]) for n in ranges}
        values = {name: _from_search(position[name], ranges[name]) for name in ranges}
    sound = [t for t in tried if all(r.holds(t[n]) for n, r in ranges.items())]
    sound = [t for t in sound if math.isfinite(t["regret"])]
    if not sound:
        raise ValueError("tune: every setting gave NaN. Run simulate on this config to see why.")
    if missed:
        message = f"tune: the solver missed its tolerance in up to {missed:,} rounds of a step."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    best = min(sound, key=lambda t: t["regret"])
    learner = cfg.learner.replace(**{name: best[name] for name in ranges})
    return Tuned(cfg.replace(learner=learner), {k: np.array([t[k] for t in tried]) for k in best})


def _coarse_start(
    key: Key, env: Env, cfg: Config, num_envs: int, given: dict[str, float]
) -> dict[str, float]:
    """Regret can be flat far from its minimum, or have several; a grid gets past both."""
    ranges = tunable(cfg.learner)
    for name, grid in tuning_grid(cfg.learner).items():
        if name in given:
            values = [v for v in (given[name], *grid) if ranges[name].holds(v)]
            axis: dict[str, Any] = {name: values}
            regret = sweep(key, env, cfg, num_envs=num_envs, **axis).regret.mean(axis=0)
            return {**given, name: float(values[np.argmin(np.nan_to_num(regret, nan=np.inf))])}
    return given


def _mean_regret(
    values: dict[str, Any], key: Key, env: Env, cfg: Config, num_envs: int
) -> tuple[Scalar, jax.Array]:
    learner = amended(cfg.learner, **values)
    result = sweep(key, env, amended(cfg, learner=learner), num_envs=num_envs)
    return result.regret.mean(), result.unconverged.sum()


_regret_and_slope = jax.jit(
    jax.value_and_grad(_mean_regret, has_aux=True), static_argnames="num_envs"
)


def _to_search(value: float, allowed: Range) -> float:
    if allowed.low == -math.inf:
        return value
    # The lower end itself has no logarithm, so the search starts a little above it.
    return _clip(math.log(value - allowed.low if value > allowed.low else 1e-2), allowed)


def _from_search(position: float, allowed: Range) -> float:
    value = position if allowed.low == -math.inf else allowed.low + math.exp(position)
    return min(value, allowed.high)


def _clip(position: float, allowed: Range) -> float:
    if allowed.low == -math.inf:
        return min(position, allowed.high)
    return min(max(position, _LEAST_LOG), math.log(allowed.high - allowed.low))
