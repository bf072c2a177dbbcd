"""The first call of a jitted solve with its gradient, in a fresh process. Run `python -m benchmarks.first_call`."""

import functools
import importlib
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

from benchmarks import batch_solvers as solvers
from benchmarks.comparison import Result, compare, print_comparisons
from benchmarks.random_problems import strictly_convex
from benchmarks.tables import print_setting
from benchmarks.timing import peak_bytes

VARIABLES, ROWS, ROUNDS = 12, 32, 2
SOLVES = {
    "robodiff": functools.partial(solvers.robodiff_solve, kappa=solvers.KAPPA),
    "qpax": solvers.qpax_differentiable,
    "ElastiQP": solvers.elastiqp_solve,
}


def first_call(solver: str) -> tuple[Result, Any]:
    """Imports and the start of JAX's back end come before the clock starts. Also returns the gradients, as a batch."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    importlib.import_module("elastiqp.jax")
    problem = strictly_convex(np.random.default_rng(0), 1, VARIABLES, ROWS)
    data = jax.block_until_ready(jax.device_put([array[0] for array in solvers.arrays(problem)]))
    function, finished = jax.jit(solvers.differentiated(SOLVES[solver])), []

    def call() -> None:
        start = time.perf_counter()
        jax.block_until_ready(function(*data))
        finished.append(time.perf_counter() - start)

    memory = peak_bytes(call)
    return Result(solver, finished[0], peak_bytes=memory), [
        np.asarray(part)[None] for part in function(*data).gradients
    ]


def main() -> None:
    print_setting("qpax", "elastiqp")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = [pool.submit(first_call, solver).result() for solver in list(SOLVES) * ROUNDS]
    (own, expected), *others = (min(runs[k :: len(SOLVES)], key=lambda run: run[0].seconds) for k in range(len(SOLVES)))
    peers = []
    for result, gradients in others:
        difference = solvers.gradient_difference(gradients, expected)
        peers.append(result._replace(check=f"gradient {difference:.0e}", is_accurate=difference < 1e-2))
    print_comparisons(compare("a solve with its gradient", own, peers, "qpax"), "first_call")


if __name__ == "__main__":
    main()
