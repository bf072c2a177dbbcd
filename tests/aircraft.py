"""Two aircraft from the literature on model predictive control."""

import numpy as np
from scipy import linalg

from robodiff import mpc, qp

# The AFTI-16 of Kapasouris, Athans and Stein. It is unstable. The outputs are the angle of attack and the pitch.
AFTI_A, AFTI_B = mpc.discretize(
    [[-0.0151, -60.5651, 0, -32.174], [-0.0001, -1.3411, 0.9929, 0], [0.00018, 43.2541, -0.86939, 0], [0, 0, 1, 0]],
    [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]],
    0.05,
)
AFTI_OUTPUTS = np.eye(4)[[1, 3]]


def afti(horizon, **more):
    limit = np.array([np.inf, 0.5, np.inf, 100])
    limits = {"u_min": -25, "u_max": 25, "x_min": -limit, "x_max": limit}
    return mpc.Problem(AFTI_A, AFTI_B, 0, 1e-3, horizon, C_output=AFTI_OUTPUTS, Q_output=10, **limits | more)


def afti_with_slacks(x, price):
    """Two steps towards a pitch of 10. The variables are four inputs, and two slacks on the angle of attack."""
    state, cost, attack = np.column_stack([np.zeros((4, 4)), x]), 1e-3 * np.diag([1, 1, 1, 1, 0]), []
    for t in range(2):
        state = AFTI_A @ state + AFTI_B @ np.eye(2, 5, 2 * t)
        errors = AFTI_OUTPUTS @ state - np.outer([0, 10], np.eye(5)[4])
        cost, attack = cost + 10 * errors.T @ errors, [*attack, state[1]]
    rows = np.vstack([attack, np.negative(attack)])
    G = np.hstack([rows[:, :4], -np.tile(np.eye(2), (2, 1))])
    Q, q = linalg.block_diag(cost[:4, :4], np.zeros((2, 2))), np.r_[cost[:4, 4], price, price]
    return qp.Problem(Q, q, G=G, h=0.5 - rows[:, 4], lb=[-25] * 4 + [0, 0], ub=[25] * 4 + [np.inf] * 2)


def light_aircraft():
    """The Cessna Citation of Maciejowski's "Predictive Control with Constraints". The last state is the altitude."""
    A = [[-1.2822, 0, 0.98, 0], [0, 0, 1, 0], [-5.4293, 0, -1.8366, 0], [-128.2, 128.2, 0, 0]]
    pitch = np.array([np.inf, 0.349, np.inf, np.inf])
    limits = {"u_min": -0.262, "u_max": 0.262, "du_min": -0.262, "du_max": 0.262, "x_min": -pitch, "x_max": pitch}
    climb_rate = {"C": [-128.2, 128.2, 0, 0], "e_min": -30, "e": 30}
    return mpc.Problem(
        *mpc.discretize(A, [-0.3, 0, -17, 0], 0.5), [0, 1, 0, 1], 0, 10, R_rate=1, **limits, **climb_rate
    )
