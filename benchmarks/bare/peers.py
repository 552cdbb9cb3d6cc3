"""Other solvers on the same problems. Each returns its minimizers, and its seconds for one."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import daqp
import jax
import numpy as np
import qpax

from benchmarks.bare.problems import Problem, Program

_TRIES = 3
_EQUATION = 5  # DAQP's mark for a row that always holds with equality


def clock() -> float:
    """Return the CPU time of all threads, or beside an accelerator the time of day."""
    return time.process_time() if jax.default_backend() == "cpu" else time.perf_counter()


def least_seconds(call: Callable[[], Any]) -> float:
    """Return the least time of a few calls."""
    seconds = []
    for _ in range(_TRIES):
        start = clock()
        jax.block_until_ready(call())
        seconds.append(clock() - start)
    return min(seconds)


def clarabel_seconds(posed: cp.Problem, tries: int = _TRIES, **settings: float) -> float:
    """Solve a problem. The time is Clarabel's own, on one thread and without cvxpy's."""
    options, seconds = {"max_threads": 1, **settings}, []
    data, chain, inverse = posed.get_problem_data(cp.CLARABEL, solver_opts=options)
    for _ in range(tries):
        start = time.process_time()
        found = chain.solve_via_data(posed, data, warm_start=False, solver_opts=options)
        # Its clock is the time of day, which on a busy machine exceeds the call's CPU time.
        seconds.append(min(found.solve_time, time.process_time() - start))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        posed.unpack_results(found, chain, inverse)
    return min(seconds)


def with_clarabel(problem: Problem, data: Any, tries: int = _TRIES) -> Any:
    points, seconds = [], []
    for A, b in zip(*data, strict=True):
        x = cp.Variable(A.shape[1])
        objective, constraints = problem.model(x, A, b)
        seconds.append(clarabel_seconds(cp.Problem(cp.Minimize(objective), constraints), tries))
        points.append(x.value)
    return np.array(points), float(np.mean(seconds))


def with_daqp(programs: list[Program]) -> tuple[np.ndarray, float]:
    """The time is DAQP's own, for its setup and its solve."""
    points, seconds = [], []
    for H, f, G, h, E, e in programs:
        limits = np.concatenate([h, e]), np.concatenate([np.full(len(h), -1e30), e])
        sense = np.array([0] * len(h) + [_EQUATION] * len(e), np.intc)
        # A linear program needs its proximal iterations.
        proximal = {} if H.any() else {"eps_prox": 1e-2}
        runs = [
            daqp.solve(H, f, np.vstack([G, E]), *limits, sense, **proximal) for _ in range(_TRIES)
        ]
        points.append(runs[0][0])
        seconds.append(min(info["setup_time"] + info["solve_time"] for *_, info in runs))
    return np.array(points), float(np.mean(seconds))


def with_qpax(programs: list[Program]) -> tuple[np.ndarray, float]:
    """All programs in one `vmap`, in float64."""
    with jax.enable_x64():
        H, f, G, h, E, e = map(np.array, zip(*programs, strict=True))
        solve = jax.jit(jax.vmap(lambda *program: qpax.solve_qp(*program)[0]))
        points = np.asarray(solve(H, f, E, e, G, h))
        return points, least_seconds(lambda: solve(H, f, E, e, G, h)) / len(programs)
