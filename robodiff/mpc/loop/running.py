"""The control loop: read, solve and write at a fixed rate, and stop the plant however it ends."""

import dataclasses
import math
import numbers
import os
import signal
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from robodiff import qp
from robodiff.mpc.arguments import admissible, check_past
from robodiff.mpc.controller import Controller
from robodiff.mpc.loop.history import History
from robodiff.mpc.loop.log import Log, Row
from robodiff.mpc.loop.plant import Plant, Reading
from robodiff.mpc.loop.report import LoopReport, StopCause
from robodiff.mpc.loop.schedule import TIME_ROUNDING, Clock, Schedule, whole_steps
from robodiff.mpc.loop.signals import SignalTrap
from robodiff.mpc.offset_free.controller import OffsetFreeController
from robodiff.mpc.problem import Problem
from robodiff.mpc.step import Step

Arguments = Callable[[float, np.ndarray], Mapping[str, Any]]

_OLDEST_READING = 10  # periods, by default
_GOOD = (qp.Status.SOLVED, qp.Status.RECOVERED)
_CUT_SHORT = (qp.Status.MAX_ITER, qp.Status.TIME_LIMIT)


def run_loop(
    controller: Controller | OffsetFreeController,
    plant: Plant,
    *,
    period: float,
    plan_step: float,
    duration: float | None = None,
    arguments: Arguments | None = None,
    budget: float | None = None,
    max_age: float | None = None,
    max_failures: int = 10,
    log: str | os.PathLike[str] | None = None,
    paced: bool = True,
    clock: Clock = time,
) -> LoopReport:
    """Controls a plant at a fixed rate. However the call ends, it has called `plant.stop()` exactly once.

    Faults, Ctrl-C and SIGTERM are returned as the report's cause. An exception is raised again once the plant is
    stopped. Signals are caught only if this is the main thread. See docs/hardware.md.

    Args:
        controller: its `step` is called once per tick. For an `OffsetFreeController` a reading is a measurement, in
            `arguments` and the log too.
        plant: the robot or the simulator.
        period: seconds between ticks. Time zero is when the first reading arrives.
        plan_step: seconds between the steps of a plan, which is the time step of the controller's A and B.
        duration: seconds to run for; without end by default.
        arguments: a function of the time (s) and the state (nx,) that gives this tick's keyword arguments for
            `controller.step`, such as `{"x_ref": ...}`. It may also call `controller.update`. The loop supplies
            `time_limit` itself, and `u_past` and `u_sent` from what it wrote.
        budget: the solver's seconds per tick, in place of the controller's `time_limit`; half the period by default.
            The solver gets less if the deadline is nearer. Not for an unpaced loop.
        max_age: seconds beyond which a reading is stale; ten periods by default.
        max_failures: this many late or failed solves in a row stop the loop.
        log: the path of a CSV file to create, with a row per tick.
        paced: False runs a simulated plant as fast as it goes, with no deadlines, so that a run can be repeated.
        clock: has `monotonic()` and `sleep(seconds)`, like the `time` module.

    Raises:
        FileExistsError: `log` exists. Nothing has been written to the plant.
    """
    loop = _Loop(
        controller, plant, period, plan_step, duration, arguments, budget, max_age, max_failures, log, paced, clock
    )
    try:
        with SignalTrap() as trap:
            try:
                ending = loop.run(trap)
            finally:
                plant.stop()
    except BaseException as error:
        error.add_note(f"The control loop called the plant's stop() after {loop.ticks} ticks.")
        raise
    finally:
        # This waits for the disk, so the plant comes first.
        lost_rows = loop.log.close() if loop.log else 0
    if trap.received and ending.cause in (StopCause.FINISHED, StopCause.PLANT_ENDED):
        # A signal during stop() must still reach a caller who would otherwise start another run.
        ending = _signalled(trap.received)
    return LoopReport(
        cause=ending.cause,
        message=ending.message,
        ticks=loop.ticks,
        missed_deadlines=loop.schedule.missed if loop.schedule else 0,
        failed_solves=loop.failed_solves,
        worst_solve_time=loop.worst_solve_time,
        lost_rows=lost_rows,
    )


