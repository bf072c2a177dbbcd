"""The step as a JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import Pose, ik, qp
from tests.contact.scenes import FLOOR, scene

# Every kind of joint and of limit, among obstacles.
ROBOT = """<body name="trunk" pos="0 0 .3"><freejoint/><geom type="box" size=".1 .1 .05"/>
  <body pos=".1 0 .1"><joint type="ball" range="0 25"/><geom type="capsule" fromto="0 0 0 .2 0 0" size=".02"/>
    <body pos=".2 0 0"><joint name="elbow" axis="0 1 0" range="-30 30"/>
      <geom type="cylinder" size=".03 .04" pos=".1 0 0"/>
      <body pos=".2 0 0"><joint name="finger" type="slide" axis="1 0 0"/><geom size=".02"/>
        <site name="tip" euler="10 20 0"/>
  </body></body></body></body><body name="post" mocap="true" pos="2 0 0"><geom type="capsule" size=".05 .5"/></body>"""
WORLD = scene(FLOOR + ROBOT, '<equality><joint joint1="finger" joint2="elbow" polycoef="0 .1 0 0 0"/></equality>')
MOCAP = {"post": Pose([0.45, 0.12, 0.3])}


def problem(weight=0.5, **options):
    tasks = [ik.Frame("tip", orientation=[0.3, 0.2, 0]), ik.CentreOfMass([weight, weight, 0]), ik.Posture(0.05)]
    return ik.Problem(WORLD, tasks, 0.02, max_speed=2.0, **options)


def targets(position):
    return [Pose(position, [0.7, 0.1, 0.6, 0.3]), np.zeros(3), WORLD.qpos0]


@pytest.fixture(scope="module")
def path():
    """The solver's states, targets and steps on its way to three targets, from a start that is in the floor."""
    solver, qpos, visited = ik.Solver(problem()), WORLD.qpos0 - 0.33 * np.eye(WORLD.structure.nq)[2], []
    for position in np.repeat([[0.6, 0.4, 0.2], [0.2, -0.3, -0.1], [0.7, 0.3, 0.6]], 40, axis=0):
        visited.append((qpos, position, solver.step(qpos, targets(position), mocap=MOCAP)))
        qpos = visited[-1][2].qpos
    return jax.tree.map(lambda *own: np.array(own), *visited)


def batch_of_steps(qpos, positions):
    return jax.jit(jax.vmap(lambda qpos, position: ik.step(problem(), qpos, targets(position), mocap=MOCAP)))(
        qpos, positions
    )


def test_a_batch_takes_the_solvers_steps(path):
    qpos, positions, expected = path
    found = batch_of_steps(qpos, positions)
    assert set(expected.status.tolist()) == {qp.Status.SOLVED, qp.Status.RECOVERED}
    np.testing.assert_array_equal(found.status, expected.status)
    for name in ("qpos", "qvel", "errors"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-6)


@pytest.mark.slow
def test_in_single_precision_too(path):
    qpos, positions, expected = path
    found = batch_of_steps(np.float32(qpos), np.float32(positions))
    assert found.qpos.dtype == np.float32 and found.status.max() <= qp.Status.RECOVERED
    assert_allclose(found.qpos, expected.qpos, atol=1e-3)


@pytest.mark.slow
def test_gradients_through_steps_match_finite_differences(path):
    def error_after(numbers):
        own = problem(numbers[0], margin=numbers[1], gain=numbers[2])
        mocap = {"post": Pose(MOCAP["post"].position + numbers[3])}

        def advance(qpos, _):
            step = ik.step(own, qpos, targets(numbers[4:]), mocap=mocap)
            return step.qpos, step.errors[0, 0]

        return jax.lax.scan(advance, jnp.asarray(path[0][30]), length=3)[1][-1]

    numbers, both = np.array([0.5, 0.006, 0.9, 0.0, 0.6, 0.4, 0.2]), jax.jit(jax.value_and_grad(error_after))
    expected = [(both(numbers + step)[0] - both(numbers - step)[0]) / 2e-7 for step in 1e-7 * np.eye(7)]
    assert np.all(np.abs(expected) > 1e-5)
    assert_allclose(both(numbers)[1], expected, rtol=1e-4, atol=1e-7)
