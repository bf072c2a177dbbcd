import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import contact
from tests.contact.scenes import FLOOR, G, cube, launched, scene

PUSHED = """<body name="box" pos="0 0 .05"><joint name="x" type="slide" axis="1 0 0"/>
  <joint name="y" type="slide" axis="0 1 0"/><joint name="z" type="slide"/><joint type="ball"/>
  <geom name="box" type="box" size=".05 .04 .05" mass="1"/></body>"""
MOTORS = '<actuator><motor joint="x"/><motor joint="y"/></actuator>'


@pytest.mark.parametrize(
    "model", [contact.Dynamic(tol=1e-8, max_iter=60), contact.Dynamic(coulomb=False)], ids=["coulomb", "convex"]
)
def test_rollout_gradients_match_finite_differences(model):
    """In the initial position and velocity, the controls, friction, mass and size, through landing and sliding."""
    world, rng = scene(FLOOR + PUSHED, MOTORS), np.random.default_rng(0)
    point = np.r_[0, 0, 0.012, 1, 0.05, -0.03, 0.1, 0.8, 0.3, 0, 0.5, 0.2, 1.5, 0.6, -1.0, 0.3, 1.0, 0.04]
    weights = rng.normal(size=13)

    @jax.jit
    @jax.vmap
    @jax.value_and_grad
    def outcome(point):
        changed = world.set(
            friction={"box": point[15]}, mass={"box": point[16]}, size={"box": jnp.array([0.05, point[17], 0.05])}
        )
        controls = point[13:15] * jnp.linspace(0.5, 1.5, 30)[:, None]
        path = contact.rollout(changed, contact.State(point[:7], point[7:13]), controls, 0.005, model)
        return weights @ jnp.concatenate([path.qpos[-1], path.qvel[-1]])

    # Of fourth order. How four corners share a load is rounded at 1e-10, which a shorter difference would magnify.
    values, gradients = outcome(point + 1e-5 * np.r_[np.zeros((1, 18)), np.kron([[1], [-1], [2], [-2]], np.eye(18))])
    expected = np.array([8, -8, -1, 1]) @ values[1:].reshape(4, 18) / 12e-5
    assert np.all(abs(gradients[0]) > 1e-4)
    assert_allclose(gradients[0], expected, rtol=1e-3, atol=1e-4)


def test_a_checkpointed_gradient_through_ten_thousand_steps_needs_little_memory():
    def travel(mu):
        return contact.rollout(cube(mu), launched(cube(), [6, 0, 0]), 10_000, 1e-4, checkpoint=True).qpos[-1, 0]

    gradient = jax.jit(jax.grad(travel)).lower(0.5).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 10e6
    assert float(gradient(0.5)) == pytest.approx(-G / 2, rel=1e-3)


def test_a_gradient_is_two_calls_of_the_kernel_that_list_no_contacts():
    def travel(mu):
        return contact.rollout(cube(mu), launched(cube(), [1, 0, 0]), 5).qpos[-1, 0]

    program = jax.jit(jax.grad(travel)).lower(0.5).as_text()
    assert re.findall(r"custom_call @robodiff_(\w+)", program) == ["rollout"] * 2
    assert re.findall(r"report = (\d)", program) == ["0"] * 2


def test_jacobians_at_lift_off_and_in_sliding():
    jacobian = jax.jit(jax.jacfwd(lambda state, mu, kappa: contact.step(cube(mu), state, dt=0.01, kappa=kappa), (0, 1)))
    for kappa in (0.0, 1e-4):
        for upward in (0, G * 0.01 - 1e-9, G * 0.01, G * 0.01 + 1e-9, 1):
            blocks = jacobian(launched(cube(), [0.3, 0, upward]), 0.5, kappa)
            assert all(np.isfinite(block).all() for block in jax.tree.leaves(blocks))
        assert blocks.qvel[0].qvel[2, 2] == pytest.approx(1, abs=0.01)
    by_state, by_friction = jacobian(launched(cube(), [1, 0, 0]), 0.5, 0.0).qvel
    assert by_friction[0] == pytest.approx(-G * 0.01, rel=0.01)
    # Friction keeps its size, and turns with the velocity.
    assert_allclose(by_state.qvel[:2, :2], np.diag([1, 1 - 0.5 * G * 0.01]), atol=0.005)
