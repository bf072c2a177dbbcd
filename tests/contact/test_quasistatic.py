import jax
import numpy as np
import piqp
import pytest
from numpy.testing import assert_allclose

from robodiff import contact
from tests.contact.scenes import FLOOR, G, free, run, scene

MODEL = contact.Quasistatic()
FINGER = """<body pos="-.1 0 .02"><joint name="x" type="slide" axis="1 0 0"/>
  <geom name="finger" size=".01" friction=".01" priority="1"/></body>"""


def pusher():
    box = free("box", 'type="box" size=".05 .05 .05" mass="1" friction=".5"', "0 0 .05")
    return scene(FLOOR + box + FINGER, '<actuator><position joint="x" kp="1000" kv="10"/></actuator>')


def test_a_step_is_the_qp_of_pang_and_tedrake():
    world, dt = pusher(), 0.05
    state = contact.step(world, world.initial_state(), [0.07], dt, MODEL)
    Q = np.diag(np.r_[0.01 * np.repeat([1, 0.01 / 6], 3), dt**2 * 1000])
    tau, rows, gaps = dt * np.array([0, 0, -G, 0, 0, 0, 1000 * 0.07]), [], []
    for angle in np.arange(8) * np.pi / 4:
        for corner in np.array([[1, 1, -1], [1, -1, -1], [-1, 1, -1], [-1, -1, -1]]) * 0.05:
            force = np.array([0.5 * np.cos(angle), 0.5 * np.sin(angle), 1])
            rows, gaps = [*rows, np.r_[force, np.cross(corner, force), 0]], [*gaps, 0]
        force = np.array([1, 0.01 * np.cos(angle), 0.01 * np.sin(angle)])
        rows, gaps = [*rows, np.r_[force, np.cross([-0.07, 0, -0.03], force), -1]], [*gaps, 0.04]
    peer = piqp.DenseSolver()
    peer.settings.eps_abs = peer.settings.eps_duality_gap_abs = 1e-13
    peer.settings.eps_rel = peer.settings.eps_duality_gap_rel = 1e-13
    peer.setup(np.asfortranarray(Q), -tau, G=np.asfortranarray(rows), h_l=-np.array(gaps) / dt)
    assert peer.solve() == piqp.PIQP_SOLVED and peer.result.x[0] > 0.1
    assert_allclose(state.qvel, peer.result.x, atol=1e-5)


def test_a_pushed_box_ends_where_the_spring_equals_friction():
    commands = np.minimum(np.linspace(0, 0.2, 300), 0.15)[:, None]
    path = run(pusher(), dt=0.05, controls=commands, model=MODEL)
    assert path.qpos[-1, 7] == pytest.approx(0.15 - 0.5 * G / 1000, abs=5e-4)
    assert path.qpos[-1, 0] > 0.1 and abs(path.qvel[-1]).max() < 1e-6
    # The box has turned a little, but it touches the floor and the finger.
    on_box = np.any(path.forces.geoms[-1] == pusher().structure.geom_names.index("box"), axis=1)
    assert_allclose(path.forces.distance[-1, on_box], np.zeros(5), atol=1e-8)


def test_smoothing_tells_of_a_contact_that_is_not_made_and_can_move_the_box_too():
    def moved(command, kappa, model):
        return contact.step(pusher(), pusher().initial_state(), command, 0.05, model, kappa).qpos[0]

    slope = jax.jit(jax.value_and_grad(lambda command, kappa: moved(command, kappa, MODEL)))
    (still, exact), (also_still, smoothed) = slope(0.03, 0.0), slope(0.03, 1e-3)
    assert abs(still) < 1e-12 and also_still == still and abs(exact) < 1e-9 and smoothed > 1e-3
    soft = contact.Quasistatic(smooth_motion=True)
    ahead, behind = (moved(0.03 + h, 1e-3, soft) for h in (1e-5, -1e-5))
    assert behind > 1e-5
    assert_allclose(smoothed, (ahead - behind) / 2e-5, rtol=1e-3)


def test_with_coulombs_law_there_is_no_lift():
    commands = np.linspace(0.04, 0.1, 20)[:, None]
    path = run(pusher(), dt=0.05, controls=commands, model=contact.Quasistatic(coulomb=True))
    assert path.qpos[-1, 0] > 0.04 and abs(path.qpos[:, 2] - 0.05).max() < 1e-6
