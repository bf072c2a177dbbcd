"""A large QP as a layer, forward and backward, beside qpth: experiment 2 of Butler's SCQPTH paper.

Run with `python -m benchmarks.admm_layer`. It needs torch, cvxpy and qpth; see docs/performance.md.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import torch
from qpth.qp import QPFunction

from benchmarks.accuracy import residuals
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import best_times
from robodiff import qp

TOLERANCE = 1e-3


class Result(NamedTuple):
    """A batch's solutions, and the gradient of a linear loss."""

    x: Any
    z: Any
    iterations: Any
    gradient: qp.Problem


def experiment(rng: np.random.Generator, batch: int, n: int, m: int, shared: bool) -> qp.Problem:
    """The paper's problems. With `shared`, the batch has one Q and one G."""
    shape = (m, n) if shared else (batch, m, n)
    root, G = (rng.normal(size=shape) * (rng.random(shape) < density) for density in (0.5, 0.15))
    lower, upper = rng.uniform(-1, 0, (batch, m)), rng.uniform(0, 1, (batch, m))
    return qp.Problem(root.mT @ root + 0.01 * np.eye(n), rng.normal(size=(batch, n)), G=G, h=upper, h_lower=lower)


def ours(problem: qp.Problem, weights: np.ndarray, method: Any, tol: float = TOLERANCE) -> Callable[[], Result]:
    def loss(problem: qp.Problem) -> tuple[jax.Array, qp.Solution]:
        solution = qp.solve(problem, method, tol=tol)
        return (solution.x * weights).sum(), solution

    @jax.jit
    def run(problem: qp.Problem) -> Result:
        gradient, solution = jax.grad(loss, has_aux=True)(problem)
        return Result(solution.x, solution.z, solution.iterations, gradient)

    return functools.partial(run, jax.device_put(problem))


def theirs(problem: qp.Problem, weights: np.ndarray, dtype: torch.dtype, iterations: int) -> Callable[[], Result]:
    """qpth, run for exactly that many iterations. It takes one-sided rows, so each row is given twice."""
    arrays = problem.Q, problem.q, problem.G, problem.h, problem.h_lower
    Q, q, G, h, h_lower = tensors = [torch.tensor(array, dtype=dtype, requires_grad=True) for array in arrays]
    layer = QPFunction(eps=0, verbose=-1, notImprovedLim=iterations, maxIter=iterations, check_Q_spd=False)
    nothing, direction = torch.empty(0, dtype=dtype), torch.tensor(weights, dtype=dtype)

    def run() -> Result:
        x = layer(Q, q, torch.cat([G, -G], -2), torch.cat([h, -h_lower], -1), nothing, nothing)
        above, below = x.grad_fn.lams.chunk(2, -1)
        dQ, dq, dG, dh, dh_lower = (part.numpy() for part in torch.autograd.grad((x * direction).sum(), tensors))
        gradient = qp.Problem(dQ, dq, G=dG, h=dh, h_lower=dh_lower)
        return Result(x.detach().numpy(), (above - below).numpy(), iterations, gradient)

    return run


def worst_of_batch(problem: qp.Problem, result: Result) -> float:
    def member(k: int) -> qp.Problem:
        Q, G = (matrix[k] if matrix.ndim == 3 else matrix for matrix in (problem.Q, problem.G))
        return qp.Problem(Q, problem.q[k], G=G, h=problem.h[k], h_lower=problem.h_lower[k])

    return float(np.max([residuals(member(k), result.x[k], z=result.z[k]) for k in range(len(problem.q))]))


def fewest_iterations(problem: qp.Problem, weights: np.ndarray) -> int:
    """With which qpth meets the tolerance in float64. Its own stopping rule is stricter, and would cost it time."""
    failing, passing = 0, 16
    while passing - failing > 1:
        middle = (failing + passing) // 2
        passes = worst_of_batch(problem, theirs(problem, weights, torch.float64, middle)()) <= TOLERANCE
        failing, passing = (failing, middle) if passes else (middle, passing)
    return passing


def compare(problem: qp.Problem, weights: np.ndarray, with_qpth: bool) -> Iterator[list[object]]:
    """A row per solver. Speeds are relative to the first row's."""
    calls = {}
    if with_qpth:
        iterations = fewest_iterations(problem, weights)
        calls["qpth, float64"] = theirs(problem, weights, torch.float64, iterations)
        calls["qpth, float32"] = theirs(problem, weights, torch.float32, iterations)
    single = jax.tree.map(np.float32, problem), weights.astype(np.float32)
    calls |= {
        "`InteriorPoint()`, float64": ours(problem, weights, qp.InteriorPoint()),
        "`ADMM()`, float64": ours(problem, weights, qp.ADMM()),
        "`ADMM(polish=False)`, float64": ours(problem, weights, qp.ADMM(polish=False)),
        "`ADMM(polish=False)`, float32": ours(*single, qp.ADMM(polish=False)),
    }
    exact = ours(problem, weights, qp.InteriorPoint(), tol=1e-9)().gradient.q
    results = [jax.device_get(call()) for call in calls.values()]
    times = best_times(list(calls.values()), rounds=2)
    for name, result, time in zip(calls, results, times, strict=True):
        wrong = np.max(np.linalg.norm(result.gradient.q - exact, axis=1) / np.linalg.norm(exact, axis=1))
        checks = f"{worst_of_batch(problem, result):.0e}", f"{wrong:.0e}"
        yield [name, 1e3 * time / len(problem.q), times[0] / time, np.max(result.iterations), *checks]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", action="store_true", help="a batch of 16 with one Q and one G, without qpth")
    shared = parser.parse_args().shared
    jax.config.update("jax_enable_x64", True)
    print_setting("torch", "qpth")
    rng = np.random.default_rng(0)
    problem = experiment(rng, 16 if shared else 2, 500, 1000, shared)
    header = ["Solver", "Time (ms)", "Speed", "Iterations", "Worst residual", "Gradient error"]
    print_table(
        header,
        compare(problem, rng.normal(size=problem.q.shape), with_qpth=not shared),
        "admm_shared" if shared else "admm_layer",
    )


if __name__ == "__main__":
    main()
