"""What elastic rows cost, and which method suits which job. Run `python -m benchmarks.methods`."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks.random_problems import BATCHES, strictly_convex
from benchmarks.tables import print_setting, print_table
from benchmarks.timing import best_times
from robodiff import qp

TOL = 1e-6


def timed(problem: qp.Problem, options: list[dict[str, object]]) -> list[float]:
    """Microseconds per problem of a batch, for each set of options."""
    problem = jax.device_put(problem)
    calls = [functools.partial(jax.jit(functools.partial(qp.solve, tol=TOL, **choice)), problem) for choice in options]
    if any((call().status > qp.Status.RECOVERED).any() for call in calls):
        raise RuntimeError("a solve failed, so the times would not be comparable")
    return [1e6 * seconds / len(problem.q) for seconds in best_times(calls)]


def elastic_rows() -> Iterator[list[object]]:
    for n, (m, batch) in BATCHES.items():
        problem = strictly_convex(np.random.default_rng(0), batch, n, m)
        plain, stiff, soft = timed(
            problem, [{"recover": None}, {"recover": qp.Elastic(1e3)}, {"recover": qp.Elastic(1.0)}]
        )
        yield [f"{n}, {m}, {batch}", plain, stiff / plain, soft / plain]


def method_rows() -> Iterator[list[object]]:
    methods = qp.InteriorPoint(), qp.Proximal(), qp.ADMM(), qp.Retraction()
    rng = np.random.default_rng(0)
    for n, m, batch in ((12, 32, 256), (50, 100, 16), (50, 100, 1)):
        problem = strictly_convex(rng, batch, n, m)
        yield [f"cold, n = {n}, m = {m}, batch of {batch}", *timed(problem, [{"method": method} for method in methods])]

    problem = jax.tree.map(lambda array: array[0], problem)
    walk = problem.q + np.cumsum(0.01 * rng.normal(size=(100, len(problem.q))), axis=0)

    def follow(workspace: qp.Workspace) -> None:
        for q in itertools.chain(walk, walk[::-1]):
            workspace.update(q=q)
            workspace.solve()

    calls = [functools.partial(follow, qp.Workspace(problem, method, TOL)) for method in methods[:2]]
    yield [
        "the same in a Workspace, q drifting by 1% a solve",
        *(1e6 * seconds / 200 for seconds in best_times(calls)),
        "",
        "",
    ]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting()
    print_table(
        ["n, m, batch", "Plain (us)", "Elastic over plain, penalty 1000", "penalty 1"], elastic_rows(), "elastic"
    )
    print_table(["Job", "InteriorPoint (us)", "Proximal", "ADMM", "Retraction"], method_rows(), "methods")


if __name__ == "__main__":
    main()
