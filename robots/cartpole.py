"""A cart-pole with dry friction in both joints, and the task of swinging it up."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np

from robodiff import contact, mpc, rigid, smoothing, trajopt
from robodiff._common.arrays import Array

MODEL = Path(__file__).with_name("cartpole.xml")
DT, STEPS = 0.01, 250  # s
MAX_FORCE = 15.0  # N
UPRIGHT = np.array([0, np.pi])  # m, rad

METHODS: dict[str, smoothing.Method] = {
    "exact": smoothing.Exact(),
    "barrier": smoothing.Barrier(smoothing.Geometric(1e-3, 1e-6)),
    "randomized": smoothing.Sampling(smoothing.Geometric(4.0, 0.2), samples=8, order=1),
}


def swing_up(scene: contact.Scene) -> trajopt.Problem:
    """From hanging at rest to upright at rest, over the middle of the rail."""
    dynamics = trajopt.Dynamics.from_scene(scene, DT)
    return trajopt.Problem(dynamics, scene.initial_state(), _cost, _final_cost, -MAX_FORCE, MAX_FORCE)


def balance(scene: contact.Scene) -> mpc.Problem:
    """Linear about upright, without friction. The state is qpos - UPRIGHT, and then qvel."""

    def rates(x: Array, force: Array) -> Array:
        frames = rigid.kinematics(scene, UPRIGHT + x[:2])
        forces = jnp.pad(force, (0, 1)) - rigid.bias_forces(scene, frames, x[2:])
        return jnp.concatenate([x[2:], jnp.linalg.solve(rigid.mass_matrix(scene, frames), forces)])

    model = mpc.linearize(rates, np.zeros(4), np.zeros(1), DT)
    # The gains are high, so that a small tilt already calls for the force that frees the cart.
    return mpc.Problem(model.A, model.B, [10, 1000, 10, 1], 0.01, 50, "lqr", -MAX_FORCE, MAX_FORCE)


def tilt(qpos: Array) -> Array:
    """The pole's angle from upright (rad), for qpos (..., 2)."""
    return abs(qpos[..., 1] % (2 * np.pi) - np.pi)


def _cost(state: contact.State, force: Array, _t: Array) -> Array:
    return DT * (5 * state.qpos[0] ** 2 + 1 + jnp.cos(state.qpos[1]) + 0.05 * force @ force)


def _final_cost(state: contact.State) -> Array:
    return 200 * jnp.sum((state.qpos - UPRIGHT) ** 2) + 10 * state.qvel @ state.qvel
