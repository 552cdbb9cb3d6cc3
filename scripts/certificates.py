"""Count false certificates and misses, on public programs and on disguised ones.

Run it from the repository's root: `python -m scripts.certificates FOLDER`.
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import uniclass_jax as uc
from tests.solvers import known, public


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of quadratic programs, as .npz")
    parser.add_argument("--count", type=int, default=896, help="disguised programs of each kind")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if args.folder:
        _public(sorted(args.folder.glob("*.npz")))
    if args.count:
        _disguised(args.count)


def _public(paths: list[Path]) -> None:
    rng, start = np.random.default_rng(0), time.process_time()
    data = rng.normal(size=(20, 10)), rng.normal(size=20)
    uc.solve(lambda x, p: jnp.sum((p[0] @ x - p[1]) ** 2) + abs(x).sum(), data, uc.domains.Ball(10))
    lasso = time.process_time() - start
    print("| program | status | error | violation | first call, over a small lasso's |")
    print("|---|---|---|---|---|")
    for path in paths:
        start = time.process_time()
        found, error, violation = public.solve(path)
        cells = f"{error:.0e} | {violation:.0e} | {(time.process_time() - start) / lasso:.1f}"
        print(f"| {path.stem} | {found.status.name.lower()} | {cells} |", flush=True)
        jax.clear_caches()


def _disguised(count: int) -> None:
    print("\n| bits | programs | misses | largest error of a certified point |\n|---|---|---|---|")
    for bits in (64, 32):
        found = [known.errors(kind, range(count), bits) for kind in known.KINDS]
        status, errors = map(np.concatenate, zip(*found, strict=True))
        solved = status == uc.Status.SOLVED
        print(f"| {bits} | {len(status):,} | {np.sum(~solved)} | {errors[solved].max():.0e} |")


if __name__ == "__main__":
    main()
