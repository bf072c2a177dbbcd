import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from robodiff import mpc, qp
from tests.mpc.loop_helpers import PERIOD, Clock, Controller, Plant, read_log, run


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture(autouse=True)
def handlers_are_restored():
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    yield
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


def raising(error):
    def fault(*_):
        raise error

    return fault


def failing(ticks, status=qp.Status.MAX_ITER):
    return dict.fromkeys(ticks, status)


def test_oversleeping_does_not_add_up():
    plant = Plant(Clock(oversleep=0.001))
    report = run(plant, ticks=2000)
    np.testing.assert_allclose(plant.times[1:], PERIOD * np.arange(1, 2000) + 0.001, atol=1e-9, rtol=0)
    assert (report.cause, report.ticks, report.missed_deadlines, plant.stops) == (mpc.StopCause.FINISHED, 2000, 0, 1)


def test_a_slow_first_read_misses_nothing(clock):
    report = run(Plant(clock, {("read", 0): lambda: clock.sleep(3.0)}))
    assert (report.ticks, report.missed_deadlines, report.failed_solves) == (10, 0, 0)


def test_lost_slots_are_counted_and_not_caught_up(clock):
    plant = Plant(clock, {("write", 2): lambda: clock.sleep(3.5 * PERIOD)})
    report = run(plant)
    np.testing.assert_allclose(np.array(plant.times) / PERIOD, [0, 1, 2, 5.5, 6, 7, 8, 9], atol=1e-6)
    assert (report.ticks, report.missed_deadlines) == (8, 3)


def test_a_stall_past_the_end_counts_only_the_slots_of_the_run(clock):
    report = run(Plant(clock, {("write", 7): lambda: clock.sleep(60.0)}))
    assert (report.cause, report.ticks, report.missed_deadlines) == (mpc.StopCause.FINISHED, 8, 3)


def test_a_simulation_keeps_its_own_time_through_a_stall(clock, tmp_path):
    plant = Plant(clock, {("write", 2): lambda: clock.sleep(3.5 * PERIOD)}, simulated=True)
    assert run(plant, log=tmp_path / "log.csv").missed_deadlines == 3
    np.testing.assert_allclose(read_log(tmp_path / "log.csv")["time"], PERIOD * np.arange(10))


@pytest.mark.parametrize(("budget", "full"), [(None, PERIOD / 2), (0.004, 0.004)])
def test_the_budget_shrinks_as_the_deadline_nears(clock, budget, full):
    plant = Plant(clock, {("read", 1): lambda: clock.sleep(0.004), ("read", 2): lambda: clock.sleep(0.006)})
    controller = Controller(clock)
    run(plant, controller, ticks=3, budget=budget)
    assert [call["time_limit"] for call in controller.calls] == pytest.approx([full, 0.001, 0.0])


@pytest.mark.parametrize("paced", [True, False])
@pytest.mark.parametrize("status", [qp.Status.TIME_LIMIT, qp.Status.MAX_ITER, qp.Status.INVALID_DATA])
def test_failed_solves_follow_the_last_good_plan_at_its_own_step(clock, status, paced):
    plant = Plant(clock, simulated=not paced)
    report = run(plant, Controller(clock, failing(range(2, 11), status)), ticks=12, paced=paced)
    assert plant.inputs == [0, 100, 100, 100, 100, 101, 101, 101, 101, 102, 102, 1100]
    assert (report.cause, report.failed_solves) == (mpc.StopCause.FINISHED, 9)


def test_a_late_solve_gives_way_to_the_old_plan_at_the_present_time(clock):
    plant = Plant(clock)
    report = run(plant, Controller(clock, delays={2: 0.036}), ticks=11)
    assert plant.inputs == [0, 100, 102, 300, 400]
    assert (report.failed_solves, report.missed_deadlines) == (1, 7)
    assert report.worst_solve_time == pytest.approx(0.036)


def test_a_recovered_step_is_good(clock):
    plant = Plant(clock)
    report = run(plant, Controller(clock, failing(range(3), qp.Status.RECOVERED)), ticks=3, max_failures=1)
    assert (plant.inputs, report.failed_solves) == ([0, 100, 200], 0)


