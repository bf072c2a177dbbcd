"""The stage-wise controller beside PIQP, at horizons up to 3000. Run `python -m benchmarks.long_horizon`."""

import ctypes
import time
from collections.abc import Callable, Iterator

import numpy as np
import piqp
from scipy import sparse

from benchmarks.tables import print_setting, print_table
from robodiff import mpc, qp
from robodiff.robots import mass_chain, wheeled_pendulum

TOL = 1e-6
STEPS = {30: 200, 300: 60, 3000: 20}
ROUNDS = 3
# The parallel multistage back end is not in PIQP's wheels.
BACK_ENDS = ("sparse_multistage", "sparse_ldlt", "sparse_ldlt_eq_cond", "sparse_ldlt_cond")


def long_pendulum(horizon: int) -> mpc.Problem:
    p = wheeled_pendulum.problem()
    return mpc.Problem(p.A, p.B, p.Q, p.R, horizon, p.Q_terminal, p.u_min, p.u_max, p.x_min, p.x_max)


def unstable_plant(horizon: int) -> mpc.Problem:
    """Left alone, its fastest mode doubles at each step."""
    A = np.diag([2.0, 1.5, 1.2, 0.9]) + 0.2 * np.eye(4, k=1)
    B = np.array([[1.0, 0.0], [0.0, 1.0], [0.5, -0.5], [0.3, 0.3]])
    return mpc.Problem(A, B, Q=1.0, R=0.1, horizon=horizon, u_min=-1, u_max=1, x_min=-3, x_max=3)


# Each plant, with the spread of the disturbance that it gets at every step.
PLANTS = {
    "chain": (mass_chain.problem, 0.29 * np.repeat([0, 1], mass_chain.MASSES)),
    "pendulum": (long_pendulum, np.array([0, 0, 0.3, 0])),
    "unstable": (unstable_plant, np.full(4, 0.15)),
}


class Peer:
    """PIQP, set up once. A step changes only the right-hand side that holds the state."""

    def __init__(self, posed: qp.Problem, back_end: str, tol: float) -> None:
        self.solver, self.b = piqp.SparseSolver(), np.array(posed.b)
        settings = self.solver.settings
        settings.kkt_solver = getattr(piqp.KKTSolver, back_end)
        settings.eps_abs = settings.eps_duality_gap_abs = tol
        settings.eps_rel = settings.eps_duality_gap_rel = 0
        Q, A = sparse.csc_matrix(posed.Q), sparse.csc_matrix(posed.A)
        Q.eliminate_zeros(), A.eliminate_zeros()
        self.solver.setup(Q, posed.q, A, self.b, x_l=posed.lb, x_u=posed.ub)

    def step(self, x: np.ndarray) -> bool:
        self.b[: len(x)] = x
        self.solver.update(b=self.b)
        return self.solver.solve() == piqp.PIQP_SOLVED

    def plan(self, x: np.ndarray) -> np.ndarray | None:
        return np.array(self.solver.result.x) if self.step(x) else None


def variables(step: mpc.Step) -> np.ndarray:
    return np.r_[np.hstack([step.states[:-1], step.inputs]).ravel(), step.states[-1]]


