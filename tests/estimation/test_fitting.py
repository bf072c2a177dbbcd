"""All fits of the cube have one window length and rate, so that they share what is compiled."""

import mujoco
import numpy as np
import pytest

from benchmarks import friction_logs as data
from benchmarks.friction_logs import PERIOD, cube, mujoco_slide, own_slide, with_noise
from robodiff import contact, estimation

NAME = "friction.floor.box"


def fit(scene, logs, **options):
    result = estimation.fit_friction(scene, logs, window=0.32, **options)
    assert result.status == estimation.Status.SOLVED and not result.failed_windows
    return result


@pytest.mark.parametrize(("mu", "guess"), [(0.15, 1.0), (0.19, 0.05), (0.23, 0.5), (0.6, 0.05)])
def test_friction_comes_back_from_our_simulator_and_from_mujoco_with_noise(mu, guess):
    rng = np.random.default_rng(0)
    own = fit(cube(guess), own_slide(rng, mu))
    assert own.parameters[NAME].value == pytest.approx(mu, rel=1e-3) == own.scene.get("friction", ("box", "floor"))
    assert own.left_out.position_error < 5e-5
    noisy = fit(cube(1.05 - guess), [with_noise(rng, mujoco_slide(rng, mu, 100)) for _ in range(2)])
    assert noisy.parameters[NAME].value == pytest.approx(mu, rel=0.05)
    assert 3e-4 < noisy.left_out.position_error < 3e-3


def test_outliers_uneven_times_and_sign_flips_change_little():
    rng = np.random.default_rng(1)
    time, qpos, _ = with_noise(rng, own_slide(rng, 0.23))
    qpos[rng.choice(160, 8, replace=False), :3] += 0.05 * rng.normal(size=(8, 3))
    qpos[:, 3:] *= rng.choice([-1, 1], (160, 1))
    kept = np.r_[np.ones(64, bool), rng.random(96) < 0.7]
    value, stderr, _, _ = fit(cube(0.8), estimation.Log(time[kept] + 1e9, qpos[kept])).parameters[NAME]
    assert abs(value - 0.23) < 3 * stderr < 0.01


def test_standard_errors_match_the_scatter():
    rng = np.random.default_rng(2)
    estimates = [fit(cube(0.5), with_noise(rng, own_slide(rng, 0.19))).parameters[NAME] for _ in range(12)]
    assert 0.55 < np.sqrt(np.mean([((value - 0.19) / stderr) ** 2 for value, stderr, _, _ in estimates])) < 1.6


@pytest.mark.parametrize("slope", [0.0, 0.3])
def test_where_nothing_slides_there_is_only_a_bound(slope):
    scene = cube(0.1).set(gravity=9.81 * np.array([slope, 0, -1]) / np.hypot(slope, 1))
    still = with_noise(
        np.random.default_rng(3), estimation.Log(PERIOD * np.arange(160), np.tile(scene.qpos0, (160, 1)))
    )
    result = fit(scene, still)
    value, stderr, at_least, note = result.parameters[NAME]
    assert value is None and stderr is None and slope - 0.02 <= at_least <= slope and "nothing slides" in note
    assert result.scene.get("friction", ("box", "floor")) == max(0.1, at_least)


def test_a_bound_holds_the_value_and_is_noted():
    estimate = fit(cube(0.5), own_slide(np.random.default_rng(0), 0.19), bounds={"friction.box.floor": (0.25, 1)})
    assert estimate.parameters[NAME][::3] == (0.25, "it ended at a bound")


@pytest.mark.slow
def test_the_complementarity_form():
    result = fit(cube(0.8), own_slide(np.random.default_rng(0), 0.23), form="complementarity")
    assert result.parameters[NAME].value == pytest.approx(0.23, rel=0.01)


def test_dry_and_viscous_friction_of_a_driven_joint_whose_angle_wraps():
    xml = data.PENDULUM.replace("</mujoco>", '<actuator><motor joint="pivot"/></actuator></mujoco>')
    model, rng = mujoco.MjModel.from_xml_string(xml), np.random.default_rng(0)
    scene, state, angles = contact.Scene.from_mujoco(model), mujoco.MjData(model), []
    model.opt.timestep, model.dof_damping, model.dof_frictionloss, state.qpos = 1e-4, 0.4, 1.5, 2.0
    # MuJoCo's dry friction creeps unless it is made stiff.
    model.dof_solref, model.dof_solimp[:, :2] = [2e-4, 1], 0.9999
    torques = 12 * np.sin(6 * 0.004 * np.arange(1000))[:, None]
    for state.ctrl[:] in torques:
        angles.append(np.angle(np.exp(1j * state.qpos)) + 5e-4 * rng.normal())
        mujoco.mj_step(model, state, 40)
    log = estimation.Log(0.004 * np.arange(1000), np.array(angles), torques)
    result = estimation.fit_friction(scene, log, ["damping.pivot", "dry_friction.pivot"])
    np.testing.assert_allclose([estimate.value for estimate in result.parameters.values()], [0.4, 1.5], rtol=0.05)

    true = scene.set(damping={"pivot": 0.4}, dry_friction={"pivot": 1.5})
    own = np.r_[[[2.0]], contact.rollout(true, contact.State([2.0], [0.0]), torques.repeat(4, 0), 0.001).qpos[3:-1:4]]
    result = estimation.fit_friction(scene, log._replace(qpos=own), ["damping.pivot", "dry_friction.pivot"])
    np.testing.assert_allclose([estimate.value for estimate in result.parameters.values()], [0.4, 1.5], rtol=0.01)


def test_the_real_pendulum_is_predicted_at_least_as_well_as_by_the_published_fit(public_data):
    scene, logs = (
        contact.Scene.from_mujoco(mujoco.MjModel.from_xml_string(data.PENDULUM)),
        data.swings(public_data("pendulum")),
    )
    result = estimation.fit_friction(scene, logs[::2], ["damping.pivot", "dry_friction.pivot"])
    values = [estimate.value for estimate in result.parameters.values()]
    assert result.status == estimation.Status.SOLVED
    assert data.swing_error(logs[1::2], *values) <= data.swing_error(logs[1::2], data.PENDULUM_DAMPING, 0)


def test_real_tosses_agree_with_each_other(public_data):
    tosses = data.tosses(public_data("cube_tosses"))
    first, second = (estimation.fit_friction(cube(0.5), tosses[k : k + 4]).parameters[NAME].value for k in (0, 100))
    assert abs(first - second) < 0.02 and 0.19 < first < 0.23


LOG = estimation.Log(PERIOD * np.arange(20), np.tile([0, 0, 1.0, 1, 0, 0, 0], (20, 1)))


@pytest.mark.parametrize(
    ("log", "options", "message"),
    [
        (LOG, {}, "nothing to fit: no geoms touch"),
        (LOG, {"parameters": ["friction.box"]}, "there are friction.floor.box, dry_friction.box, damping.box"),
        (LOG, {"parameters": NAME, "bounds": {"damping.box": (0, 1)}}, "has bounds, but is not fitted"),
        (LOG, {"parameters": NAME, "bounds": {NAME: (1, 0)}}, "0 <= least < greatest"),
        (LOG, {"parameters": "damping.box", "form": "complementarity"}, "no friction in joints"),
        (LOG._replace(time=-LOG.time), {}, "sample 1: time goes from"),
        (LOG._replace(qpos=LOG.qpos[:, :3]), {}, r"qpos must have shape \(20, 7\)"),
        ("run.csv", {}, "read_log reads one"),
    ],
)
def test_mistakes_are_named(log, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        estimation.fit_friction(cube(0.5), log, **options)
