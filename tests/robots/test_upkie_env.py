import sys

import numpy as np
import pytest

from robodiff import mpc
from robodiff.robots import balance_upkie, upkie_env, wheeled_pendulum
from tests.mpc.loop_helpers import read_log

SIMULATOR = "Upkie-PyBullet-Pendulum"


def needs(module):
    return pytest.importorskip(module, reason=f"{module} is absent; it comes with the upkie extra")


@pytest.fixture
def simulator():
    needs("upkie")
    needs("pybullet")


def push(plant, force, log):
    """Balances for 5 s, with a push (N) on the torso from 1 s to 1.1 s."""
    from upkie.utils.external_force import ExternalForce

    def apply_force(time, _):
        pushing = 200 <= round(time / 0.005) < 220
        plant.env.unwrapped.backend.set_external_forces({"torso": ExternalForce([force * pushing, 0, 0])})
        return {}

    controller = mpc.Controller(wheeled_pendulum.problem())
    options = {"period": 0.005, "plan_step": wheeled_pendulum.TIMESTEP, "duration": 5.0, "paced": False}
    return mpc.run_loop(controller, plant, arguments=apply_force, log=log, **options)


@pytest.mark.parametrize("force", [40.0, -40.0])
def test_balances_through_a_push(simulator, tmp_path, force):
    report = push(upkie_env.plant(SIMULATOR), force, tmp_path / "log.csv")
    assert (report.cause, report.failed_solves) == (mpc.StopCause.FINISHED, 0)
    log = read_log(tmp_path / "log.csv")
    pitch, velocity = np.sign(force) * log["mpc.x1"], np.sign(force) * log["mpc.x2"]
    assert pitch[200:260].max() > 0.05 and velocity.max() > 1  # it leans and drives the way it is pushed
    assert np.abs(pitch).max() < 0.2
    assert np.abs(pitch[-100:]).max() < 0.08 and np.abs(velocity[-100:]).max() < 0.4


def test_a_fall_ends_the_run(simulator):
    import pybullet

    plant = upkie_env.plant(SIMULATOR)
    assert push(plant, 150.0, None).cause is mpc.StopCause.PLANT_ENDED
    assert plant.terminated and not pybullet.isConnected()


def test_the_script_runs_and_keeps_an_old_log(simulator, tmp_path, capsys):
    argv = [SIMULATOR, "--duration", "0.25", "--log", str(tmp_path / "log.csv")]
    assert balance_upkie.main(argv) == 0
    assert "FINISHED" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        balance_upkie.main(argv)
    assert "already exists" in capsys.readouterr().err
    assert len(read_log(tmp_path / "log.csv")["time"]) == 50


def test_the_robots_id_gives_a_real_plant_that_integrates_without_winding_up(monkeypatch):
    needs("upkie")
    import gymnasium

    make = gymnasium.make

    def make_mock(env_id, **options):
        # The mock takes the spine's options and refuses PyBullet's, and no motor is behind it.
        assert gymnasium.spec(env_id).name == "Upkie-Spine-Pendulum" and not options["regulate_frequency"]
        return make("Upkie-Mock-Pendulum", **options)

    monkeypatch.setattr(gymnasium, "make", make_mock)
    plant = upkie_env.plant("Upkie-Spine-Pendulum", frequency=100.0, max_ground_velocity=0.25)
    assert (plant.simulated, plant.period) == (False, 0.01)
    plant.read()
    sent, step = [], plant.env.step
    monkeypatch.setattr(plant.env, "step", lambda action: sent.append(action[0]) or step(action))
    for acceleration in [10.0, 10.0, 10.0, 10.0, -10.0]:
        plant.write(np.array([acceleration]))
    assert sent == pytest.approx([0.1, 0.2, 0.25, 0.25, 0.15])


def test_wheels_in_the_air_wind_down_and_start_from_rest_on_landing(monkeypatch):
    needs("upkie")
    import gymnasium

    make = gymnasium.make
    monkeypatch.setattr(gymnasium, "make", lambda _, **options: make("Upkie-Mock-Pendulum", **options))
    plant = upkie_env.plant("Upkie-Spine-Pendulum", frequency=100.0)
    plant.read()
    sent, step, contacts = [], plant.env.step, iter([True] * 9 + [False] * 100 + [True] * 2)

    def step_and_report(action):
        sent.append(action[0])
        *rest, info = step(action)
        return *rest, {"spine_observation": info["spine_observation"] | {"floor_contact": {"contact": next(contacts)}}}

    monkeypatch.setattr(plant.env, "step", step_and_report)
    for _ in range(111):
        plant.write(np.array([10.0]))
    assert sent[9:110] == pytest.approx(np.exp(-0.1 * np.arange(101)))
    assert sent[110] == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize("fault", ["SpineError", "UpkieTimeoutError"])
def test_the_script_gives_one_line_when_no_spine_answers(monkeypatch, capsys, fault):
    exceptions = needs("upkie.exceptions")
    import gymnasium

    def make(*_, **__):
        raise getattr(exceptions, fault)("no reply")

    monkeypatch.setattr(gymnasium, "make", make)
    with pytest.raises(SystemExit, match="2"):
        balance_upkie.main(["Upkie-Spine-Pendulum"])
    assert capsys.readouterr().err == "error: no spine answers; start it, and try again (no reply)\n"


def test_says_what_is_wrong(monkeypatch):
    with pytest.raises(ValueError, match=SIMULATOR):
        upkie_env.plant("Upkie-PyBullet-Servos")
    monkeypatch.setitem(sys.modules, "upkie.envs", None)
    with pytest.raises(ModuleNotFoundError, match="upkie extra"):
        upkie_env.plant(SIMULATOR)
