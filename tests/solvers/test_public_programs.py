import pytest

from tests.solvers import public

# Degenerate, with sets of minimizers, right-hand sides of 1e-16, or a matrix of condition 1e6.
HARD = ["DPKLO1", "HS268", "QPCBLEND", "QPCBOEI2", "QRECIPE", "QSHARE2B"]


@pytest.mark.parametrize(
    "name", ["QAFIRO", *(pytest.param(name, marks=pytest.mark.slow) for name in HARD)]
)
def test_public_program_is_certified_at_its_optimum(shared_data, name):
    found, error, violation = public.solve(shared_data / "programs" / f"{name}.npz")
    assert found.converged
    assert error < 1e-6
    assert violation < 1e-8