def check_seconds(name: str, value: float) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number of seconds, but is {value!r}")


class _Ending(Exception):
    """Leaves the loop with a cause to report."""

    def __init__(self, cause: StopCause, message: str) -> None:
        self.cause = cause
        self.message = message


def _signalled(number: signal.Signals) -> _Ending:
    cause = StopCause.INTERRUPTED if number == signal.SIGINT else StopCause.TERMINATED
    return _Ending(cause, f"received {number.name}")


@dataclasses.dataclass
class _Loop:
    """The arguments of `run_loop`, and the state of one run."""

    controller: Controller | OffsetFreeController
    plant: Plant
    period: float
    plan_step: float
    duration: float | None
    arguments: Arguments | None
    budget: float | None
    max_age: float | None
    max_failures: int
    log_path: str | os.PathLike[str] | None
    paced: bool
    clock: Clock

    log: Log | None = None
    schedule: Schedule | None = None
    history: History | None = None
    ticks: int = 0
    failed_solves: int = 0
    failures_in_a_row: int = 0
    worst_solve_time: float = 0.0
    good_step: Step | None = None
    good_time: float = 0.0
    last_write: tuple[int, np.ndarray] | None = None  # its slot and its input

    @property
    def simulated(self) -> bool:
        return getattr(self.plant, "simulated", False)

    def run(self, trap: SignalTrap) -> _Ending:
        """Ticks until something ends the run. The trap is disarmed on every way out, so stop() is not interrupted."""
        self._check_arguments()
        if len(self.controller.u_past):
            self.history = History(self.controller.u_past, self.plan_step, self.period)
        if self.log_path is not None:
            self.log = Log(self.log_path, wait=not self.paced)
        try:
            try:
                trap.armed = True
                return self._repeat(trap)
            finally:
                trap.armed = False
        except _Ending as ending:
            return ending
        except KeyboardInterrupt:
            return _signalled(trap.received or signal.SIGINT)

    def _check_arguments(self) -> None:
        check_seconds("period", self.period)
        check_seconds("plan_step", self.plan_step)
        for name in ("duration", "budget", "max_age"):
            if getattr(self, name) is not None:
                check_seconds(name, getattr(self, name))
        if self.budget is not None and not self.paced:
            raise ValueError("an unpaced loop has no budget; give the controller a time_limit or max_iter instead")
        if self.budget is not None and self.budget > self.period:
            raise ValueError(f"budget must be at most the period, {self.period} s, but is {self.budget}")
        if not isinstance(self.max_failures, numbers.Integral) or self.max_failures < 1:
            raise ValueError(f"max_failures must be a whole number, one or more, but is {self.max_failures!r}")
        if not self.paced and not self.simulated:
            raise ValueError("paced=False would flood a real robot with commands, so it needs plant.simulated = True")
        if isinstance(self.controller, OffsetFreeController):
            ticks = self.controller.ticks_per_step
            if not math.isclose(ticks * self.period, self.plan_step, rel_tol=TIME_ROUNDING):
                ratio = self.plan_step / self.period
                raise ValueError(
                    f"the controller's ticks_per_step must be plan_step / period, {ratio:g}, but is {ticks}"
                )
        expected = getattr(self.plant, "period", None)
        if expected is not None and not math.isclose(expected, self.period, rel_tol=TIME_ROUNDING):
            raise ValueError(f"period must be the plant's, {expected} s, but is {self.period}")

    def _repeat(self, trap: SignalTrap) -> _Ending:
        end = math.inf if self.duration is None else max(1, -whole_steps(-self.duration, self.period))
        while not trap.received:
            x = self._read()
            # The first read may take seconds, to connect or to reset, so the schedule starts after it.
            schedule = self.schedule = self.schedule or Schedule(self.period, self.clock, self.paced)
            self._tick(x, schedule, trap)
            # A simulation stands still through a lost slot, so only its ticks count towards the duration.
            schedule.wait(math.inf if self.simulated else end)
            if (self.ticks if self.simulated else schedule.slot) >= end:
                return _Ending(StopCause.FINISHED, f"ran for {self.duration:g} s")
        return _signalled(trap.received)

    def _time(self, schedule: Schedule) -> float:
        return self.ticks * self.period if self.simulated else schedule.elapsed()

    def _read(self) -> np.ndarray:
        reading = self.plant.read()
        if reading is None:
            raise _Ending(StopCause.PLANT_ENDED, "the plant has no more readings")
        if not isinstance(reading, Reading):
            raise TypeError(f"plant.read() must return an mpc.Reading or None, but returned {reading!r}")
        # A copy, because a driver may reuse its buffer before the log is written.
        x = np.array(reading.x, dtype=np.float64, ndmin=1)
        if not (np.isfinite(x).all() and math.isfinite(reading.age)):
            raise _Ending(StopCause.INVALID_READING, f"the reading is not finite: x = {x}, age = {reading.age}")
        max_age = self.max_age or _OLDEST_READING * self.period
        if reading.age > max_age:
            raise _Ending(StopCause.STALE_READING, f"the reading is {reading.age:g} s old, and max_age is {max_age:g}")
        return x

    def _tick(self, x: np.ndarray, schedule: Schedule, trap: SignalTrap) -> None:
        now = self._time(schedule)
        keywords = self.arguments(now, x.copy()) if self.arguments else {}
        if self.history:
            keywords = {"u_past": self.history.before(now), **keywords}
        if self.last_write and isinstance(self.controller, OffsetFreeController):
            # The plant held that input through any slots that were lost.
            slot, held = self.last_write
            keywords = {"u_sent": np.tile(held, (1 if self.simulated else schedule.slot - slot, 1)), **keywords}
        time_limit = min(self.budget or self.period / 2, max(schedule.remaining(), 0.0)) if self.paced else None
        started = schedule.elapsed()
        step = self.controller.step(x, time_limit=time_limit, **keywords)
        solve_time = schedule.elapsed() - started
        self.worst_solve_time = max(self.worst_solve_time, solve_time)

        failed = step.status not in _GOOD or schedule.remaining() < 0
        if failed:
            u = self._fall_back(step, self._time(schedule))
            # The limits may have changed since that plan was made. A stand-in for a controller need not have any.
            if isinstance(problem := getattr(self.controller, "problem", None), Problem):
                u = admissible(problem, u, check_past(problem, keywords.get("u_past")))
        else:
            u, self.good_step, self.good_time, self.failures_in_a_row = step.u, step, now, 0
        if trap.received:
            raise _signalled(trap.received)
        # A copy, because u is a view of the plan and a driver may scale it in place.
        self.plant.write(u.copy())
        if self.history:
            self.history.add(now, u)
        self.last_write = schedule.slot, u
        self.ticks += 1
        schedule.complete()
        if self.log:
            signals = dict(getattr(self.plant, "signals", dict)())
            self.log.add(Row(now, signals, x, u, step.status, failed, solve_time, schedule.missed))

    def _fall_back(self, step: Step, now: float) -> np.ndarray:
        """The input that the last good plan has for this moment."""
        self.failed_solves += 1
        self.failures_in_a_row += 1
        last = f"the last solve was {'late' if step.status in _GOOD else step.status.name}"
        if self.failures_in_a_row >= self.max_failures:
            raise _Ending(StopCause.SOLVER_FAILED, f"{self.failures_in_a_row} solves in a row failed; {last}")
        if self.good_step is None:
            # A cold start is the slowest solve of all, and the next one goes on from it.
            if step.status in _GOOD or step.status in _CUT_SHORT:
                return step.u
            raise _Ending(StopCause.SOLVER_FAILED, f"there is no plan to fall back on; {last}")
        inputs, index = self.good_step.inputs, whole_steps(now - self.good_time, self.plan_step)
        if index >= len(inputs):
            raise _Ending(StopCause.SOLVER_FAILED, f"the last good plan has run out; {last}")
        return inputs[index]
