"""Balancing a wheeled robot as a linear MPC problem."""

import math

import numpy as np

from robodiff import mpc

__all__ = ["ACCELERATION_LIMIT", "PITCH_LIMIT", "SPEED_LIMIT", "TIMESTEP", "UPKIE_LENGTH", "problem"]

UPKIE_LENGTH = 0.359  # m; what Upkie.pendulum_length() returns, kept here so that this module needs no MuJoCo
TIMESTEP = 0.02  # s between the steps of a plan
ACCELERATION_LIMIT = 8.0  # m/s²
PITCH_LIMIT = 0.15  # rad
SPEED_LIMIT = 3.0  # m/s

_GRAVITY = 9.81  # m/s²
# To brake, the robot must first speed up and lean back. A plan that ends this far below the limit can always do so.
_SPEED_RESERVE = 0.3  # m/s


def problem(length: float = UPKIE_LENGTH, horizon: int = 50, time_step: float = TIMESTEP) -> mpc.Problem:
    """Return the problem of balancing an inverted pendulum on wheels, linearised about upright.

    The state is [position (m), pitch (rad), velocity (m/s), pitch rate (rad/s)], where position and velocity are the
    axle's and pitch is positive leaning forward. The input is [acceleration of the axle (m/s²)]. Acceleration, pitch
    and velocity are limited, by this module's constants, to the same size in both directions. The limit on velocity
    tightens by a tenth along the horizon, so that the robot comes back from it.

    Args:
        length: Distance (m) from the axle to the point mass.
        horizon: The number of steps in a plan.
        time_step: Seconds between them.
    """
    if not 0 < length < math.inf:
        raise ValueError(f"length must be positive and finite, got {length}")
    A = np.array([[0, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0], [0, _GRAVITY / length, 0, 0]])
    B = np.array([[0], [0], [1], [-1 / length]])
    limit = np.array([np.inf, PITCH_LIMIT, SPEED_LIMIT, np.inf])
    return mpc.Problem(
        *mpc.discretize(A, B, time_step),
        Q=1e-3 * np.eye(4),
        R=1e-3 * np.eye(1),
        horizon=horizon,
        Q_terminal=np.eye(4),
        u_min=-ACCELERATION_LIMIT,
        u_max=ACCELERATION_LIMIT,
        x_min=-limit,
        x_max=limit,
        state_names=["position", "pitch", "velocity", "pitch rate"],
        tightening={"velocity": _SPEED_RESERVE},
    )
