"""Users' own costs, passed with no hint, beside dedicated solvers. All times are CPU times."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import uniclass_jax as uc
from benchmarks import ours
from benchmarks.bare import peers, problems
from benchmarks.bare.problems import Problem
from benchmarks.sides import Job

ROWS, DIM, ROUNDS = 20, 10, 20
# Environments walk through one pool of problems, so that drawing them is no part of the time.
_POOL, _COMPARED, _LARGE_ROUNDS = 1024, 32, 2
_ONE_RUN = uc.Config(uc.learners.UniclassOGD(), trace=True)
Target = Callable[..., dict[str, Any]]


def measure(job: Job, target: Target, quick: bool) -> dict[str, Any]:
    """Return tables, as a header and rows, and the targets that `target` makes of them."""
    jax.clear_caches()
    standard = _first_and_later(functools.partial(ours.regret, job))[0]
    chosen = list(problems.SMALL.items())[1:2] if quick else problems.SMALL.items()
    small = {name: _small(name, problem, job) for name, problem in chosen}
    large = {} if quick else _all_large()
    targets = [
        *(
            target(f"{name} against Clarabel", row["ratio"], at_least=least)
            for name, row in small.items()
            for least in [5 if problems.SMALL[name].kinked else 10]
        ),
        target("largest share of misses", max(r["misses"] for r in small.values()), at_most=0.01),
        target(
            "slowest single run against Clarabel",
            min(row["Clarabel"] / row["one run"] for row in small.values()),
            at_least=1,
        ),
        target(
            "longest compilation against the standard sweep's",
            max(row["compile, s"] for row in small.values()) / standard,
            at_most=2,
        ),
    ]
    for name, row in large.items():
        targets.append(target(f"{name} against Clarabel", row["ratio"], at_least=1))
        targets.append(target(f"{name}, distance", row["distance"], at_most=1e-3))
        targets.append(target(f"{name}, misses", row["misses"], at_most=0))
    tables = {"microseconds, float32": small, "milliseconds, float64": large}
    return {"tables": tables, "standard_compile_seconds": standard, "targets": targets}


def _first_and_later(call: Callable[[], Any]) -> tuple[float, float]:
    """Return the seconds that compilation adds to a first call, and those of a later one."""
    start = peers.clock()
    jax.block_until_ready(call())
    first, later = peers.clock() - start, peers.least_seconds(call)
    return first - later, later


def _anywhere(key: jax.Array, pool: Any) -> jax.Array:
    return jax.random.randint(key, (), 0, _POOL)


def _onward(key: jax.Array, index: jax.Array, pool: Any) -> tuple[jax.Array, Any]:
    return (index + 1) % _POOL, (pool[0][index], pool[1][index])


def _small(name: str, problem: Problem, job: Job) -> dict[str, Any]:
    print(f"solving: {name}", file=sys.stderr)
    data, domain = problems.draw(problem, _POOL, ROWS, DIM), problem.domain(DIM)
    family = uc.envs.family(problem.cost, domain, _anywhere, _onward, jax.tree.map(jnp.array, data))
    cfg = uc.Config(uc.learners.UniclassOGD(), ROUNDS)
    sweep = functools.partial(
        uc.sweep, ours.key(), family, cfg, num_envs=job.envs, eta=job.step_sizes
    )
    compiling, swept = _first_and_later(sweep)
    swept /= job.envs * ROUNDS
    run = functools.partial(
        uc.simulate, ours.key(), uc.envs.replay(problem.cost, data, domain), _ONE_RUN
    )
    targets, single = run().trace.target[:_COMPARED], peers.least_seconds(run) / _POOL

    some = [part[:_COMPARED] for part in data]
    points, seconds = peers.with_clarabel(problem, some)
    times = {"sweep's round": swept, "one run": single, "Clarabel": seconds}
    found = {"ours": targets}
    if problem.program is not None:
        programs = list(map(problem.program, *some))
        found["DAQP"], times["DAQP"] = peers.with_daqp(programs)
        found["qpax"], times["qpax"] = peers.with_qpax(programs)
    errors = {side: float(np.median(abs(x[:, :DIM] - points).max(1))) for side, x in found.items()}
    if not all(error < 1e-2 for error in errors.values()):
        raise SystemExit(f"{name}: the solvers do not find Clarabel's minimizers: {errors}")
    return {
        **{side: 1e6 * times[side] if side in times else None for side in (*times, "DAQP", "qpax")},
        "ratio": seconds / swept,
        "misses": float(sweep().unconverged.mean()) / ROUNDS,
        "compile, s": compiling,
    }


def _all_large() -> dict[str, Any]:
    lasso, quantile = (problems.SMALL[name] for name in ("lasso on a ball", "quantile on a box"))
    rows = problems.draw(lasso, _LARGE_ROUNDS, 600, 300)
    markets = problems.draw_markets(_LARGE_ROUNDS, 250, 200)
    with jax.enable_x64():
        return {
            "lasso, 600 by 300": _large(lasso, rows),
            "quantile, 600 by 300": _large(quantile, rows),
            "portfolio of 200": _large(problems.PORTFOLIO, markets),
        }


def _large(problem: Problem, data: Any) -> dict[str, Any]:
    env = uc.envs.replay(problem.cost, data, problem.domain(data[0].shape[2]))
    run = functools.partial(uc.simulate, ours.key(), env, _ONE_RUN)
    result, seconds = run(), peers.least_seconds(run) / _LARGE_ROUNDS
    points, theirs = peers.with_clarabel(problem, data, tries=1)
    return {
        "ours": 1e3 * seconds,
        "Clarabel": 1e3 * theirs,
        "ratio": theirs / seconds,
        "distance": float(np.linalg.norm(result.trace.target - points, axis=1).max()),
        "misses": int(result.unconverged),
    }
