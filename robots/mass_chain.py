"""The chain of oscillating masses of Wang and Boyd, "Fast Model Predictive Control Using Online Optimization"."""

import numpy as np

from robodiff import mpc

MASSES = 6
TIME_STEP = 0.5  # s
STATE_LIMIT = 4.0  # m and m/s
TENSION_LIMIT = 0.5  # N
STATE_NAMES = tuple(f"{quantity} {mass + 1}" for quantity in ("position", "speed") for mass in range(MASSES))

# Each actuator pulls two masses together.
_ACTUATED_PAIRS = ((0, 1), (2, 4), (3, 5))


def dynamics(dt: float = TIME_STEP) -> tuple[np.ndarray, np.ndarray]:
    """A (12, 12) and B (12, 3) of `problem`, for a step of dt seconds."""
    springs = np.eye(MASSES, k=1) + np.eye(MASSES, k=-1) - 2 * np.eye(MASSES)
    A = np.block([[np.zeros_like(springs), np.eye(MASSES)], [springs, np.zeros_like(springs)]])
    B = np.zeros((2 * MASSES, len(_ACTUATED_PAIRS)))
    for actuator, (left, right) in enumerate(_ACTUATED_PAIRS):
        B[[MASSES + left, MASSES + right], actuator] = 1, -1
    held_A, held_B = mpc.discretize(A, B, dt)
    return np.asarray(held_A), np.asarray(held_B)


def problem(horizon: int = 30) -> mpc.Problem:
    """Six masses of 1 kg in a row between two walls, joined by undamped springs of 1 N/m.

    The state is the six displacements in m and then the six velocities in m/s, each within 4. The input is three
    tensions in N, each within 0.5.
    """
    A, B = dynamics()
    u, x = TENSION_LIMIT, STATE_LIMIT
    return mpc.Problem(
        A, B, Q=1.0, R=1.0, horizon=horizon, u_min=-u, u_max=u, x_min=-x, x_max=x, state_names=STATE_NAMES
    )
