import numpy as np
import pytest
from numpy.testing import assert_allclose

from robodiff import mpc
from robodiff.qp import Status
from tests.aircraft import AFTI_A, AFTI_B, AFTI_OUTPUTS, afti
from tests.mpc.loop_helpers import Clock

LAG = np.array([[-1.0, 1.0], [0.0, -2.0]]), np.array([0.0, 2.0])  # two lags in series, with a gain of one


def lag_controller(ticks_per_step=1, **more):
    problem = mpc.Problem(*mpc.discretize(*LAG, 0.1), 1, 0.1, 10, **{"u_min": -3, "u_max": 3} | more)
    return mpc.OffsetFreeController(mpc.Controller(problem), [1, 0], 1e-4, 1e-6, 1e-3, ticks_per_step=ticks_per_step)


def settle(controller, y_ref, gain=1.0, load=0.0, ticks=1):
    """The last measurement and input, on a plant with another gain and a load."""
    A, B = mpc.discretize(*LAG, 0.1 / ticks)
    x, on_their_way = np.zeros(2), [np.zeros(1)] * (controller.problem.delay * ticks)
    for _ in range(250 * ticks):
        on_their_way.append(u := controller.step(x[0], y_ref).u)
        x = A @ x + B @ (gain * on_their_way.pop(0) + load)
    return x[0], u[0]


@pytest.mark.parametrize("ticks", [1, 3])
@pytest.mark.parametrize("more", [{}, {"delay": 2}, {"R_rate": 1, "Q_terminal": "lqr"}, {"blocks": [1, 2]}], ids=str)
def test_a_wrong_gain_and_a_load_leave_no_offset(ticks, more):
    assert settle(lag_controller(ticks, **more), 1.0, 0.8, -0.5, ticks) == pytest.approx((1, 1.5 / 0.8), abs=1e-6)


def test_an_exact_model_is_estimated_exactly_through_a_delay():
    controller, (A, B) = lag_controller(2, delay=1), mpc.discretize(*LAG, 0.05)
    x, on_their_way = np.zeros(2), [np.zeros(1)] * 2
    for _ in range(20):
        on_their_way.append(controller.step(x[0], 1).u)
        assert_allclose([*controller.state, *controller.disturbance], [*x, 0], atol=1e-10)
        x = A @ x + B @ on_their_way.pop(0)


def test_a_reference_out_of_reach_gets_the_nearest_steady_state_and_no_windup():
    controller = lag_controller()
    assert settle(controller, 10.0, load=-0.5) == pytest.approx((2.5, 3), abs=1e-6)
    assert_allclose([controller.target[0][0], *controller.disturbance], [2.5, -0.5], atol=1e-6)
    controller.update(x_max=[2, np.inf])
    controller.reset()
    assert settle(controller, 10.0, load=-0.5) == pytest.approx((2, 2.5), abs=1e-6)
    # No steady state is within these limits.
    controller.update(x_min=[5, -np.inf], x_max=np.inf)
    assert settle(controller, 10.0)[1] == 3


def test_the_afti_16_tracks_its_pitch_from_two_noisy_outputs():
    rng, x, outputs = np.random.default_rng(0), np.zeros(4), []
    controller = mpc.OffsetFreeController(mpc.Controller(afti(10, R_rate=0.01)), AFTI_OUTPUTS, 1e-4, 1e-5, 1e-4)
    for tick in range(400):
        step = controller.step(AFTI_OUTPUTS @ x + 0.01 * rng.normal(size=2), [0, 10])
        assert step.status <= Status.RECOVERED
        x = AFTI_A @ x + AFTI_B @ (step.u + (tick > 150) * np.array([0.5, -0.3]))
        outputs.append(AFTI_OUTPUTS @ x)
    outputs = np.array(outputs)
    assert 0.5 < abs(outputs[:, 0]).max() < 0.6 and abs(outputs[50:150, 1] - 10).max() < 0.1
    assert_allclose(outputs[250:].mean(axis=0), [0, 10], atol=0.01)


def test_the_loop_tells_the_filter_of_lost_ticks():
    clock, controller, errors = Clock(), lag_controller(2), []

    class Plant:
        x, u, time, reads = np.zeros(2), np.zeros(1), clock.now, 0

        def read(self):
            if clock.now > self.time:
                A, B = mpc.discretize(*LAG, clock.now - self.time)
                self.x, self.time = A @ self.x + B @ self.u, clock.now
            return mpc.Reading(self.x[:1])

        def write(self, u):
            self.u, self.reads = u, self.reads + 1
            errors.append(abs(controller.state - self.x).max())
            clock.now += 0.15 * (self.reads == 3)

        def stop(self):
            pass

    options = {"duration": 1.0, "arguments": lambda *_: {"y_ref": 1}, "clock": clock}
    report = mpc.run_loop(controller, Plant(), period=0.05, plan_step=0.1, **options)
    assert report.cause is mpc.StopCause.FINISHED and report.missed_deadlines >= 2 and max(errors) < 1e-9
    with pytest.raises(ValueError, match="ticks_per_step must be plan_step / period, 4, but is 2"):
        mpc.run_loop(controller, Plant(), period=0.025, plan_step=0.1, **options)


def test_the_chosen_disturbances_pass_over_what_cannot_be_told_apart():
    problem = mpc.Problem(*mpc.discretize([[0, 1], [0, 0]], [0, 1], 0.1), 1, 1, 5)
    controller = mpc.OffsetFreeController(mpc.Controller(problem), np.eye(2), 1, 1, 1)
    # A bias of the position looks like another position.
    assert_allclose(controller.B_disturbance, np.column_stack([problem.B, [0, 0]]))
    assert_allclose(controller.C_disturbance, [[0, 0], [0, 1]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"C": [0, 1]}, "the state is not detectable"),
        ({"C_disturbance": [1]}, "the disturbances are not detectable"),
        ({"B_disturbance": [1, 2, 3]}, "B_disturbance must have 2 rows"),
        ({"B_disturbance": np.eye(2), "C_disturbance": [1]}, "equally many columns"),
        ({"tracked": [1]}, "tracked must list indices"),
        ({"ticks_per_step": 0}, "ticks_per_step must be"),
        ({"measurement_noise": -1}, "measurement_noise must be positive semidefinite"),
        ({"disturbance_noise": 0}, "no steady state"),
    ],
)
def test_mistakes_are_named(arguments, message):
    controller = mpc.Controller(mpc.Problem(*mpc.discretize([[0, 1], [0, 0]], [0, 1], 0.1), 1, 1, 5))
    defaults = {"C": [1, 0], "measurement_noise": 1, "process_noise": 1, "disturbance_noise": 1}
    with pytest.raises(ValueError, match=message):
        mpc.OffsetFreeController(controller, **defaults | arguments)


def test_a_refused_step_or_update_changes_nothing():
    controller, twin = lag_controller(), lag_controller()
    for own in (controller, twin):
        own.step(0.3, 1)
    for keywords in ({"y": np.nan}, {"y": [1, 2]}, {"y": 0, "u_sent": [1, 2]}, {"y": 0, "time_limit": -1}):
        with pytest.raises(ValueError, match="must"):
            controller.step(**keywords)
    with pytest.raises(ValueError, match="A varies by step"):
        controller.update(A=np.tile(np.eye(2), (10, 1, 1)))
    assert controller.step(0.4, 1).u == pytest.approx(twin.step(0.4, 1).u)
