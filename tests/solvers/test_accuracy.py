"""Targets of bare callables against cvxpy, on the general path and on the structured one."""

import jax
import numpy as np
import pytest

from tests.solvers import problems, structured

# Each compiled projection costs seconds, so float32 and short budgets use fewer domains.
FEW = ("ball", "box")


def _group(kind):
    return problems.group(problems.KINDS[kind].smooth)


@pytest.mark.parametrize("kind", problems.KINDS)
def test_target_is_the_nearest_minimizer_on_every_domain(kind):
    for case in problems.cases([kind]):
        point, converged = problems.solve(case, _group(kind))
        distance, gap = case.errors(point)
        assert converged, case.where
        assert distance < 1e-3, case.where
        assert gap < 1e-4, case.where


@pytest.mark.parametrize("kind", [kind for kind in problems.KINDS if "condition" not in kind])
@pytest.mark.slow
def test_float32_raises_no_false_alarm(kind):
    for case in problems.cases([kind], FEW):
        with jax.enable_x64(False):
            point, converged = problems.solve(case, _group(kind), FEW)
        distance, gap = case.errors(point)
        assert converged, case.where
        assert distance < 2e-2, case.where
        assert gap < 1e-4, case.where


@pytest.mark.parametrize("smooth", [True, False])
@pytest.mark.slow
def test_no_wrong_target_goes_uncounted_when_iterations_are_cut(smooth):
    kinds = problems.group(smooth)
    outcomes = set()
    for case in problems.cases(kinds, FEW):
        for budget in (1, 2, 3, 5, 10, 20, 50, 100, 300, 1000):
            point, converged = problems.solve_within(case, kinds, FEW, budget)
            assert not converged or np.linalg.norm(point - case.target) < 1e-3, (case.kind, budget)
            outcomes.add(converged)
    assert outcomes == {True, False}


def _structured(kind, count=2):
    """Each pair of a cost and a domain is a program to compile, so the kinds take turns."""
    among = [where for where in problems.domains_for(kind) if where != "custom"]
    first = count * list(problems.KINDS).index(kind)
    chosen = tuple(among[(first + i) % len(among)] for i in range(count))
    return problems.cases([kind], chosen, range(6))


QUICK = ("least squares, low rank", "absolute error, low rank")


@pytest.mark.parametrize(
    "kind",
    [
        pytest.param(kind, marks=[pytest.mark.slow] * (kind not in QUICK))
        for kind in problems.KINDS
        if kind != "flat bottom"
    ],
)
def test_structured_target_is_the_nearest_minimizer(kind):
    for case in _structured(kind):
        point, converged = structured.solve(case)
        distance, gap = case.errors(point)
        assert converged, case.where
        assert distance < 1e-4, case.where
        assert gap < 1e-8, case.where


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*QUICK, "Huber"])
def test_structured_float32_raises_no_false_alarm(kind):
    for case in _structured(kind):
        with jax.enable_x64(False):
            point, converged = structured.solve(case)
        assert converged, case.where
        assert case.errors(point)[0] < 1e-3, case.where


@pytest.mark.slow
def test_structured_solve_that_is_cut_short_counts_as_a_miss():
    outcomes = set()
    for case in _structured("absolute error", 1) + _structured("hinge", 1):
        point, converged = structured.solve(case, maxiter=8)
        assert not converged or case.errors(point)[0] < 1e-4, case.where
        outcomes.add(converged)
    assert outcomes == {True, False}