def test_only_an_unbroken_run_of_failures_stops_the_loop(clock):
    plant = Plant(clock)
    report = run(plant, Controller(clock, failing([1, 2, 4, 5, 7, 8, 9])), ticks=20, max_failures=3)
    assert (report.cause, report.ticks, report.failed_solves, plant.stops) == (mpc.StopCause.SOLVER_FAILED, 9, 7, 1)
    assert "3 solves in a row" in str(report) and "MAX_ITER" in str(report)


def test_the_loop_stops_when_the_plan_runs_out(clock):
    plant = Plant(clock)
    report = run(plant, Controller(clock, failing(range(1, 20)), horizon=3), plan_step=PERIOD)
    assert (report.cause, plant.inputs, plant.stops) == (mpc.StopCause.SOLVER_FAILED, [0, 1, 2], 1)
    assert "run out" in report.message


@pytest.mark.parametrize(("status", "inputs"), [(qp.Status.TIME_LIMIT, [0, 100, 200]), (qp.Status.INVALID_DATA, [])])
def test_before_any_good_plan_only_a_plan_cut_short_is_used(clock, status, inputs):
    plant = Plant(clock)
    run(plant, Controller(clock, failing([0, 1], status)), ticks=3)
    assert (plant.inputs, plant.stops) == (inputs, 1)


@pytest.mark.parametrize(
    ("reading", "max_age", "cause", "ticks"),
    [
        (mpc.Reading([np.nan]), None, "INVALID_READING", 3),
        (mpc.Reading([-np.inf]), None, "INVALID_READING", 3),
        (mpc.Reading([3], np.nan), None, "INVALID_READING", 3),
        (mpc.Reading([3], 0.051), None, "STALE_READING", 3),
        (mpc.Reading([3], 0.049), None, "FINISHED", 10),
        (mpc.Reading([3], 0.011), 0.01, "STALE_READING", 3),
    ],
)
def test_a_bad_reading_never_reaches_the_controller(clock, reading, max_age, cause, ticks):
    plant, controller = Plant(clock, {("read", 3): lambda: reading}), Controller(clock)
    report = run(plant, controller, max_age=max_age)
    assert (report.cause.name, len(controller.calls), len(plant.inputs), plant.stops) == (cause, ticks, ticks, 1)


@pytest.mark.parametrize("error", [OSError("bus"), SystemExit(3)])
@pytest.mark.parametrize("method", ["read", "write"])
def test_an_exception_stops_the_plant_and_is_raised_again(clock, tmp_path, method, error):
    plant = Plant(clock, {(method, 3): raising(error)})
    with pytest.raises(type(error), match="after 3 ticks") as caught:
        run(plant, log=tmp_path / "log.csv")
    assert caught.value is error and plant.stops == 1
    assert len(read_log(tmp_path / "log.csv")["time"]) == 3


def test_a_failing_stop_is_not_repeated_and_hides_nothing(clock, tmp_path):
    calls = []

    def stop():
        calls.append("stop")
        raise RuntimeError("brake")

    with pytest.raises(RuntimeError, match="brake") as caught:
        run(Plant(clock, {("read", 3): raising(OSError("bus")), ("stop", 3): stop}), log=tmp_path / "log.csv")
    assert calls == ["stop"] and isinstance(caught.value.__context__, OSError)
    assert len(read_log(tmp_path / "log.csv")["time"]) == 3


def test_a_keyboard_interrupt_is_reported(clock):
    plant = Plant(clock)
    report = run(plant, ticks=None, arguments=raising(KeyboardInterrupt()))
    assert (report.cause, plant.stops) == (mpc.StopCause.INTERRUPTED, 1)


def test_any_keyword_reaches_the_controller(clock):
    controller = Controller(clock)
    run(Plant(clock, simulated=True), controller, ticks=3, paced=False, arguments=lambda t, x: {"limit": (t, x[0])})
    assert controller.calls == [{"time_limit": None, "limit": (k * PERIOD, k)} for k in range(3)]


def test_an_unpaced_loop_neither_sleeps_nor_has_deadlines(clock):
    plant = Plant(clock, simulated=True)
    report = run(plant, Controller(clock, delays={1: 1.0}), ticks=4, paced=False)
    assert (plant.times, report.missed_deadlines, report.failed_solves) == ([0, 1, 1, 1], 0, 0)


