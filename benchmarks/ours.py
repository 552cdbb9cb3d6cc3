"""The work that uniclass-jax is timed on."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import uniclass_jax as uc
from benchmarks.sides import CONDITION, DRIFT, PERSISTENCE, SPREAD, Job
from benchmarks.timing import Work
from uniclass_jax import engine  # here, so that no first call is charged for the import
from uniclass_jax.envs import fold_rounds


@functools.cache
@jax.ensure_compile_time_eval()
def key() -> jax.Array:
    """Not a constant, since to make one would claim the device on import."""
    return jax.random.key(0)


class _Bowl(NamedTuple):
    basis: jax.Array
    hessian: jax.Array
    centre: jax.Array
    step_size: jax.Array


def _bowl_cost(x: jax.Array, params: tuple[jax.Array, jax.Array]) -> jax.Array:
    hessian, centre = params
    return 0.5 * (x - centre) @ hessian @ (x - centre)


def _first_bowl(key: jax.Array, curvature: jax.Array) -> _Bowl:
    basis = jax.random.orthogonal(key, len(curvature))
    return _Bowl(basis, (basis * curvature) @ basis.T, 0 * curvature, jnp.array(SPREAD, float))


def _next_bowl(key: jax.Array, bowl: _Bowl, _: Any) -> tuple[_Bowl, Any]:
    centre = PERSISTENCE * bowl.centre + bowl.step_size * jax.random.normal(key, bowl.centre.shape)
    moved = bowl._replace(centre=centre, step_size=jnp.array(DRIFT, float))
    return moved, (bowl.hessian, bowl.basis @ centre)


def bare_callable(dim: int) -> uc.envs.Env:
    """Return the standard family as a user would write it, with no exact minimizer and no hint."""
    curvature, ball = jnp.linspace(1, CONDITION, dim), uc.domains.Ball(dim)
    return uc.envs.family(_bowl_cost, ball, _first_bowl, _next_bowl, curvature)


def regret(
    job: Job, env: uc.envs.Env | None = None, learner: Any = None, etas: Any = None
) -> jax.Array:
    """Run a sweep: the standard one, unless told otherwise."""
    cfg = uc.Config(learner or uc.learners.UniclassOGD(), job.rounds)
    env = env or uc.envs.drifting_quadratic(job.dim)
    eta = job.step_sizes if etas is None else etas
    return engine.sweep(key(), env, cfg, num_envs=job.envs, eta=eta).regret


def sweep(job: Job, **changes: Any) -> Work:
    return Work(functools.partial(regret, job, **changes), job.learner_rounds)


def on_one_device(job: Job, **changes: Any) -> Work:
    def call() -> jax.Array:
        with jax.default_device(jax.devices()[0]):
            return regret(job, **changes)

    return Work(call, job.learner_rounds)


def nested_vmap(job: Job, env: uc.envs.Env, keys_outside: bool) -> Work:
    """The same sweep as a user's own two `vmap`s of `simulate`."""

    def run(key: jax.Array, eta: jax.Array) -> jax.Array:
        return uc.simulate(key, env, uc.Config(uc.learners.UniclassOGD(eta), job.rounds)).regret

    if keys_outside:
        both = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))
    else:
        both = jax.jit(jax.vmap(jax.vmap(run, (0, None)), (None, 0), out_axes=1))
    return Work(lambda: both(jax.random.split(key(), job.envs), job.step_sizes), job.learner_rounds)


def gradient(job: Job) -> Work:
    """The mean regret of a sweep, and its derivative in each step size."""
    both = jax.jit(jax.value_and_grad(lambda etas: regret(job, etas=etas).mean()))
    return Work(functools.partial(both, job.step_sizes), job.learner_rounds)


def single_run(rounds: int) -> Work:
    env, cfg = uc.envs.drifting_quadratic(10), uc.Config(uc.learners.UniclassOGD(0.5), rounds)
    return Work(functools.partial(uc.simulate, key(), env, cfg), rounds)


def noise_of(env: uc.envs.Env, job: Job) -> np.ndarray:
    """Return the normals that moved the centres in our sweep, for the other sides to replay."""

    def centres(key: jax.Array) -> jax.Array:
        def visit(_: None, params: Any, state: Any, x: jax.Array) -> tuple[None, jax.Array]:
            return None, state.centre

        return fold_rounds(visit, None, key, env, job.rounds, jnp.zeros(job.dim))[1]

    path = np.asarray(jax.vmap(centres, out_axes=2)(jax.random.split(key(), job.envs)))
    return np.concatenate([path[:1] / SPREAD, (path[1:] - PERSISTENCE * path[:-1]) / DRIFT])
