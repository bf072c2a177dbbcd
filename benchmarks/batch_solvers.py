"""robodiff and its peers on a batch of dense QPs with A x = b and G x <= h, each at its quickest known settings.

With a `kappa`, a solver also gives the gradient of the sum of squares of x in every array; zero asks for the exact one.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import qpax

from benchmarks.accuracy import residuals
from benchmarks.comparison import Result, measure
from benchmarks.timing import Compiled
from robodiff import qp

TOL = 1e-6
KAPPA = 1e-3  # the default of qpax and ElastiQP, which always smooth their gradients
PENALTY = 1e6  # ElastiQP's rows are all elastic; none gives way at this price


class Answer(NamedTuple):
    x: Any
    y: Any = None
    z: Any = None  # None if the solver keeps its multipliers to itself
    gradients: Any = None  # for Q, q, A, b, G and h


Solver = Callable[[], Answer]


def arrays(problem: qp.Problem) -> tuple[np.ndarray, ...]:
    A, b = (problem.G[:, :0], problem.h[:, :0]) if problem.A is None else (problem.A, problem.b)
    return problem.Q, problem.q, A, b, problem.G, problem.h


def jitted(solve: Callable[..., Answer], problem: qp.Problem, with_gradients: bool) -> Solver:
    return Compiled(jax.vmap(differentiated(solve) if with_gradients else solve), *arrays(problem))


def differentiated(solve: Callable[..., Answer]) -> Callable[..., Answer]:
    def loss(data: tuple[Any, ...]) -> tuple[jax.Array, Answer]:
        answer = solve(*data)
        return jnp.sum(answer.x**2), answer

    def run(*data: Any) -> Answer:
        gradients, answer = jax.grad(loss, has_aux=True)(data)
        return answer._replace(gradients=gradients)

    return run


def robodiff_solve(Q: Any, q: Any, A: Any, b: Any, G: Any, h: Any, tol: float = TOL, **options: Any) -> Answer:
    solution = qp.solve(qp.Problem(Q, q, *((A, b) if len(b) else (None, None)), G, h), tol=tol, **options)
    return Answer(solution.x, solution.y, solution.z)


def qpax_solve(*data: Any, tol: float = TOL, **options: Any) -> Answer:
    x, _, z, y, *_ = qpax.solve_qp(*data, solver_tol=tol, **options)
    return Answer(x, y, z)


def qpax_differentiable(*data: Any) -> Answer:
    return Answer(qpax.solve_qp_primal(*data, solver_tol=TOL, target_kappa=KAPPA))


def elastiqp_solve(Q: Any, q: Any, A: Any, b: Any, G: Any, h: Any) -> Answer:
    """Its dual active-set method without scaling, which is the quickest of its three on these problems."""
    import elastiqp.jax

    found = elastiqp.jax.solve(Q, q, G, h, PENALTY, A=A, b=b, eps_abs=TOL, ruiz=False, target_kappa=KAPPA)
    return Answer(found.x, found.y, found.z)


def daqp_loops(problem: qp.Problem) -> dict[str, Solver]:
    """Python loops over prepared arguments, for problems without equalities. Answers stay in lists."""
    members = list(zip(problem.Q, problem.q, problem.G, problem.h, strict=True))
    lower, inactive = np.full(problem.h.shape[1], -1e30), np.zeros(problem.h.shape[1], np.intc)
    model = daqp.Model()
    model.setup(*members[0], lower, inactive.copy())
    model.settings = {"primal_tol": TOL}

    def afresh() -> Answer:
        found = [daqp.solve(Q, q, G, h, lower, inactive, primal_tol=TOL) for Q, q, G, h in members]
        return gather(found)

    def updated() -> Answer:
        found = []
        for Q, q, G, h in members:
            model.update(H=Q, f=q, A=G, bupper=h, sense=inactive)
            found.append(model.solve())
        return gather(found)

    def gather(found: list[Any]) -> Answer:
        return Answer(_Rows(each[0] for each in found), z=_Rows(each[3]["lam"] for each in found))

    return {"DAQP, `solve`": afresh, "DAQP, one `Model`": updated}


class _Rows(list):
    """A list that JAX takes as a leaf, so that waiting for an answer does not walk through it."""


def moreau_batch(problem: qp.Problem, with_gradients: bool) -> Solver:
    """Its active-set method, which far outruns its interior-point one here. Its smoothing is not the barrier's."""
    import moreau

    Q, q, A, b, G, h = arrays(problem)
    (batch, n), p, m = q.shape, b.shape[1], h.shape[1]
    rows, limits = np.concatenate([A, G], axis=1).reshape(batch, -1), np.concatenate([b, h], axis=1)
    patterns = [part for count in (n, p + m) for part in (n * np.arange(count + 1), np.tile(np.arange(n), count))]
    settings = moreau.Settings(solver="active_set", device="cpu", batch_size=batch, enable_grad=with_gradients)
    solver = moreau.CompiledSolver(n, p + m, *patterns, moreau.Cones(num_zero_cones=p, num_nonneg_cones=m), settings)

    def run() -> Answer:
        solver.setup(Q.reshape(batch, -1), rows)
        found, gradients = solver.solve(q, limits), None
        if with_gradients:
            d = solver.backward(2 * found.x)
            d_rows = d["dA_values"].reshape(batch, -1, n)
            gradients = d["dP_values"], d["dq"], d_rows[:, :p], d["db"][:, :p], d_rows[:, p:], d["db"][:, p:]
        return Answer(found.x, found.z[:, :p], found.z[:, p:], gradients)

    return run


def race(problem: qp.Problem, solvers: Mapping[str, Solver], tol: float = TOL, rounds: int = 5) -> list[Result]:
    """Times and checks the solvers. The first is robodiff, with whose gradients the others' are compared."""
    answers = [jax.device_get(solve()) for solve in solvers.values()]
    data = [np.asarray(array, np.float64) for array in arrays(problem)]
    members = [qp.Problem(*member) for member in zip(*data, strict=True)]
    results = []
    for result, answer in zip(measure(solvers, len(members), rounds), answers, strict=True):
        checks, is_accurate = [], True
        if answer.z is not None:
            y = data[3] if problem.A is None else answer.y
            # A multiplier that rounding took below zero would count as an infinite gap.
            points = zip(members, answer.x, y, np.maximum(answer.z, 0), strict=True)
            share = np.mean([residuals(*point).max() <= tol for point in points])
            checks, is_accurate = [f"{share:.1%}"], share >= 0.5
        if answer.gradients is not None and answer is not answers[0]:
            difference = gradient_difference(answer.gradients, answers[0].gradients)
            checks, is_accurate = [*checks, f"gradient {difference:.0e}"], is_accurate and difference < 1e-2
        results.append(result._replace(check=", ".join(checks), is_accurate=is_accurate))
    return results


def gradient_difference(first: Any, second: Any) -> float:
    """The median over a batch of the relative difference, with the gradients as one vector.

    That for G is left out: qpax 0.1.4 scales one of its two terms by the multipliers once too often.
    """
    first, second = (
        np.hstack([np.reshape(part, (len(part), -1)) for part in (Q, q, A, b, h)])
        for Q, q, A, b, _, h in (first, second)
    )
    return float(np.median(np.linalg.norm(first - second, axis=1) / np.linalg.norm(second, axis=1)))