def disturbed_run(problem: mpc.Problem, noise: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """The states of a closed loop, and whether the plan from each is at a limit. No disturbance makes it infeasible."""
    rng, controller = np.random.default_rng(0), mpc.Controller(problem, recover=None, solver="stagewise")
    low, high = np.r_[problem.u_min, problem.x_min], np.r_[problem.u_max, problem.x_max]
    expected, states, at_limit = np.zeros(len(noise)), [], []
    while len(states) < 20 + STEPS[problem.horizon]:
        x = expected + noise * rng.normal(size=len(noise))
        step = controller.step(x)
        if step.status == qp.Status.SOLVED:
            plan, expected = np.hstack([step.inputs, step.states[1:]]), step.states[1]
            states.append(x)
            at_limit.append(np.any((plan < low + 1e-8) | (plan > high - 1e-8)))
    return states[20:], np.array(at_limit[20:])


def error(posed: qp.Problem, x: np.ndarray, y: np.ndarray | None, best: np.ndarray) -> float:
    """The most by which a plan breaks a constraint, or costs more than the best."""
    if y is None:
        return np.inf
    dynamics = posed.A @ y - np.r_[x, posed.b[len(x) :]]
    excess = (y - best) @ (posed.Q @ (y + best)) / 2
    return max(np.abs(dynamics).max(), (y - posed.ub).max(), (posed.lb - y).max(), excess)


def latencies(step: Callable[[np.ndarray], object], states: list[np.ndarray]) -> list[float]:
    times = []
    for x in states:
        start = time.perf_counter()
        step(x)
        times.append(1e3 * (time.perf_counter() - start))
    return times


def heap_megabytes() -> float:
    """What the C library has handed out, touched or not. Only glibc says."""

    class Usage(ctypes.Structure):
        _fields_ = (("counts", ctypes.c_size_t * 10),)

    report = getattr(ctypes.CDLL(None), "mallinfo2", None)
    if report is None:
        return np.nan
    report.restype = Usage
    counts = report().counts
    return (counts[4] + counts[7]) / 1e6  # in mappings of their own, and in the heap


def compare(name: str, problem: mpc.Problem, noise: np.ndarray) -> list[object]:
    states, at_limit = disturbed_run(problem, noise)
    posed, before = mpc.to_qp(problem, states[0]), heap_megabytes()
    # Residuals just within a tolerance can leave the cost just beyond it, so robodiff is asked for more.
    controller = mpc.Controller(problem, tol=TOL / 2, solver="stagewise")
    memory = heap_megabytes() - before

    def cold(x: np.ndarray) -> mpc.Step:
        controller.reset()
        return controller.step(x)

    reference = Peer(posed, "sparse_multistage", 1e-9)
    best = [reference.plan(x) for x in states]

    def is_accurate(plan: Callable[[np.ndarray], np.ndarray | None]) -> bool:
        return all(error(posed, x, plan(x), y) <= TOL for x, y in zip(states, best, strict=True))

    if not all(is_accurate(lambda x, step=step: variables(step(x))) for step in (cold, controller.step)):
        raise RuntimeError(f"{name}: a plan is not accurate, so the times would not be comparable")
    peers = {back_end: Peer(posed, back_end, TOL) for back_end in BACK_ENDS}
    # A back end that is far behind in a trial is not worth minutes of timing.
    trials = {back_end: min(latencies(peer.step, states[:1] * 3)) for back_end, peer in peers.items()}
    close = [key for key in peers if trials[key] < 1.3 * min(trials.values()) or key == "sparse_multistage"]
    steps = {back_end: peers[back_end].step for back_end in close if is_accurate(peers[back_end].plan)}
    steps |= {"cold": cold, "loop": controller.step}
    # Each state's best time over the rounds leaves the solvers' own spread, without the operating system's.
    rounds = [[latencies(step, states) for step in steps.values()] for _ in range(ROUNDS)]
    times = dict(zip(steps, np.min(rounds, axis=0)[:, at_limit].mean(axis=1), strict=True))
    own_cold, own_loop = times.pop("cold"), times.pop("loop")
    quickest = min(times, key=times.__getitem__)
    peer = [times.get("sparse_multistage", "inaccurate"), times[quickest], quickest.removeprefix("sparse_")]
    own = [own_cold, times[quickest] / own_cold, own_loop, times[quickest] / own_loop, memory]
    return [name, problem.horizon, f"{at_limit.sum()} of {len(states)}", *peer, *own]


def rows() -> Iterator[list[object]]:
    for name, (make, noise) in PLANTS.items():
        for horizon in STEPS:
            yield compare(name, make(horizon), noise)


def main() -> None:
    print_setting("piqp")
    print("Mean times of the steps whose plan is at a limit. PIQP has no warm start, so its steps are all cold.")
    peer = ["PIQP multistage (ms)", "PIQP's best", "Which"]
    own = ["robodiff cold", "Ratio", "In the loop", "Ratio", "Memory (MB)"]
    print_table(["Plant", "Horizon", "Steps at a limit", *peer, *own], rows(), "long_horizon")


if __name__ == "__main__":
    main()
