"""How much of a noisy walk each solver completes. Run `python -m benchmarks.walk`.

After table 4.6 of Bambade's thesis on ProxQP. Noise can put the present ZMP beyond its limit, which makes the QP
infeasible. Each peer is run with several settings, and its best at each level of noise is reported.
"""

import functools
from collections.abc import Callable, Iterator

import daqp
import numpy as np
import osqp
from proxsuite import proxqp
from scipy import linalg, sparse

from benchmarks.tables import print_setting, print_table
from robodiff import mpc, qp
from robodiff.robots import cart_table

NOISES = (10.0, 5.0, 1.0, 0.5, 0.1, 0.05, 0.01, 1e-3, 1e-4, 1e-5, 1e-7, 1e-9, 0.0)  # m/s²
STEPS, SEEDS = 100, 100
TOL = 1e-6
ALLOWED, FALLEN = 1e-2, 0.5  # m: of a planned ZMP outside the soles, and of the centre of mass from the middle

PROBLEM = cart_table.problem()
LIMITS = [cart_table.limits(now) for now in range(STEPS)]

# From the state and the ZMP's limits to the planned inputs, or None if the solver gives none.
Solver = Callable[[np.ndarray, dict[str, np.ndarray]], np.ndarray | None]


def condense() -> tuple[np.ndarray, ...]:
    """H and F of the cost u'Hu/2 + (F x)'u, and the responses of the ZMPs at steps 0..T-1 to x and to u."""
    horizon, responses = PROBLEM.horizon, [np.eye(3, 3 + PROBLEM.horizon)]
    for t in range(horizon):
        responses.append(PROBLEM.A @ responses[-1] + PROBLEM.B @ np.eye(1, 3 + horizon, 3 + t))
    states = np.vstack(responses[1:])
    cost = 2 * states.T @ linalg.block_diag(*[PROBLEM.Q] * (horizon - 1), PROBLEM.Q_terminal) @ states
    zmp = cart_table.ZMP @ np.array(responses[:-1])
    return cost[3:, 3:] + 2 * PROBLEM.R * np.eye(horizon), cost[3:, :3], zmp[:, :3], zmp[:, 3:].copy()


H, F, FROM_STATE, G = condense()


def vectors(x: np.ndarray, limits: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    return F @ x, limits["e_min"] - FROM_STATE @ x, limits["e"] - FROM_STATE @ x


def robodiff_solver() -> Solver:
    controller = mpc.Controller(PROBLEM)

    def solve(x: np.ndarray, limits: dict[str, np.ndarray]) -> np.ndarray | None:
        controller.update(**limits)
        step = controller.step(x)
        return step.inputs[:, 0] if step.status in (qp.Status.SOLVED, qp.Status.RECOVERED) else None

    return solve


def proxqp_solver(tol: float, closest_feasible: bool) -> Solver:
    """Its last iterate counts as an answer, whatever its status."""
    solver = proxqp.dense.QP(len(H), 0, len(G))
    solver.settings.eps_abs, solver.settings.eps_primal_inf = tol, 1e-4 if closest_feasible else 1e-20
    solver.settings.primal_infeasibility_solving = closest_feasible
    solver.settings.max_iter, solver.settings.max_iter_in = 30, 30
    q, lower, upper = vectors(np.zeros(3), LIMITS[0])
    solver.init(H, q, None, None, G, lower, upper)

    def solve(x: np.ndarray, limits: dict[str, np.ndarray]) -> np.ndarray | None:
        q, lower, upper = vectors(x, limits)
        solver.update(g=q, l=lower, u=upper)
        solver.solve()
        return solver.results.x

    return solve


def osqp_solver(tol: float) -> Solver:
    """Likewise. It gives no iterate once it has called a problem infeasible, so that test is as lax as it can be."""
    solver, (q, lower, upper) = osqp.OSQP(), vectors(np.zeros(3), LIMITS[0])
    settings = {"eps_abs": tol, "eps_rel": 0, "eps_prim_inf": 1e-20, "max_iter": 1000, "verbose": False}
    solver.setup(sparse.csc_matrix(H), q, sparse.csc_matrix(G), lower, upper, **settings)

    def solve(x: np.ndarray, limits: dict[str, np.ndarray]) -> np.ndarray | None:
        q, lower, upper = vectors(x, limits)
        solver.update(q=q, l=lower, u=upper)
        return solver.solve(raise_error=False).x

    return solve


def daqp_solver(tol: float, soft: bool) -> Solver:
    sense = np.full(len(G), 8 * soft, np.int32)

    def solve(x: np.ndarray, limits: dict[str, np.ndarray]) -> np.ndarray | None:
        q, lower, upper = vectors(x, limits)
        inputs, _, flag, _ = daqp.solve(H, q, G, upper, lower, sense.copy(), primal_tol=tol)
        return inputs if flag > 0 else None

    return solve


def completed(solve: Solver, noise: float, seed: int) -> float:
    """The share of the walk before the robot falls, or a solver gives no plan or one off the soles."""
    x, room = np.zeros(3), cart_table.MARGIN + ALLOWED
    for now, (limits, kick) in enumerate(zip(LIMITS, np.random.default_rng(seed).normal(size=STEPS), strict=True)):
        x[2] += noise * kick
        inputs = None if abs(x[0]) > FALLEN else solve(x, limits)
        # No input can change the present ZMP, so it is not held against the solver.
        zmp = np.nan if inputs is None else FROM_STATE @ x + G @ inputs
        if inputs is None or not np.all(((limits["e_min"] - room <= zmp) & (zmp <= limits["e"] + room))[1:]):
            return now / STEPS
        x = PROBLEM.A @ x + PROBLEM.B[:, 0] * inputs[0]
    return 1.0


def cell(noise: float, variants: list[Callable[[], Solver]]) -> str:
    best = 0.0
    for make in variants:
        if best < 1:
            best = max(best, float(np.mean([completed(make(), noise, seed) for seed in range(SEEDS)])))
    return f"{100 * best:.1f}"


def tightened(make: Callable[[], Solver]) -> Solver:
    """A peer that is given the limits as robodiff's problem tightens them."""
    solve, amount = make(), PROBLEM.tightening[:, -1]
    return lambda x, limits: solve(x, {"e_min": limits["e_min"] + amount, "e": limits["e"] - amount})


def rows() -> Iterator[list[object]]:
    def variants(make: Callable[..., Solver], *options: tuple[bool, ...]) -> list[Callable[[], Solver]]:
        return [functools.partial(make, tol, *option) for option in options for tol in (TOL, 1e-2)]

    proxqp_variants = variants(proxqp_solver, (False,), (True,))
    columns = [
        [robodiff_solver],
        proxqp_variants,
        [functools.partial(tightened, make) for make in proxqp_variants],
        variants(osqp_solver, ()),
        variants(daqp_solver, (False,)),
        variants(daqp_solver, (True,)),
    ]
    for noise in NOISES:
        yield [f"{noise:g}", *(cell(noise, column) for column in columns)]


def main() -> None:
    print_setting("proxsuite", "osqp", "daqp")
    peers = ["ProxQP", "ProxQP, tightened", "OSQP", "DAQP", "DAQP, soft rows"]
    print_table(["Noise (m/s²)", "robodiff (%)", *peers], rows(), "walk")


if __name__ == "__main__":
    main()
