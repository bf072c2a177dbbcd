"""A step's derivatives that see the normal turn round an edge."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.shape_pairs import round_cloud
from robodiff import contact
from tests.contact.scenes import free, scene

FINGER = """<body><joint name="x" type="slide" axis="1 0 0"/><joint name="y" type="slide" axis="0 1 0"/>
  <joint name="z" type="slide" axis="0 0 1"/><geom name="finger" size=".01" friction="0"/></body>"""
MORE = """<option gravity="0 0 0"/><actuator><position joint="x" kp="1000"/><position joint="y" kp="1000"/>
  <position joint="z" kp="1000"/></actuator>
  <asset><mesh name="pebble" vertex="{}"/><mesh name="wedge" vertex="{}"/></asset>"""
MORE = MORE.format(*(" ".join(map(str, round_cloud(np.random.default_rng(0), n).ravel() / 10)) for n in (100, 9)))
BLOCKS = {
    "box": 'type="box" size=".05 .05 .05"',
    "small hull": 'type="mesh" mesh="wedge"',
    "large hull": 'type="mesh" mesh="pebble"',
    "cylinder": 'type="cylinder" size=".05 .05" euler="0 90 0"',
    "ellipsoid": 'type="ellipsoid" size=".05 .04 .06"',
}
MODEL, KAPPA = contact.Quasistatic(smooth_geometry=1e7), 1e-11  # so that only the geometry is smoothed, by 1e-4 m²


def touching(block):
    """The scene, where the finger touches the block beside an edge, and their exact and smoothed distances there."""
    world, far = (
        scene(f'<geom name="block" friction="0" {BLOCKS[block]}/>' + FINGER, MORE),
        np.array([-0.2, 0.045, 0.01]),
    )
    found = contact.clearance(world, far, [("block", "finger")])
    qpos = np.asarray(far - (found.distance * found.normal)[0])
    return (
        world,
        qpos,
        lambda qpos: contact.clearance(world, qpos, [("block", "finger")], MODEL.smooth_geometry * KAPPA).normal[0],
    )


@pytest.mark.parametrize("block", BLOCKS)
def test_a_finger_slides_along_the_smoothed_surface(block):
    world, qpos, normal_at = touching(block)
    normal, depth = np.asarray(normal_at(qpos)), 1e-3
    simulator = contact.Simulator(world, 0.1, MODEL)
    simulator.reset(contact.State(qpos, np.zeros(3)))
    simulator.step(qpos - depth * normal)
    A, B = (own[:3, :3] for own in simulator.jacobians(KAPPA))
    # It ends at  u + depth n,  with the depth that keeps it on the surface.
    sliding = np.eye(3) - np.outer(normal, normal)
    assert_allclose(B, sliding, atol=1e-4)
    turning = np.array([normal_at(qpos + step) - normal_at(qpos - step) for step in 1e-6 * np.eye(3)]).T / 2e-6
    # The kernels leave out how a large hull's faces fade.
    assert_allclose(A, depth * turning, atol=(0.5 if block == "large hull" else 0.01) * depth * abs(turning).max())


def test_the_motion_and_exact_derivatives_stay_as_they_are():
    world, qpos, _ = touching("box")

    def slopes(model, kappa):
        def step(control):
            return contact.step(world, contact.State(qpos, np.zeros(3)), control, 0.1, model, kappa).qpos

        return step(qpos + 1e-3), jax.jacrev(step)(qpos + 1e-3)

    (plain, exact), (_, unsmoothed), (moved, smooth) = (
        slopes(contact.Quasistatic(), 0.0),
        slopes(MODEL, 0.0),
        slopes(MODEL, KAPPA),
    )
    np.testing.assert_array_equal(moved, plain)
    np.testing.assert_array_equal(unsmoothed, exact)
    assert abs(exact[1, 0]) < 1e-9 and smooth[1, 0] > 0.1


@pytest.mark.slow
def test_the_back_ends_agree_on_a_block_that_moves():
    world = scene(free("block", BLOCKS["box"], "0 0 0") + FINGER, MORE).set(friction={"block": 0.4})
    qpos, control = np.r_[world.qpos0[:7], -0.06, 0.045, 0.01], np.array([-0.059, 0.045, 0.01])

    def slopes(backend):
        model = contact.Dynamic(smooth_geometry=100.0, backend=backend)

        def step(qpos, control):
            return contact.step(world, contact.State(qpos, np.zeros(9)), control, 0.01, model, 1e-6).qvel

        return np.hstack(jax.jit(jax.jacfwd(step, (0, 1)))(qpos, control))

    assert_allclose(slopes("native"), slopes("jax"), rtol=1e-3, atol=1e-3)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="smooth_geometry must be a Python number, zero or more"):
        contact.Dynamic(smooth_geometry=-1)
    with pytest.raises(ValueError, match="cannot go with smooth_motion"):
        dataclasses.replace(MODEL, smooth_motion=True)
