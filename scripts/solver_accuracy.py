"""Compare the solver's targets with cvxpy's, on bare callables. Prints a Markdown table.

Run it from the repository's root: `python -m scripts.solver_accuracy`.
"""

import argparse

import jax
import numpy as np
from jax._src import compiler

from tests.conftest import with_quick_code_generation
from tests.solvers import problems, structured


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dim", type=int, default=6)
    parser.add_argument("--seeds", type=int, default=6, help="problems for each cost and domain")
    parser.add_argument("--bits", type=int, nargs="+", choices=(64, 32), default=(64, 32))
    parser.add_argument("--domains", nargs="+", choices=problems.DOMAINS, default=problems.DOMAINS)
    parser.add_argument("--kinds", nargs="+", choices=problems.KINDS, default=problems.KINDS)
    parser.add_argument("--solver", choices=("auto", "jaxopt"), default="auto")
    args = parser.parse_args()
    among = tuple(args.domains)
    jax.config.update("jax_enable_x64", True)
    # Each cost on each domain is a program of its own, so compile as the tests do.
    jax.config.update("jax_disable_most_optimizations", True)
    compiler.get_compile_options = with_quick_code_generation(compiler.get_compile_options)

    columns = [f"float{b} {c}" for b in args.bits for c in ("distance", "gap", "misses")]
    print("| cost | problems |", " | ".join(columns), "|")
    print("|---" * (2 + len(columns)) + "|")
    for kind in args.kinds:
        cases = problems.cases([kind], among, range(args.seeds), args.dim)
        cells = [cell for bits in args.bits for cell in _worst(cases, bits, args.solver)]
        print(f"| {kind} | {len(cases)} |", " | ".join(cells), "|", flush=True)
        if "," not in kind and kind not in ("least squares", "absolute error"):
            jax.clear_caches()  # each program holds memory, and only those kinds share theirs


def _worst(cases: list[problems.Case], bits: int, solver: str) -> list[str]:
    """Return the largest errors among rounds that count as converged, and how many do not."""
    with jax.enable_x64(bits == 64):
        found = [structured.solve(case, solver=solver) for case in cases]
    errors = [case.errors(point) for case, (point, ok) in zip(cases, found, strict=True) if ok]
    distance, gap = np.max([(0, 0), *errors], axis=0)
    return [f"{distance:.0e}", f"{gap:.0e}", str(len(cases) - len(errors))]


if __name__ == "__main__":
    main()
