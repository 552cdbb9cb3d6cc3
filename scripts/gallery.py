"""Run each cost of a gallery beside its twin in cvxpy, in float64.

Run it from the repository's root: `python -m scripts.gallery FILE`. The file defines `GALLERY`,
whose entries are `(cost, params, domain, twin)`, and may list names to leave out in `SPECTRAL`.
"""

import argparse
import functools
import runpy
import warnings
from typing import Any

import cvxpy as cp
import jax
import numpy as np

import uniclass_jax as uc
from benchmarks.bare.peers import least_seconds

_ROUNDS, _COMPARED = 200, 20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("names", nargs="*")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    found = runpy.run_path(args.file)
    print("| cost | misses | excess cost | distance | ours, µs | Clarabel, µs | ratio |")
    print("|---|---|---|---|---|---|---|")
    for name in args.names or found["GALLERY"]:
        if name not in found.get("SPECTRAL", ()):
            print(f"| {name} | {_row(*found['GALLERY'][name])} |", flush=True)
            jax.clear_caches()


def _row(cost: Any, params: Any, domain: Any, twin: Any) -> str:
    rng = np.random.default_rng(0)
    rows = [params(rng) for _ in range(_ROUNDS)]
    env = uc.envs.replay(cost, jax.tree.map(lambda *a: np.stack(a), *rows), domain())
    x1 = env.domain.project(np.full(env.domain.dim, 0.5))  # some costs are infinite at the origin
    cfg = uc.Config(uc.learners.UniclassOGD(), x1=x1, trace=True)
    run = functools.partial(uc.simulate, jax.random.key(0), env, cfg)
    result, ours = run(), least_seconds(run) / _ROUNDS
    least, points, seconds = zip(*(_clarabel(*twin(row)) for row in rows[:_COMPARED]), strict=True)
    trace = jax.tree.map(lambda a: np.asarray(a)[:_COMPARED], result.trace)
    values = [cost(target, row) for target, row in zip(trace.target, rows, strict=False)]
    excess, distance = np.max(np.subtract(values, least)), np.max(abs(trace.target - points))
    theirs = float(np.mean(seconds))
    speed = f"{1e6 * ours:.0f} | {1e6 * theirs:.0f} | {theirs / ours:.1f}"
    return f"{int(result.unconverged)} | {excess:.0e} | {distance:.0e} | {speed}"


def _clarabel(x: Any, objective: Any, constraints: Any) -> tuple[float, np.ndarray, float]:
    """Return the least cost and the minimizer at a tight tolerance, and the time at the default."""
    problem, seconds = cp.Problem(cp.Minimize(objective), constraints), []
    with warnings.catch_warnings(action="ignore"):
        for _ in range(3):
            problem.solve(cp.CLARABEL, warm_start=False, max_threads=1)
            seconds.append(problem.solver_stats.solve_time)
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return problem.solution.opt_val, np.ravel(x.value), min(seconds)


if __name__ == "__main__":
    main()
