"""The lanes kernel's share of the cores' arithmetic rate. Run `python -m benchmarks.arithmetic`."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.comparison import duration
from benchmarks.random_problems import BATCHES, strictly_convex
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import Compiled, best_times
from robodiff import qp


def operations(n: int, m: int) -> float:
    """Additions and multiplications in the linear algebra of one interior-point iteration with m dense rows."""
    residuals = 2 * n * n + 4 * m * n  # Q x, G x and G'z
    assembly = m * n + m * n * (n + 1)  # W G, and a triangle of G'W G
    factorization = n**3 / 3
    step = 4 * m * n + 2 * n * n  # products with G' and G, and two triangular solves
    return residuals + assembly + factorization + 2 * step


def peak_rate(size: int = 2000) -> float:
    """Operations a second in a large product of matrices by NumPy's BLAS, on all cores."""
    first, second, product = np.random.default_rng(0).normal(size=(3, size, size))
    return 2 * size**3 / best_times([functools.partial(np.matmul, first, second, out=product)], rounds=8)[0]


def rows() -> Iterator[list[object]]:
    peak = peak_rate()
    for n, (m, batch) in BATCHES.items():
        # Polishing would add work that the count of iterations does not show.
        solve = functools.partial(qp.solve, method=qp.InteriorPoint(polish=False), tol=1e-6, backend="native")
        call = Compiled(solve, strictly_convex(np.random.default_rng(0), batch, n, m))
        if np.any(call().status != qp.Status.SOLVED):
            raise RuntimeError("a solve failed, so its iterations were not useful work")
        iterations, seconds = float(np.mean(call().iterations)), best_times([call])[0] / batch
        rate = iterations * operations(n, m) / seconds
        yield [f"{n}, {m}, {batch}", iterations, duration(seconds), rate / 1e9, peak / 1e9, f"{rate / peak:.0%}"]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("numpy")
    print_table(["n, m, batch", "Iterations", "Time", "Counted (Gflop/s)", "Peak", "Share"], rows(), "arithmetic")


if __name__ == "__main__":
    main()
