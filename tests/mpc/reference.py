"""Random control problems with every feature, and their solution by PIQP on a formulation that shares no code."""

import numpy as np
import piqp
from scipy import linalg

from robodiff import mpc


def random_arguments(rng, horizon=None, varying=None, delay=None):
    nx, nu, m = rng.integers(2, 5), rng.integers(1, 3), rng.integers(1, 3)
    horizon = int(rng.integers(1, 9)) if horizon is None else horizon
    steps = (horizon,) if (rng.random() < 0.5 if varying is None else varying) else ()

    def between(low, high, size):
        return rng.uniform(low, high, (*steps, size))

    arguments = {
        "A": np.eye(nx) + 0.1 * rng.normal(size=(*steps, nx, nx)),
        "B": 0.3 * rng.normal(size=(*steps, nx, nu)),
        "c": between(-0.05, 0.05, nx),
        "Q": between(0.1, 5, nx)[..., None] * np.eye(nx),
        "R": between(0.05, 1, nu)[..., None] * np.eye(nu),
        "horizon": horizon,
        "u_min": -between(0.6, 1, nu),
        "u_max": between(0.6, 1, nu),
        "x_min": -between(1, 2, nx),
        "x_max": between(1, 2, nx),
        "C": rng.normal(size=(*steps, m, nx)),
        "D": rng.normal(size=(*steps, m, nu)) * (rng.random((m, 1)) < 0.6),
        "e": between(1, 3, m),
        "e_min": -between(1, 3, m),
        "C_terminal": rng.normal(size=(1, nx)),
        "e_terminal": rng.uniform(0, 1),
        "delay": int(rng.integers(0, 3)) if delay is None else delay,
    }
    if varying or rng.random() < 0.6:
        arguments |= {
            "R_rate": rng.uniform(0, 2, nu),
            "du_min": -between(0.3, 0.6, nu),
            "du_max": between(0.3, 0.6, nu),
        }
    return arguments


def random_problem(rng, **options):
    return mpc.Problem(**random_arguments(rng, **options))


class Formulation:
    """Every quantity as a matrix on [inputs; 1], by simulating the plant."""

    def __init__(self, problem, x, x_ref=0.0, u_ref=0.0, u_past=None):
        p, T = problem, problem.horizon
        nx, nu = p.B.shape[-2:]

        def at(name, rank, t):
            return getattr(p, name)[t] if getattr(p, name).ndim > rank else getattr(p, name)

        u_past = np.zeros((max(p.delay, 1), nu)) if u_past is None or not len(u_past) else u_past
        for u in u_past[: p.delay]:
            x = at("A", 2, 0) @ x + at("B", 2, 0) @ u + at("c", 1, 0)
        self.n, one = T * nu, np.eye(T * nu + 1)[-1]
        state, last = np.outer(x, one), np.outer(u_past[-1], one)
        x_ref, u_ref = np.broadcast_to(x_ref, (T, nx)), np.broadcast_to(u_ref, (T, nu))
        self.states, self.cost, soft, hard = [state], 0, [], []
        for t in range(T):
            u = np.eye(T * nu + 1)[t * nu : (t + 1) * nu]
            row = at("C", 2, t) @ state + at("D", 2, t) @ u
            state = at("A", 2, t) @ state + at("B", 2, t) @ u + np.outer(at("c", 1, t), one)
            terms = [(state - np.outer(x_ref[t], one), p.Q_terminal if t == T - 1 else at("Q", 2, t))]
            terms += [(u - np.outer(u_ref[t], one), at("R", 2, t))]
            terms += [] if p.R_rate is None else [(u - last, at("R_rate", 2, t))]
            self.cost += sum(error.T @ weight @ error for error, weight in terms)
            far = 0 if t == T - 1 else np.inf
            soft += [(state, at("x_min", 1, t), at("x_max", 1, t)), (row, at("e_min", 1, t), at("e", 1, t))]
            soft += [(p.C_terminal @ state, p.e_terminal_min - far, p.e_terminal + far)]
            hard += [(u, at("u_min", 1, t), at("u_max", 1, t))]
            hard += [(u - last, at("du_min", 1, t), at("du_max", 1, t))] if p.du_min.size else []
            self.states.append(state)
            last = u
        self.soft, self.hard = ([np.concatenate(part) for part in zip(*rows, strict=True)] for rows in (soft, hard))
        self.shape = T, nu

    def value(self, inputs):
        point = np.r_[inputs.ravel(), 1]
        return point @ self.cost @ point

    def path(self, inputs):
        return np.array(self.states) @ np.r_[inputs.ravel(), 1]

    def beyond(self, inputs, limits="soft"):
        rows, lower, upper = getattr(self, limits)
        values = rows @ np.r_[inputs.ravel(), 1]
        return (values - np.clip(values, lower, upper)).reshape(self.shape[0], -1)

    def least_shift(self, weights=1.0):
        weights = np.broadcast_to(weights, (self.shape[0], len(self.soft[0]) // self.shape[0])).ravel()
        hard = np.isinf(weights)
        return self.beyond(self._solve(0, np.where(hard, 1, weights), 0 * hard, np.where(hard, 0, np.inf)))

    def best_inputs(self, room=0.0, penalty=0.0):
        """Each soft limit may be broken by `room`, at the price `penalty`."""
        shape = self.shape[0], len(self.soft[0]) // self.shape[0]
        room, penalty = (np.broadcast_to(array, shape).ravel() for array in (room, penalty))
        return self._solve(1, 0 * penalty, penalty, room)

    def _solve(self, use_cost, squares, prices, room):
        n, k = self.n, len(room)
        rows, lower, upper = (np.concatenate(pair) for pair in zip(self.soft, self.hard, strict=True))
        give = np.eye(len(rows), k)
        G, lower, upper = np.hstack([rows[:, :n], -give, give]), lower - rows[:, n], upper - rows[:, n]
        used = np.isfinite(lower) | np.isfinite(upper)
        P = 2 * linalg.block_diag(use_cost * self.cost[:n, :n], np.diag(np.r_[squares, squares]))
        q = np.r_[2 * use_cost * self.cost[:n, n], prices, prices]
        bounds = np.r_[np.full(n, -np.inf), np.zeros(2 * k)], np.r_[np.full(n, np.inf), room, room]
        peer = piqp.DenseSolver()
        peer.settings.eps_abs = peer.settings.eps_duality_gap_abs = 1e-11
        peer.settings.eps_rel = peer.settings.eps_duality_gap_rel = 1e-12
        arrays = P, q, np.zeros((0, len(q))), np.zeros(0), G[used], lower[used], upper[used], *bounds
        peer.setup(*map(np.asfortranarray, arrays))
        assert peer.solve() == piqp.PIQP_SOLVED
        return peer.result.x[:n].reshape(self.shape)
