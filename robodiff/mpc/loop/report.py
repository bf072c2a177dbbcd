"""How a run of the control loop ended."""

import dataclasses
import enum


class StopCause(enum.Enum):
    """Why the loop stopped the plant.

    Attributes:
        FINISHED: `duration` has passed.
        PLANT_ENDED: `read` returned None, as at the end of an episode.
        STALE_READING: a reading's age is above `max_age`.
        INVALID_READING: a reading holds a NaN or an infinity.
        SOLVER_FAILED: `max_failures` solves failed in a row, or no plan is left to fall back on.
        INTERRUPTED: Ctrl-C.
        TERMINATED: SIGTERM, or SIGHUP from a dropped SSH session.
    """

    FINISHED = enum.auto()
    PLANT_ENDED = enum.auto()
    STALE_READING = enum.auto()
    INVALID_READING = enum.auto()
    SOLVER_FAILED = enum.auto()
    INTERRUPTED = enum.auto()
    TERMINATED = enum.auto()


@dataclasses.dataclass(frozen=True, kw_only=True)
class LoopReport:
    """What `run_loop` returns. It prints as one line.

    Attributes:
        cause: why the loop stopped. Only FINISHED means that it ran for its whole duration.
        message: the same in words, with the values at fault.
        ticks: the inputs written to the plant.
        missed_deadlines: the periods in which no write was completed.
        failed_solves: the solves that were late, or neither SOLVED nor RECOVERED.
        worst_solve_time: in seconds.
        lost_rows: the ticks that are missing from the log.
    """

    cause: StopCause
    message: str
    ticks: int
    missed_deadlines: int
    failed_solves: int
    worst_solve_time: float
    lost_rows: int

    def __str__(self) -> str:
        lost = f", {self.lost_rows} rows lost from the log" if self.lost_rows else ""
        return (
            f"{self.cause.name}: {self.message} ({self.ticks} ticks, {self.missed_deadlines} missed deadlines, "
            f"{self.failed_solves} failed solves, worst solve {1e6 * self.worst_solve_time:.0f} us{lost})"
        )