def test_runs_outside_the_main_thread(clock):
    plant = Plant(clock)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(run, plant).result().cause is mpc.StopCause.FINISHED
    assert plant.stops == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"period": 0}, "period"),
        ({"plan_step": np.nan}, "plan_step"),
        ({"duration": -1}, "duration"),
        ({"max_age": "1"}, "max_age"),
        ({"budget": 1.0}, "at most the period"),
        ({"budget": 0.001, "paced": False}, "no budget"),
        ({"max_failures": 0}, "max_failures"),
        ({"paced": False}, "simulated"),
    ],
)
def test_bad_options_are_refused_with_the_plant_stopped(clock, options, message):
    plant = Plant(clock)
    with pytest.raises(ValueError, match=message):
        run(plant, **options)
    assert (plant.inputs, plant.stops) == ([], 1)


@pytest.mark.parametrize(
    ("reading", "error", "message"), [([0.0], TypeError, "mpc.Reading"), (mpc.Reading([0, 0]), ValueError, "shape")]
)
def test_a_malformed_reading_is_an_error(clock, reading, error, message):
    plant = Plant(clock, {("read", 0): lambda: reading})
    with pytest.raises(error, match=message):
        run(plant, mpc.Controller(mpc.Problem(1.0, 1.0, 1.0, 1.0, horizon=3)))
    assert (plant.inputs, plant.stops) == ([], 1)


def test_a_real_controller_out_of_iterations_falls_back_on_its_plan(clock):
    A, B = mpc.discretize([[0, 1], [0, 0]], [0, 1], dt=PERIOD)
    problem = mpc.Problem(A, B, Q=1.0, R=1e-4, horizon=20, u_min=-1, u_max=1)
    near, far = mpc.Reading([1e-3, 1e-3]), mpc.Reading([50.0, 0.0])
    plant = Plant(clock, {("read", k): lambda k=k: far if k else near for k in range(3)}, simulated=True)
    report = run(plant, mpc.Controller(problem, max_iter=1), ticks=3, plan_step=PERIOD, paced=False)
    assert report.failed_solves == 2
    np.testing.assert_allclose(plant.inputs, mpc.Controller(problem).step(near.x).inputs[:3, 0])


@pytest.mark.parametrize(
    ("tighter", "expected"), [({"u_min": -0.1, "u_max": 0.1}, -0.1), ({"du_min": -0.25, "du_max": 0.25}, -1.25)]
)
def test_a_fallback_obeys_the_limits_that_came_after_its_plan(clock, tighter, expected):
    problem = mpc.Problem(1.0, 1.0, Q=1.0, R=1e-3, horizon=5, u_min=-5, u_max=5, du_min=-1, du_max=1)
    controller, plant = mpc.Controller(problem), Plant(clock)

    def tighten_and_be_late(time, _):
        if plant.inputs:
            controller.update(**tighter)
            clock.now += 1.1 * PERIOD
        return {"x_ref": -1e3}

    report = run(plant, controller, ticks=2, plan_step=PERIOD, arguments=tighten_and_be_late)
    assert report.failed_solves == 1
    np.testing.assert_allclose(plant.inputs, [-1, expected])


def test_past_inputs_are_those_written_a_whole_number_of_plan_steps_ago(clock):
    controller, plant = Controller(clock, failing([5])), Plant(clock)
    controller.u_past = np.array([[-2.0], [-1.0]])
    run(plant, controller, ticks=14)
    written = [-2] * 4 + [-1] * 4 + plant.inputs
    assert written[8 + 5] == 400  # the fallback, and not the failed solve's answer
    assert [call["u_past"].ravel().tolist() for call in controller.calls] == [written[k : k + 5 : 4] for k in range(14)]


def test_a_rate_limit_is_per_plan_step_however_fast_the_loop_ticks(clock):
    problem = mpc.Problem(1.0, 1.0, Q=1.0, R=1e-3, horizon=5, du_max=0.5)
    plant = Plant(clock, simulated=True)
    run(plant, mpc.Controller(problem), ticks=12, paced=False, arguments=lambda t, x: {"x_ref": 1e3})
    np.testing.assert_allclose(plant.inputs, np.repeat([0.5, 1.0, 1.5], 4))
