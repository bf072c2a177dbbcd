"""How often each interior-point method succeeds in float32, and how good its gradients are.

Run with `python -m benchmarks.float32`. All solvers run in plain JAX, as they would on an accelerator.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import qpax

from benchmarks.accuracy import residuals
from benchmarks.tables import print_setting, print_table
from robodiff import qp

COUNT, VARIABLES, EQUALITIES, INEQUALITIES = 256, 20, 4, 40
TOLERANCE, KAPPA, MAX_ITER = 1e-4, 1e-3, 60

FAMILIES: dict[str, dict[str, Any]] = {
    "easy": {},
    "Q of condition 1e6": {"condition": 1e6},
    "rows nearly parallel": {"angle": 1e-2},
    "units over two decades": {"decades": 1},
    "flat cost, large multipliers": {"condition": 1e4, "curvature": 1e-2, "force": 3},
}


def draw(
    rng: np.random.Generator,
    condition: float = 10,
    curvature: float = 1,
    force: float = 1,
    angle: float | None = None,
    decades: float = 0,
) -> qp.Problem:
    """A float32 problem built backwards from an optimum at which ten inequalities are active.

    Args:
        rng: the source of randomness.
        condition: of Q.
        curvature: the largest eigenvalue of Q.
        force: the size of the multipliers.
        angle: if given, the inequalities come in pairs about this many radians apart.
        decades: how far, up or down, the units of each variable and row may stray from one.
    """
    n, p, m = VARIABLES, EQUALITIES, INEQUALITIES
    rotation, _ = np.linalg.qr(rng.normal(size=(n, n)))
    Q = rotation * np.geomspace(curvature, curvature / condition, n) @ rotation.T
    A, G, x = rng.normal(size=(p, n)) / n**0.5, rng.normal(size=(m, n)) / n**0.5, rng.normal(size=n)
    if angle is not None:
        G[1::2] = G[::2] + angle * G[1::2]
    active = np.arange(m) < 10
    z, slack = force * active * rng.uniform(0.1, 2, m), ~active * rng.uniform(0.1, 2, m)
    q = -Q @ x - force * A.T @ rng.normal(size=p) - G.T @ z
    unit, a, g = (10 ** rng.uniform(-decades, decades, size) for size in (n, p, m))
    rows = {"A": a[:, None] * A * unit, "b": a * (A @ x), "G": g[:, None] * G * unit, "h": g * (G @ x + slack)}
    return jax.tree.map(np.float32, qp.Problem(unit[:, None] * Q * unit, unit * q, **rows))


def ours(method: Any, problem: qp.Problem, weights: jax.Array, **options: Any) -> tuple[Any, Any]:
    """The point (x, y, z), and the smoothed gradient of weights'x with respect to q."""

    def loss(q: jax.Array) -> tuple[jax.Array, Any]:
        solution = qp.solve(problem.replace(q=q), method, kappa=KAPPA, **options)
        return weights @ solution.x, (solution.x, solution.y, solution.z)

    return jax.grad(loss, has_aux=True)(problem.q)[::-1]


def theirs(backend: str, problem: qp.Problem, weights: jax.Array, tol: float) -> tuple[Any, Any]:
    rows = problem.A, problem.b, problem.G, problem.h
    options = {"solver_tol": tol, "max_iter": MAX_ITER, "backend": backend}
    x, _, z, y, *_ = qpax.solve_qp(problem.Q, problem.q, *rows, **options)
    gradient = jax.grad(lambda q: weights @ qpax.solve_qp_primal(problem.Q, q, *rows, target_kappa=KAPPA, **options))
    return (x, y, z), gradient(problem.q)


def solvers() -> dict[str, list[Callable[..., Any]]]:
    """Each solver's settings. qpax bounds each product s z and not their sum, so it gets tighter tolerances too."""
    options = {"tol": TOLERANCE, "max_iter": MAX_ITER, "backend": "jax"}
    methods = {
        "`Retraction`": qp.Retraction(),
        "unpolished": qp.Retraction(polish=False),
        "`InteriorPoint`": qp.InteriorPoint(),
        "unpolished ": qp.InteriorPoint(polish=False),
    }
    result: dict[str, list[Callable[..., Any]]] = {
        name: [jax.jit(jax.vmap(functools.partial(ours, method, **options)))] for name, method in methods.items()
    }
    for name, backend in {"qpax implicit": "i", "qpax explicit": "e"}.items():
        run = jax.jit(jax.vmap(functools.partial(theirs, backend), in_axes=(0, 0, None)))
        result[name] = [lambda *data, run=run, tol=TOLERANCE / k: run(*data, tol) for k in (1, 10, 30, 100)]
    return result


def score(run: Callable[..., Any], problems: list[qp.Problem], weights: np.ndarray, exact: np.ndarray) -> np.ndarray:
    """The share solved, and the median and 95th percentile of the gradient's relative error. NaN counts as infinite."""
    with jax.enable_x64(False):
        points, gradient = jax.device_get(run(stacked(problems), weights))
    with np.errstate(all="ignore"):
        worst = [residuals(doubled(problem), *point).max() for problem, *point in zip(problems, *points, strict=True)]
        error = np.linalg.norm(gradient - exact, axis=1) / np.linalg.norm(exact, axis=1)
    quantiles = np.quantile(np.where(np.isnan(error), np.inf, error), [0.5, 0.95], method="nearest")
    return np.array([np.mean(np.array(worst) <= TOLERANCE), *quantiles])


def stacked(problems: list[qp.Problem]) -> qp.Problem:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *problems)


def doubled(problem: qp.Problem) -> qp.Problem:
    return jax.tree.map(np.float64, problem)


def measure(runs: dict[str, list[Callable[..., Any]]]) -> Iterator[list[np.ndarray]]:
    """For each family, the scores of each solver: (settings, 3)."""
    reference = jax.jit(jax.vmap(functools.partial(ours, qp.InteriorPoint())))
    for options in FAMILIES.values():
        rng = np.random.default_rng(0)
        problems = [draw(rng, **options) for _ in range(COUNT)]
        weights = rng.normal(size=(COUNT, VARIABLES)).astype(np.float32)
        exact = np.asarray(reference(doubled(stacked(problems)), weights.astype(np.float64))[1])
        yield [np.array([score(run, problems, weights, exact) for run in settings]) for settings in runs.values()]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print_setting("qpax")
    runs = solvers()
    scores = dict(zip(FAMILIES, measure(runs), strict=True))
    print_table(
        ["Solved", *runs],
        ([name, *(f"{each[:, 0].max():.1%}" for each in row)] for name, row in scores.items()),
        "float32_solved",
    )
    print_table(
        ["Gradient error", *runs],
        ([name, *("{:.0e}, {:.0e}".format(*each[:, 1:].min(axis=0)) for each in row)] for name, row in scores.items()),
        "float32_gradients",
    )


if __name__ == "__main__":
    main()
