"""The shipped problems in closed loop: the Upkie in MuJoCo, and the walk."""

import mujoco
import numpy as np
import pytest

from benchmarks.shoves import time_to_regain
from robodiff import mpc
from robodiff.robots import cart_table, wheeled_pendulum
from robodiff.robots.upkie import Upkie

NOISE = np.array([0.002, 0.005, 0.02, 0.02])  # m, rad, m/s and rad/s


class LoadedUpkie:
    """It carries 1 kg, 10 cm ahead of and above the torso's centre. Commands act a period late; sensors are noisy."""

    simulated = True

    def __init__(self, measured):
        self.robot, self.measured, self.rng = Upkie(), measured, np.random.default_rng(0)
        self.waiting, self.positions = 0.0, []
        model, torso, pitch = self.robot.model, self.robot.model.body("torso"), self.robot.observe()[1]
        torso.mass[0] += 1
        torso.ipos[:] += np.array([0.1, 0, 0.1]) / torso.mass[0]
        mujoco.mj_setConst(model, mujoco.MjData(model))
        mujoco.mj_forward(model, self.robot.data)
        # The sensor knows nothing of the new centre of mass.
        self.bias = np.array([0, pitch - self.robot.observe()[1], 0, 0])

    def read(self):
        x = self.robot.observe()
        self.positions.append(x[0])
        return mpc.Reading((x + self.bias + NOISE * self.rng.normal(size=4))[self.measured])

    def write(self, u):
        self.robot.command(self.waiting)
        self.waiting = u[0]
        self.robot.advance(0.005)

    def stop(self):
        pass


@pytest.mark.parametrize(("speed", "force"), [(0.8, 55), (1.5, 45), (-1.5, -55)])
def test_a_shove_to_the_speed_limit_does_not_leave_it_there(speed, force):
    assert time_to_regain(Upkie(), wheeled_pendulum.problem(), speed, force) < 5


def test_it_holds_its_position_with_noise_a_delay_and_a_payload():
    def steady_error(controller, measured):
        plant = LoadedUpkie(measured)
        report = mpc.run_loop(controller, plant, period=0.005, plan_step=0.02, duration=10, paced=False)
        assert report.cause is mpc.StopCause.FINISHED and report.failed_solves == 0
        return abs(np.mean(plant.positions[-600:]))

    assert steady_error(mpc.Controller(wheeled_pendulum.problem()), [0, 1, 2, 3]) > 0.4
    measured = [0, 1, 3]
    controller = mpc.OffsetFreeController(
        mpc.Controller(wheeled_pendulum.problem()),
        np.eye(4)[measured],
        NOISE[measured] ** 2,
        [1e-8, 1e-8, 1e-4, 1e-3],
        1e-6,
        tracked=[0],
        ticks_per_step=4,
    )
    assert steady_error(controller, measured) < 0.01


def test_tightening_keeps_the_noisy_walk_upright():
    def walks_completed(problem):
        completed = 0
        for seed in range(10):
            controller, x = mpc.Controller(problem), np.zeros(3)
            for now, kick in enumerate(np.random.default_rng(seed).normal(size=100)):
                controller.update(**cart_table.limits(now))
                x = controller.step(np.add(x, [0, 0, 0.5 * kick])).states[1]
                if abs(x[0]) > 0.5:
                    break
            else:
                completed += 1
        return completed

    problem = cart_table.problem()
    assert walks_completed(problem) >= 7 > 3 >= walks_completed(problem.replace(tightening=None))
