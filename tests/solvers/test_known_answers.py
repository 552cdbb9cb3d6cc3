"""No disguise of a program gets a wrong point certified."""

import numpy as np
import pytest

import uniclass_jax as uc
from tests.solvers import known

# In the plain program's units, where costs and distances are about 1. The data's own rounding at
# the farthest origin is about 1e-9 in float64 and 1e-4 in float32.
WRONG = {64: 1e-5, 32: 1e-2}
MISSES = {64: 0.01, 32: 0.05}


def check(kind, bits, count):
    status, errors = known.errors(kind, range(count), bits)
    solved = status == uc.Status.SOLVED
    assert np.max(errors[solved]) < WRONG[bits]
    assert np.mean(~solved) < MISSES[bits]
    assert set(status) <= {uc.Status.SOLVED, uc.Status.INACCURATE}


@pytest.mark.parametrize(("kind", "bits"), [("linear", 64), ("kinks", 32)])
def test_a_share_of_the_disguised_programs_is_solved(kind, bits):
    check(kind, bits, 128)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [64, 32])
@pytest.mark.parametrize("kind", known.KINDS)
def test_no_disguised_program_is_falsely_certified(kind, bits):
    check(kind, bits, 896)
