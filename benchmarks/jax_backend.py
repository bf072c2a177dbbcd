"""The plain JAX back end beside qpax. Run `python -m benchmarks.jax_backend`."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks import batch_solvers as solvers
from benchmarks.comparison import compare, print_comparisons
from benchmarks.random_problems import BATCHES, strictly_convex
from benchmarks.tables import print_setting


def rows(n: int, dtype: type) -> Iterator[list[object]]:
    (m, batch), tol = BATCHES[n], solvers.TOL if dtype is np.float64 else 1e-4
    problem = jax.tree.map(dtype, strictly_convex(np.random.default_rng(0), batch, n, m))
    solves = {
        "robodiff": functools.partial(solvers.robodiff_solve, backend="jax"),
        "qpax, explicit": solvers.qpax_solve,
    }
    if dtype is np.float32:
        # There its slower method is the one that converges, and one member that does not holds up the whole batch.
        solves["qpax, implicit"] = functools.partial(solvers.qpax_solve, backend="i")
        for name, backend, steps in (("explicit", "e", 8), ("explicit", "e", 12), ("implicit", "i", 12)):
            solves[f"qpax, {name}, {steps} steps"] = functools.partial(
                solvers.qpax_solve, backend=backend, max_iter=steps
            )
    with jax.enable_x64(dtype is np.float64):
        entrants = {name: solvers.jitted(functools.partial(f, tol=tol), problem, False) for name, f in solves.items()}
        own, *peers = solvers.race(problem, entrants, tol, rounds=3)
    yield from compare(f"{n}, {m}, {batch}: {dtype.__name__}", own, peers, "qpax")


def main() -> None:
    print_setting("qpax")
    print_comparisons(
        (row for n in (6, 50) for dtype in (np.float64, np.float32) for row in rows(n, dtype)), "jax_backend"
    )


if __name__ == "__main__":
    main()
