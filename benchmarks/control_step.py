"""`Controller.step` in a noisy closed loop, beside hot-started DAQP. Run `python -m benchmarks.control_step`."""

import time
from collections.abc import Callable, Iterator

import daqp
import numpy as np
from scipy import linalg

from benchmarks import comparison
from benchmarks.comparison import Result
from benchmarks.tables import print_setting
from robodiff import mpc, qp
from robodiff.robots import mass_chain, wheeled_pendulum

TOL = 1e-6
STEPS = 4000
ROUNDS = 5


def open_loop_condensed(problem: mpc.Problem) -> tuple[np.ndarray, ...]:
    """H and F of the cost u'Hu/2 + (F x)'u, and the responses of the stacked states to x and to u."""
    (nx, nu), horizon = problem.B.shape, problem.horizon
    response, responses = np.eye(nx, nx + horizon * nu), []
    for t in range(horizon):
        response = problem.A @ response
        response[:, nx + t * nu : nx + (t + 1) * nu] = problem.B
        responses.append(response)
    to_state, to_inputs = np.hsplit(np.vstack(responses), [nx])
    weighted = to_inputs.T @ linalg.block_diag(*[problem.Q] * (horizon - 1), problem.Q_terminal)
    return weighted @ to_inputs + np.kron(np.eye(horizon), problem.R), weighted @ to_state, to_state, to_inputs


def daqp_controller(problem: mpc.Problem) -> Callable[[np.ndarray], tuple[np.ndarray, bool]]:
    """DAQP at its best: input limits as simple bounds, no infinite rows, a kept workspace and no allocation."""
    H, F, to_state, to_inputs = open_loop_condensed(problem)
    horizon, n = problem.horizon, len(H)
    limited = np.tile(np.isfinite(problem.x_max) | np.isfinite(problem.x_min), horizon)
    limits = [
        np.concatenate([np.tile(for_inputs, horizon), np.tile(for_states, horizon)[limited]])
        for for_inputs, for_states in ((problem.u_max, problem.x_max), (problem.u_min, problem.x_min))
    ]
    # One product and one sum give the linear cost and, if any state has limits, both vectors of limits.
    moved = np.vstack([np.zeros((n, len(problem.A))), -to_state[limited]])
    matrix, offset = np.vstack([F, moved, moved]), np.concatenate([np.zeros(n), *limits])
    vectors = offset.copy()
    f, upper, lower = np.split(vectors, [n, n + len(moved)])
    model = daqp.Model()
    model.setup(H, f, np.ascontiguousarray(to_inputs[limited]), upper, lower)
    model.settings = {"primal_tol": TOL}
    has_state_limits, nu = limited.any(), problem.B.shape[1]

    def step(x: np.ndarray) -> tuple[np.ndarray, bool]:
        if has_state_limits:
            np.add(np.dot(matrix, x, out=vectors), offset, out=vectors)
            model.update(f=f, bupper=upper, blower=lower)
        else:
            model.update(f=np.dot(F, x, out=f))
        inputs, _, flag, _ = model.solve()
        return inputs[:nu], flag > 0

    return step


def closed_loop_states(problem: mpc.Problem, noise: np.ndarray) -> tuple[list[np.ndarray], float]:
    """The feasible states of a disturbed run, and the share of them at which some limit is active."""
    rng, controller = np.random.default_rng(0), mpc.Controller(problem)
    x, states, active = np.zeros(len(noise)), [], 0
    while len(states) < STEPS:
        step = controller.step(x)
        if step.status == qp.Status.SOLVED:
            states.append(x)
            plan = np.hstack([step.inputs, step.states[1:]])
            low, high = np.r_[problem.u_min, problem.x_min], np.r_[problem.u_max, problem.x_max]
            active += bool(np.any((plan < low + 1e-8) | (plan > high - 1e-8)))
        x = problem.A @ x + problem.B @ step.u + noise * rng.normal(size=len(x))
        if np.abs(x).max() > 1e3:  # fallen beyond recovery
            x = np.zeros(len(x))
    return states, active / STEPS


def latencies(step: Callable[[np.ndarray], object], states: list[np.ndarray]) -> np.ndarray:
    times = []
    for x in states:
        start = time.perf_counter_ns()
        step(x)
        times.append(time.perf_counter_ns() - start)
    return np.array(times) / 1e3


def compare(name: str, problem: mpc.Problem, noise: np.ndarray) -> Iterator[list[object]]:
    states, active = closed_loop_states(problem, noise)
    peer, own = daqp_controller(problem), mpc.Controller(problem, tol=TOL).step
    answers = [(*peer(x), own(x)) for x in states]
    if not all(solved and step.status == qp.Status.SOLVED for _, solved, step in answers):
        raise RuntimeError(f"{name}: a solver failed, so the times would not be comparable")
    difference = max(np.abs(u - step.u).max() for u, _, step in answers)
    # Each state's best time over the rounds leaves the solvers' own spread, without the operating system's.
    times = np.min([[latencies(step, states) for step in (peer, own)] for _ in range(ROUNDS)], axis=0)
    check = f"{active:.0%} at a limit, u {difference:.0e}"
    for label, percentile in (("median", 50), ("99th", 99)):
        theirs, ours = np.percentile(times, percentile, axis=1) / 1e6
        peers = [Result("DAQP", theirs, check)]
        yield from comparison.compare(f"{name}: {label}", Result("robodiff", ours), peers, "DAQP")


def rows() -> Iterator[list[object]]:
    # The peer's form has the same limits at every step.
    pendulum, chain = wheeled_pendulum.problem().replace(tightening=None), mass_chain.problem()
    inputs_only = mpc.Problem(
        pendulum.A,
        pendulum.B,
        pendulum.Q,
        pendulum.R,
        pendulum.horizon,
        pendulum.Q_terminal,
        pendulum.u_min,
        pendulum.u_max,
    )
    for name, problem in (("pendulum", pendulum), ("pendulum without state limits", inputs_only)):
        for size in (0.02, 0.3):
            yield from compare(f"{name}, noise {size} m/s", problem, size * np.array([0, 0, 1, 0]))
    for size in (0.05, 0.29):
        yield from compare(f"chain, noise {size} m/s", chain, size * np.repeat([0, 1], mass_chain.MASSES))


def main() -> None:
    print_setting("daqp")
    comparison.print_comparisons(rows(), "control_step")


if __name__ == "__main__":
    main()
