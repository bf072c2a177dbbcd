"""Public robots on the benchmarks' drive, with default settings."""

import functools

import jax
import mujoco
import numpy as np
import pytest

from benchmarks import contact_laws, drives
from benchmarks.contact_gradients import gradient_errors
from robodiff import contact

load = functools.cache(drives.load)


@pytest.fixture(params=drives.ROBOTS)
def drive(request, public_data):
    return load(public_data("models"), request.param)


def test_every_step_obeys_the_laws_by_mujocos_dynamics(drive):
    verdicts = list(contact_laws.verdicts(drive, drive.controls()))
    assert not any(own.status for own in verdicts)
    assert max(own.error for own in verdicts) < 1e-6 and max(own.overlap for own in verdicts) < 2e-3


def test_every_public_model_loads_and_its_drive_is_solved(public_data):
    models = dict(drives.whole_models(public_data("models")))
    assert len(models) >= 50
    for name, model in models.items():
        drive = drives.drive_of(model)
        assert np.mean(contact_statuses(drive) == 0) >= 0.995, name


def contact_statuses(drive):
    simulator = contact.Simulator(drive.scene)
    simulator.reset(drive.start)
    return np.array([simulator.step(control).status for control in drive.controls()])


def test_the_judge_of_those_laws_notices_another_friction(public_data):
    drive = load(public_data("models"), "half cheetah")
    slippery = drive.scene.set(friction=dict.fromkeys(drive.scene.structure.geom_names, 0.05))
    verdicts = contact_laws.verdicts(drive._replace(scene=slippery), drive.controls(), judged_as=drive.scene)
    assert max(own.coulomb for own in verdicts) > 1e-2


def test_gradients_match_central_differences(drive):
    errors = gradient_errors(drive, seed=0)
    # The rest have a contact that changes its state within the difference.
    assert np.mean(errors < 1e-3) >= 0.9


@pytest.mark.parametrize("file", ["dm_control/quadruped.xml", "dm_control/fish.xml", "robotiq_2f85/2f85.xml"])
def test_so_they_do_with_tendons_equalities_and_fluids(public_data, file):
    drive = drives.drive_of(mujoco.MjModel.from_xml_path(str(public_data("models") / file)))
    assert gradient_errors(drive, seed=0).max() < 1e-3


def test_a_batch_on_threads_is_each_rollout_alone(drive):
    controls = np.array([drive.controls(seed, 100) for seed in range(6)])
    run = jax.jit(lambda controls: contact.rollout(drive.scene, drive.start, controls).qpos)
    np.testing.assert_array_equal(jax.vmap(run)(controls), [run(own) for own in controls])


def test_robots_that_do_not_touch_move_as_each_would_alone(public_data):
    one, three = (drives.crowd(public_data("models") / drives.ROBOTS["humanoid"], count) for count in (1, 3))
    controls = one.controls(steps=80)
    alone = contact.rollout(one.scene, one.start, controls).qvel[-1]
    together = contact.rollout(three.scene, three.start, np.tile(controls, 3)).qvel[-1]
    np.testing.assert_allclose(together, np.tile(alone, 3), atol=1e-5)
