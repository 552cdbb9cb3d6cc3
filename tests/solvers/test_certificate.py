"""The certificate, handed points and multipliers that no method has found."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.solvers import known
from uniclass_jax.solvers import _certificate
from uniclass_jax.solvers._certificate import is_optimal
from uniclass_jax.solvers._program import Piecewise, Program, inequalities
from uniclass_jax.structure import Form, Squares

TOL = {64: 1e-13, 32: 4 * 2.0**-23}


def form(matrix, limit):
    return Form(matrix, np.ones((1, len(limit))), -limit[None])


def verdicts(bits, cases):
    """Return the verdict on each of a list of programs with a point and multipliers."""
    with jax.enable_x64(bits == 64):
        stacked = jax.tree.map(lambda *a: jnp.asarray(np.stack(a), float), *cases)
        tol = jnp.asarray(TOL[bits], float)
        return np.asarray(jax.jit(jax.vmap(lambda case: is_optimal(*case, tol)))(stacked))


def disguised(kind, seed, bits):
    """Return a program in awkward units, the map from a plain point, and the right multipliers."""
    rng = np.random.default_rng(seed)
    p = known.plain(kind, rng)
    units, far = np.log(known.DISGUISES[bits]) * rng.random(2)
    scale, (cost,), per_row = (np.exp(rng.uniform(-units, units, n)) for n in (5, 1, len(p["h"])))
    origin = np.exp(far) * rng.normal(size=5) * (rng.random(5) < 0.5)

    def rows(matrix, limit, weights=1.0):
        return form((matrix.T * weights).T * scale, weights * (limit + matrix @ origin))

    ones = np.full((1, known.ROWS), cost * (kind != "linear"))
    data = rows(p["A"], p["b"])
    terms = (
        Piecewise(data, -ones, ones, 0 * ones) if kind == "kinks" else Squares(data, ones),
        inequalities(rows(p["G"], p["h"], per_row)),
        Piecewise(rows(p["E"], p["e"])),
    )
    ys = [cost * p["y"][None], cost * p["dual"][None] / per_row, cost * p["nu"][None]]
    return Program(cost * p["c"] * scale, None, terms), lambda x: (x + origin) / scale, ys, p


@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize("kind", ["linear", "squares", "kinks"])
def test_minimizers_pass_and_other_points_fail_whatever_the_multipliers(kind, bits):
    right, wrong = [], []
    for seed in range(100):
        program, place, ys, p = disguised(kind, seed, bits)
        rng = np.random.default_rng(seed)
        right.append((program, place(p["x"]), ys))
        # Along the equation, and then along all active constraints too, so that it stays feasible.
        tight = np.vstack([p["E"], p["G"][p["dual"] > 0]])
        for fixed in (p["E"], tight[:4]):
            move = rng.normal(size=5)
            move -= np.linalg.pinv(fixed) @ fixed @ move
            x = p["x"] + {64: 1e-4, 32: 0.05}[bits] * move / np.linalg.norm(move)
            for factor in (1, 0, 1e6, rng.normal()):
                wrong.append((program, place(x), [factor * y for y in ys]))
    found = verdicts(bits, right + wrong)
    assert found[: len(right)].mean() > 0.97
    assert not found[len(right) :].any()


@pytest.mark.parametrize(("bits", "spreads"), [(64, 1e10), (32, 1e4)])
def test_a_fit_that_has_lost_its_slope_fails_though_its_gradient_is_small(bits, spreads):
    rng, cases = np.random.default_rng(0), []
    for distance in np.geomspace(10, spreads, 50):
        feature = rng.normal(size=20)
        A, b = np.c_[np.ones(20), distance + feature], feature + rng.normal(size=20)
        z = np.array([b.mean(), 0])
        program = Program(np.zeros(2), None, (Squares(form(A, b), np.ones((1, 20))),))
        cases.append((program, z, [(A @ z - b)[None]]))
    assert not verdicts(bits, cases).any()


def test_a_wrong_vertex_fails_though_its_multipliers_are_stationary():
    # Minimize x on [0, 1], in any units. At 1 the upper bound's multiplier would have to be -1.
    cases = []
    for unit in np.geomspace(1e-12, 1e12, 9):
        box = inequalities(form(np.array([[-1.0], [1.0]]), np.array([0, unit])))
        program = Program(np.ones(1), None, (box,))
        cases += [(program, np.array([x * unit]), [np.array([y])]) for x, y in
                  [(0, [1.0, 0]), (1, [0, -1.0]), (1, [1.0, 0]), (-1e-3, [1.0, 0])]]  # fmt: skip
    assert verdicts(64, cases).tolist() == [True, False, False, False] * 9


def test_it_imports_nothing_of_the_method():
    folder = Path(_certificate.__file__).parent
    waiting, seen = list(folder.glob("*.py")), set()
    while waiting:
        seen.add(path := waiting.pop())
        imports = [n.module for n in ast.walk(ast.parse(path.read_text())) if hasattr(n, "module")]
        assert not [name for name in imports if "_interior" in name], path
        beside = (folder.parent / f"{name.rpartition('solvers.')[2]}.py" for name in imports)
        waiting += [other for other in beside if other.exists() and other not in seen]
    assert folder.parent / "_program.py" in seen
