import subprocess
import sys
from types import SimpleNamespace

import gymnasium
import mujoco
import numpy as np
import pytest

from robodiff import mpc
from robodiff.mpc.loop import gymnasium_plant
from tests.mpc.loop_helpers import read_log

CART_POLE = """
<mujoco><option timestep="0.002"/>
  <worldbody><body><joint name="cart" type="slide" axis="1 0 0"/><geom size="0.05" contype="0"/>
    <body><joint name="pole" axis="0 1 0"/><geom size="0.03" pos="0 0 0.5" contype="0"/></body>
  </body></worldbody>
  <actuator><motor name="drive" joint="cart"/></actuator>
</mujoco>"""


def simulation(xml=CART_POLE):
    model = mujoco.MjModel.from_xml_string(xml)
    return model, mujoco.MjData(model)


def cart_pole_controller(model):
    A, B = np.empty((4, 4)), np.empty((4, 1))
    mujoco.mjd_transitionFD(model, mujoco.MjData(model), 1e-6, True, A, B, None, None)
    powers = [np.linalg.matrix_power(A, k) for k in range(11)]
    return mpc.Controller(mpc.Problem(powers[10], sum(powers[:10]) @ B, 1.0, 0.01, horizon=100, u_min=-5, u_max=5))


def test_importing_mpc_loads_no_simulator():
    code = (
        "import sys, robodiff.mpc; print({'mujoco', 'pinocchio', 'gymnasium', 'upkie', 'pybullet'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=120) == "set()\n"


def test_mujoco_balances_a_pole_and_its_log_replays(tmp_path):
    model, data = simulation()
    data.qpos[1] = 0.2
    report = mpc.run_loop(
        cart_pole_controller(model),
        mpc.MujocoPlant(model, data, 0.01),
        period=0.01,
        plan_step=0.02,
        duration=8.0,
        arguments=lambda t, x: {"x_ref": [0.5, 0, 0, 0]},
        paced=False,
        log=tmp_path / "log.csv",
    )
    assert report.cause is mpc.StopCause.FINISHED and data.time == pytest.approx(8.0) and data.ctrl[0] == 0
    np.testing.assert_allclose(data.qpos, [0.5, 0], atol=0.02)

    log, replay = read_log(tmp_path / "log.csv"), mujoco.MjData(model)
    replay.qpos[1] = 0.2
    for time, cart, pole, ctrl in zip(log["time"], log["cart"], log["pole"], log["ctrl.drive"], strict=True):
        assert (time, cart, pole) == (pytest.approx(replay.time), *replay.qpos)
        replay.ctrl[0] = ctrl
        mujoco.mj_step(model, replay, 5)


def test_mujoco_names_every_coordinate():
    body = '<body pos="0 0 2">{}<geom size="0.1" contype="0"/></body>'
    joints = ['<freejoint name="box"/>', '<joint name="hip" type="ball"/>', "<joint/>"]
    model, data = simulation(f"<mujoco><worldbody>{''.join(map(body.format, joints))}</worldbody></mujoco>")
    plant = mpc.MujocoPlant(model, data, 0.002)
    np.testing.assert_array_equal(plant.read().x, np.zeros(20))
    names = "box.x box.y box.z box.qw box.qx box.qy box.qz hip.qw hip.qx hip.qy hip.qz joint2"
    assert plant.signals() == dict(zip(names.split(), data.qpos, strict=True))


def test_mujoco_maps_inputs_and_reads_fresh_poses():
    model, data = simulation()
    plant = mpc.MujocoPlant(model, data, 0.01, to_state=lambda data: data.xpos[1, :1], to_ctrl=lambda u: u.sum())
    plant.write(np.array([1.0, 2.0]))
    assert data.ctrl[0] == 3 and plant.read().x[0] == data.qpos[0] > 0


def test_mujoco_refuses_what_does_not_fit():
    model, data = simulation()
    with pytest.raises(ValueError, match="multiple of the time step"):
        mpc.MujocoPlant(model, data, 0.005)
    plant = mpc.MujocoPlant(model, data, 0.01)
    with pytest.raises(ValueError, match="to_ctrl"):
        plant.write(np.zeros(2))
    with pytest.raises(ValueError, match="period must be the plant's"):
        mpc.run_loop(cart_pole_controller(model), plant, period=0.02, plan_step=0.02, duration=0.1)


def test_mujoco_divergence_is_an_error(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # MuJoCo writes its warning to a file
    model, data = simulation()
    plant = mpc.MujocoPlant(model, data, 0.01)
    for _ in range(2):
        data.qvel[0] = 1e12
        with pytest.raises(FloatingPointError, match="diverged"):
            plant.write(np.zeros(1))


class Recorder(gymnasium.Wrapper):
    closes = 0

    def close(self):
        self.closes += 1


def test_gymnasium_holds_a_pendulum_up_until_the_episode_ends():
    class NearUpright(Recorder):
        def reset(self, seed):
            return self.env.reset(seed=seed, options={"x_init": 0.2, "y_init": 0.1})

        def step(self, action):
            assert action in self.action_space
            return self.env.step(action)

    env = NearUpright(gymnasium.make("Pendulum-v1"))
    plant = mpc.GymnasiumPlant(env, to_state=lambda o: [np.arctan2(o[1], o[0]), o[2]], seed=0)
    A, B = mpc.discretize([[0, 1], [15, 0]], [0, 3], dt=0.05)
    controller = mpc.Controller(mpc.Problem(A, B, Q=1.0, R=0.1, horizon=20, u_min=-2, u_max=2))
    report = mpc.run_loop(controller, plant, period=0.05, plan_step=0.05, paced=False)
    assert (report.cause, report.ticks, env.closes) == (mpc.StopCause.PLANT_ENDED, 200, 1)
    assert plant.truncated and not plant.terminated and plant.period == 0.05
    np.testing.assert_allclose(env.unwrapped.state, 0, atol=1e-4)


def test_gymnasium_ends_at_a_fall():
    env = Recorder(gymnasium.make("CartPole-v1"))
    with pytest.raises(ValueError, match="to_action"):
        mpc.GymnasiumPlant(env)
    plant = mpc.GymnasiumPlant(env, to_action=lambda u: 1, seed=0)
    report = mpc.run_loop(cart_pole_controller(simulation()[0]), plant, period=0.02, plan_step=0.02, paced=False)
    assert (report.cause, plant.terminated, env.closes) == (mpc.StopCause.PLANT_ENDED, True, 1)


@pytest.mark.parametrize(("simulated", "age"), [(True, 0), (False, 2)])
def test_gymnasium_observations_age_only_on_hardware(monkeypatch, simulated, age):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr(gymnasium_plant, "time", clock)
    plant = mpc.GymnasiumPlant(gymnasium.make("Pendulum-v1"), simulated=simulated)
    clock.now = 5
    assert plant.read().age == 0
    clock.now = 6
    plant.write(np.zeros(1))
    clock.now = 8
    assert plant.read().age == age
    with pytest.raises(ValueError, match="to_action"):
        plant.write(np.zeros(2))


def test_an_actuator_with_several_controls_has_a_column_for_each():
    model = mujoco.MjModel.from_xml_string(
        """<mujoco><worldbody><body><joint name="j"/><geom size=".1"/></body></worldbody>
        <actuator><pid name="a" joint="j" input="pos vel"/><motor name="b" joint="j"/></actuator></mujoco>"""
    )
    plant = mpc.MujocoPlant(model, mujoco.MjData(model), 0.002)
    plant.write(np.array([1.0, 2.0, 3.0]))
    assert plant.signals() == {"j": 0, "ctrl.a.0": 1, "ctrl.a.1": 2, "ctrl.b": 3}
